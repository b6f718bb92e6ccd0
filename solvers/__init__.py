"""`Solver`, which finds a steady `Solution` on either engine."""

from .results.solution import Solution
from .solver import Solver

__all__ = ["Solution", "Solver"]
