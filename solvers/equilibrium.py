"""The steady state of any problem: Newton's method, and ways to get near enough for it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import ufl
from scipy import sparse

from ..conditions import BndValue
from ..errors import InputError, SolveError, warn
from ..symbolic import REGION, Pointwise, vector
from .algebra.continuation import LoadSteps, load_continuation, pseudo_transient
from .algebra.increments import Increments
from .algebra.inverse import ROUGH
from .algebra.newton import Diverged, newton
from .algebra.null_space import Imbalance, warn_of_null_spaces
from .algebra.steady import DampedNewton, LineSearchNewton, SemismoothNewton, SteadySystem, Tangent
from .algebra.system import System
from .forms.batches import Moment, NotFinite
from .forms.form import WeakForm
from .forms.history import History, Step
from .forms.loading import bolt_forms, elastic_part
from .forms.roughness import unresolved
from .forms.surface import CutBoundary
from .grid import EmbeddedDiscretisation
from .grid.cuts import CutDiscretisation, CutMeshSpec
from .grid.marks import Marks
from .positivity import Positivity
from .relaxation import relaxed
from .results.outflow import thin_layer
from .results.solution import Solution, solution_of
from .setup import Setup
from .shocks import ShockSensor
from .stability import overstrained, unsteady

_IN_CONTACT = 1e-5  # the linear solver's tolerance. Newton corrects the rest
_SHARE = 1e-2  # of a tolerance, that is left to the linear solver

Continuation = Callable[..., tuple[np.ndarray, int]]


def solve_once(setup: Setup) -> Solution:
    """The steady solution on the setup's own grid, with no estimate of its error."""
    setup.check_surfaces()
    if doubt := unresolved(setup.snapshot, setup.spec):
        warn(doubt)
    solution = SteadySolve(setup).solution()
    if setup.snapshot.family.load_steps:
        return solution
    if doubt := thin_layer(setup, solution._values, None, setup.spec.finest):
        warn(doubt)
    return judged(solution)


def judged(solution: Solution) -> Solution:
    """The solution, after a warning if it is an unstable flow or a linear solid bent too far."""
    assert solution._setup is not None
    for judge in (unsteady, overstrained):
        if doubt := judge(solution._setup, solution._values):
            warn(doubt)
    return solution


def _steady_state(setup: Setup) -> tuple[np.ndarray, int]:
    """U as nodes × m, and the number of Newton steps. If Newton fails, continuation is tried."""
    bodies = setup.bodies
    system = System(setup.form, setup.assembler)
    system.hold(0.0)
    system.tangents = setup.tangents
    guess = start = setup.initial_values()
    if setup.snapshot.initial is None and not system.is_linear and not bodies.space.constraints:
        guess = start + _mean_value(setup.form, bodies.embedding, system)
    try:
        return _physical_root(setup, system, start, guess)[:2]
    except SolveError as error:
        if system.is_linear or isinstance(error, Imbalance) or bodies.has_contact:
            raise
        failure = error
    if bodies.space.constraints and 0 in setup.form.streamlines.drifts:
        return _up_to_speed(setup, system, start)
    if (spec := setup.spec).order > 1 + bodies.space.is_mixed and isinstance(spec, CutMeshSpec):
        with contextlib.suppress(SolveError):  # a lower order is quicker and more robust
            marks = spec.marks or Marks(spec.lattice)
            lower = setup.on(replace(spec, order=spec.order - 1, extra_cut_order=0, marks=marks))
            near, before = _steady_state(lower)
            near = lower.measure.space.carried(near, bodies.space)
            U, steps, _ = _physical_root(setup, system, start, near)
            return U, before + steps
    for equations, continuation in _continuations(setup, system):
        with contextlib.suppress(SolveError):
            near, before = continuation(equations, bodies, guess.ravel())
            U, steps, _ = _physical_root(setup, equations, start, near.reshape(guess.shape))
            return U, before + steps
    raise failure


def _up_to_speed(setup: Setup, system: System, start: np.ndarray) -> tuple[np.ndarray, int]:
    """A flow from rest, by continuation in all that drives it, and so in its Reynolds number."""
    try:
        near, before = load_continuation(system, setup.bodies, 0 * start.ravel())
        steady = SteadySystem(system, setup.bodies, start.ravel())
        U, steps = _by_newton(steady, start, near.reshape(start.shape))
    except Imbalance:
        raise
    except SolveError:
        raise SolveError(
            "no steady flow was found, even by raising the speed in steps; the flow seems to be "
            "unsteady at this Reynolds number, or the grid is too coarse for it. Step it in time "
            "with TimeStepper, or use a smaller h"
        ) from None
    return U, before + steps


