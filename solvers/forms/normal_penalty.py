"""The stabilisation of trace elements: ρ ∫ (n·∇u)(n·∇v) over the cells that the surface cuts.

It vanishes for a field that is constant along the normals, so the order stays p + 1 (Burman,
Hansbo, Larson and Massing, 2018; Grande, Lehrenfeld and Reusken, 2018). It is zero for a constant v
too, so what the equation conserves stays conserved.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...symbolic import zero
from ..grid import EmbeddedDiscretisation, Quadrature, Rule
from ..grid.quadrature import rings
from .batches import Batch, Integrand, Moment
from .form import WeakForm
from .presence import Presence, Trace

GAMMA = 0.1
"""ρ over a/h + |b| + c h, with the row's diffusion, advection and decay."""

_ALONG = 1e-7  # the share that acts along the surface too, for a sliver at the end of a piece


def _plain(form: WeakForm) -> WeakForm:
    """The form's terms as the user wrote them, with no weight and no projection."""
    BT, (m, dim), state = form.model.BT, form.DU.ufl_shape, (form.t, form.x, form.U, form.DU)
    source, flux = -form.amount if form.amount is not None else zero(m), zero(m, dim)
    for name, term in BT.equation.terms.items():
        if any(form.shares.get(name, [0.0] * m)[i] for i in BT.equation.places.surfaces):
            value = -term(*state[:3]) if name == "F_c" else term(*state)
            source, flux = (source, flux + value) if name[0] == "F" else (source + value, flux)
    for _, condition in BT.diffuse + BT.on_walls if "F_v" in form.shares else ():
        if condition.is_load and condition.term == "F_v":
            source += condition.data(m, *state, form.n)
    return form.with_terms(source, flux)


class NormalPenalty:
    """That of the fields on one piece. As in the ghost penalty, Newton's method lags ρ."""

    def __init__(self, form: WeakForm, embedding: EmbeddedDiscretisation, trace: Trace) -> None:
        self._space, grid = embedding.space, embedding.grid
        self._rows, cells = Presence.of(embedding, form).fields_on(trace), trace.cells
        self._nodes, self._h = self._space.cells[cells], grid.sizes(cells)
        if "matrices" not in (kept := trace.kept):
            kept["matrices"], kept["feet"] = _matrices(embedding, trace, form.is_axisymmetric)
        self._matrices = kept["matrices"]
        rule = Rule(grid.local(cells, kept["feet"])[:, None], np.ones((len(cells), 1)))
        integrand = Integrand.deep_in(form.kept("plain", lambda: _plain(form)))
        self._batch = Batch(integrand, embedding, Quadrature.in_cells(grid, cells, rule))

    def _factors(self, values: np.ndarray, moment: Moment) -> dict[tuple[int, int], np.ndarray]:
        factors, h = {}, self._h
        if self._batch.integrand.form.is_gain and moment.U0 is not None:
            values = moment.U0.reshape(values.shape)
        tangent = self._batch.coefficients(values, True, moment).tangent if len(h) else {}
        for i, j in (pair for pair in tangent if set(pair) <= set(self._rows)):
            table = np.zeros((self._space.dim + 1, self._space.dim + 1, len(h)))
            for a, b, entry in tangent[i, j]:
                table[a, b] += np.broadcast_to(entry, (len(h), 1))[:, 0]
            total = np.einsum("aac->ac", table)[1:].mean(axis=0) / h
            if i == j:
                speeds = np.linalg.norm(np.hypot(table[0, 1:], table[1:, 0]), axis=0)
                total += speeds + h * np.where(table[0, 0] * total < 0, 0.0, table[0, 0])
            factors[i, j] = GAMMA * total
        return factors

    def add(
        self,
        values: np.ndarray,
        moment: Moment,
        residual: np.ndarray,
        matrix: sparse.csr_array | None,
    ) -> sparse.csr_array | None:
        """Add to the residual, and return the sum with the matrix if there is one."""
        nodes, m, triplets = self._nodes, self._space.m, []
        for (i, j), factor in self._factors(values, moment).items():
            blocks = factor[:, None, None] * self._matrices
            np.add.at(residual, m * nodes + i, (blocks @ values[nodes, j, None])[..., 0])
            places = np.broadcast_arrays(m * nodes[..., None] + i, m * nodes[:, None] + j)
            triplets += [[a.ravel() for a in (blocks, *places)]] if matrix is not None else []
        if matrix is None or not triplets:
            return matrix
        entries, *indices = map(np.concatenate, zip(*triplets, strict=True))
        return matrix + sparse.csr_array(
            (entries, [k.astype(np.int32) for k in indices]), matrix.shape
        )


def _matrices(
    embedding: EmbeddedDiscretisation, trace: Trace, is_axisymmetric: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's matrix for ρ = 1, and a point of the surface beside the cell."""
    space, grid, cells = embedding.space, embedding.grid, trace.cells
    if not len(cells):
        return np.empty((0, space.element.size, space.element.size)), np.empty((0, space.dim))
    x, count = grid.points(cells, space.rule.points), len(space.rule.weights)
    nearest = trace.nearest(x.mean(axis=1))
    n = trace.beside(x.reshape(-1, space.dim), nearest.repeat(count))[1].reshape(x.shape)
    weights = np.outer(grid.volumes(cells), space.rule.weights / space.rule.weights.sum())
    weights *= np.abs(rings(x)) if is_axisymmetric else 1.0
    slopes = space.element.gradients(space.rule.points)  # points × functions × reference axes
    across = np.einsum("qka,cqa->cqk", slopes, n @ grid.inverse[cells].mT, optimize=True)
    products = np.einsum("q,qka,qlb->abkl", space.rule.weights, slopes, slopes)
    metric = grid.inverse[cells] @ grid.inverse[cells].mT * weights.sum(axis=1)[:, None, None]
    along = np.tensordot(metric, products, 2) / space.rule.weights.sum()
    return (across.mT * weights[:, None]) @ across + _ALONG * along, trace.points[nearest]
