"""An initial state that jumps, as nodal values that do not overshoot."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...geometry.lattice import grid_points
from ..grid import FunctionSpace

_SAMPLES = 10  # along each axis
_STEEP = 0.05  # of a component's range: a cell across which it changes more may hold a jump


def without_overshoot(space: FunctionSpace, values: np.ndarray, function: Callable) -> np.ndarray:
    """The interpolant `values` of `function(points, material_ids)`, made linear at its jumps.

    There each vertex takes the mean over a cube as large as its cells, which keeps a jump in its
    place. Collective.
    """
    nodal, ranks = values[space.cells], space.ranks
    high, low = (k * ranks.max((k * values).max(axis=0, initial=-np.inf)) for k in (1, -1))
    corners = space.cells[:, : space.dim + 1]
    is_steep = (np.ptp(nodal, axis=1) > _STEEP * (high - low) + 1e-12 * np.abs(high)).any(axis=1)
    is_moved = space.summed_at_nodes(is_steep, corners) > 0
    cells, values = np.flatnonzero(is_moved[corners].any(axis=1)), values.copy()
    extents = np.ptp(space.grid.corners(slice(None)), axis=1).max(axis=1)
    sums, counts = (space.summed_at_nodes(a, corners)[is_moved] for a in (extents, 1 + 0 * extents))
    offsets = (grid_points(np.full(space.dim, _SAMPLES)) + 0.5) / _SAMPLES - 0.5
    points = space.nodes[is_moved, None] + (sums / counts)[:, None, None] * offsets
    with ranks.together():
        ids = space.material_ids[is_moved].repeat(len(offsets))
        samples = function(points.reshape(-1, space.dim), ids)
    values[is_moved] = samples.reshape(len(points), len(offsets), space.m).mean(axis=1)
    linear = np.zeros((len(values), space.m + 1))
    linear[space.cells[cells], :-1] = space.lagrange.barycentric_nodes @ values[corners[cells]]
    linear[space.cells[cells], -1] = 1.0
    linear = space.sharing.whole(linear)
    return np.where(linear[:, -1:] > 0, linear[:, :-1] / linear[:, -1:].clip(min=1), values)
