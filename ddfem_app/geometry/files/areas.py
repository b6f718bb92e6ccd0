"""What a drawing's loops enclose, with or without the sheet's frame, and that as an `Outline`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely

from ...errors import InputError, counted, show
from ..arrays import norm
from ..shapes.edges import Edges, as_complex, cross
from ..shapes.outline import Names, Outline
from .reading import Reading
from .strokes import JOIN, ROUNDING, Stroke, as_lines, polygons, segments

Area: TypeAlias = shapely.Geometry
"""A polygon, or several."""

_SLIVER = 1e-4  # of an area; chords and rounded coordinates make overlaps as large as this
_HAIR = 1e-5  # of the drawing's size
_FILL_RULES = {
    "nonzero": lambda windings: windings != 0,
    "evenodd": lambda windings: windings % 2 == 1,
    "once": lambda windings: abs(windings) == 1,
}
_FRAME = re.compile(r"border|frame|rahmen|cadre|marco|cornice|ramka|format|paper|рамка|图框", re.I)
_TITLE = re.compile(r"title|schriftfeld|zeichnungsrahmen|cartouche|cartiglio|cajet[ií]n", re.I)
_ISO = [(297, 210), (420, 297), (594, 420), (841, 594), (1189, 841)]
_ANSI = [(11, 8.5), (17, 11), (22, 17), (34, 22), (44, 34)]
_MARGINS = [(0, 0), (10, 10), (20, 20), (25, 10), (10, 25), (30, 20), (20, 30)]
_PAPERS = np.array(
    [np.subtract(paper, margin) for paper in _ISO for margin in _MARGINS]
    + [np.multiply(paper, unit) for paper in _ANSI for unit in (1, 25.4)]
)


def parts(area: Area) -> np.ndarray:
    """The polygons of an area, without the lines and points that cutting it left."""
    found = shapely.get_parts(shapely.get_parts(area))
    return found[shapely.area(found) > 0]


def rings(area: Area) -> list[np.ndarray]:
    """The loops around an area. Each ends on its first point."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts(area))]


def union(areas: Iterable[Area]) -> Area:
    """All of the areas."""
    found = parts(np.array(list(areas), dtype=object))
    if len(found) > 1:
        return shapely.disjoint_subset_union_all(found)
    return found[0] if len(found) else shapely.Polygon()


def layered(layers: Iterable[tuple[Area, bool]]) -> Area:
    """Areas in turn, each of which is added if it comes with True, and else taken away."""
    total = union([])
    for adds, run in itertools.groupby(layers, lambda layer: layer[1]):
        areas = [area for area, _ in run]
        total = union([total, *areas]) if adds else total - union(areas)
    return total


def welded(area: Area, pieces: Sequence[Area], size: float) -> Area:
    """Without the hairlines that rounding leaves where the rims of its `pieces` were to meet."""
    hair = _HAIR * size
    rims = shapely.boundary(np.array(pieces, dtype=object))
    a, b = shapely.STRtree(rims).query(shapely.buffer(shapely.envelope(rims), 2 * hair))
    shapely.prepare(rims)
    if shapely.dwithin(rims[a[a < b]], rims[b[a < b]], 2 * hair).any():
        for step in (hair, -hair):
            healed = area.buffer(step, join_style="mitre").buffer(-step, join_style="mitre")
            area = healed if 0 < healed.length < area.length - 0.02 * size else area
    return area


def is_round(area: Area | np.ndarray) -> np.ndarray:
    """Whether an area, or each of an array, is a disc."""
    return 4 * np.pi * shapely.area(area) > 0.99 * shapely.length(area) ** 2


def is_rectangle(area: Area) -> bool:
    """Whether an area fills the box around it."""
    return bool(area.area > 0.999 * area.envelope.area)


def filled(loops: Sequence[np.ndarray], rule: str = "evenodd") -> Area:
    """The area whose winding number about the loops meets one of the `_FILL_RULES`."""
    loops = [np.vstack([loop, loop[:1]]) for loop in loops if len(loop) > 2]
    if len(loops) == 1 and (area := shapely.Polygon(loops[0])).is_valid:
        return area
    lines = as_lines(loops)
    is_noded = shapely.is_simple(shapely.multilinestrings(lines))
    faces = parts(shapely.polygonize(lines if is_noded else [shapely.union_all(lines)]))
    inside, windings = shapely.point_on_surface(faces), np.zeros(len(faces), dtype=int)
    points = shapely.get_coordinates(inside)
    for face, loop in shapely.STRtree(lines).query(inside).T:
        a, b, point = loops[loop][:-1], loops[loop][1:], points[face]
        up = 1 * (b[:, 1] > point[1]) - (a[:, 1] > point[1])
        windings[face] += up[up * cross(b - a, point - a) > 0].sum()
    return union(faces[_FILL_RULES[rule](windings)])


def is_closed(line: np.ndarray) -> bool:
    """Whether a polyline's ends meet."""
    return len(line) > 3 and bool(norm(line[0] - line[-1]) <= JOIN * np.ptp(line, axis=0).max())


