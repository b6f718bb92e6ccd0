"""Walk an SVG's tree as a viewer does, and list the marks in the order in which it paints them."""

from __future__ import annotations

import collections
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely

from ....errors import show
from ...shapes.outline import Names
from ..areas import Area, clipped, crossing, filled, is_closed, layered, rings, union
from ..reading import check
from ..strokes import finite
from . import coordinates as at
from .document import Colour, Document, Element, Style, colour, computed, link, opacity
from .paths import SHAPES, lines_of

FAINT = 0.02
"""Paint with no more alpha than this does not show."""

BLACK, WHITE = (0.0, 0.0, 0.0, 1.0), (1.0, 1.0, 1.0, 1.0)
_GROUPS = ("g", "a", "switch", "svg", "use")
_NOT_READ = ("text", "image", "foreignObject", "flowRoot")
_EFFECTS = ("filter", "marker", "marker-start", "marker-mid", "marker-end")
_LABELS = re.compile(r"(matplotlib\.axis|text|legend)_\d+")
_AXES = "axis or label of a plot, whose lengths are the figure's and not the data's"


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


class Context(NamedTuple):
    """What an element takes from those around it."""

    matrix: np.ndarray
    view: at.Size
    style: Style
    names: Names = ()
    veil: float = 1.0
    """The product of the groups' opacities."""
    is_clip: bool = False
    is_sketch: bool = False
    """Whether only the bare lines are wanted, to measure them."""


