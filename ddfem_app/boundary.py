"""Boundary conditions and `BoundaryTerms`, under the DDFEM paper's name for them."""

from .conditions import BndFlux_c, BndFlux_v, BndValue, Outflow
from .conditions.boundary_terms import BoundaryTerms, Patch

__all__ = ["BndFlux_c", "BndFlux_v", "BndValue", "BoundaryTerms", "Outflow", "Patch"]
