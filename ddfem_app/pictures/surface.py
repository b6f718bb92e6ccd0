"""A shape's surface for drawing: as triangles, and as an eye sees those."""

from __future__ import annotations

import functools
import weakref
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgb

from .. import threads
from ..geometry.arrays import bisected, compacted, norm, total_area
from ..geometry.bounds import Bounds
from ..geometry.cutting import Cut, Cutter, bending, trimmed
from ..geometry.faces import vertex_numbers
from ..geometry.lattice import Lattice, corners
from ..geometry.region import Region
from ..geometry.shapes.triangles.seams import kinds, uncollapsed
from ..geometry.summary import whole_model
from ..units import LENGTH, Units
from .raster import Raster

PIXELS = 760
LIGHT = np.array([-0.3, 0.5, 0.81])
"""Where the light comes from, as the eye sees it."""

FRONT, BACK = (0.55, -0.7, 0.46), (-0.55, 0.7, -0.46)
VIEWS = "front", "back, from below"
_SQUARES = 3000  # about so many of the size of a triangle would cover a skin
ABSENT = "#d9d9d9"  # where a component does not live
_DARK = 70  # of 255: a colour on which edges are drawn light
_TALLEST = 1.5  # a narrower panel has no room for its title and its labels
_MOST_TRIANGLES = 200_000
_CROWD = 25  # triangles a square, beyond which a model's own small ones are merged

_skins: weakref.WeakKeyDictionary[Region, Skin] = weakref.WeakKeyDictionary()


def view_frame(towards: tuple[float, ...] = FRONT) -> np.ndarray:
    """The directions right, up and towards the eye."""
    eye = np.array(towards) / np.linalg.norm(towards)
    right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
    return np.array([right, np.cross(eye, right), eye])


class View:
    """What an eye far away in the direction `towards` sees of some triangles, with their edges."""

    def __init__(
        self, region: Region, points: np.ndarray, triangles: np.ndarray, towards: tuple[float, ...]
    ) -> None:
        self._bounds, self._frame, self._corners = region.bounds, view_frame(towards), points
        self._unit = Units(region.shape._length_unit()).name(LENGTH)
        self.raster = Raster(points @ self._frame.T, triangles, PIXELS)
        self.aspect = min(float(np.divide(*self.raster.hit.shape)), _TALLEST)
        """Height over width of its panel."""
        self._is_edge = self.raster.edges()

    @staticmethod
    def both(
        region: Region, points: np.ndarray, triangles: np.ndarray, count: int = 2
    ) -> list[View]:
        """From the front, and perhaps from behind."""
        return threads.each(
            functools.partial(View, region, points, triangles), (FRONT, BACK)[:count]
        )

    def paint(self, panel: Axes, colours: np.ndarray, is_lit: bool = False) -> None:
        """Draw an RGB colour up to 255 for each pixel. Light would change a value's meaning."""
        raster, colours = self.raster, colours[:, :3].astype(np.float32)
        if is_lit:
            colours *= 0.6 + 0.4 * np.clip(raster.normals @ LIGHT, 0, 1)[:, None]
        is_dark = colours[self._is_edge] @ (0.3, 0.6, 0.1) < _DARK
        colours[self._is_edge] = np.where(is_dark, 190, 30)[:, None]
        image = np.full((*raster.hit.shape, 3), 255, dtype=np.uint8)
        image[raster.hit] = colours
        panel.imshow(
            image, origin="lower", extent=raster.extent, interpolation="hanning", zorder=-2
        )
        draw_axes(panel, self._bounds, self._corners, self._frame, self._unit)
        left, right, bottom, top = self.raster.extent
        room = max((top - bottom) / _TALLEST - (right - left), 0.0) / 2
        panel.update_datalim([(left - room, top), (right + room, top)])
        panel.autoscale()
        panel.set_axis_off()

    def paint_field(self, panel: Axes, values: np.ndarray, colours: ScalarMappable) -> None:
        """Draw values that the triangles' corners have. They are NaN where there is no field."""
        pixels = colours.to_rgba(shown := self.raster.interpolated(values), bytes=True)
        pixels[np.isnan(shown), :3] = 255 * np.array(to_rgb(ABSENT))
        self.paint(panel, pixels)

    def seen(self, points: np.ndarray) -> np.ndarray:
        """Where the picture has some points."""
        return points @ self._frame[:2].T

    def hides(self, points: np.ndarray) -> np.ndarray:
        """Whether the triangles lie between each point and the eye."""
        return self.raster.hides(points @ self._frame.T)


