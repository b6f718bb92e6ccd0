"""`TimeStepper`: steps in time, halved where they fail or chosen by their error."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..errors import InputError, SolveError, warn
from ..problems.coefficients import numbers_of
from ..problems.snapshot import ProblemSnapshot
from ..solvers import Solution, Solver
from ..solvers.adaptivity.study import RATIO
from ..solvers.adaptivity.watched import Points
from ..solvers.algebra.null_space import IncompatibleFlow
from ..solvers.forms.roughness import resolving, unresolved
from ..solvers.grid import MeshSpec
from ..solvers.grid.boxes import BoxMeshSpec, NotOnBoxes
from ..solvers.grid.memory import Size
from ..solvers.results.outflow import thin_layer
from ..solvers.results.solution import Quantities
from ..solvers.setup import Setup
from .adjoint import Run
from .constrained import stages_of
from .control import Adaptive, FixedSteps, Schedule, adaptive_step, landing, seconds, shortened
from .free import FreeBoundaryStepper
from .loop import Stepper, largest
from .moving import MovingDomainStepper, carried
from .observers import Observers
from .operators import FACTORS_KEPT
from .regridding import Regrid, Regridder, Trial, conserving, transferred
from .schemes import SCHEMES, UNDAMPED, Tableau, as_tableau, without_explicit_stage
from .signals import Sources
from .solids import has_inertia, is_quasi_static, with_loads_in_full
from .stages import Stages, Steps
from .tolerance import Level, Refinement

MOST_HALVINGS = 10
_CHECK_EVERY = 25  # steps between checks of the Courant number, and of sources that change
_SAMPLES_A_STEP = 4  # of data in plain Python, to find its switches
_LOOKS = 8  # times within a run at which its sources are examined beforehand
_MOST_CHOSEN = {2: 8, 3: 4}  # levels of a Regrid that the run chooses itself
_CHOSEN = "levels for the data"  # in the memory of such a run

RUNAWAY = (12, 1.5)
"""This many steps in a row that each multiply U by this much, without slowing, are a blow-up,
unless the equation itself makes U grow."""


class TimeStepper(Stepper):
    """Steps the solver's problem from `initial(x)` at t = 0.

    `dt` is a number, a list of `(until, dt)` pairs, or `Adaptive`. `scheme` is a `Tableau` or the
    name of one: by default "sdirk2", or that of a checkpoint. With a `Regrid`, the grid follows
    the solution. The default grid does so unasked if the data is finer than its cells.
    """

    def __init__(
        self,
        solver: Solver,
        dt: FixedSteps | Adaptive,
        scheme: Tableau | str | None = None,
        regrid: Regrid | None = None,
    ) -> None:
        if regrid is not None and not isinstance(regrid, Regrid):
            raise InputError(f"regrid takes a Regrid, as in Regrid(levels=3), not {regrid!r}")
        self.dt, self._grows_until = dt, 0
        self._scheme, self._names_scheme = as_tableau(scheme), scheme is not None
        if scheme is None and isinstance(solver, Solver):
            self._scheme = as_tableau(solver._setup.snapshot.family.scheme)
        self._regrid, self.levels = regrid, regrid.levels if regrid else 0
        self._regridder: Regridder | None = None
        self._moving: MovingDomainStepper | None = None
        self._data_warning: str | None = None
        self._estimated: tuple = ()  # the time and the setup that some estimates are for, and those
        super().__init__(solver)

    @property
    def dt(self) -> FixedSteps | Adaptive:
        """The steps as they were given. Setting it changes those to come."""
        return self._dt

    @dt.setter
    def dt(self, dt: FixedSteps | Adaptive) -> None:
        self._control = dt if isinstance(dt, Adaptive) else Schedule(dt)
        self._dt, self._warned, self._check_at = dt, False, 0

    @property
    def scheme(self) -> Tableau:
        """Setting it changes the steps to come."""
        return self._scheme

    @scheme.setter
    def scheme(self, scheme: Tableau | str) -> None:
        self._scheme, self._names_scheme = as_tableau(scheme), True
        self._adopt(self._given)

    def _resume_with(self, scheme: str, memory: dict[str, Any]) -> None:
        if self._may_regrid_on(self._given) and memory.get(_CHOSEN):
            self._regrid_with(memory[_CHOSEN])
        if not self._names_scheme and scheme in SCHEMES and scheme != self._scheme.name:
            self.scheme = scheme

    @property
    def scheme_name(self) -> str:  # type: ignore[override]
        return self._scheme_for(self._given).name

    def _scheme_for(self, setup: Setup) -> Tableau:
        """The scheme, adapted to what this kind of problem allows."""
        scheme = self._scheme
        if is_quasi_static(setup.snapshot):  # only the end of a step matters
            return Tableau([[1]], None, scheme.order, scheme.name)
        if has_inertia(setup.snapshot) and scheme not in UNDAMPED:
            return without_explicit_stage(scheme, "a solid with a density", is_implicit=True)
        if setup.snapshot.equation.motion:
            return without_explicit_stage(self._scheme, "a shape that moves", is_implicit=True)
        if setup.form.model.BT.constraints:
            return without_explicit_stage(self._scheme, "a flow", is_implicit=False)
        return self._scheme

    @property
    def _has_velocities(self) -> bool:
        return has_inertia(self._given.snapshot)

    @property
    def _steps(self) -> Steps:
        return self._moving or self._stages

    @property
    def factorisations(self) -> int:
        """How often a matrix was factorised."""
        return self._stages.factorisations

    @property
    def regrid(self) -> Regrid | None:
        """How the grid follows the solution, if it does."""
        return self._regrid

    def run(
        self,
        until: float,
        observers: Observers = (),
        tolerance: float | None = None,
        probes: Points = (),
        quantities: Quantities | None = None,
    ) -> Solution:
        """Step on to the time `until`. An observer is an `Observer` or a function of a Solution.

        With a relative `tolerance`, the grid and the steps are refined until the last state is
        within it, in all that `Solver.solve` watches. `solver` and `dt` then are those that did.
        """
        if tolerance is not None:
            return self._run_to(tolerance, seconds("until", until), observers, probes, quantities)
        if len(probes) or quantities:
            raise InputError("probes and quantities are what a tolerance watches; give one")
        solution, spec = super().run(until := seconds("until", until), observers), self._setup.spec
        finest = min(spec.finest, spec.h / 2**self.levels)
        if doubt := thin_layer(self._setup, self.values, self.t, finest):
            warn(doubt)
        if self._regridder and self._regridder.is_idle:
            warn("the indicator was zero wherever it was read, so no cell was halved for it")
        return solution

    def _run_to(
        self, tolerance: float, until: float, observers: Observers, *watched: Any
    ) -> Solution:
        """Trial runs find the grid and the steps. Observers see a repeat of the last."""
        solver, dt, self._until = self.solver, self.dt, until
        if self.rows:
            raise InputError("a tolerance is for a run from t = 0; make a new TimeStepper")
        self._follow()
        levels = self._may_regrid_on(self._given) and self._levels_for_data()
        regrid, ratio = Regrid(levels) if levels else self._regrid, RATIO[solver.spec.region.dim]
        scheme, is_explicit = self._scheme, self._scheme.explicit is not None

        def make(level: Level) -> TimeStepper:
            factor = 0.5 ** level[1] / (ratio ** max(level[0], 0) if is_explicit else 1)
            steps = shortened(dt, factor, scheme.order)
            return TimeStepper(solver._with_cells(ratio ** -level[0]), steps, scheme, regrid)

        solver._tolerance(tolerance)
        level, last, doubts, estimates = Refinement(make, until, ratio, *watched).reach(
            tolerance, 0, 2 if is_explicit else 1
        )
        memory = self.memory
        vars(self).update(vars(make(level) if observers else last))
        self.memory = memory | self.memory
        for doubt in () if observers else doubts:
            warn(doubt)
        self._estimated = until, self._given, estimates
        return self.run(until, observers) if observers else self.solution

    def _solution(self, U: np.ndarray, t: float) -> Solution:
        solution = super()._solution(U, t)
        if self._estimated[:2] == (t, self._given):
            solution.estimates = dict(self._estimated[2])
        if type(self._stages) is Stages and not self._moving:
            taken = self._stages.taken
            solution._run = Run(self._scheme_for(self._given), taken, len(taken))
        elif not is_quasi_static(self._given.snapshot) or self._moving:
            solution._run = False
        return solution

    def _adopt(self, setup: Setup) -> None:
        self._check_inertia(setup.snapshot)
        self._check_size(setup, setup.spec.size())
        setup.check_surfaces()
        if self.rows or not self._may_regrid_on(setup):
            self._check_data(setup, None)
        self._sources = Sources(setup.snapshot)
        if not self.rows and (doubt := setup.saddle_doubt(is_steady=False)):
            warn(doubt)
        super()._adopt(setup)

    def _may_regrid_on(self, setup: Setup) -> bool:
        """Whether the user has left the grid to us, and the run could take a `Regrid`."""
        is_free = self._regrid is None and self.solver._controls_error
        is_free = is_free and not isinstance(setup.spec, BoxMeshSpec)
        is_free = is_free and not setup.snapshot.equation.places.lacking_volume
        return is_free and not setup.snapshot.equation.motion and not has_inertia(setup.snapshot)

    def _regrid_with(self, levels: int) -> None:
        self._regrid, self.levels, self.memory[_CHOSEN] = Regrid(levels), levels, levels
        self._adopt(self._given)

    def _levels_for_data(self) -> int:
        """How often cells must be halved for the start, and for the sources all through the run."""
        snapshot, spec = self._given.snapshot, self._given.spec
        sources = Sources(snapshot)
        edges = np.union1d(np.linspace(0, self._until, _LOOKS + 1), self.signals.switches[:_LOOKS])
        times = filter(sources.have_changed, ((edges[:-1] + edges[1:]) / 2).tolist())
        most = _MOST_CHOSEN[spec.region.dim]
        tables = (resolving(snapshot, spec, most, t).table() for t in (None, *times))
        levels = max(int(table[:, 0].max(initial=-1)) + 1 for table in tables)
        return levels and levels + 1  # a Gauss rule then integrates it; nodal values need more

    def _check_data(self, setup: Setup, t: float | None) -> None:
        self._data_warning = unresolved(setup.snapshot, setup.spec, self.levels, t)
        if self._data_warning:
            warn(self._data_warning)

    def _check_size(self, setup: Setup, size: Size) -> None:
        setup.check_memory(size, FACTORS_KEPT if isinstance(self._control, Adaptive) else 1)

    def _check_inertia(self, snapshot: ProblemSnapshot) -> None:
        if refusal := snapshot.family.lacks.get("time"):
            raise InputError(refusal)
        if self.rows and has_inertia(snapshot) != self._has_velocities:
            raise InputError("a run cannot gain or lose its density; make a new TimeStepper")
        if not has_inertia(snapshot):
            return
        for density in numbers_of(snapshot.problem.density):  # type: ignore[attr-defined]
            if density < 0:
                raise InputError(f"density is {density:g}, and inertia cannot be negative")
        conflicts = {
            "Regrid; use refine, or a smaller h": self._regrid,
            "shape that moves; move its supports with Displacement": snapshot.equation.motion,
            "`mass`; leave out one of the two": snapshot.problem.mass is not None,
        }
        if refusal := snapshot.family.lacks.get("inertia"):
            raise InputError(refusal)
        for conflict in filter(conflicts.get, conflicts):
            raise InputError(f"a solid with a density has inertia in time, and takes no {conflict}")

    def _on_run_grid(self, given: Setup) -> Setup:
        if has_inertia(given.snapshot) and given.snapshot.family.load_steps:
            return with_loads_in_full(given)
        if given.snapshot.equation.motion:
            return self._on_moving_shape(given)
        if self._regrid is None:
            return given
        if isinstance(given.spec, BoxMeshSpec):
            raise NotOnBoxes.of("Regrid")
        if given.snapshot.equation.places.lacking_volume:
            raise InputError("`surfaces` and `scalars` take no Regrid; use refine, or a smaller h")
        if self.rows:
            return Setup(given.snapshot, given.method, self._setup.spec, given.engine, self._setup)
        check_size = functools.partial(self._check_size, given)
        self._regridder = Regridder(self._regrid, given, check_size)
        return self._regridder.first_setup(given)

    def _on_moving_shape(self, given: Setup) -> Setup:
        if self._regrid:
            raise InputError("a shape that moves takes no Regrid; use refine, or a smaller h")
        kind = FreeBoundaryStepper if given.snapshot.equation.motion.law else MovingDomainStepper  # type: ignore[union-attr]
        path, self._moving = self._path(), kind(given, self._scheme_for(given))
        self._moving.resume(path)
        setup = self._moving.setup_at(self.t)
        if self.rows:
            old, new = self._measure.embedding, setup.measure.embedding
            self.values = carried(old, self.values.reshape(-1, old.space.m), new).ravel()
            self.before = self.values[:0]
        return setup

    def _stand_on(self, setup: Setup) -> None:
        if self._moving:
            stages = self._moving.hold(self.t)
        else:
            earlier = getattr(self, "_stages", None)
            stages = stages_of(setup, self._scheme_for(setup), earlier, stays=self._regrid is None)
        super()._stand_on(setup)
        self._stages, self._check_at = stages, 0

    def _path(self) -> dict[str, np.ndarray]:
        return self._moving.arrays() if self._moving else {}

    def _will_move(self) -> bool:
        if not self._moving:
            return False
        is_planned = isinstance(self._moving, FreeBoundaryStepper) and self.rows
        until = self.t + self.rows["dt"][-1] if is_planned else self._until
        return not self._moving.motion.rests(self._setup.spec.region, self.t, until)

    def _resume_on(self, halved: np.ndarray, path: dict[str, np.ndarray]) -> None:
        if self._may_regrid_on(self._given):
            self._check_data(self._given, None)
        if self._moving:
            self._moving.resume(path)
            self._stand_on(self._moving.setup_at(self.t))
        if self._regridder:
            self._stand_on(self._regridder.resumed(self._setup, halved))

    def _begin(self) -> None:
        if self._may_regrid_on(self._given) and (levels := self._levels_for_data()):
            self._regrid_with(levels)
        if self._regridder:
            setup, start, *_ = self._regridder.initial_state(self._setup)
            if setup is not self._setup:
                self._stand_on(setup)
            self.memory["regrid"] = self._regridder.notes
        else:
            start = self._setup.initial_values()
        self._accept(self._stages.consistent(0.0, start.ravel()), 0.0, 0.0)
        if self._has_velocities:
            self.velocities = np.zeros_like(self.values)

    def _advance(self, stop: float) -> None:
        if self._regridder:
            self._advance_regridding(self._regridder, stop)
        else:
            self._accept(*self._step(stop))
        is_due = self.steps % _CHECK_EVERY == 0 or self.steps.bit_count() == 1
        if is_due and not self._data_warning and self._sources.have_changed(self.t):
            self._check_data(self._given, self.t)

    def _advance_regridding(self, regridder: Regridder, stop: float) -> None:
        """Take a step, and take it again on a finer grid for as long as it outruns its own."""

        def step_on(spec: MeshSpec) -> Trial:
            if spec is not self._setup.spec:
                self._move(regridder, spec)
            return Trial(self._setup, *self._step(stop), self.values)

        regridder.notes, spec = self.memory["regrid"], self._setup.spec
        if self.steps and self.steps % regridder.regrid.every == 0:
            spec = regridder.renewed(self._setup, self.values, self.t)
        trial = regridder.resolved(spec, step_on)
        self._accept(trial.U, trial.t, trial.dt)
        self.memory["regrid"] = regridder.notes

    def _move(self, regridder: Regridder, spec: MeshSpec) -> None:
        """Transfer the state to another grid. If that fails, the run stays on the old one."""
        old = self.bodies, self._stages.holding(self.t, self.values), self.values
        setup, values = transferred(self._setup, spec, self.values)
        stages = stages_of(setup, self._scheme_for(setup), self._stages)
        new = setup.bodies, stages.holding(self.t, values.ravel()), values
        values = conserving(old, new, regridder.indicator(setup, values).at_nodes())
        super()._stand_on(setup)
        self._stages, self._check_at, self.values = stages, 0, values.ravel()

    def _step(self, stop: float) -> tuple[np.ndarray, float, float]:
        """Take one step. Returns the next state, its time, and the step's length."""
        if isinstance(self._moving, FreeBoundaryStepper):
            self._moving.look_at(self.solution)
        if isinstance(self._control, Adaptive):
            means = self.rows["integral"][0] / self._integral(self.bodies.space.zeros() + 1)
            return adaptive_step(self, self._steps, self._control, self.scheme.order, means, stop)
        stop = min([stop, *(end for end in self._control.ends if end > self.t)])
        dt, end = landing(self.t, self._control.length(self.t), stop)
        if (longest := self._steps.longest(self.t, dt)) < dt:
            dt, end = landing(self.t, longest, stop)
        if self.steps >= self._check_at and not self._warned:
            self._check_at = self.steps + _CHECK_EVERY
            self._check_stability(dt)
        U, start = self._state, self.t
        # A step across a switch of the data would be of first order.
        while self.scheme.order > 1 and (switch := self.signals.switch_before(start, end)) < end:
            U, start = self._in_halves(start, switch - start, U, 0), switch
        return self._in_halves(start, dt if start == self.t else end - start, U, 0), end, dt

    def _samples(self) -> float:
        if isinstance(self._control, Adaptive):
            return super()._samples()
        steps = self._control.count(self._until) - self._control.count(self.t)
        return _SAMPLES_A_STEP * (steps + 1)

    def _check_stability(self, dt: float) -> None:
        """Warn of a step beyond the CFL limit. A slow instability would pass for an answer."""
        stable = self._stages.stable_step(self.t, self.values)
        if dt > 1.2 * stable:
            self._warned = True
            warn(
                f"dt = {dt:.2g} is probably unstable for explicit advection; "
                f"use dt = {stable:.2g}, or set implicit_advection = True on the problem"
            )

    def _in_halves(self, t: float, dt: float, U: np.ndarray, depth: int) -> np.ndarray:
        """Take a step, or if it fails two of half the length."""
        window = self.signals.window(t, t + dt) if self.scheme.order > 1 else (0.0, np.inf)
        try:
            return self._steps.step(t, dt, U, window)
        except IncompatibleFlow:
            raise
        except SolveError as error:
            if depth == MOST_HALVINGS:
                raise SolveError(f"even with dt = {dt:.2g}, {error}") from None
        U = self._in_halves(t + dt / 2, dt / 2, self._in_halves(t, dt / 2, U, depth + 1), depth + 1)
        self.halvings += 1
        if self.halvings == 1:
            warn(f"the step at t = {t:g} failed and was halved; later ones are only counted")
        return U

    def _kinetic_energy(self, V: np.ndarray, t: float) -> float:
        return self._default_energy(V, t) if len(V) else 0.0

    def _default_energy(self, U: np.ndarray, t: float) -> float:
        return (
            float(self.bodies.space.sharing.total(U * self._stages.amount(t, U)))
            / 2
            / self._setup.snapshot.view.depth
        )

    def _integral(self, values: np.ndarray) -> np.ndarray:
        if self._stages.conserved is None:
            return super()._integral(values)
        total = self.bodies.space.sharing.total(self._stages.conserved * values)
        return total / self._setup.snapshot.view.depth

    def _accept(self, state: np.ndarray, t: float, dt: float) -> None:
        (count, factor), U = RUNAWAY, self._values_in(state)
        sizes = [*self.rows.get("largest", [])[-count:], largest(self._steps.bodies_at(t), U)]
        if not sizes[-1] < 1e100:
            raise _blow_up(sizes[-1])
        if len(sizes) > count and min(sizes) > 0 and self.steps >= self._grows_until:
            ratios = np.divide(sizes[1:], sizes[:-1])
            if min(ratios) > factor and ratios[-1] > 0.9 * ratios[0]:
                if self._true_growth(dt) < np.log(ratios[-1]) / 4:
                    raise _blow_up(sizes[-1])
                self._grows_until = self.steps + count
        last = dict(vars(self))
        try:
            if self._moving and self.rows:
                self.values, self.t = self._moving.carried(self.t, self.values, t), t
                self._stand_on(self._moving.setup_at(t))
            self._record(U, t, dt, sizes[-1])
            self.velocities = state[len(U) :]
            self.rows["energy"][-1] += self._kinetic_energy(self.velocities, t)
            if self._moving:
                self._moving.settle()
        except BaseException:
            vars(self).update(last)  # the last good state stays on its own grid
            raise

    def _true_growth(self, dt: float) -> float:
        """dt times the rate at which U grows by the equation itself, from a very short step."""
        steps, end = self._steps, self.t + 1e-6 * dt
        after = self._values_in(steps.step(self.t, 1e-6 * dt, self._state))
        sizes = [
            steps.bodies_at(end).norm(U) for U in (steps.carried(self.t, self.values, end), after)
        ]
        return float(1e6 * np.log(sizes[1] / sizes[0]))


def _blow_up(size: float) -> SolveError:
    return SolveError(
        f"U blows up, to {size:.2g}; most likely dt is too long for the explicit terms, "
        "so shorten it or use backward-euler"
    )
