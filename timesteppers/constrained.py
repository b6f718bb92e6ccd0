"""Steps of a problem with a constraint, such as a flow.

Its matrix is costly to factorise and changes slowly, so one serves for many steps.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..conditions import BndValue
from ..errors import warn
from ..solvers.algebra.newton import Correct, Equations, newton
from ..solvers.algebra.pressures import gauged, leak, leak_warning
from ..solvers.algebra.strategies import StageModifiedNewton
from ..solvers.forms.batches import Moment, NotFinite
from ..solvers.setup import Setup
from ..symbolic import inputs, walk
from .parts import FACTORS_KEPT
from .schemes import Tableau
from .solids import DynamicStages, QuasiStaticStages, has_inertia, is_quasi_static
from .stages import Stages

STALE = 8
"""A Jacobian that took more iterations than this is renewed for the next stage."""

_INSTANT = 1e-6  # of the time in which a cell's velocity follows its neighbours'
_CHECK_EVERY = 16  # stages between checks of what enters and leaves


class ConstrainedStages(Stages):
    """A constraint holds at the time of each stage, and its pressure has no past."""

    def __init__(
        self, setup: Setup, scheme: Tableau, earlier: Stages | None = None, stays: bool = False
    ) -> None:
        super().__init__(setup, scheme, earlier, stays)
        self._has_warned: bool = getattr(earlier, "_has_warned", False)
        self._solves = 0
        self._rate: tuple[float, np.ndarray, np.ndarray] | None = None
        self._last_stages: list[tuple[Moment, float, np.ndarray, np.ndarray]] = []

    def consistent(self, t: float, U: np.ndarray) -> np.ndarray:
        """The nearest state that keeps the constraint, from two steps that take no time."""
        self.prepare_for(t)
        moment, ranks = Moment(t, t, U), self._bodies.space.ranks
        try:
            mass, stiffness = (
                ranks.sum(np.abs(part.matrix(moment, U).diagonal())[self._evolves].sum())
                for part in (self.mass, self._implicit)
            )
            instant = _INSTANT * mass / stiffness
            U = self.solve(moment, instant, self.mass(moment, U), U)
            self.prepare_for(t + instant)
            moment = Moment(t + instant, t, U)
            pressures = self.solve(moment, instant, self.mass(moment, U), U)
        except NotFinite as failure:
            raise failure.explain() from None
        self._factors, self._rate = {}, None
        return np.where(self._evolves, U, pressures)

    def _stages(self, times: list[float], dt: float, start: np.ndarray) -> np.ndarray:
        U = super()._stages(times, dt, start)
        has_two_stages = self._scheme.explicit is None and len(self._scheme.times) == 2
        if has_two_stages and self._scheme.implicit[0, 0] and self._is_driven:
            return self._with_final_pressure(start)
        return U

    @property
    def _is_driven(self) -> bool:
        """Whether a given velocity changes in time."""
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
        miss = self.mass(moment, weight * rate - U) + known
        if weight not in self._factors:
            self._factorise(moment, weight, U)
        matrix, solve, _ = self._factors[weight]
        change = self._correction(matrix, solve, U, self._evolves * miss)
        U = np.where(self._evolves, U, U + change)
        self._rate = self._rate and (moment.t, U, self._rate[2])
        return U

    def solve(self, moment: Moment, weight: float, known: np.ndarray, U: np.ndarray) -> np.ndarray:
        system, bodies, start = self._implicit.system, self._bodies, U
        moment = replace(moment, inertia=tuple(own / weight for own in self._mass))
        system.hold(moment.t)
        known, is_new = self._evolves * known, weight not in self._factors
        is_exact = system.is_linear and self._implicit.is_constant and self.mass.is_constant

        def residual(U: np.ndarray) -> np.ndarray:
            return self.mass(moment, U) + weight * self._implicit(moment, U) - known

        def linearised(U: np.ndarray) -> tuple[np.ndarray, Correct]:
            nonlocal is_new
            if is_new:
                self._factorise(moment, weight, U)
            is_new = True
            return residual(U), functools.partial(self._correction, *self._factors[weight][:2])

        strategy, is_exact = (
            StageModifiedNewton(bodies, start),
            is_exact or (is_new and self._is_linear),
        )
        try:
            U, steps = newton(
                Equations(is_exact, residual, linearised), self._guess(moment, U), strategy
            )
            closed = self._factors[weight][2]
        except Exception:
            self._factors.pop(weight, None)
            raise
        if steps > STALE:
            del self._factors[weight]
        self._check_leak(closed, U)
        self._rate = moment.t, U, self._rate_to(moment, U)
        self._last_stages = [*self._last_stages[-1:], (moment, weight, known, U)]
        return U

    @property
    def _is_linear(self) -> bool:
        return self._implicit.system.is_linear and self.mass.system.is_linear

    def _rate_to(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        """From the stage before."""
        if self._rate is None or moment.t <= self._rate[0]:
            return 0 * U
        return (U - self._rate[1]) / (moment.t - self._rate[0])

    def _guess(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        if self._rate is None or self._rate[1] is not U:
            return U
        return U + self._evolves * self._rate[2] * (moment.t - self._rate[0])

    def _factorise(self, moment: Moment, weight: float, U: np.ndarray) -> None:
        self._factors.pop(weight, None)
        system, stiffness = self._implicit.system, self._implicit.matrix(moment, U)
        matrix = self.mass.matrix(moment, U) + weight * stiffness
        self._factors[weight] = matrix, *gauged(system, self._bodies, system.reduced(matrix), 1e-10)
        self._factors = dict(list(self._factors.items())[-FACTORS_KEPT:])
        self.factorisations += 1

    def _correction(self, matrix: Any, solve: Any, U: np.ndarray, residual: np.ndarray) -> Any:
        return self._implicit.system.correction(matrix, lambda b: solve(b, -U), U, residual)

    def _check_leak(self, closed: list, U: np.ndarray) -> None:
        if self._solves % _CHECK_EVERY == 0 or self._implicit.system.load_changes:
            doubt = leak_warning(leak(self._implicit.system, self._bodies, closed, U))
            if doubt and not self._has_warned:
                self._has_warned = True
                warn(doubt)
        self._solves += 1


def stages_of(
    setup: Setup, scheme: Tableau, earlier: Stages | None = None, stays: bool = False
) -> Stages:
    """The kind that suits the problem."""
    if has_inertia(setup.snapshot):
        return DynamicStages(setup, scheme, earlier, stays)
    if is_quasi_static(setup.snapshot):
        return QuasiStaticStages(setup, scheme, earlier, stays)
    constraints = setup.form.model.BT.constraints
    is_held = constraints and not any(setup.snapshot.mass[i] for i in constraints)
    return (ConstrainedStages if is_held else Stages)(setup, scheme, earlier, stays)
