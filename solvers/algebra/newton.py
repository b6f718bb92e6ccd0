"""Newton's method. What differs between its uses is passed in: the equations, and a strategy.

Steps are judged by the size of corrections to U, so units do not matter.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ...errors import SolveError

TOLERANCE = 1e-9
"""The last correction of each component, relative to that component."""

Correct: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""With one Jacobian, from any state and its residual to Newton's correction."""


class Equations(NamedTuple):
    """R(U) = 0. Either function may raise `SolveError`."""

    is_linear: bool
    """Whether one correction solves them."""
    residual: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray], tuple[np.ndarray, Correct]]
    """R(U), and what corrects with the Jacobian there."""


class Diverged(SolveError):
    """The iteration is given up."""


class Move(NamedTuple):
    """The next state."""

    U: np.ndarray
    keeps_jacobian: bool = False
    is_answer: bool = False


class Strategy(ABC):
    """How far a correction is followed. One object serves one solve."""

    most_steps: int
    tolerance = TOLERANCE

    @abstractmethod
    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        """The size of the correction from U, to be held against `tolerance`."""

    @abstractmethod
    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Move:
        """Where to go from U."""

    def restart(self, U: np.ndarray) -> np.ndarray | None:
        """Another state, if the Jacobian at U is of no use."""
        return None

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        """Another state, since there is no correction from U."""
        raise failure


def newton(equations: Equations, U: np.ndarray, strategy: Strategy) -> tuple[np.ndarray, int]:
    """The root, from the guess U, and the number of steps."""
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