class Scene:
    """`skipped` counts what shows but cannot be read."""

    def __init__(self, document: Document) -> None:
        self._document, self._order, self._points = document, 0, 0
        self._windows: dict[tuple[object, ...], Area] = {}
        self._decoration = _decoration(document.root)
        self.skipped = collections.Counter[str]()

    def marks(self, node: Element, outer: Context, use: Style | None = None) -> list[Mark]:
        """Those of an element and all within it. `use` is the style of what refers to it."""
        if node.tag not in (*SHAPES, *_GROUPS, *_NOT_READ) and (node.tag != "symbol" or not use):
            return []
        style = computed(self._document.declared[node], outer.style)
        alpha = 1.0 if outer.is_clip else opacity(style, "opacity")
        if style.get("display") == "none" or alpha * outer.veil <= FAINT or not _applies(node):
            return []
        if node in self._decoration:
            self.skipped.update(self._decoration[node])
            return []
        is_named = node.tag in (*SHAPES, "g", "svg", "use") and node is not self._document.root
        names = (*outer.names, node.attrib["id"]) if is_named and node.get("id") else outer.names
        here = outer._replace(style=style, names=names, veil=alpha * outer.veil)
        if "transform" in style:
            is_about_itself = style.get("transform-box", "view-box") != "view-box"
            box = self._box(node, here, use) if is_about_itself else (0, 0, *here.view)
            here = here._replace(matrix=here.matrix @ at.transform(style, box))
            if not np.linalg.det(finite(here.matrix)):
                return []
        if node.tag == "use":
            shift = (at.measure(style, key, here.view) for key in "xy")
            here = here._replace(matrix=here.matrix @ at.placed(*shift))
        first, marks = self._order + 1, self._content(node, here, use)
        for mark in marks if alpha < 1 - FAINT else ():
            mark.scope = max(mark.scope, first)
        if marks and not here.is_sketch and not here.is_clip:
            effects = [key for key in _EFFECTS if style.get(key, "none") != "none"]
            self.skipped.update({key.partition("-")[0] for key in effects})
        return marks if here.is_sketch else self._cut(marks, node, here, use)

    def _content(self, node: Element, here: Context, use: Style | None) -> list[Mark]:
        is_visible = here.style.get("visibility") not in ("hidden", "collapse")
        if node.tag in SHAPES:
            return self._shape(node, here) if is_visible or here.is_sketch else []
        if node.tag in _NOT_READ:
            if is_visible and (node.tag == "image" or "".join(node.itertext()).strip()):
                self.skipped[f"<{node.tag}>"] += not here.is_sketch
            return []
        if node.tag == "use":
            if (target := self._document.target(node)) is not None:
                return self.marks(target, here, here.style)
            self.skipped["<use> of what is not in the file"] += not here.is_sketch
            return []
        children, window = list(node), None
        if node.tag == "switch":
            children = [n for n in node if n.tag in (*SHAPES, *_GROUPS, *_NOT_READ) and _applies(n)]
            children = children[:1]
        elif node.tag in ("svg", "symbol") and node is not self._document.root:
            here, window = _viewport(here, use or {})
            if not window.area:
                return []
        marks = [mark for child in children for mark in self.marks(child, here)]
        if window is None or here.is_sketch or here.style.get("overflow") in ("visible", "auto"):
            return marks
        return [mark for mark in marks if mark.clip(window)]

    def _shape(self, node: Element, here: Context) -> list[Mark]:
        style = here.style
        if style.get("width") == style.get("height") == "100%" and np.isnan(here.view).any():
            return []  # the background of a page that has no size
        lines = [finite(at.moved(p, here.matrix)) for p in lines_of(node.tag, style, here.view)]
        self._order, self._points = self._order + 1, self._points + sum(map(len, lines))
        check("elements", self._points / 10)
        mark = Mark(lines, here.names, self._order)
        if not lines or here.is_sketch:
            return [mark] * bool(lines)
        if here.is_clip:
            mark.fill = BLACK
            mark.cover(style.get("clip-rule"))
            return [mark] * bool(mark.fill)
        mark.fill, mark.stroke = (
            paint(self._document, style, key, here.veil) for key in ("fill", "stroke")
        )
        if mark.stroke:
            is_fixed = style.get("vector-effect") == "non-scaling-stroke"
            scale = 1.0 if is_fixed else np.linalg.norm(here.matrix[:2, :2], 2)
            mark.width = float(scale * at.measure(style, "stroke-width", here.view, "1"))
            mark.has_width = "stroke-width" in style and not is_fixed
            dashes = re.findall(at.NUMBER, style.get("stroke-dasharray", ""))
            mark.is_dashed = any(float(space) > 0 for space in (2 * dashes)[1::2])
        if mark.fill:
            mark.cover(style.get("fill-rule"))
        is_bare = style.get("fill") == "none" or node.tag == "line"
        mark.is_blank = is_bare and "stroke" not in style
        mark.is_relative = style.get("width", "").endswith("%")
        return [mark]

    def _box(self, node: Element, here: Context, use: Style | None) -> at.Box:
        """Around an element's geometry, in its own user units."""
        marks = self._content(node, here._replace(matrix=np.eye(3), is_sketch=True), use)
        points = np.vstack([line for mark in marks for line in mark.lines] or [np.zeros(2)])
        (x, y), (width, height) = points.min(axis=0), np.ptp(points, axis=0)
        return x, y, width, height

    def _cut(
        self, marks: list[Mark], node: Element, here: Context, use: Style | None
    ) -> list[Mark]:
        """What the element's clip path and its mask leave."""
        for key, tag in (("clip-path", "clipPath"), ("mask", "mask")):
            value = here.style.get(key, "none")
            if value == "none" or not marks:
                continue
            source = self._document.linked(node, key)
            if link(value) is None or (source is not None and self._is_raster(source)):
                self.skipped[f"{key} that is not made of shapes"] += 1
            elif source is not None and source.tag == tag:
                window = self._window(source, node, here, use)
                marks = [mark for mark in marks if mark.clip(window)]
        return marks

    def _is_raster(self, source: Element) -> bool:
        used = [self._document.target(n) for n in source.iter("use")]
        nodes = [n for top in (source, *used) if top is not None for n in top.iter()]
        return any(n.tag in _NOT_READ or "filter" in self._document.declared[n] for n in nodes)

    def _window(self, source: Element, node: Element, here: Context, use: Style | None) -> Area:
        """What a clip path or a mask lets through of `node`."""
        style, is_clip = self._document.style(source), source.tag == "clipPath"
        is_boxed = style.get("clipPathUnits" if is_clip else "maskContentUnits", "")[:1] == "o"
        has_margin = not is_clip and style.get("maskUnits") != "userSpaceOnUse"
        box = at.placed(*self._box(node, here, use)) if is_boxed or has_margin else np.eye(3)
        key = source, here.matrix.tobytes(), box.tobytes(), here.view
        if key not in self._windows:
            matrix = here.matrix
            if is_clip and "transform" in style:
                matrix = matrix @ at.transform(style, (0, 0, *here.view))
            inner = Context(matrix @ box if is_boxed else matrix, here.view, style, is_clip=is_clip)
            marks = [mark for child in source for mark in self.marks(child, inner)]
            if is_clip:
                self._windows[key] = union(mark.area for mark in marks)
            else:
                view = (1.0, 1.0) if has_margin else here.view
                defaults = {"x": "-10%", "y": "-10%", "width": "120%", "height": "120%"}
                x, y, w, h = (at.measure(style, k, view, v) for k, v in defaults.items())
                region = at.rectangle((x, y, w, h), here.matrix @ box if has_margin else matrix)
                self._windows[key] = union([_lit(marks, style) & region])
        window = self._windows[key]
        further = self._document.linked(source, "clip-path" if is_clip else "mask")
        if further is not None and further.tag == source.tag:
            window = union([window & self._window(further, node, here, use)])
        return window


