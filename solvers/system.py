"""A weak form on a grid: the residual, the Jacobian, and the values on walls."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from ufl import classes

from ..geometry.distance import norm
from ..pointwise import Pointwise
from . import lagrange
from .batches import Batch, Integrand, NotFinite
from .engine import Discretisation, Solve
from .form import WeakForm
from .grid import Rule
from .linear import Inverse
from .slabs import band_rules, in_batches


class System:
    """Vectors run node after node, each with its m components, and are whole on every rank."""

    def __init__(self, form: WeakForm, discretisation: Discretisation) -> None:
        self._form, self._engine, self._grid = form, discretisation, discretisation.grid
        self.sharing = sharing = self._grid.sharing
        self._batches = list(self._cell_batches())
        self.fixed = np.zeros(len(self._grid.nodes) * form.m, dtype=bool)
        """Which unknowns a wall prescribes."""
        self.values = np.zeros(len(self.fixed))
        """Their values, and zero elsewhere."""
        if form.walls.entries:
            cells, opposite, walls = self._grid.boundary_facets()
            with sharing.ranks.together():
                for wall in np.unique(walls).tolist():
                    facets = cells[walls == wall], opposite[walls == wall]
                    self._fix(wall, *facets)
                    self._batches += self._facet_batches(wall, *facets)
            holders = sharing.whole(1.0 * self.fixed)
            self.fixed, self.values = holders > 0, sharing.whole(self.values) / holders.clip(min=1)
        self.is_linear = all(
            sharing.ranks.gather(all(b.integrand.is_linear for b in self._batches))
        )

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
        on_facet = grid.rules[2]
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

    def _assemble(self, U: np.ndarray, tangent: bool) -> tuple[np.ndarray, Any]:
        values, ranks, failure = U.reshape(-1, self._form.m), self.sharing.ranks, None
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                batches = (batch.coefficients(values, tangent) for batch in self._batches)
                residual, matrix = self._engine.assemble(batches, tangent)
        except NotFinite as error:
            failure = error
        if any(ranks.gather(failure is not None)):
            raise NotFinite(lambda: next(filter(None, ranks.gather(failure and failure.explain()))))
        return self.sharing.whole(residual), matrix

    def residual(self, U: np.ndarray) -> np.ndarray:
        """The residual, as if nothing were fixed. Raises `NotFinite`."""
        return self._assemble(U, tangent=False)[0]

    def linearise(self, U: np.ndarray) -> tuple[np.ndarray, Any]:
        """The residual, and this rank's share of its Jacobian."""
        return self._assemble(U, tangent=True)

    def inverse(self, matrix: Any, modes: np.ndarray) -> Solve:
        """What solves with this matrix. The columns of `modes` are nearly in its kernel."""
        return Inverse(self._engine, matrix, modes)
