"""A 2D shape, or a plane through a 3D one, as a raster with an outline."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import contourpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ..geometry.region import Region

PIXELS = 100_000
_STRIDE = 2  # pixels between the samples of a flow


class Section:
    """The shape on a raster. In 3D, on the plane along the axes that cuts the most of it.

    For a flow, that is the one with the longest outline, which shows an obstacle.
    """

    def __init__(self, region: Region, pixels: int = PIXELS, is_flow: bool = False) -> None:
        self._region = region
        self.axes, self._cut = [0, 1], None
        if region.dim == 3:
            lower, upper = region.bounds
            stations = [lower + share * (upper - lower) for share in (0.5, 0.25, 0.75)]
            planes = [(axis, point[axis]) for point in stations for axis in (2, 1, 0)]
            size_of, share = (self._outline, 0.98) if is_flow else (self._lay, 0.9)
            sizes = np.array([size_of(plane, 10_000) for plane in planes])
            self._cut = planes[int(np.argmax(sizes >= share * sizes.max()))]
        self._lay(self._cut, pixels)

    def _outline(self, cut: tuple[int, float] | None, pixels: int) -> float:
        """Lay the raster on a plane, and return about the length of the outline."""
        self._lay(cut, pixels)
        return sum(map(len, self.loops())) * self.step

    def _lay(self, cut: tuple[int, float] | None, pixels: int) -> float:
        """Lay the raster on a plane, and return the area inside."""
        self.axes = [a for a in range(self._region.dim) if cut is None or a != cut[0]]
        lower, upper = (corner[self.axes] for corner in self._region.bounds)
        sides = upper - lower
        self.step = float(max(np.sqrt(sides.prod() / pixels), sides.max() / 3000))
        self._ticks = [
            np.arange(a - 2.5 * self.step, b + 3 * self.step, self.step)
            for a, b in zip(lower, upper, strict=True)
        ]
        points = np.stack(np.meshgrid(*self._ticks), axis=-1)
        self.points = points if cut is None else np.insert(points, cut[0], cut[1], axis=2)
        r = self._region.beyond(self.points.reshape(-1, self._region.dim))
        self.r: np.ndarray = r.reshape(points.shape[:2])
        return np.count_nonzero(self.r < 0) * self.step**2

    @property
    def aspect(self) -> float:
        """Height over width."""
        return self.r.shape[0] / self.r.shape[1]

    @property
    def title(self) -> str:
        """Which plane this is, or nothing in 2D."""
        return "" if self._cut is None else f" at {'xyz'[self._cut[0]]} = {self._cut[1] + 0.0:.3g}"

    def loops(self) -> list[np.ndarray]:
        """The closed lines of the outline, with the inside on their left."""
        x, y = self._ticks
        lines: Any = contourpy.contour_generator(x, y, -self.r, line_type="Separate").lines(0.0)
        return lines

    def outline(self, panel: Axes, **style: Any) -> Patch:
        """Draw the outline on equal axes."""
        path = Path.make_compound_path(*(Path(loop, closed=True) for loop in self.loops()))
        patch = panel.add_patch(PathPatch(path, **{"facecolor": "none", "linewidth": 0.9, **style}))
        ends: Any = path.vertices if len(path) else self.points[[0, -1], [0, -1]][:, self.axes]
        margin = 0.03 * np.ptp(ends, axis=0).max()
        x, y = np.transpose([ends.min(axis=0) - margin, ends.max(axis=0) + margin])
        xlabel, ylabel = ("xyz"[axis] for axis in self.axes)
        panel.set(xlim=x, ylim=y, aspect="equal", xlabel=xlabel, ylabel=ylabel)
        panel.ticklabel_format(scilimits=(-2, 5))
        return patch

    def paint(self, panel: Axes, image: np.ndarray, **colours: Any) -> AxesImage:
        """Draw a raster of values, clipped to the outline."""
        extent: Any = [
            end for t in self._ticks for end in (t[0] - self.step / 2, t[-1] + self.step / 2)
        ]
        drawn = panel.imshow(
            image, origin="lower", extent=extent, interpolation="bilinear", **colours
        )
        drawn.set_clip_path(self.outline(panel))
        return drawn

    def trace(self, panel: Axes, flow: Callable[[np.ndarray], np.ndarray]) -> None:
        """Draw the streamlines of a velocity's part within the plane."""
        inside, (x, y) = self.r[::_STRIDE, ::_STRIDE] < 0, (t[::_STRIDE] for t in self._ticks)
        field = np.full((*inside.shape, 2), np.nan)
        field[inside] = flow(self.points[::_STRIDE, ::_STRIDE][inside])[:, self.axes]
        if not np.abs(field[inside]).max(initial=0) > 0:
            return
        limits, density = panel.axis(), np.array([1.0, self.aspect]) / max(self.aspect, 1.0)
        u, v = np.ma.masked_invalid(np.moveaxis(field, 2, 0))
        panel.streamplot(
            x, y, u, v, density=tuple(np.maximum(1.2 * density, 0.6)), color="white",
            linewidth=0.5, arrowsize=0.6,
        )  # fmt: skip
        panel.axis(limits)
