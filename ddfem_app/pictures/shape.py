"""Pictures of a shape alone: its boundary, coloured by the names of its pieces, faces or walls."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..errors import InputError
from ..geometry import SDF
from ..geometry.arrays import by_number
from ..geometry.bounds import wall_names
from ..geometry.faces import faces_of, is_face_name, numbering
from ..geometry.pieces import BoundaryPartition
from ..geometry.region import Region
from ..geometry.shapes.cad import CadModel
from ..geometry.summary import summarise
from ..symbolic import evaluate, vector
from ..writing import PathLike
from .canvas import draw_legend, finish, panels
from .section import Section
from .surface import PIXELS, VIEWS, Skin, View

Labeller = Callable[[np.ndarray], list[str]]

_PLAIN = ("unnamed", "no flux")
_MOST_IN_LEGEND = 24
_BLOCK = 3  # pixels along each side, which share a label


def wall_of(region: Region, points: np.ndarray) -> np.ndarray:
    """For points on the outline, the wall that each lies on, or 0."""
    if region.box is None:
        return np.zeros(len(points), dtype=int)
    gaps = np.stack([region.box[0] - points, points - region.box[1]], axis=2)
    gaps = gaps.reshape(len(points), 2 * region.dim)
    return np.where(gaps.max(axis=1) > region.distance(points), gaps.argmax(axis=1) + 1, 0)


def _or_walls(region: Region, points: np.ndarray, names: list[str]) -> list[str]:
    pairs = zip(names, wall_of(region, points).tolist(), strict=True)
    return [f"wall {wall_names([wall])}" if wall else name for name, wall in pairs]


def pieces_at(region: Region, points: np.ndarray) -> list[str]:
    """Return the most specific name of the boundary at each point, or "unnamed"."""
    pieces = BoundaryPartition(region.shape, names := SDF.names(region.shape))
    titles = [names[max(g, key=g.__getitem__)] if g else "unnamed" for g in pieces.groups]
    groups = np.zeros(len(points), dtype=int)
    if len(titles) > 1:
        anchors = region.face_table(points)[:, 1 + 2 * region.dim : 1 + 3 * region.dim]
        shares = lambda x: vector(pieces.shares(x, region.resolution, sharp=True))
        groups = evaluate(shares, anchors).argmax(axis=1)
    return _or_walls(region, points, [titles[group] for group in groups.tolist()])


def faces_at(region: Region, points: np.ndarray) -> list[str]:
    """Return the name that picks each point's face, or an empty text if that is not known."""
    numbers = np.zeros(len(points), dtype=int)
    if numbering(region.shape) is region.shape:
        with contextlib.suppress(InputError):  # its surface crosses itself, or libigl is missing
            numbers = faces_of(region.shape).at(points)
    return _or_walls(region, points, [f"face{k}" if k else "" for k in numbers.tolist()])


def region_of(shape: SDF, box: Any) -> Region:
    """The shape at the resolution of a picture."""
    measured = summarise(shape, box)
    size = (measured.bounds[1] - measured.bounds[0]).max()
    return Region(measured, size / {2: 600, 3: 120}[measured.dim])


def draw_pieces(shape: SDF, box: Any, path: PathLike | None) -> Figure:
    """Colour each part of the boundary by its most specific name, or a CAD model by its faces."""
    region = region_of(shape, box)
    label = faces_at if isinstance(shape, CadModel) else pieces_at
    return draw_labelled(region, functools.partial(label, region), path)


def draw_labelled(region: Region, label: Labeller, path: PathLike | None) -> Figure:
    """Give each label on the boundary a colour, and a line in the legend."""
    if region.dim == 2:
        section = Section(region)
        figure, axes = panels(1, 1, section.aspect, extra=2.6)
        section.outline(axes[0, 0], facecolor="0.93", linewidth=0)
        segments = np.vstack([np.stack([loop[:-1], loop[1:]], axis=1) for loop in section.loops()])
        legend, colours = _coloured(label(segments.mean(axis=1)))
        lines = LineCollection(list(segments), colors=colours, linewidths=3, capstyle="round")
        axes[0, 0].add_collection(lines)
    else:
        skin = Skin.of_region(region, is_bare=True)
        views = View.both(region, *skin[:2])
        figure, axes = panels(1, 2, views[0].aspect, extra=1.0)
        sampled = [_by_blocks(view, skin) for view in views]
        labels = label(np.vstack([points for points, _ in sampled]))
        (legend, colours), numbers = _coloured(labels), np.unique(labels, return_inverse=True)
        for view, panel, name, (_, rows), first in zip(
            views, axes[0], VIEWS, sampled, (0, len(sampled[0][0])), strict=True
        ):
            view.paint(panel, 255 * colours[first + rows], is_lit=True)
            panel.set_title(name)
            _number_faces(panel, view, numbers[0], numbers[1][first + rows])
        if all(map(is_face_name, legend)):
            return finish(figure, path)
    shown = list(legend)[:_MOST_IN_LEGEND]
    title = f"{len(shown)} of {len(legend)}" if len(shown) < len(legend) else None
    handles = [Patch(color=legend[name]) for name in shown]
    draw_legend(axes[0, -1], handles, shown, bbox_to_anchor=(1.02, 1), frameon=False, title=title)
    return finish(figure, path)


def _by_blocks(view: View, skin: Skin) -> tuple[np.ndarray, np.ndarray]:
    """A point of each triangle in each small block of pixels, and each pixel's row of those."""
    raster = view.raster
    y, x = np.nonzero(raster.hit)
    keys = (raster.owners * PIXELS + y // _BLOCK) * PIXELS + x // _BLOCK
    _, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    points = np.column_stack([raster.interpolated(along) for along in skin.points.T])[firsts]
    middles = skin.points[skin.triangles[raster.owners[firsts]]].mean(axis=1)
    return points + 0.02 * (middles - points), rows  # off the edge of its face


def _number_faces(panel: Axes, view: View, names: np.ndarray, numbers: np.ndarray) -> None:
    """Write the number of each face that shows enough of itself, where it is widest."""
    from scipy.ndimage import distance_transform_edt

    hit, (left, right, bottom, _) = view.raster.hit, view.raster.extent
    image = np.full(hit.shape, -1)
    image[hit] = numbers
    is_inner = (image == np.roll(image, 1, axis=0)) & (image == np.roll(image, 1, axis=1))
    depths = distance_transform_edt(is_inner & hit)[hit]
    places = (left, bottom) + (np.argwhere(hit)[:, ::-1] + 0.5) * (right - left) / hit.shape[1]
    for k, pixels in by_number(numbers):
        if is_face_name(str(names[k])) and depths[pixels].max() > 4:
            x, y = places[pixels[depths[pixels].argmax()]]
            panel.text(x, y, names[k].removeprefix("face"), ha="center", va="center", fontsize=7)


def _coloured(labels: list[str]) -> tuple[dict[str, Any], np.ndarray]:
    palette = [c for k, c in enumerate(colormaps["tab10"](range(10))) if k != 7]  # 7 is grey
    names = sorted(set(labels), key=lambda name: (name in _PLAIN, name))
    legend = {
        name: np.array([0.55, 0.55, 0.55, 1]) if name in _PLAIN else palette[k % len(palette)]
        for k, name in enumerate(names)
    }
    return legend, np.array([legend[name] for name in labels])
