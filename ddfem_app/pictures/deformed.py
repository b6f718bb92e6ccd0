"""Pictures of a deformed body."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..geometry.arrays import norm
from ..geometry.cutting import Cut, Cutter, Uncuttable
from ..geometry.lattice import Lattice
from ..geometry.region import Region
from ..geometry.shapes.seams import kinds
from .canvas import AS_TEXT, panels
from .field import colour_scale
from .section import Section
from .surface import LIGHT, view_frame

Sample = Callable[[np.ndarray], np.ndarray]

_VISIBLE = (0.02, 1.5)  # displacements within these shares of the body's size are drawn to scale


def draw_deformed(region: Region, sample: Sample, titles: list[str], limits: Any = None) -> Any:
    """Two panels, of |U| and of a scalar. `sample` gives points × (d + 1): U, then that scalar."""
    body = deformed(region, sample)
    columns = 1 if body.aspect < 0.4 else 2
    figure, axes = panels(2 // columns, columns, body.aspect)
    for k, (panel, title) in enumerate(zip(axes.flat, titles, strict=True)):
        values = body.fields[k]
        colours = ScalarMappable(colour_scale(values if limits is None else np.array(limits[k])))
        body.paint(panel, values, colours)
        panel.set_title(
            (title + body.note).replace(", ", ",\n" if body.aspect > 2 else ", "), **AS_TEXT
        )
        figure.colorbar(colours, ax=panel, aspect=min(max(20 * body.aspect, 6), 20))
    return figure


def deformed(region: Region, sample: Sample, factor: float | None = None) -> _Flat | _Skin:
    """What draws the body, with its displacement times `factor`, by default one that shows."""
    return (_Flat if region.dim == 2 else _Skin)(region, sample, factor)


class _Body:
    def _read(self, region: Region, sample: Sample, x: np.ndarray, factor: float | None) -> Any:
        """Where the points x go."""
        table = sample(region.pulled_in(x, 0.0))
        self.fields = norm(table[:, :-1]), table[:, -1]
        share = self.fields[0].max() / (region.bounds[1] - region.bounds[0]).max()
        shows = not share or _VISIBLE[0] < share < _VISIBLE[1]
        self.factor = factor or (1.0 if shows else float(f"{0.1 / share:.1g}"))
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

    def paint(self, panel: Any, values: np.ndarray, colours: Any) -> None:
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


class _Skin(_Body):
    """The surface as small triangles, drawn from back to front."""

    def __init__(self, region: Region, sample: Sample, factor: float | None) -> None:
        points, triangles = _surface(region)
        seen = self._read(region, sample, points, factor) @ view_frame().T
        self._triangles = triangles[seen[triangles, 2].mean(axis=1).argsort()]
        self._corners = seen[self._triangles]
        normals = np.cross(*np.diff(self._corners, axis=1).swapaxes(0, 1))
        normals *= (np.sign(normals[:, 2]) / np.maximum(norm(normals), 1e-300))[:, None]
        self._shade = 0.55 + 0.45 * np.clip(normals @ LIGHT, 0, 1)
        self.aspect = np.ptp(seen[:, 1]) / np.ptp(seen[:, 0])

    def paint(self, panel: Any, values: np.ndarray, colours: Any) -> None:
        faces = colours.to_rgba(values[self._triangles].mean(axis=1))[:, :3] * self._shade[:, None]
        panel.add_collection(
            PolyCollection(
                self._corners[..., :2], facecolors=faces, edgecolors=faces, linewidths=0.3
            )
        )
        panel.autoscale_view()
        panel.set_aspect("equal")
        panel.set_axis_off()


def _surface(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Points and triangles on the boundary."""
    lower, upper = region.bounds
    sides = upper - lower
    area = max(region.survey.surface, float(sides @ np.roll(sides, 1)))
    step = (area / 3000) ** 0.5
    try:
        cutter = Cutter(region.survey, step)
    except Uncuttable:
        cutter = Cutter(region.survey, step, is_plain=True)
    lattice = Lattice.over(lower - 0.61 * step, upper + 0.83 * step, step)
    index, cells = lattice.simplices(lattice.cubes(region.beyond, 0, 0))
    corners = Cut(cutter, lattice.position(index)[cells]).facets.corners.reshape(-1, 3)
    first, own = kinds(np.rint((corners - lower) / (1e-3 * step)).astype(int) + 1000)[:2]
    return corners[first], own.reshape(-1, 3)
