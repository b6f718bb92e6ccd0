"""Polygons as GIS programs write them: GeoJSON and WKT."""

from __future__ import annotations

import collections
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError, counted, finite, optional, show
from ..shapes.outline import Outline
from ..shapes.polygon import Polygon
from ..shapes.sdf import SDF
from .limits import check
from .reading import DEGREES, Reading, parsing
from .text import decode

_WKT = re.compile(
    r"(?i)\b(?:MULTI(?:POLYGON|LINESTRING|POINT)|POLYGON|LINESTRING|LINEARRING|GEOMETRYCOLLECTION"
    r"|TRIANGLE|POINT)\s*(?:ZM|Z|M)?\s*\("
)
_SHAPED = re.compile(r"(?i)(?:POLYGON|LINESTRING|LINEARRING)\s*(?:ZM|Z|M)?\s*\([\s(]*[-+.\d]+\S* ")
_CURVED = re.compile(r"(?i)\b(CIRCULARSTRING|COMPOUNDCURVE|CURVEPOLYGON|MULTISURFACE)\s*[ZM]*\s*\(")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?')
_COMMENT = re.compile(r"(?m)^[ \t]*(//|#|```).*")
_GEOGRAPHIC = re.compile(r"(?i)CRS:?84|\b(4326|4269|4258|4283|4979)\b")
_MERCATOR = re.compile(r"\b(3857|900913|102100)\b")
_EARTH = 6_378_137  # its radius in metres
_SEAM = 1e-9  # of the size: how far neighbours' shared edges may miss each other


def is_in(text: str) -> bool:
    """Whether the text is GeoJSON, or has WKT outlines in it."""
    return _is_json(text) or bool(_SHAPED.search(text) or _CURVED.search(text))


def _is_json(text: str) -> bool:
    return bool(re.match(r'[\s\x1e\[]*\{\s*"', _COMMENT.sub("", text[:10_000])))


def read(data: bytes, reading: Reading) -> SDF:
    """Either format, whichever the file's extension."""
    return from_text(decode(data), reading)


def from_text(text: str, reading: Reading) -> SDF:
    """The union of all polygons. Closed lines count if there are none."""
    shapely = optional("shapely", "files")
    is_json = _is_json(text)
    with parsing("GeoJSON" if is_json else "WKT", "shapely"):
        found, system = _geojson(_COMMENT.sub("", text)) if is_json else _wkt(text)
        parts = np.array(found, dtype=object)
        while (shapely.get_type_id(parts) > 3).any():
            parts = shapely.get_parts(parts)
        parts = shapely.force_2d(parts[~shapely.is_empty(parts)])
    points = shapely.get_coordinates(parts)
    check("elements", len(points))
    if not (np.abs(points) < 1e100).all():
        raise InputError("a coordinate is NaN or infinite; export it again")
    area = _area(parts, reading)
    grain = _SEAM * np.ptp(points, axis=0).max()
    rings = lambda area: shapely.get_rings(shapely.get_parts(area))
    if not shapely.MultiLineString(list(rings(area))).is_simple:  # rings may touch at a point
        area = area.buffer(-100 * grain, join_style="mitre")
    loops = [shapely.get_coordinates(ring) for ring in rings(area)]
    loops = [p for p in loops if shapely.Polygon(p).area > grain * shapely.LineString(p).length]
    if not loops:
        raise InputError("its polygons enclose no area; export them again")
    if _GEOGRAPHIC.search(system) or not system and _looks_geographic(points, is_json):
        reading.notes.append(DEGREES)
        reading.units = "degrees"
    elif _MERCATOR.search(system):
        stretch = np.cosh(min(abs(points[:, 1].mean()) / _EARTH, 10))
        reading.notes.append(
            f"it is in Web Mercator, whose lengths are {stretch:.3g} times those on the ground "
            "there; export it in a system such as UTM"
        )
    polygons = [Polygon(reading.scale * loop) for loop in loops]
    return polygons[0] if len(loops) == 1 else Outline.through([p.points for p in polygons])


