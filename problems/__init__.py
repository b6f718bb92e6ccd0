"""`Problem`, and families of problems that already hold their terms."""

from .poisson import Poisson
from .problem import Problem

__all__ = ["Poisson", "Problem"]