def loaded(
    setup: Setup, near: Solution | None = None, until: float = 1.0, is_rough: bool = False
) -> tuple[np.ndarray, LoadSteps | Increments]:
    """U under the whole load of a family that takes it in steps, and what took the steps.

    If the solid remembers its path, that of a solution `near` it serves as a guide.
    """
    loading, load, proposal = load_steps_of(setup), 0.0, 0.0
    if isinstance(loading, Increments):
        loading.is_rough = is_rough
    if near is not None and isinstance(loading, Increments):
        steps = near._past.after(near.time or 0.0, near._values).steps
        values = near._space.carried(
            np.hstack([step.values for step in steps]), setup.measure.space
        )
        guide = map(Step, (step.load for step in steps), np.hsplit(values, len(steps)))
        loading.guide = History(tuple(guide), near._past.shortenings)
    U = loading.start()
    while load < until:
        try:
            load, U, proposal, _ = loading.advance(load, U, proposal, until)
        except SolveError as error:
            raise SolveError(
                f"stopped at load = {load:g}: {error}; its `solution` is the last good state",
                solution_of(setup, U, loading.iterations, load, loading.past),
                error.limit_load,
            ) from None
    return U, loading


class SteadySolve:
    """A steady state `U` that took some Newton `steps`, and the equations linearised there.

    A solution `near` it, on any grid, gives the `guess`. If the solve `is_rough`, it only serves
    to judge that guess, and an iterative linear solver may stop early.
    """

    def __init__(self, setup: Setup, near: Solution | None = None, is_rough: bool = False) -> None:
        self.setup, self.time = setup, 1.0 if setup.snapshot.family.load_steps else None
        self.moment = Moment(self.time or 0.0, self.time or 0.0)
        self._steady: SteadySystem | None = None
        self._start: np.ndarray | None = None  # kept while U is rough
        if setup.form.shocks:
            self._with_shocks(near)
        elif setup.snapshot.equation.has_path:
            self._along_path(near, is_rough)
        else:
            self._without_shocks(near, is_rough)

    def _along_path(self, near: Solution | None, is_rough: bool) -> None:
        self.U, loading = loaded(self.setup, near, is_rough=is_rough and near is None)
        assert isinstance(loading, Increments)
        self.steps, self._steady, self._system = (
            loading.iterations,
            loading.steady,
            loading.steady.system,
        )
        self._system.moment = self.moment = Moment(1.0, 1.0, past=loading.past)
        if near is not None:
            self.guess = loading.guide.steps[-1].values

    def _with_shocks(self, near: Solution | None) -> None:
        """Steps in pseudo-time, unless Newton's method finds a root that needs no viscosity."""
        setup = self.setup
        if setup.form.shocks.is_hyperbolic:
            guess = self._first_guess(near)
        else:
            try:
                self._without_shocks(near, is_rough=False)
            except Imbalance:
                raise
            except SolveError as failure:
                with contextlib.suppress(SolveError):
                    self.U, self.steps, self._system = relaxed(setup, self._first_guess(near))
                    return
                raise failure
            if not (sensor := ShockSensor(setup, setup.form)).has_shock(sensor(0.0, self.U)):
                return
            guess, self._steady = self.U.reshape(-1, setup.form.m), None
        self.U, self.steps, self._system = relaxed(setup, guess, is_near=near is not None)

    def _first_guess(self, near: Solution | None) -> np.ndarray:
        """The state that pseudo-time starts from, if Newton's method has given none."""
        setup = self.setup
        if near is not None:
            self.guess = near._space.carried(near._values, setup.measure.space)
            return self.guess
        if setup.snapshot.initial is not None:
            return setup.initial_values()
        (system := System(setup.form, setup.assembler)).hold(0.0)
        return setup.initial_values() + _mean_value(setup.form, setup.measure.embedding, system)

    def _without_shocks(self, near: Solution | None, is_rough: bool) -> None:
        setup = self.setup
        if near is not None:
            guess = near._space.carried(near._values, setup.measure.space)
            self.guess = guess = setup.measure.presence.placed(guess)
            form = setup.form_at(self.time)
            self._system, start = System(form, setup.assembler), setup.initial_values()
            self._system.moment = self.moment
            self._system.tangents = setup.tangents
            if is_rough and self._system.is_linear and setup.spec.region.dim == 3:
                with contextlib.suppress(SolveError):
                    self._system.hold(0.0)
                    rough = Tangent(self._system, setup.bodies, U := guess.ravel(), ROUGH)
                    self.U, self.steps = U + rough.correction(U, rough.residual, start.ravel()), 1
                    self._tangent, self.residual = rough, rough.residual.reshape(guess.shape)
                    self._start = start.ravel()
                    return
            with contextlib.suppress(SolveError):
                self.U, self.steps, self._steady = _physical_root(setup, self._system, start, guess)
                self._system = self._steady.system
                return
        if self.time:
            self.U, loading = loaded(setup)
            self.steps = loading.iterations
        else:
            self.U, self.steps = _steady_state(setup)

    def solution(self) -> Solution:
        """U as a Solution."""
        return solution_of(self.setup, self.U, self.steps, self.time, self.moment.past)

    @property
    def is_rough(self) -> bool:
        """Whether U is from one inexact linear solve, which has given no warnings."""
        return self._start is not None

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """The residual of the guess, as nodes × m."""
        return self._system.residual(self.guess.ravel()).reshape(self.guess.shape)

    @functools.cached_property
    def _tangent(self) -> Tangent:
        last = self._steady
        return last.tangent if last else Tangent(self._system, self.setup.bodies, self.U.ravel())

    def finish(self, tolerance: float) -> bool:
        """Improve a rough U until its error is a small share of `tolerance`. True if U changed."""
        relative, U, before = self.setup.bodies.relative_change, self.guess.ravel(), self.steps
        while self._start is not None and relative(self.U - U, self.U) * ROUGH > _SHARE * tolerance:
            if self.steps > 6:
                raise SolveError("the linear solver does not converge at the higher order")
            U, self.steps = self.U, self.steps + 1
            self.U = U + self._tangent.correction(U, self._system.residual(U), self._start)
        return self.steps > before

    def adjoint(self, load: np.ndarray) -> np.ndarray:
        """The solution z of the adjoint equations Jᵀ z = `load`, where J is the Jacobian."""
        return self._tangent.adjoint(load.ravel()).reshape(load.shape)

    def energy(self) -> float:
        """∫ F_v : ∇U."""
        equation = self.setup.snapshot.equation
        F_v = equation.has_path and equation.F_v_linear or equation.terms["F_v"]
        density = lambda x, U, DU: ufl.inner(F_v(self.time or 0.0, x, U, DU), DU)
        measure, m = self.setup.measure, self.setup.form.m
        return float(measure.integrate(self.U.reshape(-1, m), measure.compiled(density, m)))


