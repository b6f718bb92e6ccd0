"""Pictures of a field on a shape."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..geometry.arrays import norm
from ..geometry.region import Region
from .canvas import AS_TEXT, Mark, draw_marks, panels
from .section import Section
from .surface import VIEWS, Skin, View

Sample = Callable[[np.ndarray], np.ndarray]

_VISIBLE = (0.02, 1.5)  # displacements within these shares of the body's size are drawn to scale
_STEEPEST, _UNREAL = 0.4, 3.0  # gradients: the most that is magnified to, and what only a mode has


_section = functools.lru_cache(1)(Section)  # the frames of a run share it


def draw_field(
    region: Region,
    sample: Callable[[np.ndarray], np.ndarray],
    names: list[str],
    limits: Sequence | None = None,
    marks: Sequence[Sequence[Mark]] = (),
    skin: Skin | None = None,
    units: Sequence[str] = (),
    flow: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Figure:
    """One panel a component, or in 3D the surface and a slice. `sample` gives points × m.

    With `marks` for the peaks, the surface is also seen from behind. The first panel shows the
    streamlines of a `flow`, in 3D those within the slice.
    """
    section, m = _section(region, is_flow=flow is not None), len(names)
    near = section.r < 2 * section.step
    images = np.full((*near.shape, m), np.nan)
    images[near] = sample(region.pulled_in(section.points[near], 0.0))
    shown = images[near]
    if region.dim == 3:
        skin = skin or Skin.of_region(region)
        views, on_skin = View.both(region, *skin[:2], 1 + bool(marks)), sample(skin.points)
        shown = np.vstack([shown, on_skin])
        figure, axes = panels(m, len(views) + 1, max(views[0].aspect, section.aspect), extra=0.9)
    else:
        columns = 1 if section.aspect < 0.4 else min(m, 3)
        figure, axes = panels(math.ceil(m / columns), columns, section.aspect)
        for spare in axes.flat[m:]:
            spare.remove()
    for i, name in enumerate(names):
        panel = axes[i, 1] if region.dim == 3 else axes.flat[i]
        scale = colour_scale(shown[:, i] if limits is None else np.array(limits[i]))
        drawn = section.paint(panel, images[..., i], norm=scale, cmap="viridis")
        if flow and not i:
            section.trace(panel, flow)
        panel.set_title(name + section.title, **AS_TEXT)
        draw_bar(figure, drawn, panel, section.aspect, units[i] if units else "")
        points, texts = zip(*marks[i], strict=True) if marks and marks[i] else ((), ())
        if region.dim == 2 and texts:
            draw_marks(panel, np.array(points), texts)
        for k, view in enumerate(views if region.dim == 3 else ()):
            view.paint_field(panel := axes[i, 2 * k], on_skin[:, i], drawn)
            panel.set_title(VIEWS[k] if k else f"{name} on the surface", **AS_TEXT)
            if texts:
                draw_marks(panel, view.seen(np.array(points)), texts, view.hides(np.array(points)))
    return figure


def draw_bar(figure: Figure, colours: ScalarMappable, panel: Any, aspect: float, unit: str) -> None:
    """A colour bar with its unit. It has a tip if there is a colour for what exceeds it."""
    has_tip = not np.allclose(colours.cmap.get_over(), colours.cmap(1.0))
    bar = figure.colorbar(
        colours,
        ax=panel,
        aspect=min(max(20 * aspect, 6), 20),
        extend="max" if has_tip else "neither",
    )
    bar.set_label(unit, **AS_TEXT)


def colour_scale(values: np.ndarray) -> Normalize:
    """The range of the values. A constant must not show its rounding noise."""
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    room = (0.05 * abs(high) or 1.0) if high - low <= 1e-9 * abs(high) else 0.0
    return Normalize(low - room, high + room)


def magnification(points: np.ndarray, triangles: np.ndarray, moves: np.ndarray) -> float:
    """A factor that makes a displacement show, and does not blow a twisted bar up."""
    share = norm(moves).max() / np.ptp(points, axis=0).max()
    lengths, changes = (norm(a[triangles[:, 1]] - a[triangles[:, 0]]) for a in (points, moves))
    slope = np.quantile(changes / lengths.clip(min=1e-300), 0.9)
    if not share or (_VISIBLE[0] < share < _VISIBLE[1] and slope < _UNREAL):
        return 1.0
    return float(f"{1 / max(10 * share, slope / _STEEPEST):.1g}")
