"""Where cut cells must be smaller: along re-entrant edges and in tight bends."""

from collections.abc import Iterator

import numpy as np

from ....geometry.arrays import dot, norm, search_tree
from ....geometry.cutting import Cutter, bending
from ....geometry.cutting.level_set_patches import Level
from ....geometry.lattice import corners, grid_points
from ....geometry.region import Region

TURN = {2: 0.12, 3: 0.3}
"""Radians that a hole or fillet may turn within a cell, for its stress to a per cent or two."""

_BESIDE = 0.7  # cells from the boundary
_FACING = -0.9  # the cosine between the normals of a gap's sides; a wedge's is larger
_SHARP = 0.6  # and between those of two faces whose edge counts


def bends(region: Region, cutter: Cutter) -> Iterator[np.ndarray]:
    """For each further halving, the centres of the cubes on holes and fillets that need it."""
    points, step, dim = region.cloud[0], region.resolution, region.dim
    while len(points):
        around = np.unique(points // step, axis=0)[:, None] + grid_points(np.full(dim, 3)) - 1
        centres = (np.unique(around.reshape(-1, dim), axis=0) + 0.5) * step
        turns = turn_at(region, cutter, centres, np.full(len(centres), step))
        if len(points := centres[turns > TURN[dim]]):
            yield points
        step /= 2
        points = (points[:, None] + (corners(dim) - 0.5) * step).reshape(-1, dim)


def turn_at(region: Region, cutter: Cutter, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The concave angle by which the boundary turns over a cell's size beside each point.

    Each patch is also asked alone, since a small hole may be mostly hidden by other faces.
    """
    turns, near = np.zeros(len(points)), np.abs(region.distance(points)) < _BESIDE * sizes
    patches = cutter.solid.patches[: cutter.solid.count] if cutter.solid.count > 1 else []
    for level in (region.nearest, *(patch.level for patch in patches)):
        turns[near] = np.maximum(turns[near], _turn(level, points[near], sizes[near]))
    return turns


def _turn(level: Level, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    def measured(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, gradient = level(at)
        slope = np.maximum(norm(gradient), 1e-100)
        return r / slope, gradient / slope[:, None]

    (r, n), turns = measured(points), np.zeros(len(points))
    near = np.abs(r) < _BESIDE * sizes
    feet, n = (points - r[:, None] * n)[near], n[near]
    for axis in np.eye(points.shape[1]) if near.any() else ():
        along = sizes[near, None] / 2 * (axis - (n @ axis)[:, None] * n)
        change = measured(feet + along)[1] - measured(feet - along)[1]
        turns[near] = np.maximum(turns[near], norm(change) * (dot(change, along) < 0))
    return turns


def turn_on(
    cutter: Cutter, patches: np.ndarray, points: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Like `turn_at`, for points on these patches alone. A bowl's two ways both count."""
    normals = lambda x: bending.signed_distances(cutter, patches, x)[1]
    n, squares = normals(points), np.zeros(len(points))
    for axis in np.eye(points.shape[1]):
        along = sizes[:, None] / 2 * (axis - (n @ axis)[:, None] * n)
        change = normals(points + along) - normals(points - along)
        squares += dot(change, change) * (dot(change, along) < 0)
    return np.sqrt(squares)


def notches(region: Region) -> np.ndarray:
    """Points on the re-entrant corners and edges, where the gradient of U is infinite."""
    (points, normals), step = region.cloud, region.resolution
    i, j = search_tree(points).query_pairs(1.2 * step, output_type="ndarray").T
    cosines, apart = dot(normals[i], normals[j]), points[j] - points[i]
    above, below = dot(apart, normals[i]), dot(apart, normals[j])
    is_notch = (above > 0) & (below < 0) & (cosines < _SHARP) & (cosines > _FACING)
    i, j, cosines, below = i[is_notch], j[is_notch], cosines[is_notch, None], below[is_notch, None]
    tips = points[i] + below * (normals[j] - cosines * normals[i]) / (1 - cosines**2)
    tips = tips[norm(tips - points[i]) < 1.5 * step]
    return tips[np.unique(tips // (step / 4), axis=0, return_index=True)[1]]
