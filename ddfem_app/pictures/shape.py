"""Pictures of a shape alone: its boundary, coloured by labels such as the pieces' names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from ..geometry import SDF
from ..geometry.bounds import wall_names
from ..geometry.pieces import Pieces
from ..geometry.region import Region
from ..geometry.survey import survey
from ..symbolic import evaluate, vector
from ..writing import PathLike
from .canvas import finish, panels
from .section import Section
from .surface import Surface

Labeller = Callable[[np.ndarray], list[str]]

_PLAIN = ("unnamed", "no flux")
_MOST_IN_LEGEND = 24


def region_of(shape: SDF, box: Any) -> Region:
    """The shape at the resolution of a picture."""
    measured = survey(shape, box)
    size = (measured.bounds[1] - measured.bounds[0]).max()
    return Region(measured, size / {2: 600, 3: 120}[measured.dim])


def wall_of(region: Region, points: np.ndarray) -> np.ndarray:
    """For points on the outline, the wall that each lies on, or 0."""
    if region.box is None:
        return np.zeros(len(points), dtype=int)
    gaps = np.stack([region.box[0] - points, points - region.box[1]], axis=2).reshape(
        len(points), -1
    )
    return np.where(gaps.max(axis=1) > region.distance(points), gaps.argmax(axis=1) + 1, 0)


def draw_pieces(shape: SDF, box: Any, path: PathLike | None) -> Any:
    """Colour each part of the boundary by the most specific name that it has."""
    region, names = region_of(shape, box), shape.names()
    pieces = Pieces(shape, names)
    titles = [
        names[max(group, key=group.__getitem__)] if group else "unnamed" for group in pieces.groups
    ]

    def label(points: np.ndarray) -> list[str]:
        anchors = region.face_table(points)[:, 1 + 2 * region.dim : 1 + 3 * region.dim]
        shares = evaluate(
            lambda x: vector(pieces.shares(x, region.resolution, sharp=True)), anchors
        )
        found = zip(shares.argmax(axis=1), wall_of(region, points), strict=True)
        return [f"wall {wall_names([wall])}" if wall else titles[group] for group, wall in found]

    return draw_labelled(region, label, path)


def draw_labelled(region: Region, label: Labeller, path: PathLike | None) -> Any:
    """Give each label on the boundary a colour, and a line in the legend."""
    if region.dim == 2:
        section = Section(region)
        figure, axes = panels(1, 1, section.aspect, extra=2.6)
        section.outline(axes[0, 0], facecolor="0.93", linewidth=0)
        segments = np.concatenate(
            [np.stack([loop[:-1], loop[1:]], axis=1) for loop in section.loops()]
        )
        legend, colours = _coloured(label(segments.mean(axis=1)))
        axes[0, 0].add_collection(
            LineCollection(list(segments), colors=colours, linewidths=3, capstyle="round")
        )
    else:
        views = [Surface(region), Surface(region, towards=(-0.55, 0.7, -0.46))]
        figure, axes = panels(1, 2, views[0].aspect, extra=1.0)
        legend, colours = _coloured(label(np.vstack([view.points for view in views])))
        parts = np.split(colours, [len(views[0].points)])
        for view, panel, part, title in zip(
            views, axes[0], parts, ("front", "back, from below"), strict=True
        ):
            view.paint(panel, part)
            panel.set_title(title)
    shown = list(legend.items())[:_MOST_IN_LEGEND]
    box = axes[0, -1].legend(
        [Patch(color=colour) for _, colour in shown], [" "] * len(shown),
        loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False,
        title=f"{len(shown)} of {len(legend)}" if len(shown) < len(legend) else None,
    )  # fmt: skip
    for text, (name, _) in zip(box.get_texts(), shown, strict=True):
        text.set(text=name, parse_math=False)  # set late, since a legend drops names like _this
    return finish(figure, path)


def _coloured(labels: list[str]) -> tuple[dict[str, Any], np.ndarray]:
    palette = [c for k, c in enumerate(colormaps["tab10"](range(10))) if k != 7]  # 7 is grey
    names = sorted(set(labels), key=lambda name: (name in _PLAIN, name))
    legend = {
        name: np.array([0.55, 0.55, 0.55, 1]) if name in _PLAIN else palette[k % len(palette)]
        for k, name in enumerate(names)
    }
    return legend, np.array([legend[name] for name in labels])
