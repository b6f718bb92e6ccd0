"""A shape's tree as OpenCASCADE bodies, for Gmsh to mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .... import geometry as shapes
from ....errors import InputError
from ....geometry import SDF, Box
from ....geometry.arrays import dot, norm
from ....geometry.bounds import Bounds
from ....geometry.lattice import corners
from ....geometry.region import Region
from ....geometry.shapes.edges import cross

_MOST_CORNERS = 1500  # each corner of a polygon becomes a node, so a finer one is traced instead

Entities = list[tuple[int, int]]

_CORNER = 0.94  # the cosine of the largest turn between two points that is no corner
_MOST_PIXELS = 16e6


class Builder:
    """Builds the part of a shape within bounds. Lengths are multiplied by `unit` on the way.

    A 2D shape that OpenCASCADE lacks is traced from its distance, with points `step` apart.
    """

    def __init__(self, occ: Any, unit: float, step: float) -> None:
        self._occ, self._unit, self._step = occ, unit, step

    def within(self, shape: SDF, bounds: Bounds) -> Entities:
        """The shape, cut off at the bounds."""
        return self._combine("intersect", self._build(shape, bounds), self._box(*bounds))

    def _at(self, point: ArrayLike) -> list[float]:
        return [*(self._unit * np.asarray(point)), 0.0][:3]

    def _box(self, lower: np.ndarray, upper: np.ndarray) -> Entities:
        if len(lower) == 2:
            return [(2, self._occ.addRectangle(*self._at(lower), *self._at(upper - lower)[:2]))]
        return [(3, self._occ.addBox(*self._at(lower), *self._at(upper - lower)))]

    def _combine(self, how: str, first: Entities, second: Entities) -> Entities:
        if first and second:
            return getattr(self._occ, how)(first, second)[0]
        if how == "intersect" or (how == "cut" and not first):
            self._occ.remove(first + second, recursive=True)
            return []
        return first + second

    def _build(self, shape: SDF, bounds: Bounds) -> Entities:
        build = getattr(self, f"_{type(shape).__name__.lower()}_of", None)
        if build and type(shape) is getattr(shapes, type(shape).__name__, None):
            return build(shape, bounds)
        if len(bounds[0]) == 2:
            return self._traced(shape, bounds)
        raise InputError(
            f"Fitted cannot mesh {shape!r} in 3D, only primitives and their booleans, moves and "
            "extrusions; use a diffuse method, and check it by refining"
        )

    def _traced(self, shape: SDF, bounds: Bounds) -> Entities:
        loops, bodies = trace(shape, _roomy(bounds), self._step), []  # type: ignore[var-annotated]
        for loop, is_hole in loops:  # the largest first
            bodies = self._combine("cut" if is_hole else "fuse", bodies, self._face(loop))
        return bodies

    def _face(self, points: np.ndarray) -> Entities:
        occ = self._occ
        ends = [occ.addPoint(*self._at(point)) for point in points]
        lines = [occ.addLine(a, b) for a, b in zip(ends, ends[1:] + ends[:1], strict=True)]
        return [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))]

    def _polygon_of(self, shape: shapes.Polygon, bounds: Bounds) -> Entities:
        is_small = len(shape.points) <= _MOST_CORNERS
        return self._face(shape.points) if is_small else self._traced(shape, bounds)

    def _ball_of(self, shape: shapes.Ball, bounds: Bounds) -> Entities:
        centre, radius = self._at(shape.center), self._unit * shape.radius
        if shape.dimension == 2:
            return [(2, self._occ.addDisk(*centre, radius, radius))]
        return [(3, self._occ.addSphere(*centre, radius))]

    def _ellipse_of(self, shape: shapes.Ellipse, bounds: Bounds) -> Entities:
        least = shape.radii.min()
        body = self._ball_of(shapes.Ball(least, shape.center), bounds)
        self._occ.dilate(body, *self._at(shape.center), *[*shape.radii / least, 1.0][:3])
        return body

    def _box_of(self, shape: Box, bounds: Bounds) -> Entities:
        return self._box(shape.lower, shape.upper)

    def _cylinder_of(self, shape: shapes.Cylinder, bounds: Bounds) -> Entities:
        ends = (*self._at(shape.start), *self._at(shape.end - shape.start))
        return [(3, self._occ.addCylinder(*ends, self._unit * shape.radius))]

    def _torus_of(self, shape: shapes.Torus, bounds: Bounds) -> Entities:
        radii = self._at([shape.major, shape.minor])[:2]
        return [(3, self._occ.addTorus(*self._at(shape.center), *radii, zAxis=list(shape.axis)))]

    def _halfspace_of(self, shape: shapes.HalfSpace, bounds: Bounds) -> Entities:
        normal, middle, dim = shape.normal, np.mean(bounds, axis=0), len(shape.normal)
        height = float((middle - shape.point) @ normal)
        reach = float(np.linalg.norm(bounds[1] - bounds[0])) + abs(height)
        body = self._box(np.full(dim, -reach), np.array([0.0, reach, reach])[:dim])
        axis = np.cross([1, 0, 0], [*normal, 0][:3])
        angle = np.arctan2(np.linalg.norm(axis), normal[0])
        self._occ.rotate(body, 0, 0, 0, *(axis if axis.any() else [0, 0, 1]), angle)
        self._occ.translate(body, *self._at(middle - height * normal))
        return body

    def _joined(self, how: str, parts: list[SDF], bounds: Bounds) -> Entities:
        bodies = self._build(parts[0], bounds)
        for part in parts[1:]:
            is_cut = how == "intersect" and type(part) is shapes.Invert
            other = self._build(part.child_sdf[0] if is_cut else part, bounds)
            bodies = self._combine("cut" if is_cut else how, bodies, other)
        return bodies

    def _union_of(self, shape: shapes.Union, bounds: Bounds) -> Entities:
        return self._joined("fuse", shape.terms(), bounds)

    def _intersection_of(self, shape: shapes.Intersection, bounds: Bounds) -> Entities:
        return self._joined("intersect", shape.terms(), bounds)

    _subtraction_of = _intersection_of

    def _xor_of(self, shape: shapes.Xor, bounds: Bounds) -> Entities:
        a, b = shape.child_sdf
        return self._joined("fuse", [a - b, b - a], bounds)

    def _invert_of(self, shape: shapes.Invert, bounds: Bounds) -> Entities:
        inside = self._build(shape.child_sdf[0], bounds)
        return self._combine("cut", self._box(*_roomy(bounds)), inside)

    def _translate_of(self, shape: shapes.Translate, bounds: Bounds) -> Entities:
        body = self._build(shape.shape, (bounds[0] - shape.offset, bounds[1] - shape.offset))
        self._occ.translate(body, *self._at(shape.offset))
        return body

    def _scale_of(self, shape: shapes.Scale, bounds: Bounds) -> Entities:
        inner = Builder(self._occ, self._unit * shape.factor, self._step / shape.factor)
        return inner._build(shape.shape, (bounds[0] / shape.factor, bounds[1] / shape.factor))

    def _rotate_of(self, shape: shapes.Rotate, bounds: Bounds) -> Entities:
        dim = len(bounds[0])
        centre, ends = shape.center[:dim], bounds[0] + corners(dim) * (bounds[1] - bounds[0])
        back = (ends - centre) @ shape.matrix[:dim, :dim] + centre
        body = self._build(shape.shape, (back.min(axis=0), back.max(axis=0)))
        self._occ.rotate(body, *self._at(centre), *shape.axis, shape.angle)
        return body

    def _extrusion_of(self, shape: shapes.Extrusion, bounds: Bounds) -> Entities:
        base = self._build(shape.shape, (bounds[0][:2], bounds[1][:2]))
        swept = self._occ.extrude(base, 0, 0, self._unit * shape.height)
        return [body for body in swept if body[0] == 3]


def _roomy(bounds: Bounds) -> Bounds:
    margin = 0.05 * (bounds[1] - bounds[0]).max()
    return bounds[0] - margin, bounds[1] + margin


def trace(shape: SDF, bounds: Bounds, step: float) -> list[tuple[np.ndarray, bool]]:
    """Polygons on a 2D shape's outline, the largest first, and whether each is a hole.

    Their points are about `step` apart, and corners are kept.
    """
    import contourpy

    region = Region(shape & Box(*bounds), step, reach=3 * step)
    lower, upper = region.bounds
    pixel = max(step / 2, ((upper - lower).prod() / _MOST_PIXELS) ** 0.5)
    x, y = (
        np.arange(a - 1.37 * pixel, b + 2 * pixel, pixel) for a, b in zip(lower, upper, strict=True)
    )
    r = region.distance(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).reshape(len(y), -1)
    lines = contourpy.contour_generator(x, y, -r, line_type="Separate").lines(0.0)
    loops = [_on_boundary(region, np.asarray(line), step) for line in lines]
    areas = np.array([cross(p - p[0], np.roll(p, -1, axis=0) - p[0]).sum() for p in loops])
    order = np.argsort(-np.abs(areas))
    return [(loops[k], bool(areas[k] * areas[order[0]] < 0)) for k in order if len(loops[k]) > 2]


def _on_boundary(region: Region, line: np.ndarray, step: float) -> np.ndarray:
    along = np.append(0, norm(np.diff(line, axis=0)).cumsum())
    places = np.linspace(0, along[-1], max(int(np.ceil(along[-1] / step)), 12), endpoint=False)
    points = np.column_stack([np.interp(places, along, column) for column in line.T])
    table = region.face_table(points, meeting=False)
    normals, points = table[:, 1:3], points - table[:, :1] * table[:, 1:3]
    # Where the normal jumps, the corner lies where the two tangents meet.
    ahead, turned = np.roll(points, -1, axis=0), np.roll(normals, -1, axis=0)
    tangents = normals[:, ::-1] * [-1, 1]
    with np.errstate(all="ignore"):
        corners = points + (dot(ahead - points, turned) / dot(tangents, turned))[:, None] * tangents
    real = (dot(normals, turned) < _CORNER) & (norm(corners - points) < 4 * step)
    real[real] = np.abs(region.distance(corners[real])) < 0.05 * step
    gap = 0.3 * places[1]
    near_next = real & (norm(corners - ahead) < gap)
    crowded = real & (norm(corners - points) < gap) | np.roll(near_next, 1)
    kept = np.stack([points, corners], axis=1)[np.column_stack([~crowded, real])]
    return kept[norm(np.roll(kept, -1, axis=0) - kept) > 0.01 * gap]