def _decoration(root: Element) -> dict[Element, list[str]]:
    """The groups that Matplotlib draws around the data, by their ids, each with what to tell."""
    found: dict[Element, list[str]] = {}
    for figure in root.findall("g[@id='figure_1']"):
        if figure.find("g[@id='axes_1']") is None:
            continue  # it has no data, so its text is the drawing
        for group in (figure, *(n for n in figure if n.get("id", "").startswith("axes_"))):
            labels = [n for n in group if _LABELS.fullmatch(n.get("id", ""))]
            found |= {label: [_AXES] for label in labels}
            for line in (n for n in group if n.get("id", "").startswith("line2d_")):
                if line.find("path") is not None:  # the markers on a line only show its points
                    found |= {marker: [] for marker in line.iter("use")}
            # Data is clipped to its axes. Their backgrounds and spines are not.
            patches = [n for n in group if re.fullmatch(r"patch_\d+", n.get("id", ""))]
            has_axis = any(n.attrib["id"].startswith("matplotlib") for n in labels)
            for patch in patches if has_axis else patches[: group is figure]:
                if not any("clip-path" in node.attrib for node in patch.iter()):
                    found[patch] = []
    return found


def _applies(node: Element) -> bool:
    """Whether an English viewer with no extensions draws it."""
    languages = [word.strip()[:2] for word in node.get("systemLanguage", "en").split(",")]
    return "requiredExtensions" not in node.attrib and "en" in languages


def _viewport(here: Context, use: Style) -> tuple[Context, Area]:
    """Within a <symbol> or an inner <svg>, and its window."""
    style = here.style | {key: use[key] for key in ("width", "height") if key in use}
    x, y = (at.measure(style, key, here.view) for key in "xy")
    box = at.view_box(style)
    # On a page of no size, a viewport that is as large as the page cuts nothing off.
    view = here.view if not np.isnan(here.view).any() else box[2:] if box else (1e9, 1e9)
    width, height = (max(at.measure(style, key, view, "100%"), 0) for key in ("width", "height"))
    matrix = here.matrix @ at.placed(x, y)
    window = at.rectangle((0, 0, width, height), matrix)
    if box is None:
        return here._replace(matrix=matrix, view=(width, height)), window
    return here._replace(
        matrix=matrix @ at.fitted(box, (width, height), style), view=box[2:]
    ), window


def _lit(marks: list[Mark], style: Style) -> Area:
    """Where a mask is not black."""
    layers = []
    for mark in marks:
        pen = None
        if mark.stroke:
            lines = shapely.MultiLineString(mark.lines)
            pen = lines.buffer(mark.width / 2, quad_segs=64, cap_style="flat", join_style="mitre")
        for area, tint in ((mark.area, mark.fill), (pen, mark.stroke)):
            if tint and (style.get("mask-type") == "alpha" or max(tint[:3]) > FAINT):
                layers.append((area, True))
            elif tint and tint[3] > 1 - FAINT and not mark.scope:
                layers.append((area, False))
    return layered(layers)
