"""SVG drawings, by svgelements. Lengths are the user units of the viewBox, and y points up."""

from __future__ import annotations

import collections
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError, optional, show
from ..distance import norm
from ..edges import cross
from ..outline import Names
from ..sdf import SDF
from .limits import check
from .reading import Reading, parsing
from .strokes import JOIN, Stroke, crossing, joined, nested, outline_of, size_of
from .text import decode

_NOT_DRAWN = ("clipPath", "mask", "marker", "pattern", "metadata", "filter")
_NOT_READ = ("text", "image", "foreignObject", "flowRoot")
_TURN = 0.015  # radians between the chords of a curve; a circle loses 4e-5 of its area


class _Element(NamedTuple):
    lines: list[np.ndarray]
    names: Names
    fill: str | None
    """None, "ink" or "white"."""
    is_even_odd: bool


def read(data: bytes, reading: Reading) -> SDF:
    """Filled elements add up, white ones erase, and a loop with no fill in another is a hole."""
    library = optional("svgelements", "files")
    with parsing("SVG", "svgelements"):
        root, top = _cleaned(data, reading)
        drawing = library.SVG.parse(
            io.BytesIO(ElementTree.tostring(root)), reify=False, on_error="raise"
        )
        elements = list(_elements(library, drawing, (), top))
    strokes = [Stroke(line, element.names) for element in elements for line in element.lines]
    size = size_of(strokes)
    painted = _painted([element for element in elements if element.fill], size, reading)
    bare = [line for element in elements if not element.fill for line in element.lines]
    loops, problem = joined(bare, size, reading)
    if problem and not loops and painted.is_empty:
        raise InputError(f"the outline is open: it has {problem}; close it")
    if problem:
        reading.notes.append(f"open paths were skipped; one has {problem}")
    drawn = nested(loops, reading)
    # A stroke along the rim of a fill is that fill's own outline.
    area = painted if (painted ^ drawn).area < 1e-3 * painted.area else painted ^ drawn
    return outline_of(area, strokes, size, reading)


def _tag(node: ElementTree.Element) -> str:
    return node.tag.rpartition("}")[2]


def _cleaned(data: bytes, reading: Reading) -> tuple[ElementTree.Element, float]:
    """The tree without its viewport and what is not an outline; and the y of the page's foot."""
    declared = re.search(rb"""encoding=["']([\w-]+)""", data[:200])
    text = decode(data, declared[1].decode() if declared else "cp1252").strip()
    if re.search(r"<!ENTITY[^>]*(SYSTEM|PUBLIC|&)", text):
        raise InputError("it defines nested or external entities; save it as plain SVG")
    root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
    if _tag(root) != "svg":
        raise InputError(f"its root is <{_tag(root)}>, not <svg>; export it again")
    check("elements", _count(root, {node.get("id"): node for node in root.iter()}, 0, {}))
    skipped = collections.Counter[str]()
    for parent in list(root.iter()):
        for child in list(parent):
            outside = _tag(child) == "use" and not _link(child).startswith("#")
            if _tag(child) in (*_NOT_DRAWN, *_NOT_READ) or outside:
                parent.remove(child)
                skipped[_tag(child)] += _tag(child) in (*_NOT_READ, "clipPath", "mask", "use")
            elif _tag(child) == "symbol" and _tag(parent) != "defs":
                parent.remove(child)
                ElementTree.SubElement(root, root.tag[:-3] + "defs").append(child)
    if +skipped:
        reading.notes.append(
            "skipped " + ", ".join(f"{n} × <{tag}>" for tag, n in (+skipped).items())
        )
    return root, _without_viewport(root, reading)


def _without_viewport(root: ElementTree.Element, reading: Reading) -> float:
    box = [float(n) for n in root.attrib.pop("viewBox", "").replace(",", " ").split()]
    given = re.fullmatch(r"([\d.]+) *([a-z]*)", root.attrib.pop("height", "").strip())
    if not box:
        pixels = optional("svgelements", "files").Length(given[0]).value(ppi=96) if given else 0.0
        reading.units = "px"
        root.attrib.pop("width", None)
        return float(pixels)
    if given and float(given[1]):
        each, unit = float(given[1]) / box[3], given[2] or "px"
        reading.units = unit if abs(each - 1) < 1e-4 else f"{each:.6g} × {unit}"
    root.attrib |= {"width": repr(box[2]), "height": repr(box[3])}  # what percentages refer to
    return 2 * box[1] + box[3]


def _link(node: ElementTree.Element) -> str:
    return next((value for key, value in node.items() if key.endswith("href")), "")


