"""How Newton's method steps within a stage in time, where `ModifiedNewton` alone does not serve."""

import functools
from collections.abc import Callable

import numpy as np

from .components import ConnectedComponents
from .newton import Correct, Diverged, Move
from .strategies import ModifiedNewton, flat_share

Residual = Callable[[np.ndarray], np.ndarray]


class Searching(ModifiedNewton):
    """For a capacity that follows U. Across a peak of latent heat, whole Newton steps would cycle.

    The stage minimises a convex energy, whose slope along a correction is that correction times the
    residual. So a step that overshoots is shortened until this slope is small.
    """

    most_steps = 100

    def __init__(self, bodies: ConnectedComponents, residual: Residual) -> None:
        super().__init__(bodies)
        self._residual = residual

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        total = self._bodies.space.sharing.total
        slope = functools.cache(lambda share: total(delta * self._residual(U + share * delta)))
        first, last = float(total(delta * self._residual(U))), slope(1.0)
        if first >= 0 or (share := flat_share(slope, first)) == 1:
            move = super().advance(U, delta, change, correct)
            is_straight = abs(last) < 0.1 * abs(first)
            return move._replace(keeps_jacobian=move.keeps_jacobian and is_straight)
        self._last, self._is_kept = np.inf, False
        return Move(U + share * delta)


class Lagging(ModifiedNewton):
    """With a Jacobian that lacks some terms. It gives up unless that converges quickly."""

    _SLOW = 0.1

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        if not change <= self._SLOW * self._last:
            raise Diverged("the terms that were left out are too stiff")
        self._last = change
        return Move(U + delta, keeps_jacobian=True)
