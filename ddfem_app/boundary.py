"""Boundary conditions, and `BoundaryTerms`, which extends them off the diffuse boundary."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import ufl

from .conditions import BndFlux_c, BndFlux_v, BndValue, Condition, Outflow, listed, plain, weighted
from .geometry.domain import Domain, Face, as_domain
from .geometry.pieces import Key
from .geometry.sdf import SDF
from .ownership import Ownership
from .symbols import Expr, rows, zero

__all__ = ["BndFlux_c", "BndFlux_v", "BndValue", "BoundaryTerms", "Outflow", "Patch"]


class Patch:
    """The conditions on one `Face`, weighted row by row and read at the face's point."""

    def __init__(self, terms: BoundaryTerms, face: Face, m: int) -> None:
        self.face, self._m, self._epsilon = face, m, terms.domain.epsilon
        weights = terms.ownership.weights(face.anchor, m)
        self.claims = [(c, w) for (_, c), w in zip(terms.diffuse, weights, strict=True)]
        self.omega = self.share(BndValue)
        """For each row, the weight ω of its value conditions; a float where that is constant."""

    def share(self, kind: type[Condition]) -> list[Expr]:
        """For each row, the weight of all conditions of one kind."""
        weights = [w for condition, w in self.claims if isinstance(condition, kind)]
        return [plain(sum((w[i] for w in weights), 0.0)) for i in range(self._m)]

    def _total(self, kind: type[Condition], *arguments: Expr) -> Expr:
        total = zero(self._m)
        for condition, weights in self.claims:
            if isinstance(condition, kind):
                own = (
                    self._with_miss(condition.target, *arguments) if condition.target else arguments
                )
                total += weighted(weights, functools.partial(condition.data, self._m, *own))
        return total

    def _with_miss(
        self, target: Callable, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr
    ) -> tuple[Expr, ...]:
        return t, x, (U - self.face.r * DU * n - target(self._m, t, x)) / self._epsilon, DU, n

    def value(self, t: Expr) -> Expr:
        """Σ ω_i ḡ_i over value conditions."""
        return self._total(BndValue, t, self.face.point)

    def jump(self, t: Expr, U: Expr) -> Expr:
        """J = Σ ω_i (U − ḡ_i) over value conditions."""
        return rows(self.omega, U) - self.value(t)

    def flux_v(self, t: Expr, U: Expr, DU: Expr) -> Expr:
        """Σ ω_i ḡ_i over conditions on F_v·n."""
        return self._total(BndFlux_v, t, self.face.point, U, DU, self.face.n)

    def flux_c(self, t: Expr, U: Expr) -> Expr:
        """Σ ω_i ḡ_i over conditions on F_c·n."""
        return self._total(BndFlux_c, t, self.face.point, U, self.face.n)


class BoundaryTerms:
    """A model's conditions on the shape `omega`, as functions of any point x.

    Data is read at the nearest boundary point. The weights ω_i of the conditions are smooth
    unless `sharp`. An `…Ext` is None where the model has no such condition. The flux terms hold
    the factor δ = |∇φ|, so they are sources as they stand.
    """

    def __init__(self, Model: Any, omega: SDF | Domain, sharp: bool = False) -> None:
        self.domain = as_domain(omega)
        self.diffuse: list[tuple[Key, Condition]] = []
        """The conditions on the shape, with their keys."""
        self.physical: dict[Any, list[Condition]] = {}
        """The conditions on the box's walls."""
        for key, condition in listed(Model):
            if isinstance(key, SDF | str):
                self.diffuse.append((key, condition))
            else:
                self.physical.setdefault(key, []).append(condition)
        self.ownership = Ownership(self.domain, self.diffuse, sharp)
        self._components = getattr(Model, "components", None) or getattr(Model, "dimRange", None)
        self._patches: dict[tuple[Face, int], Patch] = {}
        self.BndValueExt = self._if_any(BndValue, self._value)
        """`(t, x)`: the weighted mean of the values ḡ_i."""
        self.BndFlux_vExt = self._if_any(BndFlux_v, self._flux_v)
        """`(t, x, U, DU)`: δ Σ ω_i ḡ_i over conditions on F_v·n."""
        self.BndFlux_cExt = self._if_any(BndFlux_c, self._flux_c)
        """`(t, x, U)`: δ Σ ω_i ḡ_i over conditions on F_c·n."""

    def _if_any(self, kind: type[Condition], function: Callable) -> Callable[..., Expr] | None:
        return function if any(isinstance(c, kind) for _, c in self.diffuse) else None

    def on(self, face: Face, m: int) -> Patch:
        """The conditions on a face, for m components."""
        if (face, m) not in self._patches:
            self._patches[face, m] = Patch(self, face, m)
        return self._patches[face, m]

    def near(self, x: Expr, m: int) -> Patch:
        """The conditions at the boundary point nearest to `x`."""
        return self.on(self.domain.nearest(x), m)

    def _value(self, t: Expr, x: Expr, m: int | None = None) -> Expr:
        values = (c for _, c in self.diffuse if isinstance(c, BndValue))
        patch = self.near(x, m or self._components or max(c.length(t, x) for c in values))
        return rows([1 / ufl.max_value(w, 1e-12) for w in patch.omega], patch.value(t))

    def _flux_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self.domain.surface_delta(x) * self.near(x, len(U)).flux_v(t, U, DU)

    def _flux_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        return self.domain.surface_delta(x) * self.near(x, len(U)).flux_c(t, U)

    def jumpV(self, t: Expr, x: Expr, U: Expr) -> Expr:
        """J = Σ ω_i (U − ḡ_i) over value conditions."""
        return self.near(x, len(U)).jump(t, U)

    def jumpFv(self, t: Expr, x: Expr, U: Expr, DU: Expr, Fv: Expr) -> Expr:
        """δ Σ ω_i (Fv n − ḡ_i) over flux pieces, those without a condition included."""
        patch = self.near(x, len(U))
        leaving = rows([1 - w for w in patch.omega], Fv * patch.face.n)
        return self.domain.surface_delta(x) * (leaving - patch.flux_v(t, U, DU))
