"""For polynomials, one set of points serves all cut cells, each with weights of its own.

A cut cell in 3D has hundreds of points. These few give the same sum up to degree 2p, but some of
them lie outside the shape and some weights are negative, so nothing else may be read there.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ..element import lagrange
from ..grid import Grid
from ..quadrature import Rule
from .quadrature import CutQuadrature


@functools.cache
def _fit(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The lattice of degree 2p, and the matrix from a cell's mass matrix to the weights there."""
    steps = itertools.product(range(2 * order + 1), repeat=dim)
    points = np.array([own for own in steps if sum(own) <= 2 * order]) / (2 * order)
    shapes = lagrange(dim, order).values(points)
    return points, np.linalg.pinv((shapes[:, :, None] * shapes[:, None]).reshape(len(points), -1))


def masses(rule: Rule, order: int) -> np.ndarray:
    """For each cell, the rule's sums for each pair of shape functions."""
    shapes = lagrange(rule.points.shape[-1], order).values(rule.points)
    if shapes.ndim == 2:
        return np.tensordot(rule.weights, shapes[:, :, None] * shapes[:, None], axes=1)
    return shapes.swapaxes(1, 2) * rule.weights[:, None] @ shapes


def condensed(rule: Rule, order: int) -> Rule:
    """The same sums for polynomials of twice this order."""
    points, fit = _fit(rule.points.shape[-1], order)
    return Rule(points, masses(rule, order).reshape(-1, len(fit)) @ fit)


def of_cloud(cloud: CutQuadrature, grid: Grid, order: int) -> tuple[np.ndarray, Rule]:
    """Its cells in order, and that rule for them."""
    points = _fit(grid.dim, order)[0]
    found = cloud.each(grid, lambda batch, _: (batch.cells, condensed(batch.rule, order).weights))
    found.append((cloud.cells[:0], np.empty((0, len(points)))))
    cells, weights = map(np.concatenate, zip(*found, strict=True))
    return cells[places := cells.argsort()], Rule(points, weights[places])