def clipped(line: np.ndarray, window: Area) -> list[np.ndarray]:
    """The pieces of a polyline within the window, whose rim closes a loop that it cuts."""
    string = shapely.LineString(line)
    if window.covers(string) or window.buffer(JOIN * string.length).covers(string):
        return [line]
    inside = shapely.get_parts(string & window)
    inside = inside[shapely.length(inside) > 0]
    if len(inside) and is_closed(line):
        return rings(filled([line]) & window)
    return [shapely.get_coordinates(part) for part in inside]


def crossing(loop: np.ndarray) -> str | None:
    """Where a loop crosses itself, or None. One that only touches itself has a clear inside."""
    area = shapely.Polygon(loop)
    place = shapely.is_valid_reason(area).partition("[")[2].strip("]").split()
    if not place or abs(filled([loop]).area - area.area) <= _SLIVER * area.area:
        return None
    return show(map(float, place))


def nested(loops: list[np.ndarray], reading: Reading) -> Area:
    """The area of loops that have no fill: a loop within another is a hole."""
    areas = polygons(loops)
    invalid = np.flatnonzero(~shapely.is_valid(areas))
    for k in invalid:
        if place := crossing(loops[k]):
            raise InputError(f"the outline crosses or touches itself near {place}; redraw it there")
        areas[k] = filled([loops[k]])
    areas = areas[np.argsort(-shapely.area(areas), kind="stable")]
    areas = areas[shapely.area(areas) > 0]
    outer, inner = shapely.STRtree(areas).query(areas)
    outer, inner = outer[outer < inner], inner[outer < inner]
    shapely.prepare(areas)
    within = shapely.contains_properly(areas[outer], areas[inner])
    touching = np.flatnonzero(~within)
    touching = touching[shapely.intersects(areas[outer[touching]], areas[inner[touching]])]
    repeats = np.zeros(len(areas), dtype=bool)
    for k in touching:
        within[k] = _is_within(areas[inner[k]], areas[outer[k]])
    sizes = shapely.area(areas)
    repeats[inner[within & (sizes[inner] > (1 - 5 * _SLIVER) * sizes[outer])]] = True
    if repeats.any():
        reading.notes.append(
            f"{counted(repeats.sum(), 'loop was', 'loops were')} drawn twice, and read once"
        )
    depths = np.bincount(inner[within & ~repeats[outer]], minlength=len(areas))
    if len(touching) or len(invalid) or not len(areas):
        return layered((areas[k], depths[k] % 2 == 0) for k in depths.argsort() if not repeats[k])
    bodies = np.arange(len(areas))  # each loop is the rim of its own body, or a hole in another
    is_hole = within & (depths[inner] == depths[outer] + 1) & (depths[inner] % 2 == 1)
    bodies[inner[is_hole]] = outer[is_hole]
    order = bodies.argsort(kind="stable")
    rims, numbers = shapely.get_exterior_ring(areas), np.unique(bodies, return_inverse=True)[1]
    return shapely.multipolygons(shapely.polygons(rims[order], indices=numbers[order]))


def _is_within(small: Area, large: Area) -> bool:
    """Of two areas that meet, whether one is in the other or beside it. They must not cross."""
    share = (small & large).area / small.area
    if _SLIVER < share < 1 - 5 * _SLIVER:
        place = shapely.get_coordinates(small.boundary & large.boundary)[0]
        raise InputError(
            f"two outlines cross near {show(place)}; trim them, or give them a colour in an SVG"
        )
    return share > 0.5


def outline_of(area: Area, strokes: Sequence[Stroke], size: float, reading: Reading) -> Outline:
    """Each edge takes the names of the stroke that it came from."""
    is_simple = shapely.multilinestrings(shapely.get_rings(parts(area))).is_simple
    if not is_simple:  # loops touch at a point
        area = area.buffer(-100 * ROUNDING * size, join_style="mitre")
    rims = rings(shapely.orient_polygons(area))
    loops = [p[:-1][norm(np.diff(p, axis=0)) > ROUNDING * size] for p in rims]
    loops = [loop for loop in loops if len(loop) > 2]
    if not loops or area.area <= (ROUNDING * size) ** 2:
        raise InputError("its outlines enclose no area; close them, or give them a fill")
    names = _names(loops, strokes) if any(stroke.names for stroke in strokes) else None
    return Outline.through([reading.scale * loop for loop in loops], names, is_simple)


