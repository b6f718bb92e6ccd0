"""Fitted: ordinary finite elements on a mesh of the shape, as a reference for the other methods."""

from __future__ import annotations

from typing import Any

import ufl

from ..conditions import Condition, Fallback
from ..geometry import SDF, Domain
from ..symbolic import Expr, Field, zero
from .base import Rewritten, Transformer, on_wall
from .model import Extended, weighted_by
from .profile import FITTED


def _fitted(Model: type[Extended]) -> type[Extended]:
    """The equation as it stands. Each piece's conditions hold on the mesh's boundary there."""
    BT, domain = Model.BT, Model.domain

    def carried(k: int, condition: Condition) -> Condition:
        def reach(x: Expr, m: int) -> list[Expr]:
            return BT.on(domain.faces(x)[0], m).claims[k][1]

        data = on_wall(condition, domain).data

        def flux(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
            return data(m, t, x, *state[:-1], _turning(state[-1], domain.faces(x)[0].n))

        return condition.derived(flux if "n" in condition.arguments else data, reach)

    def key_for(key: Any) -> Any:
        return domain.only_on_walls(key) if callable(key) and not isinstance(key, Fallback) else key

    class FittedModel(weighted_by(Model, lambda x, m: 1.0)):  # type: ignore[misc]
        boundary = {key_for(key): given for key, given in Model.boundary.items()} | {
            Fallback(lambda x: 1 - domain.on_wall(x), level=0): carried(k, condition)
            for k, (_, condition) in enumerate(BT.diffuse)
        }
        phi, takes_constraints = staticmethod(lambda x: ufl.as_ufl(1.0)), True
        S_i_diffusion = S_e_convection = staticmethod(lambda t, x, U, DU: zero(len(U)))

    return FittedModel


def _turning(flat: Expr, true: Expr) -> Expr:
    """The normal of a `flat` facet, with the derivatives of the shape's `true` normal."""
    if not isinstance(true, Field):
        return flat
    return flat + (true - Field(true.compute, true.at, true.ufl_shape, true.offset, true.deep))


class _Fitted(Transformer):
    """A transformer whose shape needs no ε, which is only the size below which pieces coincide."""

    def __call__(self, Model: type, omega: SDF | Domain) -> type[Rewritten]:
        if isinstance(omega, SDF) and omega.epsilon is None:
            omega = Domain(omega, Domain(omega).size / 100)
        return super().__call__(Model, omega)


_fitted.__name__ = "Fitted"
Fitted = _Fitted(_fitted, FITTED)
