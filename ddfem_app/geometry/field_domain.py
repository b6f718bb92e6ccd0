"""A `Domain` whose geometry is data, so that a form never holds the shape's tree."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..symbolic import Expr, Field, balanced, coordinate, function_of_points, indicator, predicate
from ..symbolic.fields import CHORDS, Table, smooth
from ..symbolic.nodes import OfRegion
from .arrays import norm
from .domain import Domain, FaceProjection, Limit
from .motion import Motion
from .region import FAR, Region
from .shapes.sdf import SDF

_STEP = 1e-3  # of the finest cell, for derivatives of the normal


class FieldDomain(Domain):
    """The shape as Fields, which an engine fills from a `Region`.

    It agrees with the symbolic Domain, except that it sees through seams and walls, turns any
    level-set function into a distance, and knows the two faces that meet at a corner.
    """

    def __init__(self, omega: SDF | Region, epsilon: float | None = None) -> None:
        shape = omega.shape if isinstance(omega, Region) else omega
        super().__init__(shape, epsilon)
        self.region = omega if isinstance(omega, Region) else Region(shape, self.epsilon / 2)
        self.dimension = self.region.dim

    @property
    def size(self) -> float:
        lower, upper = self.region.bounds
        return float(norm(upper - lower))

    def _table(self, name: str) -> Table:
        return getattr(self.region, name)

    def _slope(self, x: Expr) -> Expr:
        return 1.0

    def _seen(self, table: Table, x: Expr, start: int) -> tuple[Expr, Expr, Expr]:
        """r, n and the boundary point, from these columns on."""
        has_chords = any(node.has_chords for node in self.omega.nodes())
        vector = functools.partial(
            smooth,
            table,
            shape=x.ufl_shape,
            step=_STEP * self.region.resolution,
            deep=0.0,
            caveat=CHORDS if has_chords else None,
        )
        normal = functools.partial(vector, offset=start + 1)
        r = Field(table, x, (), start, deep=-FAR, slope=normal)
        return r, normal(x), vector(x, offset=start + 1 + len(x))

    def nearest(self, x: Expr) -> FaceProjection:
        def build() -> FaceProjection:
            anchor = Field(
                self._table("face_table"), x, x.ufl_shape, offset=1 + 2 * len(x), deep=0.0
            )
            return FaceProjection(*self._seen(self._table("nearest_table"), x, 0), anchor)

        return self._once(("nearest", x), build)

    def faces(self, x: Expr) -> list[FaceProjection]:
        def face(start: int) -> FaceProjection:
            table = self._table("face_table")
            anchor = Field(table, x, x.ufl_shape, start + 1 + 2 * len(x), deep=0.0)
            return FaceProjection(*self._seen(table, x, start), anchor)

        return self._once(("faces", x), lambda: [face(0), face(1 + 3 * len(x))])

    def limit(self, x: Expr) -> Limit:
        def field(deep: float) -> Expr:
            return Field(lambda points: np.full((len(points), 1), deep), x, (), deep=deep)

        return self._once(("limit", x), lambda: Limit(*map(field, (1.0, 0.0, 0.0, 0.0, 1.0))))

    def tabulate(self, function: Callable[[SDF, Expr], Expr], point: Expr) -> Expr:
        def table() -> tuple[Table, tuple[int, ...]]:
            expr = ufl.as_ufl(function(self.omega, coordinate(len(point))))
            return self._tabulated(function, expr), expr.ufl_shape

        compute, shape = self._once(function, table)
        return self._once((function, point), lambda: Field(compute, point, shape, deep=0.0))

    def _tabulated(self, function: Callable[[SDF, Expr], Expr], formula: Expr) -> Table:
        """The table of a function whose `formula` on `omega` is at hand."""
        return function_of_points(lambda x: formula, self.region.dim)

    @property
    def has_flush_face(self) -> bool:
        return self.region.has_flush_face

    def on_wall(self, x: Expr) -> Expr:
        if self.region.box is None:
            return 0.0
        gaps = [abs(x[i] - float(c)) for corner in self.region.box for i, c in enumerate(corner)]
        return indicator(balanced(ufl.min_value, gaps) < 1e-6 * self.epsilon)

    def only_on_walls(self, holds: Callable[[Expr], Any]) -> Callable[[Expr], Any]:
        test = predicate("a predicate in boundary", holds)
        return lambda x: self.on_wall(x) * test(x)

    def flush(self, x: Expr) -> tuple[Expr, Expr]:
        table = self._table("flush_table")
        return self._once(
            ("flush", x), lambda: (Field(table, x, ()), Field(table, x, (len(x),), 1))
        )


class MovingDomain(FieldDomain):
    """A shape that moves. Its Fields read a program's input `REGION`, so one form serves always.

    `region` is that of any one time, and gives only what stays: the box, the size, the resolution.
    """

    def __init__(self, motion: Motion, region: Region, epsilon: float) -> None:
        super().__init__(region, epsilon)
        self.first = motion.first

    @property
    def has_flush_face(self) -> bool:
        return self.region.box is not None

    def _table(self, name: str) -> Table:
        return self._once(name, lambda: OfRegion(lambda at, region: getattr(region, name)(at)))

    def _tabulated(self, function: Callable[[SDF, Expr], Expr], formula: Expr) -> Table:
        @functools.lru_cache(1)
        def program(omega: SDF) -> Table:
            return function_of_points(functools.partial(function, omega), self.region.dim)

        return OfRegion(lambda points, region: program(region.shape)(points, region))
