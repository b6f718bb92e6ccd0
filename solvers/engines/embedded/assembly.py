"""Integrals of a weak form over batches of cells, as a few large matrix products.

A test or trial function enters through its value or through a derivative. A derivative is one
order lower, so it is a combination of a few reference polynomials. The
coefficients are integrated against products of these first, and the cells' geometry comes last.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from ....symbolic import balanced
from ...forms.batches import Coefficients
from ...grid import Overlay, Plan, Space, lagrange
from ..engine import Solve
from .mesh import build_overlay
from .sparse_solvers import solvers


class Embedded:
    """See `engine.Discretisation`."""

    def __init__(self, overlay: Overlay) -> None:
        self.overlay, self._space = overlay, overlay.space

    @functools.cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes' sparsity pattern, and the place in it of each pair of each cell's nodes."""
        cells, count = self._space.cells, len(self._space.nodes)
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        ones = np.ones(cells.size, dtype=bool)
        incidence = sparse.csr_array((ones, cells.ravel(), starts), (len(cells), count))
        graph = (incidence.T @ incidence).tocsr()
        graph.sort_indices()
        graph.data = np.arange(graph.nnz, dtype=np.int32)
        places = np.empty((*cells.shape, cells.shape[1]), dtype=np.int32)
        for k in range(cells.shape[1]):
            rows = np.repeat(cells[:, k], cells.shape[1])
            places[:, k] = graph[rows, cells.ravel()].reshape(cells.shape)
        return graph.indices.astype(np.int32), graph.indptr.astype(np.int32), places

    def assemble(self, batches: Iterable[Coefficients], tangent: bool) -> tuple[np.ndarray, Any]:
        m, (indices, starts, places) = self._space.m, self._pattern
        residual = np.zeros((m, len(self._space.nodes)))
        entries = np.zeros((m, m, len(indices) if tangent else 0))
        joints: list[Any] = []
        for batch in batches:
            memo = batch.memo
            integrals = memo["integrals"] = memo.get("integrals") or _Integrals(self._space, batch)
            if batch.others is not None:
                joints += self._across(batch, integrals, residual)
                continue
            nodes = self._space.cells[batch.cells].ravel()
            for i, terms in batch.residual.items():
                np.add.at(residual[i], nodes, integrals.vector(terms).ravel())
            own = places[batch.cells if batch.tangent else []].ravel()
            for pair, products in batch.tangent.items():
                moving = [term for term in products if id(term[2]) not in batch.constant]
                if len(moving) < len(products) and pair not in memo:
                    constant = [t for t in products if id(t[2]) in batch.constant]
                    memo[pair] = integrals.block(constant)
                block = (integrals.block(moving) if moving else 0) + memo.get(pair, 0)
                np.add.at(entries[pair], own, block.ravel())
        if not tangent:
            return residual.T.ravel(), None
        if m == 1:
            matrix = sparse.csr_array((entries[0, 0], indices.copy(), starts.copy()))
        else:
            blocks = entries.transpose(2, 0, 1)
            matrix = sparse.bsr_array((blocks, indices, starts), (residual.size,) * 2).tocsr()
            matrix.eliminate_zeros()
        return residual.T.ravel(), matrix + balanced(operator.add, joints) if joints else matrix

    def _across(self, batch: Coefficients, integrals: _Integrals, residual: np.ndarray) -> list:
        """Add a joint's residual. Its matrix lies outside the cells' pattern, and is returned."""
        m, found = self._space.m, []
        nodes = [self._space.cells[own] for own in (batch.cells, batch.others)]
        for i, terms in batch.residual.items():
            np.add.at(residual[i % m], nodes[i // m].ravel(), integrals.vector(terms).ravel())
        for (i, j), products in batch.tangent.items():
            rows, columns = (nodes[k // m] * m + k % m for k in (i, j))
            block = np.broadcast_arrays(
                integrals.block(products), rows[..., None], columns[:, None]
            )
            found.append([own.ravel() for own in block])
        if not found:
            return []
        entries, *places = map(np.concatenate, zip(*found, strict=True))
        return [sparse.csr_array((entries, places), (residual.size,) * 2)]

    def moved(self, plan: Plan, values: np.ndarray) -> tuple[Embedded, np.ndarray]:
        overlay = build_overlay(plan, self._space.m)
        return Embedded(overlay), np.full_like(overlay.space.zeros(), np.nan)

    def solvers(
        self, matrix: Any, modes: np.ndarray, tolerance: float, often: bool
    ) -> Iterable[Solve]:
        return solvers(matrix, modes, tolerance, often, self.overlay)


class _Integrals:
    """Local vectors and matrices on one batch of cells."""

    def __init__(self, space: Space, batch: Coefficients) -> None:
        self._weights = batch.scale[:, None] * batch.rule.weights
        # The polynomials that span the shape functions, and those that span their derivatives.
        self._spans = [lagrange.values(batch.rule.points, space.order - k) for k in (0, 1)]
        # slopes[c, a, p, k]: polynomial p's share in the derivative along a of node k's function
        inverse, slopes = space.grid.inverse[batch.cells], lagrange.slopes(space.dim, space.order)
        self._slopes = np.tensordot(inverse, slopes, (1, 2))

    def _moments(self, entry: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cell's integrals of a coefficient times a left and a right polynomial."""
        weights = entry * self._weights
        if left.ndim == 3:
            return left.transpose(0, 2, 1) @ (weights[:, :, None] * right)
        products = left[:, :, None] * right[:, None, :]
        return (weights @ products.reshape(len(left), -1)).reshape(-1, *products.shape[1:])

    def vector(self, terms: list[tuple[int, Any]]) -> np.ndarray:
        """Cells × nodes."""
        total = np.zeros_like(self._slopes[:, 0, 0])
        for a, entry in terms:
            weights, span = entry * self._weights, self._spans[a > 0]
            moments = weights @ span if span.ndim == 2 else np.einsum("cq,cqk->ck", weights, span)
            total += np.einsum("cp,cpk->ck", moments, self._slopes[:, a - 1]) if a else moments
        return total

    def block(self, terms: list[tuple[int, int, Any]]) -> np.ndarray:
        """Cells × nodes × nodes."""
        count, dim, _, nodes = self._slopes.shape
        stacked, total = self._slopes.reshape(count, -1, nodes), np.zeros((count, nodes, nodes))
        for test, trial in sorted({(a > 0, b > 0) for a, b, _ in terms}):
            left, right = self._spans[test], self._spans[trial]
            sizes = (dim**test, left.shape[-1], dim**trial, right.shape[-1])
            moments = np.zeros((count, *sizes))
            for a, b, entry in terms:
                if (a > 0, b > 0) == (test, trial):
                    moments[:, a - test, :, b - trial] = self._moments(entry, left, right)
            part = moments.reshape(count, sizes[0] * sizes[1], -1)
            part = part @ stacked if trial else part
            total += stacked.transpose(0, 2, 1) @ part if test else part
        return total