def _count(node: ElementTree.Element, ids: dict, depth: int, known: dict[int, int]) -> int:
    """The elements there would be with every <use> put in."""
    check("levels of nesting", depth)
    if id(node) not in known:
        used = [ids[_link(node)[1:]]] if _tag(node) == "use" and _link(node)[1:] in ids else []
        known[id(node)] = 1 + sum(_count(child, ids, depth + 1, known) for child in (*node, *used))
    return known[id(node)]


def _elements(library: Any, group: Any, names: Names, top: float) -> Iterator[_Element]:
    for child in group:
        own = (*names, child.id) if child.id else names
        if isinstance(child, library.Group | library.Use):
            yield from _elements(library, child, own, top)
        elif isinstance(child, library.Shape) and child.values.get("visibility") != "hidden":
            m = child.transform
            move = lambda p, m=m: p @ [[m.a, -m.b], [m.c, -m.d]] + [m.e, top - m.f]
            lines = [move(line) for line in _lines(library, child)]
            colour = child.fill
            is_bare = colour is None or colour.value is None or not colour.alpha
            fill = None
            if not (is_bare or isinstance(child, library.SimpleLine)):
                is_white = min(colour.red, colour.green, colour.blue) > 245
                fill = "white" if is_white else "ink"
            yield _Element(lines, own, fill, child.values.get("fill-rule") == "evenodd")


def _lines(library: Any, shape: Any) -> Iterator[np.ndarray]:
    """Each subpath as a polyline, before any transform."""
    parts: list[Any] = []
    for segment in (*shape.segments(transformed=False), None):
        if segment is None or isinstance(segment, library.Move) or (parts and parts[-1] is None):
            line = np.vstack([p for p in parts if p is not None] or [np.zeros((1, 2))]).astype(
                float
            )
            if np.ptp(line, axis=0).any():
                yield line
            parts = []
        if segment is None or isinstance(segment, library.Move):
            continue
        if isinstance(segment, library.Linear):
            points = np.array([tuple(segment.start), tuple(segment.end)])
        else:
            steps = np.diff(segment.npoint(np.linspace(0, 1, 17)), axis=0) @ [1, 1j]
            turn = np.nan_to_num(np.abs(np.angle(steps[1:] * np.conj(steps[:-1]))).sum())
            points = np.array(segment.npoint(np.linspace(0, 1, int(turn / _TURN) + 3)))
        parts += [points[bool(parts) :], *[None] * isinstance(segment, library.Close)]


def _painted(elements: list[_Element], size: float, reading: Reading) -> Any:
    shapely = optional("shapely", "files")
    total = shapely.Polygon()
    if all(element.fill == "white" for element in elements):  # line art, or a page's background
        areas = [_filled(element, size, reading) for element in elements]
        loops = [
            shapely.get_coordinates(r)
            for a in areas
            for r in shapely.get_rings(shapely.get_parts(a))
        ]
        return nested(loops, reading)
    for fill, run in itertools.groupby(elements, lambda element: element.fill):
        areas = [_filled(element, size, reading) for element in run]
        layer = shapely.union_all(areas)
        inner = shapely.STRtree(areas).query(areas, "contains_properly")[1]
        if fill == "ink" and len(inner):
            reading.notes.append(
                f"{len(set(inner))} filled shapes lie within others and add nothing; "
                "for a hole, fill it white or not at all"
            )
        total = total - layer if fill == "white" else total | layer
    return total


def _filled(element: _Element, size: float, reading: Reading) -> Any:
    """The area that the element's fill rule paints."""
    shapely = optional("shapely", "files")
    loops = [line for line in element.lines if len(line) > 2]
    for line in element.lines:
        if norm(line[0] - line[-1]) > JOIN * size:
            done = "closed, as its fill is" if len(line) > 2 else "skipped"
            reading.notes.append(
                f"an open path from {show(line[-1])} to {show(line[0])} was {done}"
            )
    loops = [np.vstack([line, line[:1]]) for line in loops]
    for place in filter(None, map(crossing, loops)):
        reading.notes.append(
            f"a path crosses itself near {place}; its fill rule decided what is inside"
        )
    if not loops:
        return shapely.Polygon()
    faces = shapely.get_parts(
        shapely.polygonize([shapely.union_all([shapely.LineString(p) for p in loops])])
    )
    a, b = (np.vstack([loop[part] for loop in loops]) for part in (np.s_[:-1], np.s_[1:]))
    kept = []
    for face, point in zip(
        faces, shapely.get_coordinates(shapely.point_on_surface(faces)), strict=True
    ):
        up = 1 * (b[:, 1] > point[1]) - (a[:, 1] > point[1])
        winding = up[up * cross(b - a, point - a) > 0].sum()
        kept += [face] * bool(winding % 2 if element.is_even_odd else winding)
    return shapely.union_all(kept) if kept else shapely.Polygon()
