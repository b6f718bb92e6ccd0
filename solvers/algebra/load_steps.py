"""Apply a load in steps, each predicted by the linearised response."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import ufl

from ...errors import SolveError
from ...symbolic import Expr, indicator
from ..forms.batches import Moment, NotFinite
from .components import ConnectedComponents
from .newton import newton
from .singular import check_balance, report
from .steady import Steady, Tangent, load_of
from .strategies import Nearby
from .system import System

MOST_HALVINGS = 8
_LINEAR_TOLERANCE = 1e-5  # Newton corrects what a linear solve leaves
_NUDGE = 1e-4  # of the step, to differentiate by the load


class _StepFailed(SolveError):
    """A shorter step may still succeed."""


class LoadSteps:
    """The states of a system whose t is the share of the load. `longest` is the longest step.

    `system(loads)` gives one that is valid at those loads. In a solid no element may invert. An
    approach only looks for a state from which Newton's method can finish.
    """

    def __init__(
        self,
        system: Callable[[Sequence[float]], System],
        bodies: ConnectedComponents,
        longest: float,
        is_solid: bool = True,
        is_approach: bool = False,
    ) -> None:
        self._system_for, self._bodies, self._longest = system, bodies, longest
        self._is_solid, self._is_approach = is_solid, is_approach
        self._last: tuple[np.ndarray, System, Tangent] | None = None
        self._has_reported = is_approach
        self.iterations = 0

    def advance(
        self, load: float, U: np.ndarray, proposal: float, stop: float
    ) -> tuple[float, np.ndarray, float, int]:
        """One step towards `stop`: the load reached, U there, the next proposal, the halvings."""
        step, halvings = proposal or self._longest, 0
        while True:
            end = stop if load + step > stop - 1e-9 else load + step
            try:
                reached = self._step(load, end, U)
                return end, reached, step if halvings else min(2 * step, self._longest), halvings
            except _StepFailed as failure:
                step, halvings = (end - load) / 2, halvings + 1
                # Only the start of an approach may need steps of any size.
                usual = min(self._longest, 1e-4 + 8 * load) if self._is_approach else self._longest
                if step < usual / 2**MOST_HALVINGS:
                    raise SolveError(
                        f"{failure} even for {end - load:.1g} more of the load; "
                        "the body may buckle or collapse there, or the grid is too coarse"
                    ) from None

    def _at(self, load: float) -> System:
        self._system.moment = Moment(load, load)
        self._system.hold(load)
        return self._system

    def _predict(self, load: float, end: float, start: np.ndarray) -> np.ndarray:
        """Taylor's formula in the load, to second order, from the tangent at the start."""
        system = self._at(load)
        if self._last is None or self._last[0] is not start or self._last[1] is not system:
            self._last = start, system, Tangent(system, self._bodies, start, _LINEAR_TOLERANCE)
        tangent, values = self._last[2], system.values

        def change(k: int, U: np.ndarray) -> np.ndarray:
            residual = self._at(load + k * _NUDGE * (end - load)).residual(U)
            return np.array([residual - tangent.residual, system.values - values])

        def response(residual: np.ndarray, gap: np.ndarray) -> np.ndarray:
            return tangent.correction(system.values - gap, residual, system.values - gap)

        first = response(*(rate := change(1, start) / _NUDGE))
        if tangent.freedoms:
            gross = np.abs(rate[0]) + load_of(self._at(load), self._bodies, start + first * _NUDGE)
            imbalance = check_balance(self._bodies, tangent.freedoms, tangent.added, gross)
            if not self._has_reported:
                report(tangent.freedoms, imbalance, False, bool(self._bodies.repeats))
                self._has_reported = True
        once, twice = (change(k, start + k * _NUDGE * first) for k in (1, 2))
        second = response(*(twice - 2 * once) / (2 * _NUDGE**2))
        return start + first + second * (self._bodies.size(second) < self._bodies.size(first) / 2)

    def _step(self, load: float, end: float, start: np.ndarray) -> np.ndarray:
        loads = [*(load + k * _NUDGE * (end - load) for k in range(3)), end]
        self._system = self._system_for(loads)
        try:
            U = self._predict(load, end, start)
        except NotFinite as failure:
            raise failure.explain() from None
        self._at(end)
        U = self._correct(U, start)
        measure, dim = self._bodies.measure, self._bodies.space.dim
        if self._is_solid and measure.integrate(U.reshape(-1, dim), self._inverted) > 0:
            raise _StepFailed("an element inverts")
        if not self._is_solid and self._system.crosses_pole(start, U):
            raise _StepFailed("U crosses a pole")
        return U

    @property
    def _inverted(self) -> Callable[..., np.ndarray]:
        return self._bodies.measure.compiled(_is_inverted, self._bodies.space.dim)

    def _correct(self, U: np.ndarray, start: np.ndarray) -> np.ndarray:
        strategy = Nearby(self._bodies, self._bodies.size(U - start))
        steady = Steady(self._system, self._bodies, np.zeros_like(U), _LINEAR_TOLERANCE)
        try:
            return newton(steady.equations, U, strategy)[0]
        except NotFinite:
            raise _StepFailed("an element inverts") from None
        except SolveError:
            raise _StepFailed("Newton's method does not converge") from None
        finally:
            self.iterations += strategy.corrections


def _is_inverted(x: Expr, U: Expr, DU: Expr) -> Expr:
    return indicator(ufl.det(ufl.Identity(len(x)) + DU) < 0)
