"""The part that all methods share: the equation times a weight."""

from __future__ import annotations

from typing import Any

from ..symbolic import Expr, rows
from .model import Extended, RowWeight


def weighted_by(Model: type[Extended], weight: RowWeight) -> Any:
    """`Model` with its fluxes, its sources and ∂ₜU multiplied by `weight(x, m)`, row by row."""

    def times(name: str) -> Any:
        def term(t: Expr, x: Expr, U: Expr, *DU: Expr) -> Expr:
            return rows(weight(x, len(U)), getattr(Model, name)(t, x, U, *DU))

        return staticmethod(term)

    members = {name: times(name) for name in ("F_c", "F_v")}
    members |= {f"{name}_source": times(name) for name in ("S_i", "S_e")}
    return type(Model.__name__, (Model,), {**members, "weight": staticmethod(weight)})
