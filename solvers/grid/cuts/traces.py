"""How much larger a gradient can be on a cell's boundary than in its part of the shape.

Nitsche's method is stable if its penalty exceeds that ratio. Much more than that would lock the
cells along a re-entrant edge.
"""

import numpy as np

from ....geometry.arrays import norm
from ....geometry.cutting.simplices import most
from .. import lagrange
from ..quadrature import gauss
from ..space import Space
from .cloud import Cloud
from .parts import Parts

SLIVER = 0.01
"""With less of the shape than this share, the eigenvalue is lost in rounding and a bound serves."""

LEAST_SHARE = 1e-4
"""A cell with less counts as having this. The ghost penalty sees to the rest."""


def trace_ratios(space: Space, parts: Parts) -> np.ndarray:
    """For each cell, the largest ∮ q² / ∫ q² among the polynomials q that derivatives are."""
    dim, order, grid = space.dim, space.order, space.grid
    sizes = np.abs(grid.determinant)
    ratios = parts.areas / (sizes / (2, 6)[dim - 2] * parts.shares.clip(min=LEAST_SHARE))
    if order > 1:
        own = np.flatnonzero((parts.areas > 0) & (parts.shares > SLIVER))
        rule = gauss(dim, 2 * order)
        shapes = lagrange.values(rule.points, order - 1)
        inside = _products(space, parts.cloud, own)
        inside[parts.is_whole[own]] = shapes.T * rule.weights @ shapes
        spreads, axes = np.linalg.eigh(inside)
        axes /= np.sqrt(np.abs(spreads) + 1e-13 * spreads[:, -1:])[:, None]
        on_skin = _products(space, parts.skin.rule(order - 1)[0], own)
        largest = np.linalg.eigvalsh(axes.swapaxes(1, 2) @ on_skin @ axes)[:, -1]
        ratios *= 2 * order**2
        ratios[own] = np.minimum(largest, 10 * ratios[own])
    return np.maximum(ratios, order * most(norm(grid.inverse)))


def _products(space: Space, cloud: Cloud, cells: np.ndarray) -> np.ndarray:
    """In each of these cells, the cloud's sums for each pair of polynomials."""
    count = len(lagrange.node_weights(space.dim, space.order - 1))
    found = np.zeros((len(cells), count, count))
    for own, rule, _ in cloud[np.isin(cloud.cells, cells)].batches(space.grid):
        shapes = lagrange.values(rule.points, space.order - 1)
        found[cells.searchsorted(own)] = shapes.swapaxes(1, 2) * rule.weights[:, None] @ shapes
    return found
