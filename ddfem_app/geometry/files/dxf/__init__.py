"""DXF drawings, by ezdxf. The shape is what the outlines enclose, or else the hatches."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from ezdxf.units import unit_name

from ....errors import InputError, counted, show
from ...arrays import norm
from ...shapes.sdf import SDF
from ..areas import (
    Area,
    Frame,
    clipped,
    filled,
    frame_of,
    is_round,
    nested,
    outline_of,
    parts,
    rings,
    unframed,
    union,
    welded,
)
from ..reading import Reading, check, parsing
from ..strokes import JOIN, Stroke, along, finite, gap, joined, size_of, unclosed
from .curves import CURVES, FILLS, loops_of, points_of, width_of
from .document import OFF, UNPLOTTED, Placed, opened, shown

_ANNOTATIONS = ("DIMENSION", "TEXT", "MTEXT")
_PICK = "or pick the part's layers (--layers)"
_FRAME_REMEDIES = "sheet", "name all the part's layers (--layers)", _PICK
# A hatch's island styles "outermost" and "ignore", as rules for anticlockwise loops.
_ISLAND_RULES = {1: "once", 2: "nonzero"}


class _Fill(NamedTuple):
    area: Area
    bounded: Area
    """What its loops would enclose as lines, which know no island style."""
    layer: str
    kind: str


@dataclasses.dataclass
class _Drawing:
    skipped: collections.Counter[str]
    strokes: list[Stroke] = dataclasses.field(default_factory=list)
    labels: list[str] = dataclasses.field(default_factory=list)
    fills: list[_Fill] = dataclasses.field(default_factory=list)
    texts: list[np.ndarray] = dataclasses.field(default_factory=list)
    factors: set[float] = dataclasses.field(default_factory=set)
    """What the dimensions show of a length of 1."""

    @property
    def listing(self) -> str:
        return ", ".join(f"{n} × {kind}" for kind, n in self.skipped.items())

    @property
    def lines(self) -> list[np.ndarray]:
        return [stroke.points for stroke in self.strokes]

    @property
    def rims(self) -> list[Stroke]:
        return [Stroke(ring, (fill.layer,)) for fill in self.fills for ring in rings(fill.area)]


def read(data: bytes, reading: Reading) -> SDF:
    """The loops in the model space. Layers name them."""
    with parsing("DXF", "ezdxf"):
        document = opened(data)
        drawing = _collected(*shown(document, reading), reading)
        unit = unit_name(document.header.get("$INSUNITS", 0)).lower()
    reading.units = None if unit == "unitless" else unit
    if not drawing.strokes and not drawing.fills and drawing.skipped:
        raise InputError(
            f"it holds no lines or shapes, only {drawing.listing}; draw the outline, explode "
            "regions and text into curves, or pick a layer that is off (--layers)"
        )
    size = size_of(drawing.strokes + drawing.rims)
    frame = None if reading.layers else frame_of(drawing.lines, drawing.labels, drawing.texts, size)

    def enclose(frame: Frame | None) -> tuple[Area, list[np.ndarray]]:
        return _area(_within(frame, drawing) if frame else drawing, reading), []

    area, _ = unframed(frame, enclose, _FRAME_REMEDIES, reading)
    strokes = drawing.strokes + drawing.rims
    area = _hatched(area, drawing, size_of(strokes), reading)
    _note_views(area, drawing, reading)
    if drawing.factors and 1 not in drawing.factors and reading.scale == 1:
        reading.notes.append(
            f"its dimensions show {max(drawing.factors):g} times the lengths that are drawn, "
            "which were read; if it is not drawn at full size, give a scale (--scale)"
        )
    del drawing.skipped[OFF]  # CAD does not show them either
    if drawing.skipped:
        remedy = "; to read a layer that is not plotted, name it with the others (--layers)"
        reading.notes.insert(
            0, f"skipped {drawing.listing}{remedy * (UNPLOTTED in drawing.skipped)}"
        )
    return outline_of(area, strokes, size_of(strokes), reading)


def _collected(
    entities: list[Placed], skipped: collections.Counter[str], reading: Reading
) -> _Drawing:
    drawing, count = _Drawing(skipped), 0
    known: dict[int, list[np.ndarray]] = {}  # a block's curves are flattened once
    for each in entities:
        entity = each.entity
        if each.kind not in CURVES + FILLS:
            skipped[each.kind] += 1
            if each.kind in ("TEXT", "MTEXT"):
                drawing.texts.append(_moved(np.array([entity.dxf.insert.xyz]), each)[0])
            elif each.kind == "DIMENSION" and entity.dxf.dimstyle in entity.doc.dimstyles:
                drawing.factors.add(entity.override().get("dimlfac", 1))
            continue
        if id(entity) not in known:
            is_fill = each.kind in FILLS
            known[id(entity)] = loops_of(entity, reading) if is_fill else [_curve(each, reading)]
        count += sum(map(len, known[id(entity)]))
        check("elements", count / 10)
        lines = [_moved(line, each) for line in known[id(entity)] if len(line) > 1]
        if each.kind in FILLS:
            fill = _fill(lines, each)
            drawing.fills += [fill] * (not fill.area.is_empty)
        elif lines and (lines[0] != lines[0][0]).any():
            for line in lines if each.window is None else clipped(lines[0], each.window):
                drawing.strokes.append(Stroke(line, (each.layer,)))
                drawing.labels.append(f"{each.layer} {each.blocks}")
    return drawing


def _fill(loops: list[np.ndarray], each: Placed) -> _Fill:
    """Islands go by how the loops nest, since writers seldom set the loops' flags."""
    area = bounded = filled(loops)
    if len(loops) > 1 and (style := each.entity.dxf.hatch_style):
        loops = [loop if shapely.LinearRing(loop).is_ccw else loop[::-1] for loop in loops]
        area = filled(loops, _ISLAND_RULES.get(style, "evenodd"))
    if each.window is not None:
        area, bounded = union([area & each.window]), union([bounded & each.window])
    return _Fill(area, bounded, each.layer, each.kind)


