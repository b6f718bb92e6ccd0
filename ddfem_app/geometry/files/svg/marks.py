"""What one element of an SVG leaves on the page."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import shapely

from ....errors import show
from ...shapes.outline import Names
from ..areas import Area, clipped, crossing, filled, is_closed, rings, union
from .document import Document, link
from .styles import Colour, Element, Style, colour, opacity

FAINT = 0.02
"""Paint with no more alpha than this does not show."""

BLACK, WHITE = (0.0, 0.0, 0.0, 1.0), (1.0, 1.0, 1.0, 1.0)


@dataclass(eq=False)
class Mark:
    """In the shape's coordinates, after clipping."""

    lines: list[np.ndarray]
    names: Names
    order: int
    fill: Colour | None = None
    stroke: Colour | None = None
    area: Area = None
    """What the fill covers."""
    width: float = 0.0
    has_width: bool = False
    """Whether the stroke's width was chosen, and is not the default."""
    is_dashed: bool = False
    is_blank: bool = False
    """Whether it has no fill, and nothing says whether it has a stroke."""
    is_relative: bool = False
    """Whether its width is a share of the page's."""
    scope: int = 0
    """It hides only the marks from this `order` on, since it or its group is translucent."""
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> Area:
        """Its fill's area, or else its lines."""
        return self.area if self.fill else shapely.MultiLineString(self.lines)

    @property
    def reach(self) -> float:
        """How far from a fill's rim it may run, at a corner, as a stroke inside or outside it."""
        return 0.75 * self.width

    def cover(self, rule: str | None) -> None:
        """Work out the area of its fill."""
        self.area = filled(self.lines, "evenodd" if rule == "evenodd" else "nonzero")
        if self.area.is_empty:
            self.fill = None
        for line in self.lines if self.fill else ():
            if len(line) > 2 and (place := crossing(line)):
                self.notes.append(
                    f"a path crosses itself near {place}; its fill rule decided what is inside"
                )
            if self.stroke and not is_closed(line):
                done = "closed, as its fill is" if len(line) > 2 else "skipped"
                self.notes.append(
                    f"an open path from {show(line[-1])} to {show(line[0])} was {done}"
                )

    def clip(self, window: Area) -> bool:
        """Keep what lies in the window. Whether that is anything."""
        shapely.prepare(window)
        if self.fill:
            if not window.covers(self.area):
                self.area = union([self.area & window])
                self.lines = rings(self.area)
            return not self.area.is_empty
        self.lines = [part for line in self.lines for part in clipped(line, window)]
        return bool(self.lines)


def paint(document: Document, style: Style, key: str, veil: float) -> Colour | None:
    """The colour of the "fill" or the "stroke", if it shows through groups of opacity `veil`."""
    text = style.get(key, "black" if key == "fill" else "none")
    server = document.ids.get(link(text) or "") if "(" in text else None
    if server is not None:
        found = _served(document, server)
    else:
        text = text.partition(")")[2].strip() if text.lower().startswith("url(") else text
        found = _colour_in(style, text)
    if found is None:
        return None
    alpha = found[3] * opacity(style, f"{key}-opacity")
    return (*found[:3], alpha) if alpha * veil > FAINT else None


def _colour_in(style: Style, text: str) -> Colour | None:
    return colour(style.get("color", "black") if text.lower() == "currentcolor" else text)


def _served(document: Document, server: Element) -> Colour | None:
    """A gradient counts as its darkest stop, and a pattern as grey."""
    if not server.tag.lower().endswith(("gradient", "solidcolor")):
        return (0.5, 0.5, 0.5, 1.0)
    for _ in range(20):
        if not server.findall("stop") and document.target(server) is not None:
            server = document.target(server)
    stops = []
    for style in map(document.style, server.findall("stop")):
        found = _colour_in(style, style.get("stop-color", "black")) or BLACK
        stops.append((*found[:3], found[3] * opacity(style, "stop-opacity")))
    return max(stops, key=lambda stop: (stop[3] * (1 - min(stop[:3])), stop[3]), default=None)