def _area(parts: np.ndarray, reading: Reading) -> Any:
    shapely = optional("shapely", "files")
    is_area = shapely.get_type_id(parts) == 3
    areas, others = list(parts[is_area]), list(parts[~is_area])
    has_polygons = bool(areas)
    if not has_polygons:
        lines = [part for part in others if part.geom_type != "Point"]
        merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(lines)))
        others = [p for p in (*others, *merged) if p.geom_type == "Point"]
        others += [line for line in merged if not line.is_closed]
        areas = [shapely.Polygon(c.coords) for c in merged if c.is_closed and len(c.coords) > 3]
    if not areas:
        raise InputError("it holds no polygon or closed line; export the outline as a polygon")
    if kinds := collections.Counter(part.geom_type for part in others):
        listed = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
        reading.notes.append(f"what encloses no area was skipped: {listed}")
    for area in (area for area in areas if not area.is_valid):
        cause, _, place = shapely.is_valid_reason(area).partition("[")
        if cause != "Ring Self-intersection":  # a ring that only touches itself has one meaning
            raise InputError(
                f"a polygon is invalid near {show(map(float, place.strip(']').split()[:2]))} "
                f"({cause.lower()}); repair it, as with Fix Geometries in QGIS"
            )
    areas = list(shapely.make_valid(areas, method="structure", keep_collapsed=False))
    if has_polygons:
        outer, inner = shapely.STRtree(areas).query(areas, "contains_properly")
        if count := len(set(inner[outer != inner])):
            reading.notes.append(
                f"{counted(count, 'polygon lies', 'polygons lie')} within others, to no effect; "
                "for a hole, make it an inner ring, as with Difference in QGIS"
            )
        return shapely.union_all(areas)
    total = areas[0]
    for area in areas[1:]:
        total ^= area
    return total


def _looks_geographic(points: np.ndarray, is_json: bool) -> bool:
    """GeoJSON should hold degrees; WKT may. A part is near the origin, or in round numbers."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    is_away = np.maximum(lower, -upper).max() > (upper - lower).max() * (0.25 if is_json else 30)
    return bool((np.abs(points) <= [180, 90]).all() and is_away and (points % 0.5).any())


def _depths(text: str, opening: bytes, closing: bytes) -> np.ndarray:
    """How many brackets are open after each character."""
    codes = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    steps = np.isin(codes, list(opening)).astype(np.int8) - np.isin(codes, list(closing))
    depths = steps.cumsum(dtype=np.int32)
    check("levels of nesting", depths.max(initial=0))
    return depths


def _wkt(text: str) -> tuple[list[Any], str]:
    shapely = optional("shapely", "files")
    if curved := _CURVED.search(text):
        raise InputError(
            f"{curved[1].upper()} cannot be read; export it with straight segments, or as DXF"
        )
    depths = _depths(text, b"(", b")")
    closes = np.flatnonzero(np.diff(depths) < 0) + 1
    found, place = [], 0
    while match := _WKT.search(text, place):
        k = int(np.searchsorted(closes, match.end()))
        while k < len(closes) and depths[closes[k]] >= depths[match.end() - 1]:
            k += 1
        if k == len(closes):
            raise ValueError("a bracket is never closed")
        place = int(closes[k]) + 1
        found.append(shapely.from_wkt(text[match.start() : place], on_invalid="fix"))
        if found[-1] is None:
            raise ValueError(f"{text[match.start() : place][:40]!r} cannot be read")
    return found, " ".join(set(re.findall(r"(?i)SRID=\d+", text)))


def _geojson(text: str) -> tuple[list[Any], str]:
    """One object, or one a line."""
    _depths(_STRING.sub("", text), b"[{", b"]}")
    objects, place, decoder = [], 0, json.JSONDecoder()
    while start := re.compile(r"[^\s\x1e]").search(text, place):
        found, place = decoder.raw_decode(text, start.start())
        objects += found if isinstance(found, list) else [found]
    if any(own.get("type") == "Topology" for own in objects):
        raise InputError("TopoJSON cannot be read; export it as GeoJSON")
    system = " ".join(str(own["crs"]) for own in objects if own.get("crs"))
    return [geometry for own in objects for geometry in _geometries(own)], system


def _geometries(node: dict[str, Any] | None) -> Iterator[Any]:
    from shapely.geometry import shape

    if node and "coordinates" in node:
        yield shape({"type": node["type"], "coordinates": _flat(node["coordinates"])})
    elif node:
        for child in (*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")):
            yield from _geometries(child)


def _flat(coordinates: list[Any]) -> list[Any]:
    """Without heights and measures."""
    if coordinates and not isinstance(coordinates[0], list):
        try:
            return [finite("a coordinate", float(value)) for value in coordinates[:2]]
        except (TypeError, ValueError):
            raise InputError(f"{coordinates!r:.60} is not a point; export it again") from None
    return [_flat(part) for part in coordinates]