def draw_axes(
    panel: Axes, bounds: Bounds, points: np.ndarray, frame: np.ndarray, unit: str
) -> None:
    """Name the axes on edges of a box around the drawn `points`, and the `bounds` in a caption."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    seen = ((lower + corners(3) * (upper - lower)) @ frame.T)[:, :2]
    for axis, bit in enumerate((4, 2, 1)):
        # Label the edge along this axis that lies lowest or, for z, furthest left.
        starts = [a for a in range(8) if not a & bit]
        a = min(starts, key=lambda a: seen[a, 0] if axis == 2 else seen[a, 1])
        edge = seen[[a, a | bit]]
        panel.plot(*edge.T, color="0.75", linewidth=0.6)
        side = 6 * np.sign(edge[edge[:, 1].argmax(), 0] - edge[:, 0].mean())
        panel.annotate(
            "xyz"[axis], edge.mean(axis=0), (-7, 0) if axis == 2 else (side, -7), ha="center",
            va="center", textcoords="offset points", fontsize=8, color="0.3", annotation_clip=False,
        )  # fmt: skip
    ends = np.where(np.abs(bounds) < 1e-9 * np.ptp(bounds, axis=0), 0.0, bounds).T
    ranges = (f"{name} from {a:.3g} to {b:.3g}" for name, (a, b) in zip("xyz", ends, strict=True))
    panel.figure.supxlabel(f"{', '.join(ranges)} {unit}".rstrip(), fontsize=8, color="0.3")


class Skin(NamedTuple):
    """A 3D shape's boundary as triangles that are small enough to show a field."""

    points: np.ndarray
    triangles: np.ndarray
    middles: np.ndarray
    """Points that tell which face each triangle is on, by its `parents`."""
    parents: np.ndarray

    @staticmethod
    def of_region(region: Region, is_bare: bool = False) -> Skin:
        """See `hull`. If it `is_bare` of fields, a model's own triangles will do."""
        if (
            is_bare
            and (model := whole_model(region.shape, region.box))
            and len(model.triangles) < _MOST_TRIANGLES
        ):
            middles = model.vertices[model.triangles].mean(axis=1)
            return Skin(model.vertices, model.triangles, middles, np.arange(len(middles)))
        if region not in _skins:
            points, triangles = hull(region, 2 * _SQUARES)
            middles = points[triangles].mean(axis=1)
            _skins[region] = Skin(
                region.pulled_in(points, 0.0), triangles, middles, np.arange(len(middles))
            )
        return _skins[region]

    @staticmethod
    def of_parts(corners: np.ndarray, middles: np.ndarray, parents: np.ndarray) -> Skin:
        """From the parts into which cells cut some facets. Long ones are bisected."""
        longest, done = 1.5 * np.sqrt(total_area(corners) / _SQUARES), []
        while len(corners):
            is_long = norm(corners - np.roll(corners, 1, axis=1)).max(axis=1) > longest
            done.append((corners[~is_long], parents[~is_long]))
            corners, parents = bisected(corners[is_long]), np.tile(parents[is_long], 2)
        corners, parents = map(np.concatenate, zip(*done, strict=True))
        points = corners.reshape(-1, 3)
        first, same = kinds(np.floor((points - points[0]) / (1e-6 * longest) + 0.382).astype(int))
        return Skin(points[first], same.reshape(-1, 3), middles, parents)


def hull(region: Region, squares: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and triangles, from a lattice that has about so many squares on the shape."""
    lower, upper = region.bounds
    sides, is_flat = upper - lower, region.dim == 2
    summary = region.summary
    area = summary.measure if is_flat else max(summary.surface, sides @ np.roll(sides, 1))
    step = (area / squares) ** 0.5
    cutter, lattice = Cutter.of_any(summary, step), Lattice.around(lower, upper, step)
    index, cells = lattice.simplices(lattice.cubes(region.unbroken, -np.inf if is_flat else 0, 0))
    cut = Cut(cutter, lattice.position(index)[cells])
    corners = trimmed(cut, np.ones(len(cells), dtype=bool))[0] if is_flat else cut.facets.corners
    for width in (1e-3, 0.05, 0.15, 0.4):  # merging frays the edges, so merge no more than needed
        numbers = vertex_numbers(corners, step * width)
        if len(triangles := uncollapsed(numbers)) <= _CROWD * squares:
            break
    first = np.unique(numbers, return_index=True)[1]
    points = corners.reshape(-1, region.dim)[first]
    if not is_flat:
        patches = cut.facets.patches[first // 3]
        points = bending.projected(cutter, patches, points, np.full(len(points), step / 4))
    return compacted(points, triangles)
