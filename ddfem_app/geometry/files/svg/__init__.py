"""SVG drawings: fills add up, the paper's colour erases, and lines enclose.

Lengths are the user units of the viewBox, and y points up.
"""

from __future__ import annotations

import itertools

import numpy as np
import shapely

from ....errors import InputError, counted, show
from ...shapes.sdf import SDF
from ..areas import (
    Area,
    Frame,
    crossing,
    filled,
    frame_of,
    is_rectangle,
    is_round,
    layered,
    nested,
    outline_of,
    parts,
    rings,
    unframed,
    union,
    welded,
)
from ..reading import Reading, parsing
from ..strokes import JOIN, Stroke, along, as_lines, gap, joined, polygons, size_of
from .coordinates import Page, page_of
from .document import Document, colour
from .paper import Paper, cropped, on_page, without_background
from .scene import FAINT, WHITE, Context, Mark, Scene

_MOST_NOTES = 3
_FRAME_REMEDIES = "page", "give it a fill", "and if not, give the part a fill"


def read(data: bytes, reading: Reading) -> SDF:
    """The shape that a viewer shows. Ids name its pieces."""
    with parsing("SVG", "tinycss2"):
        document = Document(data, reading)
        style, scene = document.style(document.root), Scene(document)
        page = page_of(style, document.pixel, reading)
        marks = scene.marks(document.root, Context(page.matrix, page.view, {}))
        tint = colour(style.get("background-color", style.get("background", "")))
    if listing := ", ".join(f"{n} × {kind}" for kind, n in (+scene.skipped).items()):
        reading.notes.insert(0, f"skipped {listing}")
    if not marks:
        raise InputError(
            f"it holds no lines or shapes that show{f', only {listing}' if listing else ''}; "
            "draw the outline, unhide it, or turn text and images into paths"
        )
    paper = Paper(tint if tint and tint[3] > 0.5 else WHITE)
    marks, paper = without_background(marks, page, paper, reading)
    marks = on_page(marks, page, reading)
    shown = [mark for mark in marks if paper.is_inked(mark) or paper.is_drawn(mark)]
    size = size_of(_strokes(shown or marks))
    if shown:
        painted, drawn, unseen = _painted(marks, paper, size, reading)
        area, loose = outlined(painted, drawn, marks, page, size, reading)
        area, more = _pierced(area, unseen, drawn, size, reading)
        loose += more
    else:  # white on white, or without any paint: its lines are all that it can mean
        marks = [mark for mark in marks if mark.fill or mark.stroke] or marks
        areas = np.array([mark.area for mark in marks if mark.fill], dtype=object)
        is_lined = not shapely.STRtree(areas).query(areas, "overlaps").size
        painted = union([] if is_lined else areas)
        drawn = [mark for mark in marks if is_lined or not mark.fill]
        area, loose = outlined(painted, drawn, marks, page, size, reading)
    if loose and area.is_empty:
        raise InputError(
            f"the outline is open: it has {gap(loose)}; close it, or turn a wide stroke into a path"
        )
    if loose:
        reading.notes.append(f"open paths were skipped; one has {gap(loose)}")
    inside = cropped(area, page, not painted.is_empty, reading)
    strokes = _strokes(
        [mark for mark in marks if mark.fill or mark.stroke or mark.is_blank] or marks
    )
    if inside is not area:
        strokes.append(Stroke(rings(page.seen)[0], ()))
    return outline_of(inside, strokes, size, reading)


def _strokes(marks: list[Mark]) -> list[Stroke]:
    return [Stroke(line, mark.names) for mark in marks for line in mark.lines]


