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
            hidden = walk(
                self._pieces, lambda n: (n.at,) if isinstance(n, Field) else n.ufl_operands
            )
            self._fixed = {f: f.deep for f in hidden if isinstance(f, Field) and f.deep is not None}
        self._given = [
            form.x,
            form.U,
            form.DU,
            form.n,
            *(f for f in fields if f not in self._fixed),
        ]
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
    """An integrand on some cells, or on one facet of each. `scale` multiplies the weights."""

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
        vertices = lagrange.node_weights(grid.dim, 1)[: 1 if grid.order == 1 else None, 1:]
        self._vertex_slopes = lagrange.gradients(vertices, grid.order)

    def integrate(self, values: np.ndarray, tangent: bool) -> tuple[np.ndarray, Iterator]:
        """The residual, cells × nodes × m, and each nonzero (i, j, cells × nodes × nodes)."""
        grid, integrand = self._grid, self.integrand
        # slopes[c, a, p, k]: polynomial p's share in the derivative along a of node k's function
        slopes = np.einsum(
            "pkr,cra->capk", self._vertex_slopes, grid.inverse[self.cells], optimize=True
        )
        points = self._rule.points
        lower = np.ones((*points.shape[:-1], 1)) if grid.order == 1 else lagrange.values(points, 1)
        polynomials = lagrange.values(points, grid.order), lower
        state = self._state(values, slopes, polynomials)
        results = (integrand.tangent if tangent else integrand.residual).components(state)
        self._check(results, state)
        residual = np.zeros((len(self.cells), grid.cells.shape[1], values.shape[1]))
        for side, entries in enumerate(results[: integrand.sides]):
            for (i, *axis), entry in entries.items():
                moments = self._moments(entry, polynomials[side])[:, :, 0]
                residual[:, :, i] += (
                    np.einsum("cp,cpk->ck", moments, slopes[:, axis[0]]) if side else moments
                )
        return residual, self._blocks(results[integrand.sides :], slopes, polynomials)

    def _state(self, values: np.ndarray, slopes: np.ndarray, polynomials: Any) -> dict[Expr, Any]:
        grid, form = self._grid, self.integrand.form
        x = _combined(grid.corners(self.cells), lagrange.barycentric(self._rule.points))
        fields = self._fields or self.integrand.field_values(x)
        if not self.integrand.is_linear:  # Newton will be back
            self._fields = fields
        nodal = values[grid.cells[self.cells]]
        DU = np.einsum("ckm,capk->macp", nodal, slopes)
        if grid.order == 2:
            DU = np.stack([_combined(row.transpose(1, 2, 0), polynomials[1]) for row in DU])
        U = _combined(nodal, polynomials[0])
        return fields | {form.x: x, form.U: U, form.DU: DU, form.n: self._normal.T[:, :, None]}

    def _moments(self, entry: Any, left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
        """Each cell's integrals of a coefficient times a left and a right polynomial."""
        right = np.ones((*left.shape[:-1], 1)) if right is None else right
        weights = entry * self._scale[:, None] * self._rule.weights
        if left.ndim == 3:
            return left.transpose(0, 2, 1) @ (weights[:, :, None] * right)
        products = left[:, :, None] * right[:, None, :]
        return (weights @ products.reshape(len(left), -1)).reshape(-1, *products.shape[1:])

    def _blocks(self, derivatives: list[dict], slopes: np.ndarray, polynomials: Any) -> Iterator:
        count, dim, _, nodes = slopes.shape
        stacked = slopes.reshape(count, -1, nodes)
        pairs: dict[tuple[int, int], dict] = {}
        for which, entries in enumerate(derivatives):
            test, trial = divmod(which, 2)
            for index, entry in entries.items():
                i, j = index[0], index[1 + test]
                a, b = index[1] * test, index[-1] * trial
                pairs.setdefault((i, j), {}).setdefault((test, trial), []).append((a, b, entry))
        for (i, j), kinds in pairs.items():
            block = np.zeros((count, nodes, nodes))
            for (test, trial), terms in kinds.items():
                left, right = polynomials[test], polynomials[trial]
                sizes = (dim**test, left.shape[-1], dim**trial, right.shape[-1])
                moments = np.zeros((count, *sizes))
                for a, b, entry in terms:
                    moments[:, a, :, b] = self._moments(entry, left, right)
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


def _combined(coefficients: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
    """Sums of polynomials ((cells ×) q × p) with coefficients cells × p × k, as k × cells × q."""
    if polynomials.ndim == 2:
        return coefficients.transpose(2, 0, 1) @ polynomials.T
    return np.ascontiguousarray((polynomials @ coefficients).transpose(2, 0, 1))
