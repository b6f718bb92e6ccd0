"""`Problem`, and families of problems that already hold their terms."""

from .cahn_hilliard import CahnHilliard
from .poisson import Poisson
from .problem import Problem
from .reaction_advection import ReactionAdvection

__all__ = ["CahnHilliard", "Poisson", "Problem", "ReactionAdvection"]
