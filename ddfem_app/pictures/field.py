"""Pictures of a field on a shape, at rest or deformed."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..geometry.arrays import norm
from ..geometry.region import Region
from .canvas import AS_TEXT, Mark, draw_mark, panels
from .raster import Raster
from .section import Section
from .surface import BACK, FRONT, LIGHT, VIEWS, Skin, Surface, draw_axes, is_hidden, view_frame

Sample = Callable[[np.ndarray], np.ndarray]

_PIXELS = 560
_SHADE = 0.15  # the most that light darkens a colour. Lines show the form, so this can be little
_VISIBLE = (0.02, 1.5)  # displacements within these shares of the body's size are drawn to scale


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


def magnification(share: float) -> float:
    """For a displacement that is this share of the body's size, a factor that makes it show."""
    return 1.0 if not share or _VISIBLE[0] < share < _VISIBLE[1] else float(f"{0.1 / share:.1g}")


def draw_deformed(
    region: Region,
    sample: Sample,
    titles: list[str],
    limits: Sequence | None = None,
    marks: Sequence[Mark] = (),
    skin: Skin | None = None,
) -> Figure:
    """Two panels, of |U| and of a scalar. `sample` gives points × (d + 1): U, then that scalar.

    With `marks` for their peaks, a body in 3D is also seen from behind.
    """
    body = deformed(region, sample, None, skin)
    views = [body, body.from_behind()] if marks and isinstance(body, _Surface) else [body]
    columns = 1 if body.aspect < 0.4 and len(views) == 1 else 2
    figure, axes = panels(2 * len(views) // columns, columns, body.aspect)
    for k, (row, title) in enumerate(zip(axes.reshape(2, -1), titles, strict=True)):
        values = body.fields[k]
        colours = ScalarMappable(colour_scale(values if limits is None else np.array(limits[k])))
        title = (title + body.note).replace(", ", ",\n" if body.aspect > 2 else ", ")
        for view, panel, name in zip(views, row, (title, VIEWS[1]), strict=False):
            view.paint(panel, values, colours)
            panel.set_title(name, **AS_TEXT)
            if marks:
                point, text = marks[k]
                view.mark(panel, point, point + body.factor * sample(point[None])[0, :-1], text)
        figure.colorbar(colours, ax=row[-1], aspect=min(max(20 * body.aspect, 6), 20))
    return figure


def deformed(
    region: Region, sample: Sample, factor: float | None = None, skin: Skin | None = None
) -> _Flat | _Surface:
    """What draws the body, with its displacement times `factor`, by default one that shows."""
    if region.dim == 2:
        return _Flat(region, sample, factor)
    return _Surface(region, sample, factor, skin or Skin.of_region(region, 3000))


class _Body:
    def _read(
        self, region: Region, sample: Sample, x: np.ndarray, factor: float | None
    ) -> np.ndarray:
        """Sample the fields at the points x, and return those points displaced."""
        table = sample(region.pulled_in(x, 0.0) if region.dim == 2 else x)
        self.fields = norm(table[:, :-1]), table[:, -1]
        share = self.fields[0].max() / (region.bounds[1] - region.bounds[0]).max()
        self.factor = factor or magnification(share)
        self.note = "" if self.factor == 1 else f", deformation × {self.factor:g}"
        return x + self.factor * table[:, :-1]


class _Flat(_Body):
    """A raster of triangles, clipped to the deformed outline."""

    def __init__(self, region: Region, sample: Sample, factor: float | None) -> None:
        section = Section(region, pixels=30_000)
        near, self._loops = section.r < 2 * section.step, section.loops()
        number = near.cumsum().reshape(near.shape) - 1
        corners = [np.s_[:-1, :-1], np.s_[:-1, 1:], np.s_[1:, 1:], np.s_[1:, :-1]]
        whole = np.all([near[c] for c in corners], axis=0)
        quads = np.column_stack([number[c][whole] for c in corners])
        self._triangles = np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
        self._points = self._read(region, sample, section.points[near], factor)
        self._moved = [p + self.factor * sample(p)[:, :-1] for p in self._loops]
        width, height = np.ptp(np.vstack([*self._loops, *self._moved]), axis=0)
        self.aspect = height / width

    def paint(self, panel: Any, values: np.ndarray, colours: ScalarMappable) -> None:
        before, after = (
            Path.make_compound_path(*(Path(loop, closed=True) for loop in loops))
            for loops in (self._loops, self._moved)
        )
        panel.add_patch(PathPatch(before, facecolor="none", edgecolor="0.7", zorder=0))
        drawn = panel.tripcolor(
            *self._points.T, self._triangles, values, shading="gouraud", norm=colours.norm
        )
        drawn.set_clip_path(panel.add_patch(PathPatch(after, facecolor="none", linewidth=0.9)))
        panel.set(aspect="equal", xlabel="x", ylabel="y")

    def mark(self, panel: Axes, point: np.ndarray, moved: np.ndarray, text: str) -> None:
        draw_mark(panel, moved, text)


class _Surface(_Body):
    """The surface as small triangles, with its edges as lines."""

    def __init__(self, region: Region, sample: Sample, factor: float | None, skin: Skin) -> None:
        self._region, self._triangles = region, skin.triangles
        self._moved = self._read(region, sample, skin.points, factor)
        self._look(FRONT)

    def from_behind(self) -> _Surface:
        (other := copy.copy(self))._look(BACK)
        return other

    def mark(self, panel: Axes, point: np.ndarray, moved: np.ndarray, text: str) -> None:
        hidden = is_hidden(self._region, point, self._frame)
        draw_mark(panel, (self._frame @ moved)[:2], text, hidden)

    def _look(self, eye: tuple[float, ...]) -> None:
        self._frame = view_frame(eye)
        self._raster = raster = Raster(self._moved @ self._frame.T, self._triangles, _PIXELS)
        light = 1 - _SHADE * (1 - np.clip(raster.normals @ LIGHT, 0, 1))
        self._shade, self.aspect = light * (1 - 0.6 * raster.edges()), np.divide(*raster.hit.shape)

    def paint(self, panel: Axes, values: np.ndarray, colours: ScalarMappable) -> None:
        raster = self._raster
        seen = colours.to_rgba(raster.interpolated(values), bytes=True)
        seen[:, :3] = seen[:, :3] * self._shade[:, None]
        image = np.full((*raster.hit.shape, 4), (255, 255, 255, 0), dtype=np.uint8)
        image[raster.hit] = seen
        panel.imshow(image, origin="lower", extent=raster.extent, interpolation="bilinear")
        draw_axes(panel, self._region, self._frame)
        panel.autoscale()
        panel.set_axis_off()