def _physical_root(
    setup: Setup, system: System, start: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, int, SteadySystem]:
    """Newton's method, with the number of its steps and the equations that it solved.

    If it fails, or ends where an absorbing law has turned round, it is repeated with the laws
    clipped at zero, for those components that the maximum principle keeps positive.
    """

    def root(system: System, kind: type = DampedNewton) -> tuple[np.ndarray, int, SteadySystem]:
        steady = SteadySystem(system, setup.bodies, start.ravel(), *tolerance)
        return *_by_newton(steady, start, guess, kind), steady

    if tolerance := [_IN_CONTACT] * setup.snapshot.equation.has_contact:
        return root(system, SemismoothNewton)

    is_plain_flow = setup.snapshot.family.is_flow and setup.form.m == setup.form.dim + 1
    if system.is_linear or setup.snapshot.equation.F_v_linear or is_plain_flow:
        return root(system)
    positivity, outcome = Positivity(setup), None
    try:
        outcome = root(system)
        if not positivity.absorbed_below_zero(outcome[0]):
            return outcome
    except SolveError as error:
        failure = error
    if positive := positivity.components(guess, range(setup.form.m)):
        clipped = System(positivity.clipped_form(positive), setup.assembler)
        clipped.hold(0.0)
        with contextlib.suppress(SolveError):
            retried = root(clipped, LineSearchNewton if setup.form.m == 1 else DampedNewton)
            if set(positive) <= set(positivity.components(retried[0], positive)):
                return retried
    if outcome is None:
        raise failure
    return outcome


