"""`Problem`, and families of problems that already hold their terms."""

from ..conditions import Outflow
from .anisotropy import Orthotropic
from .bolts import Preload
from .cahn_hilliard import CahnHilliard
from .contact import Contact
from .diffusion import Poisson, ReactionAdvection
from .elasticity import Elasticity
from .flow import NavierStokes, NoSlip, Stokes, Velocity
from .gas import CompressibleFlow, FarField, GasState
from .heat import Convection, Heat, Radiation
from .hyperelasticity import Hyperelasticity
from .loads import Bearing, Force, Moment, PointMass
from .plasticity import Plasticity
from .problem import Problem
from .supports import Clamp, Displacement, Pin, Pressure, Roller, Spring, Symmetry, Traction

__all__ = [
    "Bearing", "CahnHilliard", "Clamp", "CompressibleFlow", "Contact", "Convection", "Displacement",
    "Elasticity", "FarField", "Force", "GasState", "Heat", "Hyperelasticity", "Moment",
    "NavierStokes", "NoSlip", "Orthotropic", "Outflow", "Pin", "Plasticity", "PointMass", "Poisson",
    "Preload", "Pressure", "Problem", "Radiation", "ReactionAdvection", "Roller", "Spring",
    "Stokes", "Symmetry", "Traction", "Velocity",
]  # fmt: skip
