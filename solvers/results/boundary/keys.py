"""The part of the boundary that a result is asked for: a piece, a face, a wall or a condition."""

from __future__ import annotations

import numbers
from typing import Any

import ufl

from ....conditions import Condition, Patch
from ....conditions.keys import members
from ....conditions.weights import added, either
from ....errors import InputError
from ....geometry import SDF
from ....geometry.domain import FaceProjection
from ....geometry.faces import Face, as_key
from ....geometry.pieces import BoundaryPartition, in_tree, on_face
from ....symbolic import Expr, indicator
from ...forms.form import WeakForm
from ...grid import MeshSpec


class Asked:
    """`key` as a weight of 0 or 1 for each row. A list of keys asks for all of them."""

    def __init__(self, form: WeakForm, spec: MeshSpec, key: Any, what: str) -> None:
        self._form, self._spec, self._BT = form, spec, form.model.BT
        omega, entries = spec.region.shape, self._BT.diffuse + self._BT.on_walls
        self.walls: set[int] = set()
        self._pieces: list[Any] = []
        self._origins: list[Any] = []
        for own in members(key, omega):
            own = as_key(omega, own)
            if isinstance(own, numbers.Integral) and 1 <= int(own) <= 2 * form.dim:
                self.walls.add(int(own))
            elif isinstance(own, Face) or (isinstance(own, SDF | str) and in_tree(omega, own)):
                self._pieces.append(own)
            elif found := [c._origin for k, c in entries if _is_meant(own, members(k, omega), c)]:
                self._origins += found
            else:
                raise InputError(
                    f"{what} is that of a piece of the shape or of a wall, or of one of the "
                    f"problem's own conditions, not of {own!r}"
                )

    @property
    def identity(self) -> tuple[Any, ...]:
        """Equal for those that ask for the same."""
        return frozenset(self.walls), *self._pieces, *self._origins

    @property
    def parts(self) -> list[tuple[SDF | str, Asked]]:
        """Each part of the shape that it names, and what asks for that part alone."""
        whole = self._spec.region.shape
        keys = [key for key in self._pieces if not isinstance(key, Face) and key is not whole]
        return [(key, Asked(self._form, self._spec, key, "a result")) for key in keys]

    def _owns(self, omega: SDF, point: Expr) -> Expr:
        epsilon = self._spec.epsilon
        pieces = BoundaryPartition(
            omega, [key for key in self._pieces if not isinstance(key, Face)]
        )
        shares = pieces.shares(point, epsilon, self._spec.band.traits.sharp)
        own = [s for s, group in zip(shares, pieces.groups, strict=True) if group]
        own += [
            on_face(omega, key, point, epsilon) for key in self._pieces if isinstance(key, Face)
        ]
        return indicator(ufl.gt(added(own, 0.0), 0.0))

    def _rows(self, whole: list[Expr], claims: Any) -> list[Expr]:
        own = [w for c, w in claims if any(c._origin is origin for origin in self._origins)]
        positive = lambda w: float(w > 0) if isinstance(w, float) else indicator(w > 1e-12)
        return [either([*whole, *(positive(w[i]) for w in own)]) for i in range(self._form.m)]

    def _at(self, anchor: Expr) -> Expr:
        return self._BT.domain.tabulate(self._owns, anchor) if self._pieces else 0.0

    def in_band(self, side: FaceProjection) -> list[Expr]:
        """Beside this side of a diffuse boundary."""
        return self._rows([self._at(side.anchor)], self._BT.on(side, self._form.m).claims)

    def exactly(self) -> list[Expr]:
        """On the true boundary, whose walls are facets like any others."""
        patch: Patch = self._BT.exactly(self._form.x, self._form.m)
        limit = self._BT.domain.limit(self._form.x)
        walls = [indicator(abs(limit.wall - wall) < 0.5) for wall in sorted(self.walls)]
        pieces = [limit.is_own * self._at(patch.face.anchor)] if self._pieces else []
        return self._rows([*walls, *pieces], patch.claims)

    def on_wall(self, wall: int, x: Expr) -> list[Expr]:
        """On a wall of the grid; wall 0 is the rest of a fitted mesh's boundary."""
        domain, walls, whole = self._BT.domain, self._form.walls, [float(wall in self.walls)]
        if self._pieces and (not wall or domain.has_flush_face):
            flush, anchor = domain.flush(x) if wall else (1.0, domain.faces(x)[0].anchor)
            whole.append(flush * self._at(anchor))
        conditions = [condition for _, condition in walls.entries]
        return self._rows(whole, zip(conditions, walls.weights(wall, x), strict=True))


def _is_meant(asked: Any, keys: list[Any], condition: Condition) -> bool:
    """A condition, the class of one, or a key that only `boundary` knows, such as a predicate."""
    if isinstance(asked, type):
        return issubclass(asked, Condition) and type(condition._origin) is asked
    known = [condition._origin, *keys, *(getattr(key, "origin", key) for key in keys)]
    return any(asked is other for other in known)
