"""The steady state of any problem: Newton's method, and ways to get near enough for it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl

from ..conditions import BndValue
from ..errors import InputError, SolveError
from ..symbolic import REGION, Pointwise, vector
from .algebra.components import ConnectedComponents
from .algebra.continuation import by_load, by_time
from .algebra.inverse import ROUGH
from .algebra.load_steps import LoadSteps
from .algebra.newton import Diverged, newton
from .algebra.singular import Imbalance, report
from .algebra.steady import Steady, Tangent
from .algebra.strategies import Damped, Descent
from .algebra.system import System
from .forms.batches import Moment, NotFinite
from .forms.form import WeakForm
from .forms.surface import Surface
from .grid import EmbeddedDiscretisation
from .grid.cuts import CutDiscretisation, CutMeshSpec
from .grid.marks import Marks
from .positivity import Positivity
from .results.solution import solution_of
from .setup import Setup

_SHARE = 1e-2  # of a tolerance, that is left to the linear solver


def steady_state(setup: Setup, bodies: ConnectedComponents) -> tuple[np.ndarray, int]:
    """U as nodes × m, and the number of Newton steps."""
    system = System(setup.form, setup.assembler)
    system.hold(0.0)
    guess = start = setup.initial_values()
    if setup.snapshot.initial is None and not system.is_linear and not bodies.space.constraints:
        guess = start + _mean_value(setup.form, bodies.embedding, system)
    try:
        return _physical_root(setup, system, start, guess)[:2]
    except SolveError as error:
        if system.is_linear or isinstance(error, Imbalance):
            raise
        failure = error
    if bodies.space.constraints and 0 in setup.form.streamlines.drifts:
        return _up_to_speed(system, bodies, start)
    if (spec := setup.spec).order > 1 + bool(bodies.space.lower) and isinstance(spec, CutMeshSpec):
        with contextlib.suppress(SolveError):  # a lower order is quicker and more robust
            lower = setup.on(spec.adapted(spec.marks or Marks(spec.lattice), spec.order - 1))
            near, before = steady_state(lower, lower.bodies)
            near = lower.measure.space.carried(near, bodies.space)
            U, steps, _ = _physical_root(setup, system, start, near)
            return U, before + steps
    for own, approach in _ways(setup, system):
        with contextlib.suppress(SolveError):
            near, before = approach(own, bodies, guess.ravel())
            U, steps, _ = _physical_root(setup, own, start, near.reshape(guess.shape))
            return U, before + steps
    raise failure


def _up_to_speed(
    system: System, bodies: ConnectedComponents, start: np.ndarray
) -> tuple[np.ndarray, int]:
    """A flow from rest, with all that drives it raised in steps, and so its Reynolds number."""
    try:
        near, before = by_load(system, bodies, 0 * start.ravel())
        steady = Steady(system, bodies, start.ravel())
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


def loaded(setup: Setup) -> tuple[np.ndarray, int]:
    """U under the whole load of a family that takes it in steps, and the Newton steps."""
    loading, load, proposal = load_steps_of(setup, setup.bodies), 0.0, 0.0
    U = setup.measure.space.zeros().ravel()
    while load < 1:
        try:
            load, U, proposal, _ = loading.advance(load, U, proposal, 1.0)
        except SolveError as error:
            raise SolveError(
                f"stopped at load = {load:g}: {error}; its `solution` is the last good state",
                solution_of(setup, U, loading.iterations, load),
            ) from None
    return U, loading.iterations


class SteadySolve:
    """A steady state `U`, the `guess` that it was found from, and the equations near it.

    If it `is_rough`, it only serves to judge the guess, and an iterative solver may stop early.
    """

    def __init__(self, setup: Setup, guess: np.ndarray | None, is_rough: bool = False) -> None:
        self._setup = setup
        self._steady: Steady | None = None
        self._start: np.ndarray | None = None  # kept while U is rough
        self.time = 1.0 if setup.snapshot.family.load_steps else None
        if guess is not None:
            self.guess, form = guess, setup.timed_form([1.0]) if self.time else setup.form
            self._system = System(form, setup.assembler)
            self._system.moment = Moment(self.time or 0.0, self.time or 0.0)
            start = setup.initial_values()
            if is_rough and self._system.is_linear and setup.spec.region.dim == 3:
                with contextlib.suppress(SolveError):
                    self._system.hold(0.0)
                    own = Tangent(self._system, setup.bodies, U := guess.ravel(), ROUGH)
                    self.U, self.steps = U + own.correction(U, own.residual, start.ravel()), 1
                    self._tangent, self.residual = own, own.residual.reshape(guess.shape)
                    self._start = start.ravel()
                    return
            with contextlib.suppress(SolveError):
                self.U, self.steps, self._steady = _physical_root(setup, self._system, start, guess)
                self._system = self._steady.system
                return
        self.U, self.steps = loaded(setup) if self.time else steady_state(setup, setup.bodies)

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """That of the guess."""
        return self._system.residual(self.guess.ravel()).reshape(self.guess.shape)

    @functools.cached_property
    def _tangent(self) -> Tangent:
        own = self._steady
        return own.tangent if own else Tangent(self._system, self._setup.bodies, self.U.ravel())

    def finish(self, tolerance: float) -> None:
        """Take a rough U on until the solver's own error is a small share of this `tolerance`."""
        relative, U = self._setup.bodies.relative, self.guess.ravel()
        while self._start is not None and relative(self.U - U, self.U) * ROUGH > _SHARE * tolerance:
            if self.steps > 6:
                raise SolveError("the linear solver does not converge at the higher order")
            U, self.steps = self.U, self.steps + 1
            self.U = U + self._tangent.correction(U, self._system.residual(U), self._start)

    def adjoint(self, load: np.ndarray) -> np.ndarray:
        """How the quantity with this derivative follows each equation's residual."""
        return self._tangent.adjoint(load.ravel()).reshape(load.shape)

    def energy(self) -> float:
        """∫ F_v : ∇U."""
        F_v = self._setup.snapshot.equation.terms["F_v"]
        density = lambda x, U, DU: ufl.inner(F_v(self.time or 0.0, x, U, DU), DU)
        measure, m = self._setup.measure, self._setup.form.m
        return float(measure.integrate(self.U.reshape(-1, m), measure.compiled(density, m)))


