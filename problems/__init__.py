"""`Problem`, and families of problems that already hold their terms."""

from ..conditions import Outflow
from .cahn_hilliard import CahnHilliard
from .diffusion import Poisson, ReactionAdvection
from .flow import NavierStokes, NoSlip, Stokes, Velocity
from .hyperelasticity import Hyperelasticity
from .problem import Problem
from .solid import Elasticity
from .supports import Clamp, Displacement, Force, Pressure, Roller, Symmetry, Traction

__all__ = [
    "CahnHilliard", "Clamp", "Displacement", "Elasticity", "Force", "Hyperelasticity",
    "NavierStokes", "NoSlip", "Outflow", "Poisson", "Pressure", "Problem", "ReactionAdvection",
    "Roller", "Stokes", "Symmetry", "Traction", "Velocity",
]  # fmt: skip
