"""Cells that the true boundary cuts: their quadrature, their facets, and their ghost penalty."""

from .overlay import CutOverlay
from .plan import CutPlan

__all__ = ["CutOverlay", "CutPlan"]
