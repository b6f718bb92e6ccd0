"""What works on UFL expressions alone: their nodes, derivatives and values, and users' terms."""

from .expansion import expand
from .fields import linearised
from .helpers import (
    TINY,
    along,
    derivative,
    in_plane,
    indicator,
    length,
    nothing,
    rows,
    vector,
    zero,
)
from .nodes import (
    REGION,
    Expr,
    Field,
    Lagged,
    OfRegion,
    Parameter,
    SymbolElement,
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
from .pointwise import CHUNK, Pointwise, evaluate, function_of_points
from .terms import (
    ARGUMENTS,
    Term,
    as_expression,
    at_rest,
    call,
    has,
    model_terms,
    predicate,
    scalar_term,
    state_term,
)

__all__ = [
    "ARGUMENTS", "CHUNK", "REGION", "TINY", "Expr", "Field", "Lagged", "OfRegion", "Parameter",
    "Pointwise", "SymbolElement", "Term", "along", "as_expression", "at_rest", "balanced", "call",
    "coordinate", "derivative", "evaluate", "expand", "function_of_points", "has",
    "in_plane", "indicator",
    "inputs", "is_ours", "length", "linearised", "mesh", "mesh_of", "model_terms", "nothing",
    "predicate", "rows", "scalar_term", "space", "state_term", "substitute", "vector", "walk",
    "zero",
]  # fmt: skip