def _painted(
    marks: list[Mark], paper: Paper, size: float, reading: Reading
) -> tuple[Area, list[Mark], list[Mark]]:
    """The area of the fills; the marks that show as lines; and those that do not show."""
    inks = [mark for mark in marks if paper.is_inked(mark)]
    areas = np.array([mark.area for mark in inks], dtype=object)
    orders, tree = np.array([mark.order for mark in inks]), shapely.STRtree(areas.copy())
    shapely.prepare(areas)
    layers, drawn, unseen = [], [], []
    for mark in marks:
        if paper.is_inked(mark):
            layers.append((mark, True))
            continue
        shape = mark.shape
        near = tree.query(shape)
        near = near[shapely.intersects(areas[near], shape)]
        under = near[orders[near] < mark.order]
        if mark.fill and len(under):
            if _is_opaque(mark):
                layers.append((mark, False))
                continue
            for k in under[orders[under] >= mark.scope] if mark.fill[3] > 1 - FAINT else ():
                inks[k].area = union([inks[k].area - mark.area])
            if mark.fill[3] <= 1 - FAINT or (orders[under] < mark.scope).any():
                reading.notes.append(
                    f"the translucent fill near {show(mark.lines[0][0])} lets the shape show "
                    "through, and cuts nothing from it; for a hole, make it opaque"
                )
        elif paper.is_drawn(mark) or (mark.stroke and len(under)):
            over = (inks[k] for k in near[orders[near] > mark.order] if _is_opaque(inks[k]))
            if not any(shapely.contains_properly(ink.area, shape) for ink in over):
                drawn.append(mark)
        elif mark.is_blank or (mark.fill and not len(near)):
            unseen.append(mark)
    notes = [note for mark, _ in layers for note in mark.notes]
    reading.notes += notes[:_MOST_NOTES]
    if len(notes) > _MOST_NOTES:
        reading.notes[-1] += f" (and {len(notes) - _MOST_NOTES} more such places)"
    _note_inner(layers, reading)
    total = layered((mark.area, adds) for mark, adds in layers)
    return welded(total, [mark.area for mark, _ in layers], size), drawn, unseen


def _is_opaque(mark: Mark) -> bool:
    return mark.fill is not None and mark.fill[3] > 1 - FAINT and not mark.scope


def _note_inner(layers: list[tuple[Mark, bool]], reading: Reading) -> None:
    """A fill on top of another one may be meant as a hole."""
    count = 0
    for adds, run in itertools.groupby(layers, lambda layer: layer[1]):
        areas = [mark.area for mark, _ in run]
        if adds and len(areas) > 1:
            outer, inner = shapely.STRtree(areas).query(areas, "contains_properly")
            count += len(set(inner[outer != inner]))
    if count:
        reading.notes.append(
            counted(count, "filled shape lies", "filled shapes lie")
            + " within others, to no effect; for a hole, fill it white"
        )


def _pierced(
    area: Area, unseen: list[Mark], drawn: list[Mark], size: float, reading: Reading
) -> tuple[Area, list[np.ndarray]]:
    """A loop with no paint is a hole if it is within the shape, and else an invisible frame."""
    if not unseen or area.is_empty:
        return area, []
    shapely.prepare(area)
    lines = [line for mark in unseen for line in mark.lines]
    widths = [mark.width for mark in drawn]
    rims = rings(area) + [line for mark in drawn for line in mark.lines]
    lines = list(itertools.compress(lines, ~along(lines, rims, max([JOIN * size, *widths]))))
    inside = shapely.contains_properly(area, as_lines(lines))
    loops, loose = joined(list(itertools.compress(lines, inside)), size, reading)
    loose += [line for line in itertools.compress(lines, ~inside) if len(line) == 2]
    for box in filter(is_rectangle, polygons(loops)):
        reading.notes.append(
            f"the rectangle at {show(box.centroid.coords[0])} does not show, but was read as a "
            "hole; give it a stroke if it is one, and else delete it"
        )
    holes = nested(loops, reading)
    return union([area - holes]) if loops else area, loose


def outlined(
    painted: Area, drawn: list[Mark], marks: list[Mark], page: Page, size: float, reading: Reading
) -> tuple[Area, list[np.ndarray]]:
    """The area with what the `drawn` marks enclose, and the lines that enclose nothing."""
    pairs = [(line, mark) for mark in drawn for line in _lines(mark)]
    if not painted.is_empty:
        lined = {id(mark) for mark in drawn}
        rims = [line for m in marks if m.fill and id(m) not in lined for line in rings(m.area)]
        reach = [mark.reach + 2 * JOIN * size for _, mark in pairs]
        is_rim = along([line for line, _ in pairs], _touching(rims, painted, size), reach)
        pairs = list(itertools.compress(pairs, ~is_rim))
    solid = [(line, mark) for line, mark in pairs if not mark.is_dashed]
    if len(solid) < len(pairs) and (solid or not painted.is_empty):
        reading.notes.append(
            counted(len(pairs) - len(solid), "dashed line was", "dashed lines were")
            + " skipped as guides; draw edges solid"
        )
        pairs = solid
    lines = [line for line, _ in pairs]
    if painted.is_empty:
        area, loose = _framed(lines, [mark for _, mark in pairs], page, size, reading)
    else:
        loops, loose = joined(lines, size, reading)
        area = _combined(painted, loops, page, reading)
    _note_wide(area, [mark for mark in marks if mark.stroke and mark.has_width], reading)
    return area, loose


