"""How Newton's method steps: from far away, within a step of the load, and within one in time."""

from collections.abc import Callable

import numpy as np

from ...errors import SolveError
from ..forms.batches import NotFinite
from .components import NEGLIGIBLE, ConnectedComponents
from .newton import Correct, Diverged, Move, Strategy
from .steady import Steady, off_the_flat

LEAST_DAMPING = {False: 1e-10, True: 0.02}
"""By whether it is a flow, which does better to raise its speed in steps."""

_DECREASE = 0.05  # from far above its root, a full step on U^p shrinks the correction by 1/p
_FLAT = 0.3  # the share of the energy's first slope that may be left
_SERVES = 0.03  # a flow keeps its costly Jacobian while corrections shrink by this factor


class Damped(Strategy):
    """From any guess. A step is shortened until the next correction is smaller, short of poles."""

    most_steps = 60

    def __init__(self, steady: Steady, guess: np.ndarray) -> None:
        self._steady, self._sizes, self._guess = steady, steady.bodies.pooled, guess
        self._damping, self._is_flow = 1.0, bool(steady.bodies.space.constraints)
        self.U, self.steps, self.last_change = guess, 0, np.inf
        self.obstacle: NotFinite | None = None
        """The last step that led to NaN."""

    def restart(self, U: np.ndarray) -> np.ndarray | None:
        self.U, self.steps = U, self.steps + 1
        return off_the_flat(self._steady.system, self._steady.tangent, U)

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        raise failure if self.steps < 2 or isinstance(failure, NotFinite) else Diverged("singular")

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        scale = np.maximum(self._sizes(U), self._sizes(delta))
        largest = max(scale.max(), self._sizes(self._guess).max(), 1e-290)
        self._scale = np.maximum(scale, NEGLIGIBLE * largest)
        self._scale += self._steady.bodies.noise(U + delta) / self.tolerance
        self.last_change = self._size(delta)
        return self.last_change

    def _size(self, vector: np.ndarray) -> float:
        return (self._sizes(vector) / self._scale).max()

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        damping = self._damping
        while damping >= LEAST_DAMPING[self._is_flow]:
            trial, left = U + damping * delta, np.inf
            try:
                residual = self._steady.system.residual(trial)
                if self._steady.system.crosses_pole(U, trial):
                    damping /= 2
                    continue
                left = self._size(rest := correct(trial, residual))
            except NotFinite as failure:
                self.obstacle = failure
            except SolveError:
                pass  # too far for the linear solver
            if left <= (1 - _DECREASE * damping) * change:
                self._damping = min(1.0, 4 * damping)
                if damping == 1 and left <= self.tolerance * min(1.0, self._size(trial)):
                    return Move(trial + rest, is_answer=True)
                if damping == 1 and left < _SERVES * change and self._is_flow:
                    return Move(trial + rest, keeps_jacobian=True)
                return Move(trial)
            damping /= 2 if left < 10 * change else 8
        raise Diverged("no step is short enough")


class Descent(Damped):
    """For equations that are the gradient of a convex energy, however sharp its bends.

    A step ends about where that energy is least along it, which is where δ·R(U + s δ) = 0.
    """

    most_steps = 150

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        system = self._steady.system
        if system.sharing.total(system.fixed * (delta != 0)):  # the walls take their values first
            return Move(np.where(system.fixed, system.values, U))
        slope = lambda share: system.sharing.total(delta * system.residual(U + share * delta))
        if (first := slope(0.0)) >= 0:
            return super().advance(U, delta, change, correct)
        return Move(U + flat_share(slope, first) * delta)


def flat_share(slope: Callable[[float], float], first: float) -> float:
    """The share of a correction, at most 1, at which a convex energy is about least.

    `slope(share)` is the energy's derivative along the correction, and `first` < 0 that at 0.
    """
    short, long, share = 0.0, 1.0, 1.0
    for _ in range(60):
        left = slope(share) / -first
        if abs(left) <= _FLAT or (left < 0 and share == 1):
            break
        short, long = (share, long) if left < 0 else (short, share)
        share = (short + long) / 2 if short else long / 8
    return share


class Nearby(Strategy):
    """From a prediction that is `reach` from the last answer. It gives up early: a shorter step of
    the load costs less than to insist.
    """

    most_steps = 12
    tolerance = 1e-4  # Newton's method leaves about its square

    def __init__(self, bodies: ConnectedComponents, reach: float) -> None:
        self._size, self._reach, self._retreats = bodies.size, reach, 0
        self._delta: np.ndarray | None = None
        self.corrections = 0

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        self.corrections += 1
        return self._size(delta) / max(self._size(U + delta), 1e-290)

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        if self._size(delta) > 3 * self._reach:
            raise Diverged("it heads for another branch, if for any")
        self._delta = delta
        return Move(U + delta)

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        """From NaN, go back half of the last step."""
        if not isinstance(failure, NotFinite) or self._delta is None or self._retreats == 3:
            raise failure
        self._delta, self._retreats = self._delta / 2, self._retreats + 1
        return U - self._delta


class ModifiedNewton(Strategy):
    """From the last state in time. A Jacobian is kept while it serves."""

    most_steps = 30
    _SLOW = 0.25  # it is renewed when corrections shrink by less than this factor

    def __init__(self, bodies: ConnectedComponents) -> None:
        self._bodies, self._last, self._is_kept = bodies, np.inf, False

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        return self._bodies.relative(delta, U + delta)

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        if self._is_kept and change > self._last:  # the old Jacobian misleads
            self._is_kept = False
            return Move(U)
        self._is_kept, self._last = change <= self._SLOW * self._last, change
        return Move(U + delta, keeps_jacobian=self._is_kept)


class StageModifiedNewton(ModifiedNewton):
    """The same from the state `start`, with a Jacobian that may be many steps old.

    It converges slowly, so it stops at a small share of the change that the stage makes.
    """

    _SLOW = 0.5
    _SHARE = 1e-4

    def __init__(self, bodies: ConnectedComponents, start: np.ndarray) -> None:
        super().__init__(bodies)
        self._start = start

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        bodies, after = self._bodies, U + delta
        sizes, moved, left = (bodies.pooled(own) for own in (after, after - self._start, delta))
        scale = np.maximum(sizes, (self._SHARE * moved + bodies.noise(after)) / self.tolerance)
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(left / scale.clip(min=1e-290), nan=np.inf).max())
