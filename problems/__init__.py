"""`Problem`, and families of problems that already hold their terms."""

from ..conditions import Outflow
from .cahn_hilliard import CahnHilliard
from .diffusion import Poisson, ReactionAdvection
from .flow import NavierStokes, NoSlip, Stokes, Velocity
from .gas import CompressibleFlow, FarField, GasState
from .heat import Convection, Heat, Radiation
from .hyperelasticity import Hyperelasticity
from .loads import Bearing, Force, Moment, PointMass
from .problem import Problem
from .solid import Elasticity
from .supports import Clamp, Displacement, Pin, Pressure, Roller, Spring, Symmetry, Traction

__all__ = [
    "Bearing", "CahnHilliard", "Clamp", "CompressibleFlow", "Convection", "Displacement",
    "Elasticity", "FarField", "Force", "GasState", "Heat", "Hyperelasticity", "Moment",
    "NavierStokes", "NoSlip", "Outflow", "Pin", "PointMass", "Poisson", "Pressure", "Problem",
    "Radiation", "ReactionAdvection", "Roller", "Spring", "Stokes", "Symmetry", "Traction",
    "Velocity",
]  # fmt: skip
