"""The ghost penalty of Burman (2010), in the direct form of Preuss (2018).

It is ∫ (u₁ − u₂)(v₁ − v₂) over two neighbouring cells, where each cell's polynomial is extended to
both. It vanishes for a polynomial, and ties a cell with little of the shape to its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .... import threads
from ....geometry.arrays import sparse_rows
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import least_of_each
from ..element import barycentric, lagrange
from ..pieces.vertices import side_pairs
from ..quadrature import Rule, gauss, in_batches
from ..space import FunctionSpace
from .cut_cells import CutCells
from .thin_walls import ThinWalls

SMALL = 0.5
"""The penalty acts on cells with a smaller share inside, and grows as that share falls to zero."""


@dataclass(frozen=True)
class Ghost:
    """With a factor c for each of the small `cells`, the penalty is Jᵀ diag(c[owners]) J."""

    cells: np.ndarray
    rule: Rule
    """One point in each of the cells, at which its factor is evaluated."""
    jumps: sparse.csr_array
    """J, which acts on nodal values."""
    owners: np.ndarray
    mass_factors: np.ndarray
    """For each cell, the share of a mass that counts. A whole cell's, on a thin wall's huge nodal
    values, would drown the wall in rounding."""
    is_in_pattern: bool = False
    """Whether the assembled matrix has room for the penalty's entries."""


def ghost_of(space: FunctionSpace, cut: CutCells, thin: ThinWalls) -> Ghost:
    """Tie each small cell to all its neighbours. Those on other ranks are the space's `halo`."""
    grid, small = space.grid, np.flatnonzero(cut.shares < SMALL)
    is_near = np.bincount(grid.cells[small].ravel(), minlength=len(grid.vertices)) > 0
    near = np.flatnonzero(is_near[grid.cells].sum(axis=1) >= grid.dim)
    cells = np.concatenate([space.cells[near], space.halo])
    weights = np.append((1 - cut.shares[near] / SMALL).clip(0, 1), np.zeros(len(space.halo)))
    jumps, owners = jump_matrix(space.nodes, cells, space.order, weights)
    owners = near[owners]
    if space.order > 1 and len(thin.cells):
        rows, cells = thin.curvatures()
        jumps, owners = sparse.vstack([jumps, rows], "csr"), np.append(owners, cells)
    rule = _centroid_rule(space, cut, small, thin)
    return Ghost(small, rule, jumps, small.searchsorted(owners), thin.mass_factors(small))


def jump_matrix(
    nodes: np.ndarray, cells: np.ndarray, order: int, weights: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """J between each cell and its neighbours, with the cell's weight; and each row's cell."""
    # Above order 3 the weights fall as fast as the extended polynomials grow, or rounding shows.
    vertices, weights = cells[:, : nodes.shape[1] + 1], weights / 10 ** max(order - 3, 0)
    pairs, tips = side_pairs(vertices, nodes[vertices])
    first, second = (weights[pairs] > 0).T
    pairs = np.concatenate([pairs[first], pairs[second, ::-1]])
    tips = np.append(tips[first, 1], tips[second, 0])
    blocks = threads.each(
        lambda k: _jumps(nodes, order, cells[pairs[k].T], tips[k], weights[pairs[k, 0]]),
        in_batches(np.arange(len(pairs)), len(gauss(nodes.shape[1], 2 * order).weights)),
    )
    jumps = sparse.vstack([sparse.csr_array((0, len(nodes))), *blocks], "csr")
    return jumps, pairs[:, 0].repeat(jumps.shape[0] // max(len(pairs), 1))


def _jumps(
    nodes: np.ndarray, order: int, pairs: np.ndarray, tips: np.ndarray, factors: np.ndarray
) -> sparse.csr_array:
    """The rows of J for pairs of cells. `tips` are the second cells' vertices off the shared side.

    u₁ − u₂ vanishes on that side, so the second cell's functions off the side span it. The rows are
    its values at their nodes, times the Cholesky factor of their mass matrix on both cells.
    """
    dim, (small, other) = nodes.shape[1], pairs
    element, rule = lagrange(dim, order), gauss(dim, 2 * order)
    first, second = nodes[small[:, : dim + 1]], nodes[other[:, : dim + 1]]
    off_side = np.nonzero(element.barycentric_nodes.T > 0)[1].reshape(dim + 1, -1)[tips]
    far_nodes = np.take_along_axis(other, off_side, axis=1)
    points = np.concatenate([barycentric(rule.points) @ cell for cell in (first, second)], axis=1)
    shapes = element.values(sx.barycentric(second, points)[..., 1:])
    shapes = np.take_along_axis(shapes, off_side[:, None], axis=2)
    weights = np.hstack([np.outer(sx.spans(cell), rule.weights) for cell in (first, second)])
    roots = np.linalg.cholesky(shapes.mT * weights[:, None] @ shapes).mT
    roots = roots * factors[:, None, None] ** 0.5
    extended = element.values(sx.barycentric(first, nodes[far_nodes])[..., 1:])
    entries = np.concatenate([-roots @ sx.snapped(extended, 1e-13), roots], axis=2)
    columns = np.hstack([small, far_nodes]).astype(np.int32).repeat(roots.shape[1], axis=0)
    jumps = sparse_rows(entries, columns, len(nodes))
    jumps.eliminate_zeros()
    return jumps


def _centroid_rule(space: FunctionSpace, cut: CutCells, cells: np.ndarray, thin: ThinWalls) -> Rule:
    """The rule with one point at the centroid of each cell's part of the shape."""
    quadrature, weights = cut.quadrature, np.abs(cut.quadrature.weights)
    summed = lambda column: np.bincount(quadrature.cells, column, len(cut.shares))[cells, None]
    totals, moments = summed(weights), np.hstack([summed(weights * x) for x in quadrature.points.T])
    points = np.divide(moments, totals, out=sx.centres(space.grid.corners(cells)), where=totals > 0)
    # The centroid of a curved thin wall lies outside it, where U is huge.
    facets = cut.facets[np.isin(cut.facets.cells, thin.cells)]
    largest = facets[least_of_each(facets.cells, -sx.spans(facets.corners))]
    points[cells.searchsorted(largest.cells)] = largest.centres()
    return Rule(space.grid.local(cells, points)[:, None], np.ones((len(cells), 1)))
