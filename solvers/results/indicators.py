"""Where the error in some quantities is made: the residual, weighted by an adjoint solution.

A solution is compared with one of the next order on the same cells. With R the residual of the
first in the space of the second, and z the adjoint there, R · z is the quantity's error.
"""

from __future__ import annotations

import numpy as np

from ..engines.multigrid import from_vertices
from ..forms.measure import Measure
from ..grid import FunctionSpace, lagrange


def moments(measure: Measure, values: np.ndarray) -> np.ndarray:
    """The integral of each component times each node's function."""
    space, found = measure.space, np.zeros_like(values)
    for part in measure.samples(degree=2 * space.order):
        shapes, nodes = space.element.values(part.local), space.cells[part.cells]
        own = np.swapaxes(shapes, -1, -2) @ (part.weights[..., None] * (shapes @ values[nodes]))
        np.add.at(found, nodes, own)
    return space.sharing.whole(found)


def _excess(space: FunctionSpace, values: np.ndarray) -> np.ndarray:
    """What interpolation at one order less leaves of a field."""
    element, lower = space.element, lagrange(space.dim, space.order - 1)
    there_and_back = lower.values(element.nodes) @ element.values(lower.nodes)
    sums = np.zeros((len(values), values.shape[1] + 1))
    sums[space.cells, :-1] = values[space.cells] - there_and_back @ values[space.cells]
    sums[space.cells, -1] = 1.0
    sums = space.sharing.whole(sums)
    return sums[:, :-1] / sums[:, -1:]


def indicators(space: FunctionSpace, residual: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """Each cell's share of R · z, by its size.

    The hat functions split it among the vertices. R vanishes on the lower order, so only the rest
    of z counts, but for what the two orders' quadrature and penalties make of each hat.
    """
    (vertices, hats), sharing = from_vertices(space), space.sharing
    products = (residual * _excess(space, adjoint)).sum(axis=1, keepdims=True)
    sums = np.zeros((len(residual), residual.shape[1] + 2))
    sums[vertices, 1:] = hats.T @ (sharing.share[:, None] * np.hstack([products, residual]))
    corners = space.cells[:, : space.dim + 1]
    sums[:, 0] = np.bincount(corners.ravel(), minlength=len(sums))
    sums = sharing.whole(sums)
    at_vertices = np.abs(sums[:, 1] + (sums[:, 2:] * adjoint).sum(axis=1))
    return (at_vertices[corners] / sums[corners, 0]).sum(axis=1)
