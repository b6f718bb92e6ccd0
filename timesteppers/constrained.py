"""Runge–Kutta steps of a problem with a constraint, such as an incompressible flow.

Its matrix is costly to factorise and changes slowly, so one serves for many steps.
"""

from dataclasses import replace

import numpy as np

from ..conditions import BndValue
from ..errors import warn
from ..solvers.algebra.newton import Correct, Equations, StageModifiedNewton, explaining, newton
from ..solvers.algebra.null_space import NullSpace, check_net_flow, gauged_solver
from ..solvers.algebra.scalars import solver_of
from ..solvers.forms.batches import Moment
from ..solvers.setup import Setup
from ..symbolic import inputs, walk
from .capturing import CapturingStages
from .operators import Recent
from .schemes import Tableau
from .solids import DynamicStages, QuasiStaticStages, has_inertia, is_quasi_static
from .stages import Factorisation, Stages

STALE = 8
"""A Jacobian that took more iterations than this is renewed for the next stage."""

_INSTANT = 1e-6  # of the time in which a cell's velocity follows its neighbours'
_CHECK_EVERY = 16  # stages between checks of what enters and leaves


class ConstrainedStages(Stages):
    """Enforces the constraint at the time of each stage. Its multiplier is the pressure."""

    def __init__(
        self, setup: Setup, scheme: Tableau, earlier: Stages | None = None, stays: bool = False
    ) -> None:
        super().__init__(setup, scheme, earlier, stays)
        self._has_warned: bool = getattr(earlier, "_has_warned", False)
        self._solves = 0
        self._rate: tuple[float, np.ndarray, np.ndarray] | None = None
        """The last stage's time, state and rate of change, from which the next is guessed."""
        self._last_stages: list[tuple[Moment, float, np.ndarray, np.ndarray]] = []

    def consistent(self, t: float, U: np.ndarray) -> np.ndarray:
        """Project U onto the constraint and find its pressure, by two negligibly short steps."""
        self.prepare_for(t)
        moment, ranks = Moment(t, t, U), self._bodies.space.ranks
        with explaining():
            mass, stiffness = (
                ranks.sum(np.abs(part.matrix(moment, U).diagonal())[self.evolves].sum())
                for part in (self.mass, self._implicit)
            )
            instant = _INSTANT * mass / stiffness
            U = self.solve(moment, instant, self.mass(moment, U), U)
            self.prepare_for(t + instant)
            moment = Moment(t + instant, t, U)
            pressures = self.solve(moment, instant, self.mass(moment, U), U)
        self._factors, self._rate = Recent(), None
        return np.where(self.evolves, U, pressures)

    def _stages(self, times: list[float], dt: float, start: np.ndarray) -> np.ndarray:
        U = super()._stages(times, dt, start)
        has_two_stages = self._scheme.explicit is None and len(self._scheme.times) == 2
        if has_two_stages and self._scheme.implicit[0, 0] and self._is_driven:
            return self._with_final_pressure(start)
        return U

    @property
    def _is_driven(self) -> bool:
        """Whether a Dirichlet value depends on the time."""
        form, BT = self._form, self._form.model.BT

        def find() -> bool:
            values = (c for _, c in (*BT.diffuse, *BT.on_walls) if isinstance(c, BndValue))
            data = [condition.data(form.m, form.time, form.x) for condition in values]
            return any(node is form.time for node in walk(data, inputs))

        return form.kept(("is driven",), find)

    def _with_final_pressure(self, start: np.ndarray) -> np.ndarray:
        """The step's last state, with a pressure of second order.

        The last stage's acceleration is of first order, and so is the pressure that makes the fluid
        follow a given velocity. The parabola through the three states has a better one.
        """
        (*_, middle), (moment, weight, known, U) = self._last_stages
        share = self._scheme.times[0]
        dt = weight / self._scheme.implicit[-1, -1]
        rate = (U - start + (U - middle) / (1 - share) - (middle - start) / share) / dt
        defect = self.mass(moment, weight * rate - U) + known
        if weight not in self._factors:
            self._factorise(moment, weight, U)
        change = self._factors[weight].correct(U, self.evolves * defect)
        U = np.where(self.evolves, U, U + change)
        self._rate = self._rate and (moment.t, U, self._rate[2])
        return U

    def solve(self, moment: Moment, weight: float, known: np.ndarray, U: np.ndarray) -> np.ndarray:
        system = self._implicit.system
        moment = replace(moment, inertia=tuple(mass / weight for mass in self._mass))
        system.hold(moment.t)
        known, is_new = self.evolves * known, weight not in self._factors
        is_linear = system.is_linear and self.mass.system.is_linear
        is_exact = is_linear and (is_new or (self._implicit.is_constant and self.mass.is_constant))

        def residual(U: np.ndarray) -> np.ndarray:
            return self.mass(moment, U) + weight * self._implicit(moment, U) - known

        def linearised(U: np.ndarray) -> tuple[np.ndarray, Correct]:
            nonlocal is_new
            if is_new:
                self._factorise(moment, weight, U)
            is_new = True
            return residual(U), self._factors[weight].correct

        equations = Equations(is_exact, residual, linearised)
        try:
            U, steps = newton(
                equations, self._guess(moment, U), StageModifiedNewton(self._bodies, U)
            )
            closed = self._factors[weight].pressures
        except Exception:
            self._factors.pop(weight, None)
            raise
        if steps > STALE:
            del self._factors[weight]
        self._check_leak(closed, U)
        self._rate = moment.t, U, self._rate_to(moment, U)
        self._last_stages = [*self._last_stages[-1:], (moment, weight, known, U)]
        return U

    def _rate_to(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        """The difference quotient of U since the stage before."""
        if self._rate is None or moment.t <= self._rate[0]:
            return 0 * U
        return (U - self._rate[1]) / (moment.t - self._rate[0])

    def _guess(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        if self._rate is None or self._rate[1] is not U:
            return U
        return U + self.evolves * self._rate[2] * (moment.t - self._rate[0])

    def _factorise(self, moment: Moment, weight: float, U: np.ndarray) -> None:
        self._factors.pop(weight, None)
        system, stiffness = self._implicit.system, self._implicit.matrix(moment, U)
        matrix = self.mass.matrix(moment, U) + weight * stiffness
        inverse = lambda regular: solver_of(system, self._bodies, regular, 1e-10, often=True)
        solve, closed = gauged_solver(self._bodies, system.reduced(matrix), inverse)
        correct = lambda U, residual: system.correction(matrix, lambda b: solve(b, -U), U, residual)
        self._factors[weight] = Factorisation(matrix, correct, closed)
        self.factorisations += 1

    def _check_leak(self, closed: list[NullSpace], U: np.ndarray) -> None:
        if self._solves % _CHECK_EVERY == 0 or self._implicit.system.load_changes:
            doubt = check_net_flow(self._implicit.system, self._bodies, closed, U)
            if doubt and not self._has_warned:
                self._has_warned = True
                warn(doubt)
        self._solves += 1


def stages_of(
    setup: Setup, scheme: Tableau, earlier: Stages | None = None, stays: bool = False
) -> Stages:
    """The kind of `Stages` that suits the problem. It takes over the forms of `earlier`."""
    if has_inertia(setup.snapshot):
        return DynamicStages(setup, scheme, earlier, stays)
    if is_quasi_static(setup.snapshot):
        return QuasiStaticStages(setup, scheme, earlier, stays)
    if setup.form.shocks:
        return CapturingStages(setup, scheme, earlier, stays)
    constraints = setup.form.model.BT.constraints
    is_held = constraints and not any(setup.snapshot.mass[i] for i in constraints)
    return (ConstrainedStages if is_held else Stages)(setup, scheme, earlier, stays)
