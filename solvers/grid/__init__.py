"""The grid: its description, its cells, the function spaces on them, and quadrature."""

from .dofs import Components, DofMap
from .element import Element, Lagrange, barycentric, lagrange, monomials
from .embedding import EmbeddedDiscretisation
from .grid import Grid
from .mesh_spec import MeshSpec
from .quadrature import Quadrature, Rule, gauss, in_batches
from .ranks import Ranks
from .space import FunctionSpace

__all__ = [
    "Components", "DofMap", "Element", "EmbeddedDiscretisation", "FunctionSpace", "Grid",
    "Lagrange", "MeshSpec", "Quadrature", "Ranks", "Rule", "barycentric", "gauss", "in_batches",
    "lagrange", "monomials",
]  # fmt: skip