def _curve(each: Placed, reading: Reading) -> np.ndarray:
    points = points_of(each.entity, reading)
    width = width_of(each.entity)
    is_donut = width and each.entity.is_closed and len(each.entity) == 2
    usual = 0.005 if is_donut else 0.1  # the share of its size up to which a width is only a pen's
    if width and len(points) and width > usual * norm(np.ptp(points, axis=0)):
        reading.notes.append(
            f"the polyline from {show(points[0, :2])} is {width:.3g} wide, and was read along "
            "its middle; if its edges are the outline, draw those"
        )
    return points


def _moved(points: np.ndarray, each: Placed) -> np.ndarray:
    """(x, y) in the drawing."""
    if each.matrix is not None:
        points = points @ each.matrix[:3, :3] + each.matrix[3, :3]
    rise = np.ptp(finite(points)[:, 2])
    if rise and rise > 1e-6 * np.ptp(points, axis=0).max():
        raise InputError(f"a {each.kind} leaves the xy plane; export a flat drawing, or an STL")
    return points[:, :2]


def _within(frame: Frame, drawing: _Drawing) -> _Drawing:
    drawing.strokes = list(itertools.compress(drawing.strokes, frame.holds(drawing.lines)))
    drawing.fills = [fill for fill in drawing.fills if frame.free.covers(fill.area)]
    return drawing


def _area(drawing: _Drawing, reading: Reading) -> Area:
    """What the lines enclose. If they are no outline, a hatch all over them may be."""
    if not drawing.strokes:
        return union([])
    try:
        return _enclosed(drawing, reading)
    except InputError as error:
        span = shapely.multipoints(np.vstack(drawing.lines)).envelope
        hatched = union(fill.area for fill in drawing.fills)
        if hatched.is_empty or hatched.envelope.area < 0.5 * span.area:
            raise
        cause = str(error).partition(";")[0]
        reading.notes.append(f"the hatched area was read and the lines were not, because {cause}")
        return union([])


