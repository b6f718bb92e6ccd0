"""Pictures of a deformed solid."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..geometry.arrays import norm
from ..geometry.region import Region
from .canvas import AS_TEXT, Mark, draw_marks, panels
from .field import Sample, colour_scale, draw_bar, magnification
from .loads import Loading, draw_loading
from .section import Section
from .surface import VIEWS, Skin, View

BEYOND = "#ff7fd4"
"""The colour of a stress that a singular edge raises beyond the scale."""


def _colours(values: np.ndarray, ceiling: float | None) -> ScalarMappable:
    """The scale of the values, which ends at the `ceiling` if some are clearly above that."""
    if ceiling is None or values.max() < 1.02 * ceiling:
        return ScalarMappable(colour_scale(values), "viridis")
    return ScalarMappable(
        colour_scale(values.clip(max=ceiling)), colormaps["viridis"].with_extremes(over=BEYOND)
    )


def draw_deformed(
    region: Region,
    sample: Sample,
    titles: list[str],
    limits: Sequence | None = None,
    marks: Sequence[Sequence[Mark]] = (),
    skin: Skin | None = None,
    units: Sequence[str] = ("", ""),
    ceiling: float | None = None,
    loading: Loading | None = None,
) -> Figure:
    """Panels of |U|, of a scalar up to its `ceiling`, and of the `loading`.

    `sample` gives points × (d + 1): U, then that scalar. With `marks` for their peaks, a body in
    3D is also seen from behind.
    """
    body, rows = deformed(region, sample, None, skin, 1 + bool(marks)), 2 + bool(loading)
    views = [body, body.from_behind()] if marks and isinstance(body, _Surface) else [body]
    if len(views) == 1 and body.aspect >= 0.4:
        figure, axes = panels(1, rows, body.aspect)
    else:
        figure, axes = panels(rows, len(views), body.aspect)
    for k, (row, title) in enumerate(zip(axes.reshape(rows, -1), titles, strict=False)):
        values = body.fields[k]
        colours = _colours(
            values if limits is None else np.array(limits[k]), ceiling if k else None
        )
        title = (title + body.note).replace(", ", ",\n" if body.aspect > 2 else ", ")
        for view, panel, name in zip(views, row, (title, VIEWS[1]), strict=False):
            view.paint(panel, values, colours)
            panel.set_title(name, **AS_TEXT)
            if marks:
                points = np.array([point for point, _ in marks[k]])
                view.mark(
                    panel,
                    points + body.factor * sample(points)[:, :-1],
                    [text for _, text in marks[k]],
                )
        draw_bar(figure, colours, row[-1], body.aspect, units[k])
    if loading:
        draw_loading(axes.reshape(rows, -1)[-1], region, loading)
    return figure


def draw_several(
    region: Region,
    samples: Mapping[str, Sample],
    skin: Skin | None,
    unit: str,
    ceiling: float | None = None,
) -> Figure:
    """A panel for each of the `samples`, by its title.

    With a `ceiling` they show their scalar on one scale. Else each shows |U| over its largest.
    """
    bodies, columns = (
        [deformed(region, sample, None, skin) for sample in samples.values()],
        min(len(samples), 3),
    )
    columns = 1 if bodies[0].aspect < 0.25 else 2 if len(samples) == 4 else columns
    figure, axes = panels(math.ceil(len(bodies) / columns), columns, bodies[0].aspect, extra=0.4)
    fields = [
        b.fields[1] if ceiling is not None else b.fields[0] / b.fields[0].max() for b in bodies
    ]
    colours = _colours(np.concatenate(fields), ceiling)
    for panel, body, values, title in zip(axes.flat, bodies, fields, samples, strict=False):
        body.paint(panel, values, colours)
        panel.set_title(title + body.note * (ceiling is not None), **AS_TEXT)
    for spare in axes.flat[len(bodies) :]:
        spare.remove()
    draw_bar(figure, colours, list(axes.flat[: len(bodies)]), 1.0, unit)
    return figure


def deformed(
    region: Region,
    sample: Sample,
    factor: float | None = None,
    skin: Skin | None = None,
    views: int = 1,
) -> _Flat | _Surface:
    """What draws the body, with its displacement times `factor`, by default one that shows."""
    if region.dim == 2:
        return _Flat(region, sample, factor)
    return _Surface(region, sample, factor, skin or Skin.of_region(region), views)


class _Body:
    def _read(
        self,
        region: Region,
        sample: Sample,
        x: np.ndarray,
        triangles: np.ndarray,
        factor: float | None,
    ) -> np.ndarray:
        """Sample the fields at the points x, and return those points displaced."""
        table = sample(region.pulled_in(x, 0.0) if region.dim == 2 else x)
        self.fields = norm(table[:, :-1]), table[:, -1]
        self.factor = factor or magnification(x, triangles, table[:, :-1])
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
        self._points = self._read(region, sample, section.points[near], self._triangles, factor)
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
            *self._points.T,
            self._triangles,
            values,
            shading="gouraud",
            norm=colours.norm,
            cmap=colours.cmap,
        )
        drawn.set_clip_path(panel.add_patch(PathPatch(after, facecolor="none", linewidth=0.9)))
        panel.set(aspect="equal", xlabel="x", ylabel="y")

    def mark(self, panel: Axes, points: np.ndarray, texts: Sequence[str]) -> None:
        draw_marks(panel, points, texts)


class _Surface(_Body):
    """The surface as small triangles, from the front and perhaps from behind."""

    def __init__(
        self, region: Region, sample: Sample, factor: float | None, skin: Skin, count: int
    ) -> None:
        moved = self._read(region, sample, skin.points, skin.triangles, factor)
        self._views = View.both(region, moved, skin.triangles, count)
        self.aspect = self._views[0].aspect

    def from_behind(self) -> _Surface:
        (other := copy.copy(self))._views = self._views[1:]
        return other

    def mark(self, panel: Axes, points: np.ndarray, texts: Sequence[str]) -> None:
        draw_marks(panel, self._views[0].seen(points), texts, self._views[0].hides(points))

    def paint(self, panel: Axes, values: np.ndarray, colours: ScalarMappable) -> None:
        self._views[0].paint_field(panel, values, colours)
