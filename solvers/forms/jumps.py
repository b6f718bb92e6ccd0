"""An initial state that jumps, as nodal values that do not overshoot."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..grid import FunctionSpace, barycentric, gauss

_STEEP = 0.05  # of a component's range: a cell across which it changes more may hold a jump


def without_overshoot(space: FunctionSpace, values: np.ndarray, function: Callable) -> np.ndarray:
    """The interpolant `values` of `function(points, material_ids)`, made linear at its jumps.

    There each vertex takes the mean that its hat function weights, which keeps a jump in its
    place. Collective.
    """
    nodal, ranks = values[space.cells], space.ranks
    high, low = (k * ranks.max((k * values).max(axis=0, initial=-np.inf)) for k in (1, -1))
    corners = space.cells[:, : space.dim + 1]
    is_steep = (np.ptp(nodal, axis=1) > _STEEP * (high - low) + 1e-12 * np.abs(high)).any(axis=1)
    is_moved = space.summed_at_nodes(is_steep, corners) > 0
    cells, rule = np.flatnonzero(is_moved[corners].any(axis=1)), gauss(space.dim, 12)
    points = space.grid.points(cells, rule.points).reshape(-1, space.dim)
    with ranks.together():
        samples = function(points, space.grid.material_ids[cells].repeat(len(rule.points)))
    samples = np.column_stack([samples, np.ones(len(samples))])
    samples = samples.reshape(len(cells), len(rule.points), space.m + 1)
    sums, weights = np.zeros((len(values), space.m + 1)), barycentric(rule.points).T * rule.weights
    np.add.at(
        sums, corners[cells], np.abs(space.grid.determinant[cells, None, None]) * weights @ samples
    )
    sums, values = space.sharing.whole(sums), values.copy()
    values[is_moved] = sums[is_moved, :-1] / sums[is_moved, -1:]
    linear = np.zeros_like(sums)
    linear[space.cells[cells], :-1] = space.lagrange.barycentric_nodes @ values[corners[cells]]
    linear[space.cells[cells], -1] = 1.0
    linear = space.sharing.whole(linear)
    return np.where(linear[:, -1:] > 0, linear[:, :-1] / linear[:, -1:].clip(min=1), values)
