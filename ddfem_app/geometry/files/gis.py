"""Polygons as GIS programs write them: GeoJSON and WKT."""

from __future__ import annotations

import collections
import contextlib
import functools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely import Geometry
from shapely.geometry import shape

from ...errors import InputError, counted, show
from ..shapes.outline import polygon_or_outline
from ..shapes.sdf import SDF
from .degrees import are_degrees, enclosing_cap, in_metres
from .reading import CURVED_WKT, GIS_COMMENT, JSON_START, Reading, check, decode, parsing
from .strokes import finite

_WKT = re.compile(
    r"(?i)\b(?:MULTI(?:POLYGON|LINESTRING|POINT)|POLYGON|LINESTRING|LINEARRING|GEOMETRYCOLLECTION"
    r"|TRIANGLE|POINT)\s*(?:ZM|Z|M)?\s*\("
)
_CURVED = re.compile(rf"(?i)\b{CURVED_WKT}")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?')
_COMMENT = re.compile(rf"(?m)^[ \t]*{GIS_COMMENT}")
_NO_AREA = "its polygons enclose no area; export them again"
_PLANE, _WGS84 = "0", "4326"  # codes of coordinate systems
_SEAM = 1e-9  # of the size: how far neighbours' shared edges may miss each other
_TRUE_SCALE = 0.01  # survey grids are this true to the ground; maps of the world are not
_STEP = 0.15  # edges of _STEP √(extent) degrees keep within about 1e-4 of the size when projected


def read(data: bytes, reading: Reading) -> SDF:
    """The union of all polygons, or else of closed lines, in either format whatever the suffix."""
    text = decode(data)
    is_json = bool(re.match(JSON_START, _COMMENT.sub("", text[:10_000])))
    with parsing("GeoJSON" if is_json else "WKT", "shapely"):
        geometries, codes = _geojson(_COMMENT.sub("", text)) if is_json else _wkt(text)
        parts = np.array(geometries, dtype=object)
        while (shapely.get_type_id(parts) > 3).any():
            parts = shapely.get_parts(parts)
        parts = shapely.force_2d(parts[~shapely.is_empty(parts)])
    check("elements", len(finite(shapely.get_coordinates(parts))))
    if len(codes) > 1:
        raise InputError(
            f"it mixes the coordinate systems {' and '.join(sorted(codes))}; export it in one"
        )
    parts = _enclosing(parts, reading)
    code = codes.pop() if codes else _likely_code(shapely.get_coordinates(parts), is_json, reading)
    area = _area(parts, reading) if code == _PLANE else _on_ground(parts, code, reading)
    grain = _SEAM * _size(area)
    if not area.boundary.is_simple:  # rings may touch at a point
        area = area.buffer(-100 * grain, join_style="mitre")
    rings = shapely.get_rings(shapely.get_parts(area))
    rings = rings[shapely.area(shapely.polygons(rings)) > grain * shapely.length(rings)]
    if not len(rings):
        raise InputError(_NO_AREA)
    return polygon_or_outline([shapely.get_coordinates(ring) for ring in rings], reading.scale)


def _enclosing(parts: np.ndarray, reading: Reading) -> np.ndarray:
    """The polygons or, if there are none, the closed lines."""
    is_kept = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    if not is_kept.any():
        is_point = shapely.get_type_id(parts) == shapely.GeometryType.POINT
        lines = shapely.line_merge(shapely.MultiLineString(list(parts[~is_point])))
        parts = np.concatenate([parts[is_point], shapely.get_parts(lines)])
        is_kept = shapely.is_closed(parts) & (shapely.get_num_points(parts) > 3)
    if not is_kept.any():
        raise InputError("it holds no polygon or closed line; export the outline as a polygon")
    if kinds := collections.Counter(part.geom_type for part in parts[~is_kept]):
        listed = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
        reading.notes.append(f"what encloses no area was skipped: {listed}")
    return parts[is_kept]


