"""Pictures of a shape alone: its boundary, coloured by labels such as the pieces' names."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from ..geometry import SDF
from ..geometry.arrays import by_number
from ..geometry.faces import is_face_name
from ..geometry.region import Region
from ..geometry.shapes.cad import CadModel
from ..geometry.summary import summarise
from ..writing import PathLike
from .canvas import finish, panels
from .labels import faces_at, pieces_at
from .section import Section
from .surface import BACK, VIEWS, Surface

Labeller = Callable[[np.ndarray], list[str]]

_PLAIN = ("unnamed", "no flux")
_MOST_IN_LEGEND = 24


def region_of(shape: SDF, box: Any) -> Region:
    """The shape at the resolution of a picture."""
    measured = summarise(shape, box)
    size = (measured.bounds[1] - measured.bounds[0]).max()
    return Region(measured, size / {2: 600, 3: 120}[measured.dim])


def draw_pieces(shape: SDF, box: Any, path: PathLike | None) -> Any:
    """Colour each part of the boundary by its most specific name, or a CAD model by its faces."""
    region = region_of(shape, box)
    label = faces_at if isinstance(shape, CadModel) else pieces_at
    return draw_labelled(region, functools.partial(label, region), path)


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
        views = [Surface(region), Surface(region, BACK)]
        figure, axes = panels(1, 2, views[0].aspect, extra=1.0)
        labels = label(np.vstack([view.points for view in views]))
        (legend, colours), split = _coloured(labels), [len(views[0].points)]
        parts = zip(
            np.split(colours, split), np.split(np.array(labels, object), split), strict=True
        )
        for view, panel, (part, names), title in zip(views, axes[0], parts, VIEWS, strict=True):
            view.paint(panel, part)
            panel.set_title(title)
            _number_faces(panel, view, names)
        if all(map(is_face_name, legend)):
            return finish(figure, path)
    shown = list(legend.items())[:_MOST_IN_LEGEND]
    box = axes[0, -1].legend(
        [Patch(color=colour) for _, colour in shown], [" "] * len(shown),
        loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False,
        title=f"{len(shown)} of {len(legend)}" if len(shown) < len(legend) else None,
    )  # fmt: skip
    for text, (name, _) in zip(box.get_texts(), shown, strict=True):
        text.set(text=name, parse_math=False)  # set late, since a legend drops names like _this
    return finish(figure, path)


def _number_faces(panel: Any, view: Surface, labels: np.ndarray) -> None:
    """On each one that shows enough of itself, where it is widest."""
    from scipy.ndimage import distance_transform_edt

    names, numbers = np.unique(labels, return_inverse=True)
    image = np.full(view.hit.shape, -1)
    image[view.hit] = numbers
    is_inner = (image == np.roll(image, 1, axis=0)) & (image == np.roll(image, 1, axis=1))
    depths = distance_transform_edt(is_inner & view.hit)[view.hit]
    for k, own in by_number(numbers):
        if is_face_name(names[k]) and depths[own].max() > 2:
            place = view.seen(view.points[own[depths[own].argmax()]])
            panel.text(*place, names[k].removeprefix("face"), ha="center", va="center", fontsize=7)


def _coloured(labels: list[str]) -> tuple[dict[str, Any], np.ndarray]:
    palette = [c for k, c in enumerate(colormaps["tab10"](range(10))) if k != 7]  # 7 is grey
    names = sorted(set(labels), key=lambda name: (name in _PLAIN, name))
    legend = {
        name: np.array([0.55, 0.55, 0.55, 1]) if name in _PLAIN else palette[k % len(palette)]
        for k, name in enumerate(names)
    }
    return legend, np.array([legend[name] for name in labels])
