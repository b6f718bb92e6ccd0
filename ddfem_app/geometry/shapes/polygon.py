"""A polygon with any number of corners."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from ...errors import InputError, floats
from ...symbolic import Expr, balanced, is_ours, length, vector
from .curves import Curves
from .edges import cross
from .outline import Outline
from .sdf import SDF, also_numeric


class Polygon(Outline):
    """The inside of a closed 2D outline through `points`, which must not cross itself.

    Either orientation will do, and repeated points are dropped.
    """

    def __init__(self, points: Any, epsilon: float | None = None, name: str | None = None) -> None:
        SDF.__init__(self, epsilon, name)
        self.points = _corners(points)
        self._adopt(Curves.through([self.points]))
        self._along = np.roll(self.points, -1, axis=0) - self.points
        self._normals = self._along[:, ::-1] * [1, -1] / np.hypot(*self._along.T)[:, None]
        self._convex = cross(np.roll(self._along, 1, axis=0), self._along) >= 0

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        if is_ours(x):
            return super().sdf(x)
        edges = [self._to_edge(x, k) for k in range(len(self.points))]
        return balanced(lambda a, b: ufl.conditional(ufl.le(abs(a), abs(b)), a, b), edges)

    def _to_edge(self, x: Expr, k: int) -> Expr:
        """The distance to edge k, with the right sign wherever that edge is the nearest."""
        offset, along = x - vector(self.points[k]), self._along[k]
        fraction = ufl.dot(offset, vector(along / (along @ along)))
        start, end = (
            (1.0 if self._convex[corner] else -1.0) * length(x - vector(self.points[corner]))
            for corner in (k, (k + 1) % len(self.points))
        )
        line = ufl.dot(offset, vector(self._normals[k]))
        return ufl.conditional(fraction < 0.0, start, ufl.conditional(fraction > 1.0, end, line))


def _corners(points: Any) -> np.ndarray:
    """The distinct corners, anticlockwise."""
    corners = floats(points)
    if corners.ndim != 2 or corners.shape[1] != 2 or not np.isfinite(corners).all():
        raise InputError("a Polygon takes a list of (x, y) points, each two finite numbers")
    if len(corners):
        steps = np.hypot(*(np.roll(corners, -1, axis=0) - corners).T)
        corners = corners[steps > 1e-12 * np.ptp(corners, axis=0).max()]
    if len(corners) < 3:
        raise InputError(f"a Polygon needs three different points, but got {len(corners)}")
    offsets = corners - corners[0]
    areas = cross(offsets, np.roll(offsets, -1, axis=0))
    if np.abs(areas).sum() <= 1e-14 * np.abs(offsets).max() ** 2:
        raise InputError("the Polygon is empty: its points lie on one line; give an outline")
    return corners if areas.sum() > 0 else corners[::-1].copy()
