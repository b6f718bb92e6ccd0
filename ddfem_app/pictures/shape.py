"""Pictures of a shape alone: its named pieces, or the conditions on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from ..conditions import Condition
from ..conditions.walls import Fallback, Walls, key_name, wall_names
from ..geometry.field_domain import FieldDomain
from ..geometry.pieces import Pieces
from ..geometry.region import Region
from ..geometry.shapes.sdf import SDF
from ..geometry.survey import survey
from ..symbolic import Expr, vector
from ..symbolic.pointwise import evaluate
from ..transformers.pre import pretransformer
from ..transformers.profile import COMPACT
from ..writing import PathLike
from .canvas import finish, panels
from .section import Section
from .surface import Surface

Labeller = Callable[[np.ndarray], list[str]]

_PLAIN = ("unnamed", "no flux")
_MOST_IN_LEGEND = 24


def _region(shape: SDF, box: Any) -> Region:
    measured = survey(shape, box)
    size = (measured.bounds[1] - measured.bounds[0]).max()
    return Region(measured, size / {2: 600, 3: 120}[measured.dim])


def _wall_of(region: Region, points: np.ndarray) -> np.ndarray:
    """For points on the outline, the wall that each lies on, or 0."""
    if region.box is None:
        return np.zeros(len(points), dtype=int)
    gaps = np.stack([region.box[0] - points, points - region.box[1]], axis=2).reshape(
        len(points), -1
    )
    return np.where(gaps.max(axis=1) > region.distance(points), gaps.argmax(axis=1) + 1, 0)


def draw_pieces(shape: SDF, box: Any, path: PathLike | None) -> Any:
    """Colour each part of the boundary by the most specific name that it has."""
    region, names = _region(shape, box), shape.names()
    pieces = Pieces(shape, names)
    titles = [
        names[max(group, key=group.__getitem__)] if group else "unnamed" for group in pieces.groups
    ]

    def label(points: np.ndarray) -> list[str]:
        anchors = region.face_table(points)[:, 1 + 2 * region.dim : 1 + 3 * region.dim]
        shares = evaluate(
            lambda x: vector(pieces.shares(x, region.resolution, sharp=True)), anchors
        )
        found = zip(shares.argmax(axis=1), _wall_of(region, points), strict=True)
        return [f"wall {wall_names([wall])}" if wall else titles[group] for group, wall in found]

    return _draw(region, label, path)


def draw_conditions(model: Any, shape: SDF, path: PathLike | None) -> Any:
    """Colour each part of the boundary by the conditions that hold there."""
    region, m = _region(shape, getattr(model, "box", None)), model.components
    extended = pretransformer(model, FieldDomain(region, region.resolution / 2), COMPACT)
    BT, walls = extended.BT, Walls(extended, m, region.dim)
    inherited = iter(BT.diffuse)
    on_walls = [
        next(inherited) if isinstance(entry[0], Fallback) else entry for entry in walls.entries
    ]

    def weights(wall: int, x: Expr) -> Expr:
        rows = (
            walls.weights(wall, x)
            if wall
            else [w for _, w in BT.on(BT.domain.faces(x)[0], m).claims]
        )
        return vector([0.0, *(sum(row) for row in rows)])

    def label(points: np.ndarray) -> list[str]:
        labels, numbers = np.empty(len(points), dtype=object), _wall_of(region, points)
        for wall in np.unique(numbers).tolist():
            here = points[numbers == wall]
            if wall and region.box is not None:
                here[:, (wall - 1) // 2] = region.box[(wall - 1) % 2][(wall - 1) // 2]
            holds = evaluate(lambda x, wall=wall: weights(wall, x), here)[:, 1:] > 0.5  # type: ignore[misc]
            titles = np.array(
                [_title(*entry) for entry in (on_walls if wall else BT.diffuse)], dtype=object
            )
            labels[numbers == wall] = ["; ".join(titles[row]) or "no flux" for row in holds]
        return list(labels)

    return _draw(region, label, path)


def _title(key: Any, condition: Condition) -> str:
    rows = f" {condition.components}" if condition.components else ""
    return f"{condition}{rows} on {key_name(key)}{' (in part)' if condition.where else ''}"


def _draw(region: Region, label: Labeller, path: PathLike | None) -> Any:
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
