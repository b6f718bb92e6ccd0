"""The ghost penalty for splines, which is on the jump of the p-th normal derivative alone.

A cell whose piece hugs one of its faces is tied to the one neighbour beyond that has the most of
the shape. Further ties would widen the matrix, and stiffen thin walls.
"""

from __future__ import annotations

import math

import numpy as np

from ....geometry.arrays import sparse_rows
from ....geometry.cutting.pieces import least_of_each
from ..cuts.ghost import Ghost
from ..quadrature import Rule
from .space import SplineSpace
from .splines import kron

SHALLOW = {False: 0.5, True: 1.0}
"""The penalty acts on a piece that reaches less deep into its box, and grows as that falls to 0.

Each constant is by whether the order is above 3. Those splines are tiny in most of a box."""

WEIGHT = {False: 0.05, True: 0.001}
"""Its size, against that on simplices. It rules the splines that have a fifth of a box or less."""


def ghost_of(space: SplineSpace) -> Ghost:
    """J has (p + 1)^(d − 1) rows for each cell that is tied."""
    grid, element, p, dim = space.grid, space.element, space.order, space.dim
    count = (p + 1) ** (dim - 1)
    tree, centroids, shares = grid.tree, grid.centroids, grid.flat_shares
    cell_of, beside = tree.is_leaf.cumsum() - 1, tree.leaves_beside[tree.is_leaf]
    cells, faces = np.nonzero(beside >= 0)
    others = cell_of[beside[cells, faces]]
    cells, others, faces = np.hstack([[cells, others, faces], [others, cells, faces ^ 1]])
    depths = 2 * np.abs(centroids[cells, faces // 2] - faces % 2)
    chosen = np.flatnonzero((depths < SHALLOW[p > 3]) & (shares[others] > shares[cells]))
    chosen = chosen[least_of_each(cells[chosen], -shares[others[chosen]].round(9))]
    cells, others, axes = cells[chosen], others[chosen], faces[chosen] // 2
    is_finer = grid.boxes.levels[cells] > grid.boxes.levels[others]
    fine, coarse = np.where(is_finer, [cells, others], [others, cells])
    weights = WEIGHT[p > 3] * (1 - depths[chosen] / SHALLOW[p > 3]) * shares[others] ** 2
    weights = (weights + 50 * (grid.bulges[cells] / grid.sizes(cells)) ** 3) * grid.volumes(fine)
    differences = np.array([[(-1) ** k * math.comb(p, k) for k in range(p + 1)]])
    starts = grid.local(coarse, grid.lower[fine]).round(9)
    widths = grid.edges[fine] / grid.edges[coarse]
    entries = np.empty((len(cells), count, 2, element.size))
    for axis in range(dim):
        rows = axes == axis
        restrictions = list(element.restrictions(starts[rows].T, widths[rows].T))
        restrictions[axis] = differences * widths[rows, axis, None, None] ** p
        entries[rows, :, 0] = kron(
            [differences if a == axis else np.eye(p + 1) for a in range(dim)]
        )
        entries[rows, :, 1] = -kron(restrictions) if rows.any() else 0.0
    entries *= np.sqrt(weights)[:, None, None, None]
    columns = np.hstack([space.cells[fine], space.cells[coarse]]).repeat(count, axis=0)
    jumps = sparse_rows(entries, columns.astype(np.int32), len(space.nodes))
    jumps.eliminate_zeros()
    jumps.sum_duplicates()
    ones, owners = np.ones(len(cells)), np.arange(len(cells)).repeat(count)
    return Ghost(cells, Rule(centroids[cells, None], ones[:, None]), jumps, owners, ones)
