"""`Problem`, and families of problems that already hold their terms."""

from .cahn_hilliard import CahnHilliard
from .elasticity import Elasticity
from .hyperelasticity import Hyperelasticity
from .poisson import Poisson
from .problem import Problem
from .reaction_advection import ReactionAdvection
from .supports import Clamp, Displacement, Force, Pressure, Roller, Symmetry, Traction

__all__ = [
    "CahnHilliard", "Clamp", "Displacement", "Elasticity", "Force", "Hyperelasticity", "Poisson",
    "Pressure", "Problem", "ReactionAdvection", "Roller", "Symmetry", "Traction",
]  # fmt: skip
