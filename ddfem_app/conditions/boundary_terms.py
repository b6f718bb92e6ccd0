"""`BoundaryTerms`: a model's conditions, extended off the diffuse boundary."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import ufl

from ..geometry import SDF
from ..geometry.domain import Domain, FaceProjection
from ..geometry.pieces import Key
from ..symbolic import Expr, coordinate, derivative, mesh_of, predicate, rows, zero
from .equation import Coupling, Equation, coupling
from .keys import listed
from .kinds import BndFlux_c, BndFlux_v, BndValue, Condition, Floating
from .walls import Walls
from .weights import Ownership, added, either, is_number, plain, resolve, weighted


class Patch:
    """The conditions on one `FaceProjection`, weighted row by row and read at the face's point.

    A roller holds along the normal of its own `side`, and ends with it. If its weight or its
    normal ran on round a corner, it would stop the sliding that it is meant to allow.
    """

    def __init__(
        self,
        terms: BoundaryTerms,
        face: FaceProjection,
        m: int,
        side: FaceProjection | None = None,
        claims: list[tuple[Condition, list[Expr]]] | None = None,
        x: Expr = None,
    ) -> None:
        self._place = face if x is None else x
        self.face, self._m, self._terms, self._side = face, m, terms, side or face

        def owned(
            ownership: Ownership, where: FaceProjection
        ) -> list[tuple[Condition, list[Expr]]]:
            weights = ownership.weights(where.anchor, m)
            return [(c, w) for (_, c), w in zip(terms.diffuse, weights, strict=True)]

        self.claims = claimed = owned(terms.ownership, face) if claims is None else claims
        """Each condition with its weight in each row."""
        self.omega = self.share(BndValue)
        """For each row, the weight ω of its value conditions; a float where that is constant."""

        if claims is None and terms.has_supports:
            claimed = owned(terms.sharp_ownership, self._side)
        self.supports = [
            (c, w) for c, w in claimed if c.held and not all(is_number(share, 0) for share in w)
        ]
        """The rollers and guides, with their weights."""

    @property
    def holds(self) -> bool:
        """Whether there is any value, roller or guide."""
        return not all(is_number(weight, 0) for weight in self.touched)

    def share(self, kind: type[Condition]) -> list[Expr]:
        """For each row, the weight of all conditions of one kind."""
        return self._summed([w for condition, w in self.claims if isinstance(condition, kind)])

    @property
    def openness(self) -> list[Expr]:
        """For each row, the weight of the conditions that let U pass."""
        return self._summed([w for condition, w in self.claims if condition.is_open])

    def _summed(self, weights: list[list[Expr]]) -> list[Expr]:
        return [plain(added([w[i] for w in weights], 0.0)) for i in range(self._m)]

    @functools.cached_property
    def projection(self) -> Expr | None:
        """The projection on the directions that rollers and guides hold; None if there are none."""
        parts = [rows(w, c.held(self._side.n)) for c, w in self.supports]  # type: ignore[misc]
        return added(parts, None)

    @functools.cached_property
    def touched(self) -> list[Expr]:
        """For each row, the weight of all that holds it: values, rollers and guides."""
        supports = [[w[i] for _, w in self.supports] for i in range(self._m)]
        return [either([omega, *more]) for omega, more in zip(self.omega, supports, strict=True)]

    @functools.cached_property
    def reacting(self) -> list[Expr]:
        """For each row, the weight of the values that act through its flux."""
        if self._m == 1 or all(omega is self.omega[0] for omega in self.omega):
            return self.omega
        holder = self._terms.coupling(self.face.anchor, self._m).holder
        return [
            either([omega for j, omega in enumerate(self.omega) if i in (j, holder(j))])
            for i in range(self._m)
        ]

    def _part(self, shares: list[Expr], values: Expr) -> Expr:
        by_row = rows(shares, values)
        return by_row if self.projection is None else by_row + self.projection * values

    def held(self, values: Expr) -> Expr:
        """ω `values`: the part of a vector like U that conditions prescribe."""
        return self._part(self.omega, values)

    def reaction(self, flux: Expr) -> Expr:
        """ω `flux`: the part of F_v·n that is whatever it takes to hold U."""
        return self._part(self.reacting, flux)

    def _total(self, kind: type[Condition], *arguments: Expr) -> Expr:
        own = lambda c: arguments[: len(c.arguments) + c.reads_scalars]
        parts = [
            weighted(weights, functools.partial(condition.data, self._m, *own(condition)))
            for condition, weights in self.claims
            if isinstance(condition, kind) and not condition.held
        ]
        return rows(self._presence, added(parts, zero(self._m)))

    @functools.cached_property
    def _presence(self) -> list[Expr]:
        x = self.face.anchor if self._place is self.face else self._place
        return self._terms.presence(x, self._m)

    def value(self, t: Expr, U: Expr = None) -> Expr:
        """Σ ω_i ḡ_i over value conditions. Without U, the numbers that they read count as zero."""
        return self._total(BndValue, t, self.face.point, *([] if U is None else [U]))

    def gathered(self, t: Expr, U: Expr, entering: Expr) -> Expr:
        """What the rows of U's numbers get, where a `Floating` value lets this flux enter."""
        if not any(isinstance(condition, Floating) for condition, _ in self.claims):
            return zero(self._m)
        return -derivative(lambda V: self._total(Floating, t, self.face.point, V), U).T * entering

    def jump(self, t: Expr, U: Expr) -> Expr:
        """J = Σ ω_i (U − ḡ_i) over value conditions, and rollers and guides in their directions."""

        def miss(condition: Any) -> Expr:
            return condition.held(self._side.n) * (
                U - condition.target(self._m, t, self.face.point)
            )

        misses = [weighted(w, functools.partial(miss, c)) for c, w in self.supports]
        return added([rows(self.omega, U) - self.value(t, U), *misses], None)

    def flux_v(self, t: Expr, U: Expr, DU: Expr) -> Expr:
        """Σ ω_i ḡ_i over conditions on F_v·n."""
        if surfaces := self._terms.equation.places.surfaces:
            is_there = self._terms.on_pieces(surfaces, self._place, self._m)
            U, DU = rows(is_there, U), rows(is_there, DU)
            DU = self._terms.equation.places.tangential(DU, self.face.n)
        return self._total(BndFlux_v, t, self.face.point, U, DU, self.face.n)

    def springs(self, t: Expr, U: Expr, DU: Expr) -> list[Expr]:
        """For each row, −∂ḡ/∂U of a flux that follows its own component alone; or no rows."""
        slopes = derivative(lambda V: self.flux_v(t, V, DU), U)
        # What one row loses, one without a volume may gain, so the flux must stay as it is written.
        if isinstance(slopes, ufl.classes.Zero) or self._terms.equation.places.lacking_volume:
            return []
        others = lambda i: sum((abs(slopes[i, j]) for j in range(self._m) if j != i), 0.0)
        return [ufl.conditional(ufl.gt(others(i), 0.0), 0.0, -slopes[i, i]) for i in range(self._m)]

    def flux_c(self, t: Expr, U: Expr) -> Expr:
        """Σ ω_i ḡ_i over conditions on F_c·n."""
        return self._total(BndFlux_c, t, self.face.point, U, self.face.n)


