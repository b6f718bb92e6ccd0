"""Level-set functions of a user's own, made into distances where an operator compares them."""

from __future__ import annotations

import numpy as np

from ...errors import is_our_module
from ...symbolic import Expr, linearised
from ..distance import Distance, is_measuring
from .sdf import SDF

SLOPES = (0.7, 1.3)
"""Between these, a function serves as a distance."""


def comparable(shape: SDF, x: Expr) -> Expr:
    """Return the `sdf`, or the true distance, since a steep function would lose to a far face."""
    if is_measuring() and _is_loose(shape, len(x)):
        return linearised(Distance(shape, len(x)), x)
    return shape.sdf(x)


def has_own_parts(shape: SDF) -> bool:
    """Return whether any `sdf` in the shape is a user's."""
    return not all(is_our_module(type(node).sdf.__module__) for node in shape.nodes())


def _is_loose(shape: SDF, dim: int) -> bool:
    while is_our_module(type(shape).sdf.__module__):
        if len(shape.child_sdf) != 1 or shape._compares:
            return False  # a primitive, or an operator that has seen to its parts
        shape = shape.child_sdf[0]
    known = vars(shape).setdefault("_is_loose", {})
    if dim not in known:
        directions = np.random.default_rng(0).normal(size=(60, dim))
        slopes = Distance(shape, dim).level(directions * np.geomspace(1e-4, 1e4, 60)[:, None])[1]
        known[dim] = bool(((slopes < SLOPES[0]) | (slopes > SLOPES[1])).any())
    return known[dim]
