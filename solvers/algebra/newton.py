"""Newton's method. Each use passes in its equations, and a strategy that says how to step.

Convergence is judged by the corrections to U and not by the residual, so units do not matter. The
strategies for a steady solve from far away are in steady.py.
"""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ...errors import SolveError
from ..forms.batches import NotFinite
from .components import ConnectedComponents

TOLERANCE = 1e-9
"""The size of the last correction of each component, relative to that component."""

Correct: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes a state and its residual to Newton's correction −J⁻¹R, for one fixed Jacobian J."""


Residual: TypeAlias = Callable[[np.ndarray], np.ndarray]

_FLAT = 0.3  # the share of the energy's first slope that a line search may leave


class Equations(NamedTuple):
    """The equations R(U) = 0. Either function may raise `SolveError`."""

    is_linear: bool
    """Whether one correction solves them."""
    residual: Residual
    linearised: Callable[[np.ndarray], tuple[np.ndarray, Correct]]
    """Gives R(U), and the correction with the Jacobian at U."""


class Diverged(SolveError):
    """The iteration is given up."""


class Iterate(NamedTuple):
    """The next iterate, whether it keeps the Jacobian, and whether it has converged."""

    U: np.ndarray
    keeps_jacobian: bool = False
    is_answer: bool = False


class Strategy(ABC):
    """A variant of Newton's method: its norm and its globalisation. One object serves one solve."""

    most_steps: int
    tolerance = TOLERANCE

    @abstractmethod
    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        """The norm of the correction `delta` from U, to be compared with `tolerance`."""

    @abstractmethod
    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        """The next iterate, given the correction `delta` from U and its norm `change`."""

    def restart(self, U: np.ndarray) -> np.ndarray | None:
        """Another iterate to go on from, if the Jacobian at U is of no use."""
        return None

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        """Another iterate to go on from, after the correction from U has failed."""
        raise failure


@contextlib.contextmanager
def explaining() -> Iterator[None]:
    """Turn `NotFinite` into the error that names the user's term. Collective."""
    try:
        yield
    except NotFinite as failure:
        raise failure.explain() from None


def newton(equations: Equations, U: np.ndarray, strategy: Strategy) -> tuple[np.ndarray, int]:
    """Solve the equations from the guess U. Returns the root and the number of iterations."""
    correct: Correct | None = None  # dropped before the next is made, since it holds the factors
    for step in range(1, strategy.most_steps + 1):
        try:
            residual, correct = (
                (equations.residual(U), correct) if correct else equations.linearised(U)
            )
            if not equations.is_linear and (other := strategy.restart(U)) is not None:
                U, correct = other, None
                continue
            delta = correct(U, residual)
        except SolveError as failure:
            U, correct = strategy.recover(U, failure), None
            continue
        if equations.is_linear or (change := strategy.change(U, delta)) <= strategy.tolerance:
            return U + delta, step
        move = strategy.advance(U, delta, change, correct)
        if move.is_answer:
            return move.U, step
        U, correct = move.U, correct if move.keeps_jacobian else None
    raise Diverged(f"Newton's method did not converge in {strategy.most_steps} iterations")


def line_search(slope: Callable[[float], float], first: float) -> float:
    """The step length, at most 1, at which a convex energy is about least, by bisection.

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


class Corrector(Strategy):
    """The corrector of a continuation step, whose predictor moved U by the distance `reach`.

    It gives up early, since a shorter load step costs less than more iterations.
    """

    most_steps = 12
    tolerance = 1e-4  # Newton's method leaves about its square

    def __init__(self, bodies: ConnectedComponents, reach: float) -> None:
        self._size, self._reach, self._retreats = bodies.norm, reach, 0
        self._delta: np.ndarray | None = None
        self.corrections = 0

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        self.corrections += 1
        return self._size(delta) / max(self._size(U + delta), 1e-290)

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        if self._size(delta) > 3 * self._reach:
            raise Diverged("it heads for another branch, if for any")
        self._delta = delta
        return Iterate(U + delta)

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        """After a NaN, take back half of the last correction."""
        if not isinstance(failure, NotFinite) or self._delta is None or self._retreats == 3:
            raise failure
        self._delta, self._retreats = self._delta / 2, self._retreats + 1
        return U - self._delta


class ModifiedNewton(Strategy):
    """Newton's method that keeps its Jacobian for as long as the corrections shrink quickly."""

    most_steps = 30
    _SLOW = 0.25  # it is renewed when corrections shrink by less than this factor

    def __init__(self, bodies: ConnectedComponents) -> None:
        self._bodies, self._last, self._is_kept = bodies, np.inf, False

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        return self._bodies.relative_change(delta, U + delta)

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        if self._is_kept and change > self._last:  # the old Jacobian misleads
            self._is_kept = False
            return Iterate(U)
        self._is_kept, self._last = change <= self._SLOW * self._last, change
        return Iterate(U + delta, keeps_jacobian=self._is_kept)


class StageModifiedNewton(ModifiedNewton):
    """Modified Newton for a stage from the state `start`, with a Jacobian of many steps ago.

    It converges slowly, so it stops at a small share of the change that the stage makes.
    """

    _SLOW = 0.5
    _SHARE = 1e-4

    def __init__(self, bodies: ConnectedComponents, start: np.ndarray) -> None:
        super().__init__(bodies)
        self._start = start

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        bodies, after = self._bodies, U + delta
        sizes, moved, left = map(bodies.field_norms, (after, after - self._start, delta))
        scale = np.maximum(sizes, (self._SHARE * moved + bodies.noise(after)) / self.tolerance)
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(left / scale.clip(min=1e-290), nan=np.inf).max())


class StageLineSearch(ModifiedNewton):
    """Modified Newton with a line search, for a capacity that depends on U.

    Across a peak of latent heat, full steps would cycle. The stage minimises a convex energy, whose
    slope along a correction δ is δ·R, so a step that overshoots is shortened until that is small.
    """

    most_steps = 100

    def __init__(self, bodies: ConnectedComponents, residual: Residual) -> None:
        super().__init__(bodies)
        self._residual = residual

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        total = self._bodies.space.sharing.total
        slope = functools.cache(lambda share: total(delta * self._residual(U + share * delta)))
        first, last = float(total(delta * self._residual(U))), slope(1.0)
        if first >= 0 or (share := line_search(slope, first)) == 1:
            move = super().advance(U, delta, change, correct)
            is_straight = abs(last) < 0.1 * abs(first)
            return move._replace(keeps_jacobian=move.keeps_jacobian and is_straight)
        self._last, self._is_kept = np.inf, False
        return Iterate(U + share * delta)


class ApproximateNewton(ModifiedNewton):
    """Newton's method with a Jacobian that lacks some terms. It gives up if it converges slowly."""

    _SLOW = 0.1

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        if not change <= self._SLOW * self._last:
            raise Diverged("the terms that were left out are too stiff")
        self._last = change
        return Iterate(U + delta, keeps_jacobian=True)
