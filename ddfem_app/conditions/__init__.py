"""Values and fluxes, their keys, the box's walls, and which condition owns which piece."""

from .kinds import BndFlux_c, BndFlux_v, BndValue, Condition, Outflow

__all__ = ["BndFlux_c", "BndFlux_v", "BndValue", "Condition", "Outflow"]
