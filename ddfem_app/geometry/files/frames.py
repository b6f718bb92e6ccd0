"""Tell the frame of a drawing sheet, with its title block, from the rim of a rectangular plate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import optional
from .areas import is_rectangle, is_round, parts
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

    box: Any
    free: Any
    """The room that it and its title block leave for the part."""
    is_certain: bool
    is_likely: bool

    @property
    def title(self) -> str:
        """As messages call it."""
        width, height = np.subtract(self.box.bounds[2:], self.box.bounds[:2])
        return f"the {width:.4g} × {height:.4g} rectangle around the drawing"

    def holds(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        """Which lines are on the sheet, and no part of the frame."""
        return optional("shapely", "files").contains_properly(self.free, as_lines(lines))

    def verdict(self, area: Any, is_suspect: bool = False) -> str:
        """Given the area with the rectangle as its rim: "frame", "plate" or "either"."""
        shapely, bodies = optional("shapely", "files"), parts(area)
        if len(bodies) > 1:  # a part's holes would be islands
            return "frame" if self.is_likely else "either"
        holes = shapely.polygons(shapely.get_rings(bodies)[1:])
        is_drilled = is_round(holes).all() and (len(holes) != 1 or not self.is_likely)
        return "either" if (self.is_likely or is_suspect) and not is_drilled else "plate"


def frame_of(
    lines: Sequence[np.ndarray], labels: Sequence[str], texts: Sequence[Any], size: float
) -> Frame | None:
    """`labels` has the names of each line's layer and blocks, and `texts` are points."""
    shapely, strings, reach = optional("shapely", "files"), as_lines(lines), JOIN * size
    tree, taken = shapely.STRtree(strings), np.zeros(len(lines), dtype=bool)
    boxes: list[Any] = []
    label = ""
    while len(boxes) < 3 and not taken.all():
        box = shapely.box(*shapely.total_bounds(strings[~taken]))
        if box.area <= (0.75 * boxes[0].area if boxes else 0):
            break
        rim = box.exterior.buffer(reach, join_style="mitre")
        sides = tree.query(rim, "intersects")
        if (box.exterior - shapely.union_all(strings[sides]).buffer(2 * reach)).length > 0:
            break
        own, reached = taken.copy(), sides
        while len(reached):  # the title block and the marks of the zones hang on the frame
            own[reached] = True
            reached = np.unique(tree.query(strings[reached], "dwithin", reach)[1])
            reached = reached[~own[reached]]
        if own.all():
            break
        label += " ".join(labels[k] for k in sides if rim.covers(strings[k]))
        taken, boxes = own, [*boxes, box]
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
