"""Loads that rise with t, the share of the load, for the solids that take load steps."""

from __future__ import annotations

from collections.abc import Callable

import ufl

from ..conditions import BndValue, Condition
from ..symbolic import Expr, coordinate, inputs, mesh, space, walk, zero
from ..symbolic.traces import placeholders
from .supports import Pressure


def names_t(function: Callable[[Expr, Expr], Expr], dim: int) -> bool:
    """Whether the formula `function(t, x)` depends on t."""
    t = placeholders(mesh(dim), dim, dim)["t"]
    try:
        return any(node is t for node in walk([function(t, coordinate(dim))], inputs))
    except Exception:  # it wants t as a number; any other fault is raised where it is traced
        return True


def ramped(condition: Condition, dim: int) -> Condition:
    """The condition with its load multiplied by t. What depends on U, as a spring does, stays."""
    at_rest = [zero(dim), zero(dim, dim)]
    n = ufl.classes.Coefficient(space(dim, (dim,), degree=0))
    rest = [] if isinstance(condition, BndValue) else [*at_rest, n]
    if not condition.takes_data or names_t(lambda t, x: condition.data(dim, t, x, *rest), dim):
        return condition

    def data(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
        full = condition.data(m, t, x, *state)
        if not state or isinstance(condition, Pressure):
            return t * full
        return full - (1 - t) * condition.data(m, t, x, *at_rest, state[-1])

    return condition.derived(data)