def _area(parts: np.ndarray, reading: Reading) -> Geometry:
    """The union of polygons, or what an odd number of closed lines enclose."""
    areas = np.array([shapely.Polygon(part) for part in parts])
    for reason in shapely.is_valid_reason(areas[~shapely.is_valid(areas)]):
        cause, _, place = reason.partition("[")
        if cause != "Ring Self-intersection":  # a ring that only touches itself has one meaning
            raise InputError(
                f"a polygon is invalid near {show(map(float, place.strip(']').split()[:2]))} "
                f"({cause.lower()}); repair it, as with Fix Geometries in QGIS"
            )
    areas = shapely.make_valid(areas, method="structure", keep_collapsed=False)
    if parts[0].geom_type == "Polygon":
        outer, inner = shapely.STRtree(areas).query(areas, "contains_properly")
        if count := len(set(inner[outer != inner])):
            reading.notes.append(
                f"{counted(count, 'polygon lies', 'polygons lie')} within others, to no effect; "
                "for a hole, make it an inner ring, as with Difference in QGIS"
            )
        return shapely.union_all(areas)
    if (area := functools.reduce(shapely.symmetric_difference, areas)).is_empty:
        raise InputError(_NO_AREA)
    return area


def _size(area: Geometry) -> float:
    left, bottom, right, top = area.bounds
    return max(right - left, top - bottom)


def _likely_code(points: np.ndarray, is_json: bool, reading: Reading) -> str:
    """The coordinate system of a file that names none.

    GeoJSON should hold degrees and WKT may, but people write plane coordinates into both. A part
    is drawn near the origin, often in round numbers; a place is far from it for its size.
    """
    if np.abs(points[:, 0]).min() > 180 or (np.abs(points) > [360, 90]).any():
        return _PLANE
    centre, radius = enclosing_cap(points)
    distance = np.degrees(np.arccos(np.cos(np.radians(centre)).prod())) - radius
    diameters = distance / max(2 * radius, 1e-12)
    is_round, is_precise = not (points % 0.5).any(), (points != points.round(3)).any()
    if is_json:  # a country is large, but has many decimals
        is_place = diameters > 12 or diameters > 3 and is_precise and distance > 30
    else:
        is_place = diameters > 30 and not is_round
    plane = '"crs": "plane"' if is_json else "SRID=0;"
    if is_place:
        reading.notes.append(
            f"its coordinates were taken for longitudes and latitudes; for lengths, add {plane}"
        )
        return _WGS84
    if is_json and diameters > (3 if is_round else 0.25):
        reading.notes.append(
            f"its coordinates were taken for lengths; add {plane} to confirm, or "
            '"crs": "EPSG:4326" if they are longitudes and latitudes'
        )
    return _PLANE


def _on_ground(parts: np.ndarray, code: str, reading: Reading) -> Geometry:
    """The area that the parts enclose, from a coordinate system to lengths on the ground."""
    import pyproj  # slow to load, and not needed for plane coordinates

    known = (name for name in ("EPSG", "ESRI") if code in pyproj.get_codes(name, "CRS", True))
    if not (authority := next(known, None)):
        reading.notes.append(
            f"its coordinate system {code} is unknown, so its coordinates were used as lengths; "
            "name the system by its EPSG code"
        )
        return _area(parts, reading)
    system, points = pyproj.CRS.from_authority(authority, code), shapely.get_coordinates(parts)
    unit, ellipsoid = system.axis_info[0].unit_name, system.get_geod()
    if ellipsoid is None:  # a local grid
        return _area(parts, reading)
    projected = lambda degrees: in_metres(degrees, reading, ellipsoid.initstring)
    if system.is_geographic and are_degrees(points, reading):
        if not unit.lower().startswith("degree"):
            raise InputError(f"its angles are in {unit}; export it in degrees, as EPSG:4326")
        # Polygons are joined first: on the map, a corner would miss its neighbour's edge.
        area = _area(shapely.transform(parts, _unwrapped), reading)
        area = area.segmentize(_STEP * np.sqrt(_size(area)))  # edges are straight in degrees
        return shapely.transform(area, projected)
    area = _area(parts, reading)
    if system.is_projected:
        with contextlib.suppress(pyproj.exceptions.CRSError):  # PROJ lacks a few survey grids
            projection = pyproj.Proj(system)
            degrees = lambda xy: np.column_stack(projection(xy[:, 0], xy[:, 1], inverse=True))
            scales = projection.get_factors(*degrees(points[:1])[0])
            error = max(scales.tissot_semimajor - 1, 1 - scales.tissot_semiminor)
            if error > _TRUE_SCALE and np.isfinite(outline := degrees(points)).all():
                area = area.segmentize(_size(area) * _STEP / np.sqrt(np.ptp(outline, axis=0).max()))
                return shapely.transform(area, lambda points: projected(degrees(points)))
        reading.units = {"metre": "m", "foot": "ft"}.get(unit, unit)
    return area


