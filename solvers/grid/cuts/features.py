"""Where cut cells must be smaller: along re-entrant edges and in tight bends."""

from collections.abc import Iterator

import numpy as np

from ....geometry.arrays import dot, norm, search_tree
from ....geometry.cutting import Cutter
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
    found, near = np.zeros(len(points)), np.abs(region.distance(points)) < _BESIDE * sizes
    patches = cutter.solid.patches[: cutter.solid.count] if cutter.solid.count > 1 else []
    for level in (region.nearest, *(patch.level for patch in patches)):
        found[near] = np.maximum(found[near], _turn(level, points[near], sizes[near]))
    return found


def _turn(level: Level, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    def measured(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, gradient = level(at)
        slope = np.maximum(norm(gradient), 1e-100)
        return r / slope, gradient / slope[:, None]

    (r, n), found = measured(points), np.zeros(len(points))
    own = np.abs(r) < _BESIDE * sizes
    feet, n = (points - r[:, None] * n)[own], n[own]
    for axis in np.eye(points.shape[1]) if own.any() else ():
        along = sizes[own, None] / 2 * (axis - (n @ axis)[:, None] * n)
        change = measured(feet + along)[1] - measured(feet - along)[1]
        found[own] = np.maximum(found[own], norm(change) * (dot(change, along) < 0))
    return found


def notches(region: Region) -> np.ndarray:
    """Points on the re-entrant corners and edges, where the gradient of U is infinite."""
    (points, normals), step = region.cloud, region.resolution
    i, j = search_tree(points).query_pairs(1.2 * step, output_type="ndarray").T
    cosines, apart = dot(normals[i], normals[j]), points[j] - points[i]
    above, below = dot(apart, normals[i]), dot(apart, normals[j])
    own = (above > 0) & (below < 0) & (cosines < _SHARP) & (cosines > _FACING)
    i, j, cosines, below = i[own], j[own], cosines[own, None], below[own, None]
    found = points[i] + below * (normals[j] - cosines * normals[i]) / (1 - cosines**2)
    found = found[norm(found - points[i]) < 1.5 * step]
    return found[np.unique(found // (step / 4), axis=0, return_index=True)[1]]