def _enclosed(drawing: _Drawing, reading: Reading) -> Area:
    size = size_of(drawing.strokes)
    loops, loose = joined(drawing.lines, size, reading)
    rims = [rim.points for rim in drawing.rims] if loose else []
    loose = list(itertools.compress(loose, ~along(loose, rims, JOIN * size)))
    if broken := unclosed(loose, loops, size):
        several = len({stroke.names for stroke in drawing.strokes}) > 1
        remedy = "close it, or pick the outline's layers (--layers)" if several else "close it"
        besides = f" (skipped: {drawing.listing})" if drawing.skipped else ""
        raise InputError(f"the outline is open: it has {gap(broken)}{besides}; {remedy}")
    if loose:
        reading.notes.append(
            f"{counted(len(loose), 'open stroke was', 'open strokes were')} skipped as marks, "
            f"as from {show(loose[0][0])} to {show(loose[0][-1])}; for an edge, join it to a loop"
        )
    return nested(loops, reading)


def _without_holes(bodies: Sequence[Area] | np.ndarray) -> np.ndarray:
    return shapely.polygons(shapely.get_exterior_ring(bodies))


def _hatched(area: Area, drawing: _Drawing, size: float, reading: Reading) -> Area:
    """A hatch within the outlines is decoration. One around or beside them is the part."""
    if not drawing.fills:
        return area
    pieces = [fill.area for fill in drawing.fills]
    hatched = welded(union(pieces), pieces, size)
    if area.is_empty:
        return hatched
    if (hatched ^ area).area < 2e-3 * area.area:
        return area
    if (union(fill.bounded for fill in drawing.fills) ^ area).area < 2e-3 * area.area:
        reading.notes.append(
            "the lines are a hatch's loops, and its island style passes over some of them; to "
            'read them all, set that style to "normal", or delete the hatch'
        )
        return hatched
    bodies = union(_without_holes(parts(area)))
    added = [p for p in parts(hatched) if (p - bodies).area > 0.05 * max(area.area, p.area)]
    if not added:
        drawing.skipped.update(fill.kind for fill in drawing.fills)
        return area
    total, covered = union(added), union(_without_holes(added))
    for body in parts(area):
        # A loop on a hatch is a hole in it, unless it is the hatch's own rim.
        is_rim = along(rings(body)[:1], rings(covered), 10 * JOIN * size)[0]
        total = total - body if covered.covers(body) and not is_rim else total | body
    is_plain = along(drawing.lines, rings(hatched), 10 * JOIN * size).all()
    if not is_plain or len(added) < len(parts(hatched)):
        reading.notes.append(
            f"the hatch near {show(added[0].centroid.coords[0])} has no outline, and was read as "
            f"material; if it is none, delete it, {_PICK}"
        )
    return total


def _note_views(area: Area, drawing: _Drawing, reading: Reading) -> None:
    """Counterbores look like islands in holes, and further views and title blocks like parts."""
    bodies = parts(area)
    if len(bodies) < 2:
        return
    discs = _without_holes(bodies)
    outer, inner = shapely.STRtree(discs).query(discs, "contains_properly")
    # An island that keeps one distance from the body around it has a concentric hole.
    gaps = shapely.distance(bodies[inner], bodies[outer])
    wider = shapely.buffer(discs[inner], 1.02 * gaps, quad_segs=64)
    is_bore = is_round(discs[inner]) & shapely.covers(bodies[outer], shapely.boundary(wider))
    if len(bores := inner[is_bore]) and drawing.strokes:  # a hatch alone leaves no doubt
        reading.notes.append(
            f"the circles around {show(discs[bores[0]].centroid.coords[0])} were read as an island "
            f"in a hole; if they are a counterbore or a chamfer, keep one of them, {_PICK}"
        )
    count = len(bodies) - len(np.unique(inner))
    if count > 1 and any(kind in drawing.skipped for kind in _ANNOTATIONS):
        reading.notes.append(
            f"it has {count} separate bodies, and all were read; if some are further views or a "
            f"title block, delete them, {_PICK}"
        )