def _unwrapped(degrees: np.ndarray) -> np.ndarray:
    """Within half a turn of the first point, which mends what crosses the date line."""
    degrees = degrees - 360 * np.round((degrees - degrees[0]) / 360)
    if not 0 < np.ptp(degrees[:, 0]) < 180 or np.abs(degrees[:, 1]).max() == 90:
        raise InputError("it surrounds a pole or spans half the globe; export it projected")
    return degrees


def _depths(text: str, opening: bytes, closing: bytes) -> np.ndarray:
    """How many brackets are open after each character."""
    codes = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    steps = np.isin(codes, list(opening)).astype(np.int8) - np.isin(codes, list(closing))
    depths = steps.cumsum(dtype=np.int32)
    check("levels of nesting", depths.max(initial=0))
    return depths


def _wkt(text: str) -> tuple[list[Geometry], set[str]]:
    """The geometries that stand anywhere in the text, and the codes of their systems."""
    if curved := _CURVED.search(text):
        raise InputError(
            f"{curved[1].upper()} cannot be read; export it with straight segments, or as DXF"
        )
    depths = _depths(text, b"(", b")")
    closes = np.flatnonzero(np.diff(depths) < 0) + 1
    geometries, place = [], 0
    while match := _WKT.search(text, place):
        later = closes[np.searchsorted(closes, match.end()) :]
        place = next((k + 1 for k in later if depths[k] < depths[match.end() - 1]), len(text))
        geometries.append(shapely.from_wkt(text[match.start() : place], on_invalid="fix"))
        if geometries[-1] is None:
            raise ValueError(f"{text[match.start() : place][:40]!r} cannot be read")
    codes = re.findall(r"(?i)SRID *= *(-?\d+)", text)
    return geometries, {str(max(int(code), 0)) for code in codes}  # PostGIS once wrote -1 for 0


def _geojson(text: str) -> tuple[list[Geometry], set[str]]:
    """The geometries of one object, or of one a line, and the codes of their systems."""
    _depths(_STRING.sub("", text), b"[{", b"]}")
    nodes: list[dict[str, Any]] = []
    place, decoder = 0, json.JSONDecoder()
    while start := re.compile(r"\S").search(text, place):
        found, place = decoder.raw_decode(text, start.start())
        nodes += _nodes(found if isinstance(found, list) else [found])
    if any(node.get("type") == "Topology" for node in nodes):
        raise InputError("TopoJSON cannot be read; export it as GeoJSON")
    geometries = [
        shape({"type": node["type"], "coordinates": _flat(node["coordinates"])})
        for node in nodes
        if "coordinates" in node
    ]
    return geometries, {_code(node["crs"]) for node in nodes if node.get("crs")}


def _nodes(nodes: list[Any]) -> Iterator[dict[str, Any]]:
    """The collections, features and geometries, at any depth."""
    for node in filter(None, nodes):
        yield node
        yield from _nodes(
            [*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")]
        )


def _code(crs: object) -> str:
    """The code in a "crs" member, which programs write as a name, a URN, a link or a number."""
    if crs == "plane":
        return _PLANE
    if code := re.search(r"\b\d{4,6}\b", str(crs)):
        return code[0]
    return _WGS84 if re.search(r"(?i)CRS:?(84|83|27)|WGS ?84'", repr(crs)) else f"{crs!r:.80}"


def _flat(coordinates: list[Any]) -> list[Any]:
    """Without heights and measures."""
    if coordinates and not isinstance(coordinates[0], list):
        try:
            return [float(value) for value in coordinates[:2]]
        except (TypeError, ValueError):
            raise InputError(f"{coordinates!r:.60} is not a point; export it again") from None
    return [_flat(part) for part in coordinates]
