"""The grid: its plan, its cells, the unknowns on them, and quadrature."""

from .embedding import EmbeddedDiscretisation
from .grid import Grid
from .mesh_spec import MeshSpec
from .quadrature import Rule, Rules, in_batches
from .ranks import Ranks
from .space import FunctionSpace

__all__ = [
    "Grid", "EmbeddedDiscretisation", "FunctionSpace", "MeshSpec", "Ranks", "Rule", "Rules",
    "in_batches",
]  # fmt: skip
