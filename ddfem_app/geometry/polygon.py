"""A polygon with any number of corners."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from ..errors import InputError, show
from ..symbols import Expr, balanced, is_ours, length, linearised, vector
from .loop import Loop, cross
from .sdf import SDF, Bounds, also_numeric


class Polygon(SDF):
    """The inside of a closed 2D outline through `points`, which must not cross itself.

    Either orientation will do, and repeated points are dropped.
    """

    dimension = 2

    def __init__(self, points: Any, epsilon: float | None = None, name: str | None = None) -> None:
        super().__init__(epsilon, name)
        self.points = _corners(points)
        self._loop = Loop(self.points)
        if (crossing := self._loop.crossing()) is not None:
            raise InputError(
                f"the outline crosses or touches itself near {show(crossing)}; "
                "list the points in order around it"
            )
        self._along = np.roll(self.points, -1, axis=0) - self.points
        self._normals = self._along[:, ::-1] * [1, -1] / np.hypot(*self._along.T)[:, None]
        self._convex = cross(np.roll(self._along, 1, axis=0), self._along) >= 0

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        if is_ours(x):
            return linearised(self._measure, x)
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

    def _lines(self, points: np.ndarray, edge: np.ndarray) -> np.ndarray:
        return np.einsum("pa,pa->p", points - self.points[edge], self._normals[edge])

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest edge, its nearer corner, and whether that corner is the nearest point."""
        edge, fraction = self._loop.nearest(points)
        return edge, (edge + (fraction > 0.5)) % len(self.points), (fraction == 0) | (fraction == 1)

    def _measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edge, corner, at_corner = self._nearest(points)
        r, normal = self._lines(points, edge), self._normals[edge]
        offset = points - self.points[corner]
        at_corner &= offset.any(axis=1)
        corner, offset = corner[at_corner], offset[at_corner]
        outward = np.einsum("pa,pa->p", offset, self._normals[corner] + self._normals[corner - 1])
        r[at_corner] = np.copysign(np.hypot(*offset.T), outward)
        normal[at_corner] = offset / r[at_corner, None]
        return r, normal

    def _measure_face(self, points: np.ndarray, second: bool) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the line of the nearest edge, or of its neighbour at a convex corner."""
        edge, corner, at_corner = self._nearest(points)
        other = np.where(corner == edge, edge - 1, corner)
        own_r, other_r = self._lines(points, edge), self._lines(points, other)
        swap = at_corner & ((other_r > own_r) == self._convex[corner])
        own_r, other_r = np.where(swap, [other_r, own_r], [own_r, other_r])
        edge, other = np.where(swap, [other, edge], [edge, other])
        meets = second & self._convex[corner] & (other_r <= own_r)
        return np.where(meets, other_r, own_r), self._normals[np.where(meets, other, edge)]

    def extent(self, dim: int) -> Bounds:
        return self.points.min(axis=0), self.points.max(axis=0)

    def faces(self) -> list[SDF]:
        return [_NearEdge(self, second=False), _NearEdge(self, second=True)]


class _NearEdge(SDF):
    """One of the two faces of a polygon that matter at each point."""

    dimension = 2

    def __init__(self, polygon: Polygon, second: bool) -> None:
        self.polygon, self.second = polygon, second

    def sdf(self, x: Expr) -> Expr:
        return linearised(lambda points: self.polygon._measure_face(points, self.second), x)


def _corners(points: Any) -> np.ndarray:
    """The distinct corners, anticlockwise."""
    try:
        corners = np.array(points, dtype=float)
    except (TypeError, ValueError):
        corners = np.empty(0)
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
