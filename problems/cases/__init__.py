"""Ready-made problems, which the command line runs by name."""

from ..problem import Problem
from .poisson import StreamFunction
from .shapes import five_balls, three_balls

CASES: dict[str, type[Problem]] = {"poisson": StreamFunction}

__all__ = ["CASES", "StreamFunction", "five_balls", "three_balls"]
