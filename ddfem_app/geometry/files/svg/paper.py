"""Tell an SVG's paper from what is drawn on it: a background, and the page's edge."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import shapely

from ....errors import counted, show
from ..areas import Area, filled, is_rectangle, is_round, rings, union
from ..reading import Reading
from ..strokes import JOIN, along
from .coordinates import Page
from .document import Colour
from .scene import WHITE, Mark

_NAMED = re.compile(r"background|backdrop|hintergrund|canvas|artboard|(^|[\W_])bg($|[\W_\d])", re.I)
_PALE = 0.87
_SLACK = 0.01  # of the page's size: so much may hang over its edge, or be missing of a background


class Paper(NamedTuple):
    """The colour behind the drawing."""

    colour: Colour = WHITE

    def matches(self, paint: Colour) -> bool:
        """Whether paint is as good as the paper. On light paper, so is white."""
        is_white = min(paint[:3]) > 245 / 255 and np.mean(self.colour[:3]) > 0.5
        return bool(is_white or np.abs(np.subtract(paint, self.colour)[:3]).max() < 10 / 255)

    def is_inked(self, mark: Mark) -> bool:
        """Whether it has a fill that shows on the paper."""
        return mark.fill is not None and not self.matches(mark.fill)

    def is_drawn(self, mark: Mark) -> bool:
        """Whether it has a stroke that shows on the paper."""
        return mark.stroke is not None and not self.matches(mark.stroke)


def on_page(marks: list[Mark], page: Page, reading: Reading) -> list[Mark]:
    """Without those that lie wholly beside the page, unless all do."""
    if page.seen is None:
        return marks
    shapes = np.array([mark.shape for mark in marks], dtype=object)
    is_on, tree = np.zeros(len(marks), dtype=bool), shapely.STRtree(shapes)
    is_line = np.array([not Paper().is_inked(mark) for mark in marks])
    reached = tree.query(page.seen, "intersects")
    while len(reached):  # an outline that hangs over the edge keeps its strokes and its holes
        is_on[reached] = True
        if is_on.all():
            return marks
        lines = shapes[reached[is_line[reached]]]
        near = tree.query(lines, "dwithin", JOIN * page.seen.length)[1]
        drawn = shapes[is_on & is_line & [mark.stroke is not None for mark in marks]]
        if len(drawn):
            near = np.append(near, tree.query(shapely.box(*shapely.total_bounds(drawn)), "covers"))
        reached = np.unique(near[is_line[near] & ~is_on[near]])
    shown = [(m, on) for m, on in zip(marks, is_on, strict=True) if m.fill or m.stroke]
    if not any(on and (Paper().is_inked(m) or Paper().is_drawn(m)) for m, on in shown):
        return marks
    if beside := [mark for mark, on in shown if not on]:
        reading.notes.append(
            f"{counted(len(beside), 'element was', 'elements were')} skipped beside the page, "
            f"where a viewer shows nothing, as near {show(beside[0].lines[0][0])}; "
            "to keep what lies there, enlarge the page or its viewBox"
        )
    return [mark for mark, on in zip(marks, is_on, strict=True) if on]


def cropped(area: Area, page: Page, is_painted: bool, reading: Reading) -> Area:
    """A fill ends at the page's edge. An outline would be open there, so it is kept whole."""
    if page.seen is None or area.is_empty:
        return area
    if page.seen.buffer(_SLACK * page.seen.length / 4, join_style="mitre").covers(area):
        return area
    inside = union([area & page.seen])
    if is_painted and not inside.is_empty:
        reading.notes.append(
            f"{1 - inside.area / area.area:.1%} of the shape lies beyond the page, and was cut "
            "off as in a viewer; to keep it, enlarge the page or its viewBox"
        )
        return inside
    reading.notes.append(
        "the shape reaches beyond the page, and was read whole though a viewer cuts it off; "
        "fit the page or its viewBox to the drawing"
    )
    return area


def without_background(
    marks: list[Mark], page: Page, paper: Paper, reading: Reading
) -> tuple[list[Mark], Paper]:
    """A fill all over the page is a background, or a plate to which the page was fitted."""
    while page.box is not None:
        shown = [mark for mark in marks if mark.fill or mark.stroke or mark.is_blank]
        first = next((mark for mark in shown if mark.fill or mark.stroke), None)
        if first is None or not first.fill or not _fills(first.area, page):
            break
        tint = Paper(_over(first.fill, paper.colour))
        rest = [mark for mark in shown if mark is not first]
        if all(_is_copy(mark, first) for mark in rest):
            break
        if tint.is_drawn(first) and not paper.is_inked(first):
            break
        if paper.is_inked(first) and not _is_background(first, rest, tint, reading):
            break
        marks, paper = [mark for mark in marks if mark is not first], tint
    return marks, paper


def _fills(area: Area, page: Page) -> bool:
    window = page.box & page.seen
    if (window - area).area > 2 * _SLACK * window.area:
        return False
    return len(rings(area)) == 1 and (is_rectangle(area) or area.covers(window))


def _is_copy(mark: Mark, of: Mark) -> bool:
    """Whether it has no fill, and runs around the other's rim."""
    reach = mark.reach + JOIN * of.area.length
    return not mark.fill and bool(along(mark.lines, of.lines, reach).all())


def _over(paint: Colour, under: Colour) -> Colour:
    red, green, blue = (paint[3] * paint[k] + (1 - paint[3]) * under[k] for k in range(3))
    return red, green, blue, 1.0


def _is_background(first: Mark, rest: list[Mark], tint: Paper, reading: Reading) -> bool:
    """For a coloured fill. Notes it where either reading would do."""
    unlike = lambda paint: np.abs(np.subtract(paint, tint.colour)[:3]).max() > 5 / 255
    others = [m for m in rest if not m.fill or unlike(m.fill) or tint.is_drawn(m)]
    others = others[1:] if others and _is_copy(others[0], first) else others
    others = others[:-1] if others and _is_copy(others[-1], first) else others
    if not any(mark.fill or mark.stroke for mark in others):
        return False
    is_coloured = any(Paper().is_inked(mark) and tint.is_inked(mark) for mark in others)
    is_pale = min(tint.colour[:3]) > _PALE and not tint.is_drawn(first)
    if _NAMED.search(" ".join(first.names)) or (is_coloured and (is_pale or first.is_relative)):
        return True
    loops = [filled([line]) for mark in others for line in mark.lines]
    is_drilled = bool(is_round(loops).all())
    has_holes = not is_drilled and union(loops).area < 0.999 * sum(loop.area for loop in loops)
    if is_drilled and not (is_coloured or is_pale or first.is_relative):
        return False
    if is_coloured or is_pale or (not is_drilled and (first.is_relative or has_holes)):
        reading.notes.append(
            "the fill that covers the page was skipped as a background; if it is the part, "
            "leave a margin around it, and fill its holes white"
        )
        return True
    reading.notes.append(
        "the fill that covers the page was read as the part, with holes in it; if it is a "
        'background, give it the id "background"'
    )
    return False
