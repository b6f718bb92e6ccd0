"""What works on UFL expressions alone: their nodes, derivatives and values, and users' terms."""

from .expansion import expand
from .fields import linearised
from .helpers import TINY, along, derivative, indicator, length, nothing, rows, vector, zero
from .nodes import (
    Element,
    Expr,
    Field,
    balanced,
    coordinate,
    inputs,
    is_ours,
    mesh,
    mesh_of,
    space,
    substitute,
    walk,
)

__all__ = [
    "TINY", "Element", "Expr", "Field", "along", "balanced", "coordinate", "derivative", "expand",
    "indicator", "inputs", "is_ours", "length", "linearised", "mesh", "mesh_of", "nothing", "rows",
    "space", "substitute", "vector", "walk", "zero",
]  # fmt: skip
