"""The points of a DXF entity, as rows (x, y, z) in the coordinates of its block."""

from __future__ import annotations

from typing import Any

import numpy as np
from ezdxf.entities import EdgeType

from ....errors import InputError, show
from ...arrays import norm
from ...shapes.edges import as_complex, as_rows
from ..reading import Reading
from ..strokes import arc, finite, flattened

Entity = Any
"""One of ezdxf's entities or hatch edges, whose attributes depend on its kind."""

CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
FILLS = ("HATCH", "MPOLYGON", "SOLID", "TRACE", "3DFACE")
_FRAME = 16  # the flag of a vertex that steers a smoothed polyline, and is not on it


def points_of(entity: Entity, reading: Reading) -> np.ndarray:
    """Those of one of the `CURVES`."""
    kind, attributes = entity.dxftype(), entity.dxf
    if kind == "LINE":
        return np.array([attributes.start.xyz, attributes.end.xyz])
    if kind == "SPLINE":
        tangents = attributes.get("start_tangent"), attributes.get("end_tangent")
        return _spline(entity, attributes.degree, entity.knots, entity.closed, tangents, reading)
    if kind == "ELLIPSE":
        axes = _rows([attributes.major_axis, entity.minor_axis])
        return attributes.center.xyz + _ellipse(attributes.start_param, attributes.end_param, axes)
    if kind == "LWPOLYLINE":
        flat = _bulged(np.array(entity.get_points("xyb")), entity.closed)
        return _placed(entity, flat, attributes.elevation)
    if kind == "POLYLINE":
        return _polyline(entity)
    ends = (attributes.start_angle, attributes.end_angle) if kind == "ARC" else (0, 360)
    flat = attributes.center.xyz[:2] + abs(attributes.radius) * _turn(*np.radians(ends))
    return _placed(entity, flat, attributes.center.z)


def loops_of(entity: Entity, reading: Reading) -> list[np.ndarray]:
    """The loops around one of the `FILLS`."""
    if entity.dxftype() not in ("HATCH", "MPOLYGON"):
        return [_rows(entity.wcs_vertices(close=True))]
    paths = [path for path in entity.paths if not path.path_type_flags & 8]  # not those of text
    loops = [
        _chained([_edge(edge, reading) for edge in path.edges])
        if hasattr(path, "edges")
        else _bulged(np.array(path.vertices), True)
        for path in paths
    ]
    offset = entity.dxf.offset_vector.xyz[:2] if entity.dxftype() == "MPOLYGON" else (0, 0)
    height = entity.dxf.elevation.z
    return [_placed(entity, loop + offset, height) for loop in loops if len(loop) > 3]


def width_of(entity: Entity) -> float:
    """The greatest width of a polyline's pen."""
    if entity.dxftype() == "LWPOLYLINE":
        return float(np.max(entity.get_points("se"), initial=entity.dxf.const_width))
    if entity.dxftype() == "POLYLINE":
        return max([entity.dxf.default_start_width, *(v.dxf.start_width for v in entity.vertices)])
    return 0.0


def _rows(vectors: Any) -> np.ndarray:
    return finite(np.array([(*vector, 0.0)[:3] for vector in vectors], dtype=float).reshape(-1, 3))


def _placed(entity: Entity, flat: np.ndarray, height: float) -> np.ndarray:
    """From the entity's own plane, which a mirrored one sees from behind."""
    points, plane = np.column_stack([flat, np.full(len(flat), height)]), entity.ocs()
    return points @ _rows([plane.ux, plane.uy, plane.uz]) if plane.transform else points


def _turn(start: float, end: float) -> np.ndarray:
    """Anticlockwise on the unit circle. Files round 2π to as few as six digits."""
    sweep = (end - start) % (2 * np.pi)
    is_whole = abs(end - start) > np.pi and min(sweep, 2 * np.pi - sweep) < 1e-5
    return arc(start, 2 * np.pi if is_whole else sweep)


def _ellipse(start: float, end: float, axes: np.ndarray) -> np.ndarray:
    """About the origin. Its chords are shorter at the tips, where it turns fastest."""
    on_circle = _turn(start, end)
    breaks = np.unwrap(np.angle(as_complex(on_circle)))
    if breaks[-1] <= breaks[0]:
        return on_circle @ axes
    points = flattened(lambda t: np.column_stack([np.cos(t), np.sin(t)]) @ axes, breaks)
    points[[0, -1]] = on_circle[[0, -1]] @ axes
    return points


def _bulged(vertices: np.ndarray, is_closed: bool) -> np.ndarray:
    """From rows (x, y, bulge), where the bulge is the tangent of a quarter of the next arc."""
    vertices = finite(vertices.reshape(-1, 3))
    vertices = np.vstack([vertices, vertices[:1]]) if is_closed else vertices
    corners, done = as_complex(vertices), 0
    pieces: list[np.ndarray] = []
    for k in np.flatnonzero((np.abs(vertices[:-1, 2]) > 1e-7) & (np.diff(corners) != 0)):
        turns = as_complex(arc(0, 4 * np.arctan(vertices[k, 2]))) - 1
        bow = corners[k] + (corners[k + 1] - corners[k]) * turns[1:-1] / turns[-1]
        pieces += [corners[done : k + 1], bow]
        done = int(k) + 1
    return as_rows(np.concatenate([*pieces, corners[done:]]))


