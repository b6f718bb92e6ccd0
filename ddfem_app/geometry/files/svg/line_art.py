"""What the strokes of an SVG add to its fills: outlines, holes, or nothing."""

from __future__ import annotations

import itertools

import numpy as np
import shapely

from ....errors import counted, show
from ..areas import Area, crossing, filled, is_rectangle, is_round, nested, parts, rings, union
from ..frames import Frame, frame_of, unframed
from ..reading import Reading
from ..strokes import JOIN, along, as_lines, joined
from .coordinates import Page
from .marks import Mark

_FRAME_REMEDIES = "page", "give it a fill", "and if not, give the part a fill"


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
