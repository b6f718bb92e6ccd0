"""Incompressible flow: its families and their conditions."""

from .conditions import NoSlip, Velocity
from .families import NavierStokes, Stokes

__all__ = ["NavierStokes", "NoSlip", "Stokes", "Velocity"]
