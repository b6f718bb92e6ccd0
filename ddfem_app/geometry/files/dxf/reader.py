"""From the entities of a DXF to a shape: outlines first, and hatches where there are none."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from ....errors import InputError, counted, optional, show
from ...arrays import norm
from ...shapes.sdf import SDF
from ..areas import filled, nested, outline_of, parts, polygons, rings, union, welded
from ..chords import finite
from ..frames import Frame, frame_of
from ..limits import check
from ..loose_ends import gap, unclosed
from ..reading import Reading, parsing
from ..strokes import JOIN, Stroke, along, joined, size_of
from .curves import CURVES, FILLS, loops_of, points_of, width_of
from .document import opened
from .entities import OFF, UNPLOTTED, Placed, shown
from .views import note_views


class _Fill(NamedTuple):
    area: Any
    layer: str
    kind: str


@dataclasses.dataclass
class _Drawing:
    skipped: collections.Counter[str]
    strokes: list[Stroke] = dataclasses.field(default_factory=list)
    labels: list[str] = dataclasses.field(default_factory=list)
    fills: list[_Fill] = dataclasses.field(default_factory=list)
    texts: list[np.ndarray] = dataclasses.field(default_factory=list)

    @property
    def listing(self) -> str:
        return ", ".join(f"{n} × {kind}" for kind, n in self.skipped.items())

    @property
    def rims(self) -> list[Stroke]:
        return [Stroke(ring, (fill.layer,)) for fill in self.fills for ring in rings(fill.area)]


def read(data: bytes, reading: Reading) -> SDF:
    """The loops in the model space. Layers name them."""
    optional("shapely", "files")
    with parsing("DXF", "ezdxf"):
        document, reading.units = opened(data)
        drawing = _collected(*shown(document, reading), reading)
    if not drawing.strokes and not drawing.fills and drawing.skipped:
        raise InputError(
            f"it holds no lines or shapes, only {drawing.listing}; draw the outline, explode "
            "regions and text into curves, or pick a layer that is off (--layers)"
        )
    size, said = size_of(drawing.strokes + drawing.rims), len(reading.notes)
    lines = [stroke.points for stroke in drawing.strokes]
    frame = None if reading.layers else frame_of(lines, drawing.labels, drawing.texts, size)
    if frame is None or not frame.is_certain:
        area = _area(drawing, reading)
    verdict = "plate" if not frame else "frame" if frame.is_certain else frame.verdict(area)
    if frame and verdict == "frame":
        del reading.notes[said:]
        area = _area(_within(frame, drawing), reading)
        reading.notes.append(
            f"{frame.title} was skipped as the sheet's frame; if it is the part's rim, "
            "name all the part's layers (--layers)"
        )
    elif frame and verdict == "either":
        reading.notes.append(
            f"{frame.title} was read as the part's rim; if it is the sheet's frame, delete it, "
            "or pick the part's layers (--layers)"
        )
    strokes = drawing.strokes + drawing.rims
    area = _hatched(area, drawing, size_of(strokes), reading)
    note_views(area, drawing.skipped, reading)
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
            continue
        if id(entity) not in known:
            is_fill = each.kind in FILLS
            known[id(entity)] = loops_of(entity, reading) if is_fill else [_curve(each, reading)]
        count += sum(map(len, known[id(entity)]))
        check("elements", count / 10)
        lines = [_moved(line, each) for line in known[id(entity)] if len(line) > 1]
        if each.kind in FILLS:
            area = filled(lines, is_even_odd=True)
            drawing.fills += [_Fill(area, each.layer, each.kind)] * (not area.is_empty)
        elif lines and (lines[0] != lines[0][0]).any():
            drawing.strokes.append(Stroke(lines[0], (each.layer,)))
            drawing.labels.append(f"{each.layer} {each.blocks}")
    return drawing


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
    holds = frame.holds([stroke.points for stroke in drawing.strokes])
    drawing.strokes = list(itertools.compress(drawing.strokes, holds))
    drawing.fills = [fill for fill in drawing.fills if frame.free.covers(fill.area)]
    return drawing


def _area(drawing: _Drawing, reading: Reading) -> Any:
    """What the lines enclose. If they are no outline, a hatch all over them may be."""
    if not drawing.strokes:
        return union([])
    lines = [stroke.points for stroke in drawing.strokes]
    try:
        return _enclosed(lines, drawing, reading)
    except InputError as error:
        span = optional("shapely", "files").multipoints(np.vstack(lines)).envelope
        hatched = union(fill.area for fill in drawing.fills)
        if hatched.is_empty or hatched.envelope.area < 0.5 * span.area:
            raise
        cause = str(error).partition(";")[0]
        reading.notes.append(f"the hatched area was read and the lines were not, because {cause}")
        return union([])


def _enclosed(lines: list[np.ndarray], drawing: _Drawing, reading: Reading) -> Any:
    size = size_of(drawing.strokes)
    loops, loose = joined(lines, size, reading)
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


def _hatched(area: Any, drawing: _Drawing, size: float, reading: Reading) -> Any:
    """A hatch within the outlines is decoration. One around or beside them is the part."""
    if not drawing.fills:
        return area
    pieces = [fill.area for fill in drawing.fills]
    hatched = welded(union(pieces), pieces, size)
    if area.is_empty:
        return hatched
    if (hatched ^ area).area < 2e-3 * area.area:
        return area
    lines = [stroke.points for stroke in drawing.strokes]
    bodies, added = union(polygons([rings(body)[0] for body in parts(area)])), []
    for part in parts(hatched):
        if (part - bodies).area > 0.05 * max(area.area, part.area):
            added.append(part)
    if not added:
        drawing.skipped.update(fill.kind for fill in drawing.fills)
        return area
    total = union(added)
    covered = union(polygons([rings(part)[0] for part in added]))
    for body in parts(area):
        # A loop on a hatch is a hole in it, unless it is the hatch's own rim.
        is_rim = along(rings(body)[:1], rings(covered), 10 * JOIN * size)[0]
        total = total - body if covered.covers(body) and not is_rim else total | body
    is_plain = along(lines, rings(hatched), 10 * JOIN * size).all()
    if not is_plain or len(added) < len(parts(hatched)):
        reading.notes.append(
            f"the hatch near {show(added[0].centroid.coords[0])} has no outline, and was read as "
            "material; if it is none, delete it, or pick the part's layers (--layers)"
        )
    return total
