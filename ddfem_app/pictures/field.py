"""A picture of a field on a shape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..geometry.region import Region
from .canvas import AS_TEXT, Mark, draw_mark, panels
from .section import Section
from .surface import BACK, FRONT, VIEWS, Surface


def draw_field(
    region: Region,
    sample: Callable[[np.ndarray], np.ndarray],
    names: list[str],
    limits: Sequence | None = None,
    marks: Sequence[Mark | None] = (),
    flow: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Figure:
    """One panel a component, or in 3D the surface and a slice. `sample` gives points × m.

    With `marks` for the peaks, the surface is also seen from behind. The first panel shows the
    streamlines of a `flow`, in 3D those within the slice.
    """
    section, m = Section(region, is_flow=flow is not None), len(names)
    near = section.r < 2 * section.step
    images = np.full((*near.shape, m), np.nan)
    images[near] = sample(region.pulled_in(section.points[near], 0.0))
    shown = images[near]
    if region.dim == 3:
        views = [Surface(region, eye) for eye in (FRONT, BACK)[: 1 + bool(marks)]]
        on_views = [sample(region.pulled_in(view.points, 0.0)) for view in views]
        shown = np.vstack([shown, *on_views])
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
        figure.colorbar(drawn, ax=panel, aspect=min(max(20 * section.aspect, 6), 20))
        mark = marks[i] if marks else None
        if region.dim == 2 and mark:
            draw_mark(panel, *mark)
        for k, view in enumerate(views if region.dim == 3 else ()):
            view.paint(panel := axes[i, 2 * k], drawn.to_rgba(on_views[k][:, i]))
            view.mark(panel, mark)
            panel.set_title(VIEWS[k] if k else f"{name} on the surface", **AS_TEXT)
    return figure


def colour_scale(values: np.ndarray) -> Normalize:
    """The range of the values. A constant must not show its rounding noise."""
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    room = (0.05 * abs(high) or 1.0) if high - low <= 1e-9 * abs(high) else 0.0
    return Normalize(low - room, high + room)