def _polyline(entity: Entity) -> np.ndarray:
    vertices = [vertex.dxf for vertex in entity.vertices if not vertex.dxf.flags & _FRAME]
    if entity.vertices and not vertices:
        raise InputError("a smoothed POLYLINE has only its frame; export it as a SPLINE")
    rows = np.reshape([(*vertex.location.xyz, vertex.bulge) for vertex in vertices], (-1, 4))
    if entity.is_3d_polyline:
        return np.vstack([rows, rows[:1]])[:, :3] if entity.is_closed else rows[:, :3]
    flat = _bulged(rows[:, [0, 1, 3]], entity.is_closed)
    return _placed(entity, flat, entity.dxf.elevation.z)


def _spline(
    spline: Entity, degree: int, knots: Any, is_closed: bool, tangents: Any, reading: Reading
) -> np.ndarray:
    control, knots = _rows(spline.control_points), finite(np.array(knots, dtype=float))
    if len(control) < 2:
        return _through(_rows(spline.fit_points), is_closed, tangents)
    if not 1 <= degree <= 25:
        raise InputError(f"a SPLINE has the degree {degree}; export it again")
    weights = np.array(spline.weights if len(spline.weights) else np.ones(len(control)))
    if not len(knots) and is_closed and (control[0] == control[-1]).all():
        is_closed = False
    if len(knots) != len(control) + degree + 1:
        return _b_spline(control, weights, degree, knots, is_closed)
    points = _b_spline(control, weights, degree, knots, False)
    if not is_closed or norm(points[-1] - points[0]) <= 1e-4 * np.ptp(points, axis=0).max():
        return points
    if knots[0] == knots[degree]:
        reading.notes.append(
            f"the SPLINE from {show(points[0, :2])} is marked as closed, but its knots leave it "
            "open; it was read as periodic, so check it, or export it as a polyline"
        )
    return _b_spline(control, weights, degree, np.empty(0), True)


def _b_spline(
    control: np.ndarray, weights: np.ndarray, degree: int, knots: np.ndarray, wraps: bool
) -> np.ndarray:
    """If it `wraps`, the points and knots are those of one period. Missing knots are even."""
    from scipy.interpolate import BSpline

    count, rows = len(control), np.column_stack([control * weights[:, None], weights])
    if wraps:
        period = knots if len(knots) == count + 1 else np.arange(count + 1.0)
        steps = np.diff(period)[np.arange(-degree, count + degree) % count]
        knots, rows = np.append(0, steps.cumsum()), rows[np.arange(count + degree) % count]
    elif not len(knots):
        degree = min(degree, count - 1)
        knots = np.arange(-degree, count + 1.0).clip(0, count - degree)
    elif len(knots) != count + degree + 1:
        raise InputError(
            f"a SPLINE of degree {degree} has {count} points but {len(knots)} knots; "
            "export it again, or as a polyline"
        )
    curve = BSpline(knots, rows, degree)
    breaks = np.unique(knots[degree : len(rows) + 1])

    def at(t: np.ndarray) -> np.ndarray:
        # The very end may lie in a span of no length, where the basis is zero.
        values = curve(np.minimum(t, np.nextafter(breaks[-1], -np.inf)))
        return values[:, :3] / values[:, 3:]

    return flattened(at, breaks)


def _through(points: np.ndarray, is_closed: bool, tangents: Any) -> np.ndarray:
    """The cubic spline through fit points, with knots by the chords' lengths, as CAD has it."""
    from scipy.interpolate import CubicSpline

    points = np.vstack([points, points[:1]]) if is_closed else points
    chords = norm(np.diff(points, axis=0))
    if not chords.any():
        return points[:1]
    points = points[np.append(True, chords > 1e-9 * chords.sum())]
    knots = np.append(0, norm(np.diff(points, axis=0)).cumsum())
    ends: Any = [
        (1, _rows([way])[0] / way.magnitude) if way is not None and way.magnitude else "natural"
        for way in tangents
    ]
    if is_closed:
        points[-1], ends = points[0], "periodic"
    return flattened(CubicSpline(knots, points, bc_type=ends), knots)


def _edge(edge: Entity, reading: Reading) -> np.ndarray:
    if edge.type == EdgeType.LINE:
        return _rows([edge.start, edge.end])[:, :2]
    if edge.type == EdgeType.SPLINE:
        tangents = edge.start_tangent, edge.end_tangent
        is_closed = bool(edge.periodic) and len(edge.knot_values) == len(edge.control_points) + 1
        return _spline(edge, edge.degree, edge.knot_values, is_closed, tangents, reading)[:, :2]
    ends = np.radians([edge.start_angle, edge.end_angle])
    if edge.type == EdgeType.ARC:
        return tuple(edge.center) + edge.radius * _turn(*ends)
    if abs(abs(ends[1] - ends[0]) - 2 * np.pi) > 1e-5:
        ends = np.array([edge.start_param, edge.end_param])
    axes = [tuple(edge.major_axis), tuple(edge.major_axis.orthogonal() * edge.ratio)]
    return tuple(edge.center) + _ellipse(ends[0], ends[1], np.array(axes))


def _chained(edges: list[np.ndarray]) -> np.ndarray:
    """A hatch's edges as one loop. Writers list them in any order and direction."""
    edges = [edge for edge in edges if len(edge) > 1]
    if not edges:
        return np.empty((0, 2))
    ends = np.array([as_complex(edge[[0, -1]]) for edge in edges])
    chain, ends[0] = [edges[0]], np.inf
    for _ in edges[1:]:
        k, side = divmod(int(np.abs(ends - as_complex(chain[-1][-1])).argmin()), 2)
        chain.append(edges[k][:: 1 - 2 * side])
        ends[k] = np.inf
    return np.vstack([*(edge[:-1] for edge in chain), chain[0][:1]])
