"""Integrals of a weak form over batches of cells, as a few large matrix products.

A test or trial function enters through its value or through a derivative. Derivatives of P1 are
constant and those of P2 are linear, so each is a combination of a few reference polynomials. The
coefficients are integrated against products of these first, and the cells' geometry comes last.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...pointwise import Pointwise
from ...symbols import Expr, Field, walk
from .. import lagrange
from ..engine import NotFinite
from ..form import WeakForm
from ..grid import Grid, Rule


class Integrand:
    """`flux` : ∇v − `source` · v and its derivatives, for NumPy. With `deep`, far inside Ω."""

    def __init__(self, form: WeakForm, source: Expr, flux: Expr | None, deep: bool = False) -> None:
        self.form = form
        self._pieces = [-source] if flux is None else [-source, flux]
        fields = [node for node in walk(self._pieces) if isinstance(node, Field)]
        self._fixed = {}
        if deep:
            hidden = walk(self._pieces, lambda n: (n.at,) if isinstance(n, Field) else n.ufl_operands)
            self._fixed = {f: f.deep for f in hidden if isinstance(f, Field) and f.deep is not None}
        self._given = [form.x, form.U, form.DU, form.n, *(f for f in fields if f not in self._fixed)]
        self.residual = Pointwise(self._pieces, self._given, self._fixed)
        self.is_linear = self.residual.is_affine([form.U, form.DU])
        derivatives = [d for piece in self._pieces for d in form.derivatives(piece)]
        self.tangent = Pointwise([*self._pieces, *derivatives], self._given, self._fixed)
        needed = self.residual.needs | self.tangent.needs
        self.fields = [field for field in self._given[4:] if field in needed]
        self._fill = Pointwise(self.fields, [form.x], self._fixed)
        self.sides = len(self._pieces)

    def field_values(self, x: np.ndarray) -> dict[Expr, np.ndarray]:
        """The geometry and other data at points d × cells × q, components first."""
        filled = self._fill.components({self.form.x: x})
        values = {field: np.zeros(field.ufl_shape + x.shape[1:]) for field in self.fields}
        for field, entries in zip(self.fields, filled, strict=True):
            for index, entry in entries.items():
                values[field][index] = entry
        return values


class Batch:
    """An integrand on some cells, or on one facet of each. `scale` multiplies the rule's weights."""

    def __init__(
        self,
        integrand: Integrand,
        grid: Grid,
        cells: np.ndarray,
        rule: Rule,
        scale: np.ndarray,
        normal: np.ndarray | None = None,
    ) -> None:
        self.integrand, self.cells = integrand, cells
        self._grid, self._rule, self._scale = grid, rule, scale
        self._normal = np.zeros((1, grid.dim)) if normal is None else normal
        self._fields: dict[Expr, np.ndarray] | None = None
        constant = grid.order == 1
        slopes = np.ones((len(rule.weights), 1)) if constant else lagrange.values(rule.points, 1)
        self._polynomials = lagrange.values(rule.points, grid.order), slopes
        vertices = lagrange.node_weights(grid.dim, 1)[: slopes.shape[1], 1:]
        self._vertex_slopes = lagrange.gradients(vertices, grid.order)

    def integrate(self, values: np.ndarray, tangent: bool) -> tuple[np.ndarray, Iterator]:
        """The residual, cells × nodes × m, and each nonzero (i, j, cells × nodes × nodes)."""
        grid, integrand = self._grid, self.integrand
        # slopes[c, a, p, k]: polynomial p's share in the derivative along a of node k's function
        slopes = np.einsum("pkr,cra->capk", self._vertex_slopes, grid.inverse[self.cells], optimize=True)
        state = self._state(values, slopes)
        results = (integrand.tangent if tangent else integrand.residual).components(state)
        self._check(results, state)
        residual = np.zeros((len(self.cells), grid.cells.shape[1], values.shape[1]))
        for side, entries in enumerate(results[: integrand.sides]):
            for (i, *axis), entry in entries.items():
                moments = self._moments(entry, self._polynomials[side])
                residual[:, :, i] += np.einsum("cp,cpk->ck", moments, slopes[:, axis[0]]) if side else moments
        return residual, self._blocks(results[integrand.sides :], slopes)

    def _state(self, values: np.ndarray, slopes: np.ndarray) -> dict[Expr, np.ndarray]:
        grid, form = self._grid, self.integrand.form
        x = grid.corners(self.cells).transpose(2, 0, 1) @ lagrange.barycentric(self._rule.points).T
        fields = self._fields or self.integrand.field_values(x)
        if not self.integrand.is_linear:  # Newton will be back
            self._fields = fields
        nodal = values[grid.cells[self.cells]].transpose(2, 0, 1)
        DU = np.einsum("mck,capk->macp", nodal, slopes)
        return fields | {
            form.x: x,
            form.U: nodal @ self._polynomials[0].T,
            form.DU: DU if grid.order == 1 else DU @ self._polynomials[1].T,
            form.n: self._normal.T[:, :, None],
        }

    def _moments(self, entry: Any, polynomials: np.ndarray) -> np.ndarray:
        """Each cell's integral of a coefficient against each polynomial (q × p)."""
        weighted = self._rule.weights[:, None] * polynomials
        if np.shape(entry)[-1:] in ((), (1,)):
            return entry * self._scale[:, None] * weighted.sum(axis=0)
        return entry @ weighted * self._scale[:, None]

    def _blocks(self, derivatives: list[dict], slopes: np.ndarray) -> Iterator:
        count, dim, _, nodes = slopes.shape
        stacked = slopes.reshape(count, -1, nodes)
        pairs: dict[tuple[int, int], dict] = {}
        for which, entries in enumerate(derivatives):
            test, trial = divmod(which, 2)
            for index, entry in entries.items():
                i, j = index[0], index[1 + test]
                a, b = index[1] * test if test else 0, index[-1] * trial
                pairs.setdefault((i, j), {}).setdefault((test, trial), []).append((a, b, entry))
        for (i, j), kinds in pairs.items():
            block = np.zeros((count, nodes, nodes))
            for (test, trial), terms in kinds.items():
                left, right = self._polynomials[test], self._polynomials[trial]
                products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
                sizes = (dim**test, left.shape[1], dim**trial, right.shape[1])
                moments = np.zeros((count, *sizes))
                for a, b, entry in terms:
                    moments[:, a, :, b] = self._moments(entry, products).reshape(count, *sizes[1::2])
                part = moments.reshape(count, sizes[0] * sizes[1], -1)
                part = part @ stacked if trial else part
                block += stacked.transpose(0, 2, 1) @ part if test else part
            yield i, j, block

    def _check(self, results: list[dict], state: dict[Expr, np.ndarray]) -> None:
        form = self.integrand.form
        shape = state[form.x].shape[1:]
        for entry in (entry for entries in results for entry in entries.values()):
            if not np.isfinite(entry).all():
                c, q = np.argwhere(~np.isfinite(np.broadcast_to(entry, shape)))[0]
                there = [
                    np.broadcast_to(state[key], key.ufl_shape + shape)[..., c, q]
                    for key in (form.x, form.U, form.DU, form.n)
                ]
                raise NotFinite(functools.partial(form.blame, *there))
