"""A shape's surface for drawing: by a ray for each pixel, or as triangles."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..geometry.arrays import RAY_SCALE, bisected, compacted, norm, total_area
from ..geometry.cutting import Cut, Cutter, bending, trimmed
from ..geometry.faces import vertex_numbers
from ..geometry.lattice import Lattice, corners
from ..geometry.region import Region
from ..geometry.shapes.polyhedron import Polyhedron
from ..geometry.shapes.triangles.seams import kinds, uncollapsed
from ..geometry.summary import whole_model
from .canvas import Mark, draw_mark

PIXELS = 380
LIGHT = np.array([-0.3, 0.5, 0.81])
"""Where the light comes from, as the eye sees it."""

FRONT, BACK = (0.55, -0.7, 0.46), (-0.55, 0.7, -0.46)
VIEWS = "front", "back, from below"
_SQUARES = 3000  # about so many of the size of a triangle would cover a skin
_MOST_STEPS = 150
_CROWD = 25  # triangles a square, beyond which a model's own small ones are merged


def view_frame(towards: tuple[float, ...] = FRONT) -> np.ndarray:
    """The directions right, up and towards the eye."""
    eye = np.array(towards) / np.linalg.norm(towards)
    right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
    return np.array([right, np.cross(eye, right), eye])


class Surface:
    """What an eye far away in the direction `towards` sees: `points`, one for each pixel `hit`."""

    def __init__(self, region: Region, towards: tuple[float, ...] = FRONT) -> None:
        self._region, self._frame = region, view_frame(towards)
        lower, upper = region.bounds
        self._corners = lower + corners(3) * (upper - lower)
        seen = self._corners @ self._frame.T
        self._low, self._high = seen.min(axis=0), seen.max(axis=0)
        step = (self._high - self._low)[:2].max() / PIXELS
        ticks = (np.arange(self._low[a], self._high[a], step) + step / 2 for a in (0, 1))
        across = np.meshgrid(*ticks)
        starts = np.stack([*across, np.full_like(across[0], self._high[2] + step)], axis=-1)
        origins = starts.reshape(-1, 3) @ self._frame
        model = whole_model(region.shape, region.box)
        rays = self._cast(model, origins) if model else self._march(origins, step)
        hit, self.points, normals = rays
        self.hit = hit.reshape(across[0].shape)
        cosines = normals @ (LIGHT @ self._frame) / np.maximum(norm(normals), 1e-300)
        self._shade = 0.55 + 0.45 * np.clip(cosines, 0, 1)

    def _cast(self, model: Polyhedron, origins: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which rays meet the model's triangles, where, and the normals there."""
        import igl

        scale, eye = RAY_SCALE / np.ptp(self._corners, axis=0).max(), self._frame[2]
        mesh, tree = (scale * (model.vertices - self._corners[0]), model.triangles), igl.AABB()
        tree.init(*mesh)
        rays = scale * (origins - self._corners[0]), np.tile(-eye, (len(origins), 1))
        triangle, distance, _ = tree.intersect_ray_first(*mesh, *rays)
        hit = triangle >= 0
        points = origins[hit] - distance[hit, None] / scale * eye
        return hit, points, model.measure(points)[1]

    def _march(self, points: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        """Do as `_cast` for any shape, by steps as long as its signed distance (sphere tracing)."""
        eye, rays = self._frame[2], np.arange(len(points))
        hit = np.zeros(len(points), dtype=bool)
        for _ in range(_MOST_STEPS):
            r = self._region.beyond(points[rays])
            points[rays] -= np.where(r < 0, r, np.maximum(r, step / 2))[:, None] * eye
            hit[rays] = r < step / 20
            rays = rays[~hit[rays] & (points[rays] @ eye > self._low[2])]
        points, beyond = points[hit], self._region.beyond
        slopes = [beyond(points + step * e) - beyond(points - step * e) for e in np.eye(3)]
        return hit, points, np.column_stack(slopes)

    @property
    def aspect(self) -> float:
        """Height over width."""
        return self.hit.shape[0] / self.hit.shape[1]

    def paint(self, panel: Axes, colours: np.ndarray) -> None:
        """Draw the lit surface inside its bounds, from an RGB colour for each point."""
        image = np.zeros((*self.hit.shape, 4))
        image[self.hit, :3], image[self.hit, 3] = colours[:, :3] * self._shade[:, None], 1
        draw_axes(panel, self._region, self._frame)
        extent = (self._low[0], self._high[0], self._low[1], self._high[1])
        panel.imshow(image, origin="lower", extent=extent, interpolation="bilinear")
        panel.set_axis_off()

    def seen(self, point: np.ndarray) -> np.ndarray:
        """Where the picture has a point."""
        return (self._frame @ point)[:2]

    def mark(self, panel: Axes, mark: Mark | None) -> None:
        """Draw a peak."""
        if mark:
            point, text = mark
            draw_mark(panel, self.seen(point), text, is_hidden(self._region, point, self._frame))


def is_hidden(region: Region, point: np.ndarray, frame: np.ndarray) -> bool:
    """Whether the shape lies between a point and the eye."""
    size = norm(region.bounds[1] - region.bounds[0])
    ray = point + np.linspace(0.01, 1, 300)[:, None] * size * frame[2]
    return bool((region.beyond(ray) < -1e-3 * size).any())


def draw_axes(panel: Axes, region: Region, frame: np.ndarray) -> None:
    """The shape's bounds, with each axis named."""
    ends_of = region.bounds[0] + corners(3) * (region.bounds[1] - region.bounds[0])
    seen = ends_of @ frame.T
    pairs = [[a, b] for a, b in itertools.combinations(range(8), 2) if (a ^ b).bit_count() == 1]
    panel.add_collection(
        LineCollection(list(seen[pairs, :2]), colors="0.8", linewidths=0.6, zorder=-1)
    )
    for axis, bit in enumerate((4, 2, 1)):
        # Label the edge along this axis that lies lowest or, for z, furthest left.
        starts = [a for a in range(8) if not a & bit]
        a = min(starts, key=lambda a: seen[a, 0] if axis == 2 else seen[a, 1])
        ends = ends_of[[a, a | bit], axis]
        ends = np.where(np.abs(ends) < 1e-9 * np.ptp(ends), 0.0, ends)
        middle, along = seen[[a, a | bit], :2].mean(axis=0), seen[a | bit, :2] - seen[a, :2]
        angle = 90.0 if axis == 2 else np.degrees(np.arctan(along[1] / along[0]))
        text = f"{'xyz'[axis]} from {ends[0]:.3g} to {ends[1]:.3g}"
        panel.annotate(
            text, middle, (-3, 0) if axis == 2 else (0, -3), textcoords="offset points",
            ha="center", va="bottom" if axis == 2 else "top", fontsize=8, color="0.3",
            rotation=angle, rotation_mode="anchor", annotation_clip=False,
            bbox={"boxstyle": "square,pad=0.1", "color": "white", "alpha": 0.8},
        )  # fmt: skip


class Skin(NamedTuple):
    """A 3D shape's boundary as triangles that are small enough to show a field."""

    points: np.ndarray
    triangles: np.ndarray
    middles: np.ndarray
    """Points that tell which face each triangle is on, by its `parents`."""
    parents: np.ndarray

    @staticmethod
    def of_region(region: Region, squares: int) -> Skin:
        """See `hull`."""
        points, triangles = hull(region, squares)
        middles = points[triangles].mean(axis=1)
        return Skin(region.pulled_in(points, 0.0), triangles, middles, np.arange(len(triangles)))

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
