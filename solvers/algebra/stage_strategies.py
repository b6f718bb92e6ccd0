"""How Newton's method steps within a stage in time, where `Frugal` alone does not serve."""

from collections.abc import Callable

import numpy as np

from .bodies import Bodies
from .newton import Correct, Diverged, Move
from .strategies import Frugal

Residual = Callable[[np.ndarray], np.ndarray]


class Searching(Frugal):
    """For a capacity that follows U. Across a peak of latent heat, whole Newton steps would cycle.

    The stage minimises a convex energy, whose slope along a correction is that correction times the
    residual. So a step that overshoots is shortened until this slope is small.
    """

    most_steps = 100
    _FLAT = 0.3  # of the first slope
    _MOST_TRIES = 30

    def __init__(self, bodies: Bodies, residual: Residual) -> None:
        super().__init__(bodies)
        self._residual = residual

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        total = self._bodies.space.sharing.total
        slope = lambda share: float(total(delta * self._residual(U + share * delta)))
        first, last = float(total(delta * self._residual(U))), slope(1.0)
        if first >= 0 or last <= self._FLAT * -first:
            move = super().advance(U, delta, change, correct)
            return move._replace(
                keeps_jacobian=move.keeps_jacobian and abs(last) < 0.1 * abs(first)
            )
        short, long, share = 0.0, 1.0, 1.0
        for _ in range(self._MOST_TRIES):
            share = (short + long) / 2
            if abs(found := slope(share)) <= self._FLAT * -first:
                break
            short, long = (share, long) if found < 0 else (short, share)
        self._last, self._is_kept = np.inf, False
        return Move(U + share * delta)


class Lagging(Frugal):
    """With a Jacobian that lacks some terms. It gives up unless that converges quickly."""

    _SLOW = 0.1

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        if not change <= self._SLOW * self._last:
            raise Diverged("the terms that were left out are too stiff")
        self._last = change
        return Move(U + delta, keeps_jacobian=True)
