"""Cells that the true boundary cuts: their quadrature, their facets, and their ghost penalty."""

from .embedding import CutDiscretisation
from .mesh_spec import CutMeshSpec
from .simplices import CutSimplices

__all__ = ["CutDiscretisation", "CutMeshSpec", "CutSimplices"]
