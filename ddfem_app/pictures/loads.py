"""The picture of a solid's supports and loads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from ..geometry.arrays import norm
from ..geometry.region import Region
from .canvas import draw_legend
from .surface import VIEWS, View

_ARROW = 0.18  # of the shape's size
_MOST_IN_LEGEND = 12


class Arrow(NamedTuple):
    """A force that ends at the `point`, or a moment about a `direction`, of a condition."""

    condition: int
    point: np.ndarray
    direction: np.ndarray
    is_moment: bool = False


class Loading(NamedTuple):
    """Facets of the boundary, each with the number of its condition or −1."""

    facets: np.ndarray
    conditions: np.ndarray
    captions: list[str]
    are_supports: list[bool]
    arrows: list[Arrow]


def _palette(are_supports: list[bool]) -> np.ndarray:
    """Cool colours for supports, warm ones for loads, and last grey."""
    table, kinds = colormaps["tab10"](range(10))[:, :3], np.array(are_supports, dtype=int)
    choices = np.array([[3, 1, 6, 8, 5], [0, 2, 9, 4, 7]])
    counts = np.where(kinds, kinds.cumsum(), (1 - kinds).cumsum()) - 1
    return np.vstack([table[choices[kinds, counts % 5]], [0.88] * 3])


def draw_loading(row: Sequence[Axes], region: Region, loading: Loading) -> None:
    """Draw the shape at rest in one or two panels, with a legend below."""
    palette, facets = _palette(loading.are_supports), loading.facets
    length = _ARROW * float((region.bounds[1] - region.bounds[0]).max())
    views: list[Any] = [None]
    if region.dim == 3:
        triangles = np.arange(3 * len(facets)).reshape(-1, 3)
        views = View.both(region, facets.reshape(-1, 3), triangles, len(row))
    for panel, view, title in zip(row, views, ("supports and loads", VIEWS[1]), strict=False):
        if view:
            view.paint(panel, 255 * palette[loading.conditions[view.raster.owners]], is_lit=True)
        else:
            is_free = loading.conditions < 0
            colours = np.where(is_free[:, None], 0.3, palette[loading.conditions])
            panel.add_collection(
                LineCollection(list(facets), colors=colours, linewidths=4 - 3 * is_free)
            )
            panel.set(aspect="equal", xlabel="x", ylabel="y")
        for k, point, direction, is_moment in loading.arrows:
            if not view and is_moment:
                panel.plot(
                    *point,
                    marker=f"$\\circlearrow{'left' if direction[2] > 0 else 'right'}$",
                    ms=24,
                    color=palette[k],
                )
                continue
            ends = np.array([point - length * direction[: len(point)] / norm(direction), point])
            tail, tip = view.seen(ends) if view else ends
            style = {
                "color": palette[k],
                "linewidth": 1.6,
                "arrowstyle": "-|>",
                "shrinkA": 0,
                "shrinkB": 0,
            }
            style["alpha"] = 0.45 if view and view.hides(ends).all() else 1.0
            for head in (tip, tip + 0.2 * (tail - tip))[: 1 + is_moment]:
                panel.annotate(
                    "", tuple(head), tuple(tail), arrowprops=style, annotation_clip=False
                )
            panel.update_datalim([tail, tip])
        panel.autoscale()
        panel.set_title(title)
    captions = loading.captions[:_MOST_IN_LEGEND]
    handles = [Patch(color=colour) for colour in palette[: len(captions)]]
    below = -0.04 if region.dim == 3 else -0.25
    draw_legend(row[0], handles, captions, bbox_to_anchor=(0, below), frameon=False, fontsize=8)