def _by_newton(
    steady: SteadySystem,
    start: np.ndarray,
    guess: np.ndarray,
    kind: type[DampedNewton] = DampedNewton,
) -> tuple[np.ndarray, int]:
    """U and the number of Newton steps. A mean that the equations leave free is that of `start`."""
    strategy = kind(steady, guess.ravel())
    try:
        U, steps = newton(steady.equations, guess.ravel(), strategy)
    except NotFinite as failure:
        raise failure.explain() from None
    except Diverged:
        steady.imbalance(strategy.U)
        obstacle = strategy.obstacle
        raise SolveError(
            f"Newton's method did not converge: after {strategy.steps} steps U still changes by "
            f"{strategy.last_change:.1e} of its size; give initial(x) nearer the answer, or check "
            "that the problem has a steady solution"
            + (f". A step that it tried failed: {obstacle.explain()}" if obstacle else "")
        ) from None
    imbalance = steady.imbalance(U)
    if null_spaces := steady.tangent.null_spaces:
        is_started = bool(steady.system.sharing.total(start.ravel() != 0))
        warn_of_null_spaces(steady.bodies, null_spaces, imbalance, is_started)
    return U.reshape(guess.shape), steps


def _continuations(setup: Setup, system: System) -> Iterator[tuple[System, Continuation]]:
    """Ways to get near the root, each with its equations: in the load, and in pseudo-time."""
    if model := setup.snapshot.as_solid():  # else its cells in the band would invert
        solid = System(setup.form_of(model), setup.assembler)
        solid.hold(0.0)
        yield solid, functools.partial(load_continuation, is_solid=True)
    yield system, load_continuation
    yield system, functools.partial(pseudo_transient, mass=_inertia(setup, 0.0))
    # Where a flux has no slope at the start, as the p-Laplacian's, fronts would creep in time.
    lower, upper = setup.spec.region.bounds
    yield system, functools.partial(pseudo_transient, mass=_inertia(setup, math.dist(lower, upper)))


def _inertia(setup: Setup, reach: float) -> sparse.csr_array:
    system = System(setup.form.of_inertia(setup.snapshot.mass, reach), setup.assembler)
    return system.linearise(np.zeros_like(system.values))[1]


def _mean_value(form: WeakForm, embedding: EmbeddedDiscretisation, system: System) -> np.ndarray:
    """For each component, the mean of its boundary values, or zero: a first guess for Newton."""
    BT = form.model.BT
    on_walls = (system.values, system.fixed)
    total, count = (system.sharing.total(a.reshape(-1, form.m)) for a in on_walls)
    finite_sum = lambda data: np.nan_to_num(data, posinf=0, neginf=0).sum(axis=0)
    if isinstance(embedding, CutDiscretisation):
        patch = (surface := CutBoundary(embedding, form)).patch
        data = surface.at_middles([patch.value(form.t), vector(patch.omega)])
        data = [part[surface.is_open] for part in data]
        total, count = (system.sharing.ranks.sum(finite_sum(part)) for part in data)
    elif any(isinstance(condition, BndValue) for _, condition in BT.diffuse):
        patch = BT.on(BT.domain.faces(form.x)[0], form.m)
        program = Pointwise([patch.value(form.t), vector(patch.omega)], [form.x])
        cloud = embedding.spec.region.cloud[0]
        values, share = program({form.x: cloud, REGION: embedding.spec.region}, len(cloud))
        total, count = total + finite_sum(values), count + share.sum(axis=0)
    return total / np.maximum(count, 1.0)


def load_steps_of(setup: Setup) -> LoadSteps | Increments:
    """The load stepping of a family that has load steps."""
    kept = functools.lru_cache(1)(lambda form: System(form, setup.assembler))
    system, equation = lambda loads: kept(setup.timed_form(loads)), setup.snapshot.equation
    if (steps := setup.snapshot.family.load_steps) is None:
        raise InputError(
            "LoadStepper takes Hyperelasticity, Plasticity, friction or a Preload; call "
            "solver.solve() for others"
        )
    if not (equation.has_path or equation.has_contact):
        return LoadSteps(system, setup.bodies, 1 / steps)
    elastic = System(elastic_part(setup.form), setup.assembler, False) if equation.update else None
    forms = (
        bolt_forms(setup.form, setup.snapshot.results["bolt_forces"]) if equation.preloads else []
    )
    bolts = [System(form, setup.assembler, False) for form in forms]

    def forces(moment: Moment, U: np.ndarray) -> np.ndarray:
        for own in bolts:
            own.moment = moment
        totals = [own.sharing.total(own.residual(U).reshape(-1, setup.form.m)) for own in bolts]
        return np.concatenate(totals)[: len(equation.preloads)]

    return Increments(
        system, setup.bodies, 1 / steps, elastic, forces, equation.preloads, equation.may_turn
    )
