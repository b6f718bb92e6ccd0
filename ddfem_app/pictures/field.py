"""A picture of a field on a shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from ..geometry.region import Region
from .canvas import AS_TEXT, panels
from .section import Section
from .surface import Surface


def draw_field(
    region: Region,
    sample: Callable[[np.ndarray], np.ndarray],
    names: list[str],
    limits: Any = None,
) -> Any:
    """One panel a component, or in 3D the surface and a slice. `sample` gives points × m."""
    section, m = Section(region), len(names)
    near = section.r < 2 * section.step
    images = np.full((*near.shape, m), np.nan)
    images[near] = sample(region.pulled_in(section.points[near], 0.0))
    shown = images[near]
    if region.dim == 3:
        surface = Surface(region)
        on_surface = sample(region.pulled_in(surface.points, 0.0))
        shown = np.vstack([shown, on_surface])
        figure, axes = panels(m, 2, max(surface.aspect, section.aspect), extra=0.9)
    else:
        columns = 1 if section.aspect < 0.4 else min(m, 3)
        figure, axes = panels(math.ceil(m / columns), columns, section.aspect)
        for spare in axes.flat[m:]:
            spare.remove()
    for i, name in enumerate(names):
        panel = axes[i, 1] if region.dim == 3 else axes.flat[i]
        drawn = section.paint(
            panel,
            images[..., i],
            norm=colour_scale(shown[:, i] if limits is None else np.array(limits[i])),
            cmap="viridis",
        )
        panel.set_title(name + section.title, **AS_TEXT)
        figure.colorbar(drawn, ax=panel, aspect=min(max(20 * section.aspect, 6), 20))
        if region.dim == 3:
            surface.paint(axes[i, 0], drawn.to_rgba(on_surface[:, i]))
            axes[i, 0].set_title(f"{name} on the surface", **AS_TEXT)
    return figure


def colour_scale(values: np.ndarray) -> Normalize:
    """The range of the values. A constant must not show its rounding noise."""
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    room = (0.05 * abs(high) or 1.0) if high - low <= 1e-9 * abs(high) else 0.0
    return Normalize(low - room, high + room)
