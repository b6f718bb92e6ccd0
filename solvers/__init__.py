"""`Solver`, which finds a steady `Solution` on either engine."""

from .solution import Solution
from .solver import Solver

__all__ = ["Solution", "Solver"]
