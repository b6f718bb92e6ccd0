"""Values and fluxes, their keys, the box's walls, and which condition owns which piece."""

from .boundary_terms import BoundaryTerms, Patch
from .equation import Equation
from .interfaces import InterfaceFlux, Partition, Resistance
from .keys import listed
from .kinds import BndFlux_c, BndFlux_v, BndValue, Condition, Floating, Outflow, TotalFlux
from .walls import Fallback, Walls, key_name

__all__ = [
    "BndFlux_c", "BndFlux_v", "BndValue", "BoundaryTerms", "Condition", "Equation", "Fallback",
    "Floating", "InterfaceFlux", "Outflow", "Partition", "Patch", "Resistance", "TotalFlux",
    "Walls", "key_name", "listed",
]  # fmt: skip
