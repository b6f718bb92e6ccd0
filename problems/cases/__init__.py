"""Ready-made problems, which the command line runs by name."""

from ..problem import Problem
from .cahn_hilliard import Spinodal
from .chemistry import Chemistry
from .poisson import StreamFunction
from .shapes import five_balls, three_balls

CASES: dict[str, type[Problem]] = {
    "poisson": StreamFunction,
    "chemistry": Chemistry,
    "cahn-hilliard": Spinodal,
}

__all__ = ["CASES", "Chemistry", "Spinodal", "StreamFunction", "five_balls", "three_balls"]
