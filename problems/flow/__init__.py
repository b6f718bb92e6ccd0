"""Incompressible flow: its families and their conditions."""

from .conditions import NavierStokes, NoSlip, Stokes, Velocity

__all__ = ["NavierStokes", "NoSlip", "Stokes", "Velocity"]
