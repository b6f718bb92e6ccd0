"""The embedded engine on boxes, where element matrices come by sum factorisation (Orszag, 1980)."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ....geometry.cutting import Uncuttable
from ...forms.batches import Coefficients
from ...grid import Components, Quadrature
from ...grid.boxes import BoxMeshSpec, NotOnBoxes
from ...grid.boxes.embedding import BoxDiscretisation
from ...grid.boxes.octree import grown
from ...grid.boxes.space import SplineSpace
from ...grid.boxes.splines import BSpline, from_moments, kron, legendre_products, tensor
from ...grid.selection import SharedCells
from ...kernels.blocks import BlockPattern, Blocks, galerkin
from ..engine import Solve
from .assembly import EmbeddedAssembler
from .integrals import Integrals
from .sparse_solvers import spline_solvers


def discretise(
    spec: BoxMeshSpec, components: Components, shared: SharedCells | None
) -> BoxAssembler:
    """See `engine.Engine`. The boxes that another grid has left in `shared` are not cut again."""
    shared = shared or SharedCells()
    try:
        shared.tree = grown(shared.tree, spec)
    except Uncuttable as reason:
        raise NotOnBoxes.of(f"this shape, since {reason}") from None
    space = SplineSpace(shared.tree.pruned(spec.marks), spec, components)
    return BoxAssembler(BoxDiscretisation(spec, space))


@functools.cache
def _products(element: BSpline) -> tuple[np.ndarray, np.ndarray]:
    """Products of a test and a trial function at the Gauss points, along x and across it.

    The first two axes say which derivative each has, from 0 for none. Then come the points, and
    the pairs of functions.
    """
    x = from_moments(1, 2 * element.degree)[0][:, 0]
    factor = lambda a, axis: element.along_axis(x, int(a == axis))
    along = np.array([factor(a, 1) for a in range(4)])
    across = np.array([kron([factor(a, 2), factor(a, 3)]) for a in range(4)])
    pairs = lambda table: np.einsum("aqi,bqj->abqij", table, table).reshape(4, *table.shape[:2], -1)
    return pairs(along), pairs(across)


class BoxAssembler(EmbeddedAssembler):
    """Integrates on the (2p + 1)³ Gauss points of each box, one axis after another."""

    embedding: BoxDiscretisation

    @functools.cached_property
    def _pattern(self) -> BlockPattern:  # type: ignore[override]
        """It has room for the ghost penalty."""
        ties = self.embedding.ties.jumps.astype(bool)
        return BlockPattern(self._space.cells, sparse.csr_array(ties.T @ ties), self._space.m)

    def _matrix(
        self, entries: np.ndarray, is_full: bool, across: sparse.csr_array | None
    ) -> sparse.csr_array:
        """It is condensed at once: Pᵀ A P, with empty rows for the nodes that are no unknowns."""
        space, pattern = self.embedding.space, self._pattern
        del self._pattern  # it is quick to make, and the solver needs the room
        blocks, up = Blocks(pattern.starts, pattern.links, entries), space.splines.prolongation
        matrix = galerkin(blocks, up, space.m, len(space.nodes))
        if across is None:
            return matrix
        across = sparse.csr_array(space.prolongation.T @ across @ space.prolongation)
        across.resize(matrix.shape)
        return matrix + across

    def _blocks(self, batch: Coefficients, integrals: Integrals) -> list:
        """Where each coefficient is one number in a cell, all components share the sums."""
        quadrature, cells = batch.quadrature, batch.quadrature.cells
        if not (
            terms := [(*pair, *term) for pair, terms in batch.tangent.items() for term in terms]
        ):
            return []
        i, j, a, b = np.array([term[:4] for term in terms]).T
        # A derivative is along an axis of the unit cube, over the cell's edge.
        scales = np.vstack([np.ones(len(cells)), 1 / self.embedding.grid.edges[cells].T])
        scales, pairs = scales[a] * scales[b] * quadrature.scale, i * (m := self._space.m) + j
        if all(np.shape(term[4])[-1:] in ((), (1,)) for term in terms):
            kinds, sums = np.unique(4 * a + b, return_inverse=True)
            factors = np.zeros((len(cells), len(kinds), m * m))
            for k, pair, scale, term in zip(sums, pairs, scales, terms, strict=True):
                factors[:, k, pair] = scale * np.reshape(term[4], -1)
            weights = self._at_gauss_points(
                quadrature, np.atleast_2d(quadrature.rule.weights)[None]
            )
            return [
                (cells, factors, self._summed([(k // 4, k % 4, weights) for k in kinds[:, None]]))
            ]
        weights = np.empty((len(terms), *quadrature.weights.shape))
        for row, term, scale in zip(weights, terms, scales, strict=True):
            np.multiply(term[4], scale[:, None] * quadrature.rule.weights, out=row)
        firsts = np.cumsum([0, *map(len, batch.tangent.values())])[:-1]
        columns = a, b, self._at_gauss_points(quadrature, weights)
        groups = list(zip(*(np.split(column, firsts[1:]) for column in columns), strict=True))
        return [
            (cells, np.tile(np.eye(m * m)[pairs[firsts]], (len(cells), 1, 1)), self._summed(groups))
        ]

    def _at_gauss_points(self, quadrature: Quadrature, weights: np.ndarray) -> np.ndarray:
        """Weights at the Gauss points with the same moments as these: terms × cells × points."""
        if quadrature.points is from_moments(3, degree := 2 * self._space.order)[0]:
            return weights
        fit, along = from_moments(1, degree)[1], np.moveaxis(quadrature.points, -1, 0)[..., None]
        shapes = tensor([legendre_products(x, degree) @ fit for x in along])
        return (weights.swapaxes(0, 1) @ shapes).swapaxes(0, 1)

    def _summed(self, groups: list[tuple[np.ndarray, ...]]) -> np.ndarray:
        """For each group of derivatives a and b with their weights, Σ w D_b u Dₐv in each cell."""
        along, across = _products(self._space.element)
        (count, width), cells = along.shape[2:], groups[0][2].shape[1]
        sums = np.empty((len(groups), width, cells, width**2))
        for (a, b, weights), out in zip(groups, sums, strict=True):
            by_x = weights.reshape(len(a), cells, count, -1).swapaxes(1, 2)
            half = by_x.reshape(len(a), -1, count**2) @ across[a, b]
            first = along[a, b].reshape(-1, width).T
            np.matmul(first, half.reshape(len(a) * count, -1), out=out.reshape(width, -1))
        return sums

    def _add(self, entries: np.ndarray, block: tuple) -> None:
        self._pattern.add(entries, *block)

    def solvers(
        self, matrix: sparse.csr_array, modes: np.ndarray, tolerance: float, often: bool
    ) -> Iterable[Solve]:
        return spline_solvers(matrix, modes, tolerance, often, self.embedding)
