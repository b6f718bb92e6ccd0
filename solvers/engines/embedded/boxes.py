"""The embedded engine on boxes, where element matrices come by sum factorisation (Orszag, 1980)."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ....geometry.cutting import Uncuttable
from ...forms.batches import Coefficients
from ...grid import Components, DofMap, Quadrature
from ...grid.boxes import BoxMeshSpec, NotOnBoxes
from ...grid.boxes.embedding import BoxDiscretisation
from ...grid.boxes.octree import grown
from ...grid.boxes.space import SplineSpace
from ...grid.boxes.splines import BSpline, from_moments, legendre_products, tensor
from ...grid.selection import SharedCells
from ...kernels.elements import CondensedPattern, ElementSums
from ..engine import Solve
from .assembly import EmbeddedAssembler
from .integrals import Integrals
from .sparse_solvers import spline_solvers

_WAITING = 30e6  # bytes of weights that are added at once. Threads share a large region best

_Sum = tuple[sparse.csr_array, list[ElementSums]]
"""A matrix, and the cells that wait to be added to it."""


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
    return BoxAssembler(BoxDiscretisation(spec, space), shared)


@functools.cache
def _products(element: BSpline) -> np.ndarray:
    """The `products` of a `CondensedPattern`: kinds × pairs of splines × Gauss points."""
    x = from_moments(1, 2 * element.degree)[0][:, 0]
    table = np.array([element.along_axis(x, derivative) for derivative in (0, 1)])
    return np.einsum("aqi,bqj->abijq", table, table).reshape(4, -1, len(x)).copy()


class BoxAssembler(EmbeddedAssembler):
    """Integrates on the (2p + 1)^d Gauss points of each box, one axis after another.

    The matrix is condensed at once: Pᵀ A P, with empty rows for the nodes that are no unknowns.
    """

    embedding: BoxDiscretisation

    def __init__(self, embedding: BoxDiscretisation, shared: SharedCells) -> None:
        super().__init__(embedding)
        self._shared = shared

    @functools.cached_property
    def _pattern(self) -> CondensedPattern:  # type: ignore[override]
        """It has room for the ghost penalty."""
        space, jumps = self.embedding.space, self.embedding.ghost.jumps
        given = _products(space.element), space.nodes[: len(space.splines.nodes)], space.m
        parents = space.grid.boxes.parents
        families = np.where(parents < 0, -1 - np.arange(len(parents)), parents)
        return CondensedPattern(space.cells, families, space.splines.prolongation, jumps, *given)

    def _zeros(self) -> _Sum:
        return self._pattern.zeros(len(self._space.nodes)), []

    def _matrix(
        self, entries: _Sum, is_full: bool, across: sparse.csr_array | None
    ) -> sparse.csr_array:
        matrix = self._flushed(*entries)
        if across is None:
            return matrix
        across = sparse.csr_array(self._space.prolongation.T @ across @ self._space.prolongation)
        across.resize(matrix.shape)
        return matrix + across

    def _blocks(self, batch: Coefficients, integrals: Integrals) -> list[ElementSums]:
        """Where each coefficient is one number in a cell, all components share the integrals."""
        quadrature, cells, m = batch.quadrature, batch.quadrature.cells, self._space.m
        terms = [(*pair, *term) for pair in sorted(batch.tangent) for term in batch.tangent[pair]]
        if not terms:
            return []
        i, j, a, b = np.array([term[:4] for term in terms]).T
        # A derivative is along an axis of the unit cube, over the cell's edge.
        scales = np.column_stack([np.ones(len(cells)), 1 / self.embedding.grid.edges[cells]])
        factors = np.ascontiguousarray(scales[:, a] * scales[:, b] * quadrature.scale[:, None])
        is_constant = np.array([np.shape(term[4])[-1:] in ((), (1,)) for term in terms])
        for k in np.flatnonzero(is_constant):
            factors[:, k] *= np.reshape(terms[k][4], -1)
        varying = [terms[k][4] for k in np.flatnonzero(~is_constant)]
        plain = np.atleast_2d(quadrature.rule.weights)
        entries = [1.0] * is_constant.any().item() + varying
        weights = np.empty((len(cells) if varying else len(plain), len(entries), plain.shape[1]))
        for entry, out in zip(entries, weights.swapaxes(0, 1), strict=True):
            np.multiply(entry, plain, out=out)
        sets = ((~is_constant).cumsum() - (not is_constant.any())) * ~is_constant
        axes = np.arange(-2, 1) + self._space.dim
        kinds, of_terms = np.unique(16 * sets + 4 * a + b, return_inverse=True)
        derived = lambda which: (which[:, None] == axes) & (axes > 0)
        table = np.column_stack([kinds // 16, 2 * derived(kinds // 4 % 4) + derived(kinds % 4)])
        ends, weights = (
            (i * m + j).searchsorted(np.arange(m * m + 1)),
            self._at_gauss_points(quadrature, weights),
        )
        return [ElementSums(cells, weights, table, ends, of_terms, factors)]

    def _at_gauss_points(self, quadrature: Quadrature, weights: np.ndarray) -> np.ndarray:
        """Weights at the Gauss points with the same moments as these: cells × sets × points."""
        if quadrature.points is from_moments(self._space.dim, degree := 2 * self._space.order)[0]:
            return weights
        fit, along = from_moments(1, degree)[1], np.moveaxis(quadrature.points, -1, 0)[..., None]
        return weights @ tensor([legendre_products(x, degree) @ fit for x in along])

    def _add(self, entries: _Sum, block: ElementSums) -> None:
        entries[1].append(block)
        if sum(batch.weights.nbytes for batch in entries[1]) > _WAITING:
            self._flushed(*entries)

    def _flushed(self, matrix: sparse.csr_array, waiting: list[ElementSums]) -> sparse.csr_array:
        if waiting:
            grid = self.embedding.grid
            self._pattern.add(matrix, waiting, grid.lower + grid.edges / 2)
            waiting.clear()
        return matrix

    def solvers(
        self,
        matrix: sparse.csr_array,
        modes: np.ndarray,
        tolerance: float,
        often: bool,
        dofs: DofMap,
    ) -> Iterable[Solve]:
        return spline_solvers(matrix, modes, tolerance, often, self.embedding, self._shared)