def _names(loops: list[np.ndarray], strokes: Sequence[Stroke]) -> list[Names]:
    if len({stroke.names for stroke in strokes}) == 1:
        return [strokes[0].names] * sum(map(len, loops))
    starts, ends = segments([stroke.points for stroke in strokes])
    owners = np.repeat(np.arange(len(strokes)), [len(s.points) - 1 for s in strokes])
    middles = as_complex(np.vstack([p + np.roll(p, -1, axis=0) for p in loops])) / 2
    # Most edges are a stroke's own, and need no search.
    drawn, first = np.unique((starts + ends) / 2, return_index=True)
    found = np.searchsorted(drawn, middles).clip(max=len(drawn) - 1)
    edges, is_cut = first[found], drawn[found] != middles
    if is_cut.any():
        edges[is_cut] = Edges(starts, ends).nearest(middles[is_cut])[0]
    return [strokes[k].names for k in owners[edges].tolist()]


class Frame(NamedTuple):
    """A rectangle around everything else in a drawing."""

    box: Area
    free: Area
    """The room that it and its title block leave for the part."""
    is_certain: bool
    is_likely: bool

    def holds(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        """Which lines are on the sheet, and no part of the frame."""
        return shapely.contains_properly(self.free, as_lines(lines))


def unframed(
    frame: Frame | None,
    enclose: Callable[[Frame | None], tuple[Area, list[np.ndarray]]],
    remedies: tuple[str, str, str],
    reading: Reading,
    is_suspect: bool = False,
) -> tuple[Area, list[np.ndarray]]:
    """The area of a drawing and its loose lines, with the rectangle as a frame or as the rim.

    `enclose` gives both for what lies within a frame, or for all lines. `remedies` has the format's
    word for the sheet, how to mark the rectangle as the rim, and how else to settle a doubt.
    """
    if frame is None:
        return enclose(None)
    (sheet, as_rim, otherwise), said = remedies, len(reading.notes)
    width, height = np.subtract(frame.box.bounds[2:], frame.box.bounds[:2])
    title = f"the {width:.4g} × {height:.4g} rectangle around the drawing"
    if not frame.is_certain:
        area, loose = enclose(None)
        has_islands = len(parts(area)) > 1  # as a part's holes would be, within a frame
        if not (has_islands and frame.is_likely):
            holes = shapely.polygons(shapely.get_rings(parts(area))[1:])
            is_drilled = is_round(holes).all() and (len(holes) != 1 or not frame.is_likely)
            if has_islands or ((frame.is_likely or is_suspect) and not is_drilled):
                reading.notes.append(
                    f"{title} was read as the part's rim; if it is the {sheet}'s frame, "
                    f"delete it, {otherwise}"
                )
            return area, loose
    reading.notes[said:] = [
        f"{title} was skipped as the {sheet}'s frame; if it is the part's rim, {as_rim}"
    ]
    return enclose(frame)


def frame_of(
    lines: Sequence[np.ndarray], labels: Sequence[str], texts: Sequence[np.ndarray], size: float
) -> Frame | None:
    """`labels` has the names of each line's layer and blocks, and `texts` are points."""
    strings, reach = as_lines(lines), JOIN * size
    tree, taken = shapely.STRtree(strings), np.zeros(len(lines), dtype=bool)
    boxes: list[Area] = []
    label = ""
    while len(boxes) < 3 and not taken.all():
        box = shapely.box(*shapely.total_bounds(strings[~taken]))
        if box.area <= (0.75 * boxes[0].area if boxes else 0):
            break
        rim = box.exterior.buffer(reach, join_style="mitre")
        sides = tree.query(rim, "intersects")
        if (box.exterior - shapely.union_all(strings[sides]).buffer(2 * reach)).length > 0:
            break
        attached, reached = taken.copy(), sides
        while len(reached):  # the title block and the marks of the zones hang on the frame
            attached[reached] = True
            reached = np.unique(tree.query(strings[reached], "dwithin", reach)[1])
            reached = reached[~attached[reached]]
        if attached.all():
            break
        label += " ".join(labels[k] for k in sides if rim.covers(strings[k]))
        taken, boxes = attached, [*boxes, box]
    if not boxes:
        return None
    walls = shapely.union_all(strings[taken]).buffer(reach, join_style="mitre")
    cells = parts(boxes[0] - walls)
    if not len(cells):
        return None
    free = cells[shapely.area(cells).argmax()]
    shapely.prepare(free)
    if not shapely.contains_properly(free, strings).any():
        return None
    # Lines that run right across, as those of bends do, make no title block.
    fields = sum(is_rectangle(cell) for cell in cells if cell is not free)
    has_block = free.area > 0.5 * boxes[0].area and fields > (3 if is_rectangle(free) else 0)
    places = shapely.points(np.reshape(texts, (-1, 2)))
    has_title = (shapely.contains(boxes[0], places) & ~shapely.intersects(free, places)).any()
    sides = np.sort(np.subtract(boxes[0].bounds[2:], boxes[0].bounds[:2]))[::-1]
    is_paper = (np.abs(sides / _PAPERS - 1).max(axis=1) < 1e-3).any()
    signs = [is_paper, bool(_FRAME.search(label)), has_block]
    is_certain = (has_title and has_block) or bool(_TITLE.search(label)) or sum(signs) > 1
    return Frame(boxes[0], free, is_certain or len(boxes) > 1, any(signs))
