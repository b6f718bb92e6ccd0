"""A continuous gradient from the cells' own, where those hold up to the boundary."""

import functools

import numpy as np

from ...geometry.arrays import sparse_rows
from ...geometry.cutting.simplices import centres
from ..grid import EmbeddedDiscretisation, in_batches

_RIDGE = 1e-3  # keeps a fit flat across a wall that has one layer of cells


class Averaged:
    """At each node, the mean of its cells' gradients, by how much of the shape each has.

    At order 1 that mean would be one-sided on the boundary, so it is a linear fit over two rings.
    """

    def __init__(self, embedding: EmbeddedDiscretisation, values: np.ndarray) -> None:
        self._embedding, self._space, self._values = embedding, embedding.space, values
        self._weights = embedding.shares * np.abs(embedding.grid.determinant)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The gradient at points of Ω: points × m × d."""
        nodal = self.at_nodes
        found = self._space.at_points(nodal.reshape(len(nodal), -1), points)[0]
        return found.reshape(len(points), *nodal.shape[1:])

    @functools.cached_property
    def at_nodes(self) -> np.ndarray:
        """The gradient at this rank's nodes. Collective."""
        space = self._space
        found = self._fitted() if space.order == 1 else self._means()
        return found.reshape(len(space.nodes), -1, space.dim)

    def _means(self) -> np.ndarray:
        space, local = self._space, self._space.element.nodes
        sums = np.zeros((1 + self._values.shape[1] * space.dim, len(space.nodes)))
        for cells in in_batches(np.arange(len(space.cells)), len(local)):
            nodes, weights = space.cells[cells].ravel(), self._weights[cells].repeat(len(local))
            DU = space.in_cells(self._values, cells, local)[1].reshape(len(nodes), -1)
            for total, column in zip(sums, (1.0, *DU.T), strict=True):
                np.add.at(total, nodes, weights * column)
        sums = space.sharing.whole(sums.T.copy())
        return sums[:, 1:] / sums[:, :1]

    def _fitted(self) -> np.ndarray:
        space, dim, count = self._space, self._space.dim, len(self._space.cells)
        lower, upper = self._embedding.spec.region.bounds
        scaled = lambda points: (points - (lower + upper) / 2) / (upper - lower).max()
        DU = space.in_cells(self._values, np.arange(count), np.zeros((1, dim)))[1]
        terms = np.column_stack([np.ones(count), scaled(centres(space.nodes[space.cells]))])
        sums = np.einsum(
            "c,ci,cj->cij", self._weights, terms, np.hstack([terms, DU.reshape(count, -1)])
        )
        incidence = sparse_rows(np.ones(space.cells.size), space.cells, len(space.nodes))
        ring = space.sharing.whole(incidence.T @ sums.reshape(count, -1))
        sums = space.sharing.whole(incidence.T @ (incidence @ ring)).reshape(-1, *sums.shape[1:])
        means = sums / sums[:, :1, :1]
        spreads = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]
        ridge = _RIDGE * np.einsum("naa->n", spreads[..., :dim]) + 1e-13
        slopes = np.linalg.solve(
            spreads[..., :dim] + ridge[:, None, None] * np.eye(dim), spreads[..., dim:]
        )
        offsets = scaled(space.nodes) - means[:, 1:, 0]
        return means[:, 0, 1 + dim :] + np.einsum("na,nak->nk", offsets, slopes)