def _lines(mark: Mark) -> list[np.ndarray]:
    """A fill closes its path, though it be of the paper's colour."""
    return rings(mark.area) if mark.fill else mark.lines


def _touching(rims: list[np.ndarray], painted: Area, size: float) -> list[np.ndarray]:
    """Without the rims of white fills that are nowhere near the shape."""
    shapely.prepare(painted)
    return list(itertools.compress(rims, shapely.dwithin(painted, as_lines(rims), JOIN * size)))


def _framed(
    lines: list[np.ndarray], owners: list[Mark], page: Page, size: float, reading: Reading
) -> tuple[Area, list[np.ndarray]]:
    """Line art alone, which may have a frame around it."""

    def enclose(frame: Frame | None) -> tuple[Area, list[np.ndarray]]:
        inner = list(itertools.compress(lines, frame.holds(lines))) if frame else lines
        loops, loose = joined(inner, size, reading)
        return nested(loops, reading), loose

    frame = frame_of(lines, [" ".join(mark.names) for mark in owners], [], size)
    is_inset = frame is not None and _is_inset(frame, page, max(mark.width for mark in owners))
    return unframed(frame, enclose, _FRAME_REMEDIES, reading, is_inset)


def _is_inset(frame: Frame, page: Page, width: float) -> bool:
    """Whether it runs just inside the page's edge, and the page is not merely fitted to it."""
    if page.box is None or frame.box.area < 0.8 * page.box.area:
        return False
    return bool(np.abs(np.subtract(frame.box.bounds, page.box.bounds)).min() > 0.6 * width)


def _combined(painted: Area, loops: list[np.ndarray], page: Page, reading: Reading) -> Area:
    """A loop on a fill is a hole in it, and one beside it is another body."""
    if not loops:
        return painted
    within, beside = [], []
    areas = [shapely.Polygon(loop) for loop in loops]
    for k in np.argsort(-shapely.area(areas)):
        loop, rim = loops[k], areas[k].exterior
        shapely.prepare(painted)
        if painted.covers(rim):
            within.append(loop)
        elif page.box and _is_frame(areas[k], painted, page):
            reading.notes.append(
                "the rectangle with no fill around the drawing was skipped as the page's frame; "
                "if it is the part's rim, give it a fill, and fill its holes white"
            )
        elif not painted.intersects(rim) or crossing(loop):
            beside.append(loop)
        else:
            area = filled([loop])
            if (area & painted).area > 1e-4 * area.area:
                reading.notes.append(
                    f"the outline from {show(loop[0])} has no fill and overlaps a filled shape, "
                    "to which it was added; fill it white to cut it out, or in colour to add it"
                )
            painted = union([painted, area])
    painted = painted - nested(within, reading) if within else painted
    bodies = nested(beside, reading)
    if (enclosed := parts(bodies & painted)).size:
        reading.notes.append(
            f"the fill near {show(enclosed[0].centroid.coords[0])} lies in an outline that has "
            "none, and was read as a hole in it; if that outline is only a frame, delete it"
        )
    return painted ^ bodies


def _is_frame(area: Area, painted: Area, page: Page) -> bool:
    """Around nothing but dots or lettering, it is more likely a plate that fills the page."""
    if area.area < 0.7 * page.box.area or not is_rectangle(area) or not area.covers(painted):
        return False
    fills = parts(painted)
    return painted.area > 0.005 * area.area and not (len(fills) > 1 and is_round(fills).all())


def _note_wide(area: Area, marks: list[Mark], reading: Reading) -> None:
    """A pen so wide that its trace may be the shape."""
    traces = [mark.width * shapely.MultiLineString(mark.lines).length for mark in marks]
    if traces and max(traces) > 0.6 * area.area > 0:
        reading.notes.append(
            f"a stroke is {marks[int(np.argmax(traces))].width:.3g} wide, and was read along its "
            "middle; if its edges are the outline, turn the stroke into a path"
        )