class BoundaryTerms:
    """A model's conditions on the shape `omega`, as functions of any point x.

    Data is read at the nearest boundary point. The weights ω_i of the conditions are smooth
    unless `sharp`. An `…Ext` is None where the model has no such condition. The flux terms hold
    the factor δ = |∇φ|, so they are sources as they stand.
    """

    def __init__(self, Model: type, omega: SDF | Domain, sharp: bool = False) -> None:
        self.equation = Equation.of(Model)
        self.domain = omega if isinstance(omega, Domain) else Domain(omega)
        self.diffuse: list[tuple[Key, Condition]] = []
        """The conditions on the shape, with their keys."""
        self.physical: dict[Any, list[Condition]] = {}
        """The conditions on the box's walls."""
        for key, condition in listed(self.equation):
            if isinstance(key, SDF | str):
                self.diffuse.append((key, condition))
            else:
                self.physical.setdefault(key, []).append(condition)
        self.ownership = Ownership(self.domain, self.diffuse, sharp)
        self.sharp_ownership = (
            self.ownership if sharp else Ownership(self.domain, self.diffuse, True)
        )
        self._patches: dict[tuple[Any, int], Patch] = {}
        self._couplings: dict[tuple[Any, int], Coupling] = {}
        self.has_supports = any(condition.held for _, condition in self.diffuse)
        """Whether there are rollers or guides, which are values in some directions."""
        self.BndValueExt = self._if_any(BndValue, self._value)
        """`(t, x)`: the weighted mean of the values ḡ_i."""
        self.BndFlux_vExt = self._if_any(BndFlux_v, self._flux_v)
        """`(t, x, U, DU)`: δ Σ ω_i ḡ_i over conditions on F_v·n."""
        self.BndFlux_cExt = self._if_any(BndFlux_c, self._flux_c)
        """`(t, x, U)`: δ Σ ω_i ḡ_i over conditions on F_c·n."""

    def _if_any(self, kind: type[Condition], function: Callable) -> Callable[..., Expr] | None:
        is_given = any(isinstance(c, kind) and not c.held for _, c in self.diffuse)
        return function if is_given else None

    def coupling(self, x: Expr, m: int) -> Coupling:
        """How the model's fluxes tie its m components together."""
        if (key := (mesh_of(x), m)) not in self._couplings:
            self._couplings[key] = coupling(self.equation, x, m)
        return self._couplings[key]

    @functools.cached_property
    def constraints(self) -> tuple[int, ...]:
        """The components of lower order that do not diffuse: multipliers, such as a pressure."""
        if not (lower := self.equation.lower_order):
            return ()
        x, m = coordinate(self.domain.dimension or 2), self.equation.components or 1
        return tuple(i for i in lower if not self.coupling(x, m).viscous[i, i])

    def presence(self, x: Expr, m: int) -> list[Expr]:
        """For each component, 0 in the materials that lack it, and else 1."""
        places = self.equation.places
        return places.presence(self.domain.region.summary.choices if places.regions else (), x, m)  # type: ignore[attr-defined]

    @functools.cached_property
    def _of_pieces(self) -> dict[int, BoundaryTerms]:
        """For each row that is integrated over a piece, the terms of one condition there."""

        @functools.cache
        def terms(key: Any) -> BoundaryTerms:
            members = {"boundary": {key: BndFlux_v(0.0)}, "F_v": lambda DU: DU, "components": 1}
            return BoundaryTerms(
                type("Piece", (), members | {"box": self.equation.box}), self.domain, True
            )

        return {i: terms(key) for i, key in self.equation.places.on_boundary.items()}

    def on_piece(self, row: int, at: Expr | FaceProjection) -> Expr:
        """1 on the piece that a row is integrated over, at a boundary point or beside a face."""
        terms = self._of_pieces[row]
        patch = terms.on(at, 1) if isinstance(at, FaceProjection) else terms.exactly(at, 1)
        return either([weights[0] for _, weights in patch.claims])

    def on_pieces(self, chosen: Collection[int], at: Expr | FaceProjection, m: int) -> list[Expr]:
        """For each component, `on_piece` if it is among the `chosen`, and else 1."""
        return [self.on_piece(i, at) if i in chosen else 1.0 for i in range(m)]

    def on(self, face: FaceProjection, m: int, side: FaceProjection | None = None) -> Patch:
        """The conditions on a face, for m components."""
        if (face, m) not in self._patches:
            self._patches[face, m] = Patch(self, face, m, side)
        return self._patches[face, m]

    def near(self, x: Expr, m: int) -> Patch:
        """The conditions at the boundary point nearest to `x`."""
        return self.on(self.domain.nearest(x), m, self.domain.faces(x)[0])

    def exactly(self, x: Expr, m: int) -> Patch:
        """The conditions at a point of the true boundary, those of the walls included."""
        if (x, m) not in self._patches:
            face, limit = self.domain.faces(x)[0], self.domain.limit(x)
            claims = self.on(face, m).claims
            on_shape = 1.0 if self.equation.box is None else limit.is_own
            ranked = [((0, 0, 0), c, [plain(on_shape * share) for share in w]) for c, w in claims]
            ranked += Walls(self.on_walls, m, len(x)).claims(limit.wall, face.anchor)
            pairs = [(c, w) for (_, c, _), w in zip(ranked, resolve(ranked), strict=True)]
            self._patches[x, m] = Patch(self, face, m, claims=pairs, x=x)
        return self._patches[x, m]

    @property
    def on_walls(self) -> list[tuple[Any, Condition]]:
        """The conditions of `physical`, each with its key."""
        return [(key, c) for key, conditions in self.physical.items() for c in conditions]

    def formulas(self, omega: SDF, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Iterator[Expr]:
        """Where each condition applies on `omega` and what its data is, as the user wrote them."""
        known, m = {"t": t, "x": x, "U": U, "DU": DU, "n": n}, len(U)
        reaches = [self.ownership.reach(omega, k, x, m) for k in range(len(self.diffuse))]
        reaches += [condition.reach(x, m) for _, condition in self.on_walls]
        reaches += [
            [predicate("a predicate in boundary", key)(x)] for key in self.physical if callable(key)
        ]
        yield from (ufl.as_ufl(weight) for reach in reaches for weight in reach)
        for terms in self._of_pieces.values():
            yield from terms.formulas(omega, t, x, zero(1), zero(1, len(x)), n)
        for _, condition in (*self.diffuse, *self.on_walls):
            if not condition.held:
                yield condition.data(m, *(known[name] for name in condition.arguments))

    def _value(self, t: Expr, x: Expr, m: int | None = None) -> Expr:
        values = (c for _, c in self.diffuse if isinstance(c, BndValue))
        m = m or self.equation.components or max(c.length(t, x) for c in values)
        patch = self.near(x, m)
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
        leaving = Fv * patch.face.n - patch.reaction(Fv * patch.face.n)
        return self.domain.surface_delta(x) * (leaving - patch.flux_v(t, U, DU))
