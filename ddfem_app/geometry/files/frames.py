"""Tell the frame of a drawing sheet, with its title block, from the rim of a rectangular plate."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from .areas import Area, is_rectangle, is_round, parts
from .reading import Reading
from .strokes import JOIN, as_lines

_FRAME = re.compile(r"border|frame|rahmen|cadre|marco|cornice|ramka|format|paper|рамка|图框", re.I)
_TITLE = re.compile(r"title|schriftfeld|zeichnungsrahmen|cartouche|cartiglio|cajet[ií]n", re.I)
_ISO = [(297, 210), (420, 297), (594, 420), (841, 594), (1189, 841)]
_ANSI = [(11, 8.5), (17, 11), (22, 17), (34, 22), (44, 34)]
_MARGINS = [(0, 0), (10, 10), (20, 20), (25, 10), (10, 25), (30, 20), (20, 30)]
_PAPERS = np.array(
    [np.subtract(paper, margin) for paper in _ISO for margin in _MARGINS]
    + [np.multiply(paper, unit) for paper in _ANSI for unit in (1, 25.4)]
)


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
