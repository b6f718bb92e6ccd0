"""A weak form on a grid: the residual, the Jacobian, and the values on walls."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from ufl import classes

from ...geometry.distance import norm
from ...pointwise import Pointwise
from .. import lagrange
from ..form import WeakForm
from ..grid import Grid, Rule
from ..slabs import band_rules, in_batches
from .assembly import Batch, Integrand
from .linear import inverse
from .mesh import BAND_DEGREE, boundary_facets, rule


class EmbeddedSystem:
    """See `engine.System`."""

    def __init__(self, form: WeakForm, grid: Grid) -> None:
        self._form, self._grid = form, grid
        self._batches = list(self._cell_batches())
        self.fixed = np.zeros(len(grid.nodes) * form.m, dtype=bool)
        self.values = np.zeros(len(self.fixed))
        if form.walls.entries:
            cells, opposite, walls = boundary_facets(grid, with_cut=not grid.plan.band.compact)
            for wall in np.unique(walls).tolist():
                facets = cells[walls == wall], opposite[walls == wall]
                self._fix(wall, *facets)
                self._batches += self._facet_batches(wall, *facets)
        self.is_linear = all(batch.integrand.is_linear for batch in self._batches)

    def _cell_batches(self) -> Iterator[Batch]:
        form, grid = self._form, self._grid
        deep = in_batches(np.flatnonzero(~grid.in_band), len(grid.rules[0].weights))
        band = band_rules(form, grid, np.flatnonzero(grid.in_band), form.kinks)
        for is_deep, batches in ((True, [(cells, grid.rules[0]) for cells in deep]), (False, band)):
            integrand = Integrand(form, form.source, form.flux, is_deep)
            for cells, own_rule in batches:
                yield Batch(integrand, grid, cells, own_rule, np.abs(grid.determinant[cells]))

    def _facet_batches(self, wall: int, cells: np.ndarray, opposite: np.ndarray) -> Iterator[Batch]:
        grid, flux = self._grid, self._form.wall_flux(wall)
        if isinstance(flux, classes.Zero):
            return
        integrand = Integrand(self._form, flux, None)
        on_facet = rule(grid.dim - 1, BAND_DEGREE[grid.dim - 1])
        for k in np.unique(opposite):
            part = cells[opposite == k]
            local = np.insert(lagrange.barycentric(on_facet.points), k, 0.0, axis=1)[:, 1:]
            outward = -lagrange.gradients(local[:1], 1)[0, k] @ grid.inverse[part]
            scale = np.abs(grid.determinant[part]) * norm(outward)
            normal = outward / norm(outward)[:, None]
            yield Batch(integrand, grid, part, Rule(local, on_facet.weights), scale, normal)

    def _fix(self, wall: int, cells: np.ndarray, opposite: np.ndarray) -> None:
        """A facet's centre decides which condition holds, and its nodes take the data."""
        form, grid = self._form, self._grid
        on_facet = lagrange.node_weights(grid.dim, grid.order).T[opposite] == 0
        nodes = grid.cells[cells][on_facet].reshape(len(cells), -1)
        centres = grid.nodes[nodes].mean(axis=1)
        at = lambda expr, points: Pointwise([expr], [form.x])({form.x: points}, len(points))[0]
        for weights, data in form.wall_values(wall):
            facet, row = np.nonzero(at(weights, centres) > 0.5)
            held, row = nodes[facet].ravel(), np.repeat(row, nodes.shape[1])
            values = at(data, grid.nodes[held])[np.arange(len(held)), row]
            if not np.isfinite(values).all():
                point = grid.nodes[held[~np.isfinite(values)][0]]
                raise form.blame(point, np.zeros(form.m), np.zeros((form.m, grid.dim)), 0 * point)
            self.fixed[held * form.m + row], self.values[held * form.m + row] = True, values

    @functools.cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes' sparsity pattern, and the place in it of each pair of each cell's nodes."""
        cells, count = self._grid.cells, len(self._grid.nodes)
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        incidence = sparse.csr_array(
            (np.ones(cells.size, dtype=bool), cells.ravel(), starts), (len(cells), count)
        )
        graph = (incidence.T @ incidence).tocsr()
        graph.sort_indices()
        numbered = sparse.csr_array(
            (np.arange(graph.nnz, dtype=np.int32), graph.indices, graph.indptr)
        )
        places = np.empty((*cells.shape, cells.shape[1]), dtype=np.int32)
        for k in range(cells.shape[1]):
            rows = np.repeat(cells[:, k], cells.shape[1])
            places[:, k] = numbered[rows, cells.ravel()].reshape(cells.shape)
        return graph.indices.astype(np.int32), graph.indptr.astype(np.int32), places

    def _assemble(self, U: np.ndarray, entries: np.ndarray | None) -> np.ndarray:
        m = self._form.m
        residual = np.zeros(len(U))
        for batch in self._batches:
            with np.errstate(over="ignore", invalid="ignore"):
                local, blocks = batch.integrate(U.reshape(-1, m), tangent=entries is not None)
                rows = self._grid.cells[batch.cells, :, None] * m + np.arange(m)
                np.add.at(residual, rows.ravel(), local.ravel())
                if entries is not None:
                    places = self._pattern[2][batch.cells].ravel()
                    for i, j, block in blocks:
                        np.add.at(entries[i, j], places, block.ravel())
        return residual

    def residual(self, U: np.ndarray) -> np.ndarray:
        return self._assemble(U, None)

    def linearise(self, U: np.ndarray) -> tuple[np.ndarray, Any]:
        indices, starts, _ = self._pattern
        entries = np.zeros((self._form.m, self._form.m, len(indices)))
        residual = self._assemble(U, entries)
        blocks = sparse.bsr_array((entries.transpose(2, 0, 1), indices, starts), (len(U), len(U)))
        return residual, blocks.tocsr()

    def inverse(self, matrix: Any, modes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return inverse(matrix, modes, self._form.m, self._grid.dim)