def _physical_root(
    setup: Setup, system: System, start: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, int, Steady]:
    """Newton's method, with the number of its steps and the equations that it solved.

    If it fails, or ends where an absorbing law has turned round, it is repeated with the laws
    clipped at zero, for those components that the maximum principle keeps positive.
    """

    def root(system: System, kind: type[Damped] = Damped) -> tuple[np.ndarray, int, Steady]:
        steady = Steady(system, setup.bodies, start.ravel())
        return *_by_newton(steady, start, guess, kind), steady

    if system.is_linear or setup.snapshot.equation.F_v_linear:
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
            found = root(clipped, Descent if setup.form.m == 1 else Damped)
            if set(positive) <= set(positivity.components(found[0], positive)):
                return found
    if outcome is None:
        raise failure
    return outcome


def _by_newton(
    steady: Steady, start: np.ndarray, guess: np.ndarray, kind: type[Damped] = Damped
) -> tuple[np.ndarray, int]:
    """`start` fixes any free mean."""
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
    if freedoms := steady.tangent.freedoms:
        is_started = bool(steady.system.sharing.total(start.ravel() != 0))
        report(freedoms, imbalance, is_started, bool(steady.bodies.repeats))
    return U.reshape(guess.shape), steps


def _ways(setup: Setup, system: System) -> Iterator[tuple[System, Callable[..., Any]]]:
    if model := setup.snapshot.as_solid():  # else its cells in the band would invert
        solid = System(setup.form_of(model), setup.assembler)
        solid.hold(0.0)
        yield solid, functools.partial(by_load, is_solid=True)
    yield system, by_load
    yield system, functools.partial(by_time, mass=_inertia(setup, 0.0))
    # Where a flux has no slope at the start, as the p-Laplacian's, fronts would creep in time.
    lower, upper = setup.spec.region.bounds
    yield system, functools.partial(by_time, mass=_inertia(setup, math.dist(lower, upper)))


def _inertia(setup: Setup, reach: float) -> Any:
    system = System(setup.form.of_inertia(setup.snapshot.mass, reach), setup.assembler)
    return system.linearise(np.zeros_like(system.values))[1]


def _mean_value(form: WeakForm, embedding: EmbeddedDiscretisation, system: System) -> np.ndarray:
    """For each component, the mean of its boundary values, or zero: a first guess for Newton."""
    BT = form.model.BT
    on_walls = (system.values, system.fixed)
    total, count = (system.sharing.total(a.reshape(-1, form.m)) for a in on_walls)
    finite_sum = lambda data: np.nan_to_num(data, posinf=0, neginf=0).sum(axis=0)
    if isinstance(embedding, CutDiscretisation):
        patch = (surface := Surface(embedding, form)).patch
        own = surface.at_middles([patch.value(form.t), vector(patch.omega)])
        own = [part[surface.is_open] for part in own]
        total, count = (system.sharing.ranks.sum(finite_sum(part)) for part in own)
    elif any(isinstance(condition, BndValue) for _, condition in BT.diffuse):
        patch = BT.on(BT.domain.faces(form.x)[0], form.m)
        program = Pointwise([patch.value(form.t), vector(patch.omega)], [form.x])
        cloud = embedding.spec.region.cloud[0]
        data, share = program({form.x: cloud, REGION: embedding.spec.region}, len(cloud))
        total, count = total + finite_sum(data), count + share.sum(axis=0)
    return total / np.maximum(count, 1.0)


def load_steps_of(setup: Setup, bodies: ConnectedComponents) -> LoadSteps:
    """What takes the load steps of a family that has them."""
    system = functools.lru_cache(1)(lambda form: System(form, setup.assembler))
    if (steps := setup.snapshot.family.load_steps) is None:
        raise InputError("LoadStepper takes a Hyperelasticity; call solver.solve() for others")
    return LoadSteps(lambda loads: system(setup.timed_form(loads)), bodies, 1 / steps)
