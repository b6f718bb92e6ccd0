"""The ghost penalty of a form: the jumps of `cuts.ghost`, scaled by the form's linearisation."""

from __future__ import annotations

import functools
import operator
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..grid.cuts import CutDiscretisation
from ..grid.quadrature import Quadrature, rings
from ..rows import RowBands
from .batches import Batch, Coefficients, Integrand, Moment
from .form import WeakForm
from .terms.shocks import ShockData

GAMMA = (0.1, 0.02)
"""At order 1, and above. With less, gradients on the boundary suffer; more stiffens walls."""

FOR_PRESSURE = 0.2
"""The factor on a constraint's penalty. More flattens the peak of the pressure on a nose."""

FOR_MOTION = 30.0
"""A moving boundary counts as advection at so many times its speed. That keeps the cells smooth
from which a state is extended."""

_LEAST = 1e-4  # of the mean diffusivity, for one that is zero in some direction

Factors = dict[tuple[int, int], np.ndarray]
"""For each row i and component j, a number in each small cell."""

Matrix: TypeAlias = sparse.csr_array
Blocks = list[tuple[Matrix, list[tuple[int, int]]]]
"""Matrices between nodes, each with the pairs of components that it couples."""


class GhostPenalty:
    """Row i penalises the jumps of component j by γ (a/h² + |b|/h + c).

    These are its diffusion, advection and decay. a is the least along the axes, so that a nearly
    incompressible solid does not lock. Newton's method does not differentiate the factors, which
    multiply a very small jump.
    """

    def __init__(self, integrand: Integrand, embedding: CutDiscretisation) -> None:
        self._ghost, self._space, form = embedding.ghost, embedding.space, integrand.form
        cells, self._at_rest = self._ghost.cells, form.model.BT.equation.F_v_linear is not None
        centroids = Quadrature.in_cells(embedding.grid, cells, self._ghost.rule)
        self._batch = Batch(integrand, embedding, centroids)
        self._h = self._space.spacing(cells) * self._space.order
        middles = embedding.grid.corners(cells).mean(axis=1)
        self._rings = rings(middles) if form.is_axisymmetric else 1.0
        self._last: tuple[Factors, Blocks] = {}, []
        state = set() if self._at_rest else {form.U, form.DU}
        self._changes = integrand.matrix_needs & (
            state | {form.time, form.t0, form.U0, form.DU0, form.Z}
        )
        self._kept: tuple[tuple[float, ...], Factors] | None = None
        self._motion = np.zeros(form.m)
        if (pose := embedding.spec.region.summary.pose) and form.shares and len(cells):
            speeds = FOR_MOTION * np.abs(pose.speeds(middles))
            self._motion = np.outer(form.model.BT.equation.mass, speeds)

    def _factors(self, values: np.ndarray, moment: Moment) -> Factors:
        if not len(h := self._h):
            return {}
        if (form := self._batch.integrand.form).shocks.is_system and "F_c" in form.shares:
            return self._of_waves(form, moment)
        if self._kept and self._kept[0] == moment.inertia:
            return self._kept[1]
        sizes, slopes = {}, {}
        if form.is_gain and moment.U0 is not None:
            values = moment.U0.reshape(values.shape)  # a capacity may jump as U changes
        if self._batch.integrand.pasts:  # it is the elastic solid's
            moment = Moment(0.0, 0.0, moment.U0, moment.inertia)
        tangent = self._batch.coefficients(values * (not self._at_rest), True, moment).tangent
        for (i, j), terms in tangent.items():
            table = np.zeros((self._space.dim + 1, self._space.dim + 1, len(h)))
            for a, b, entry in terms:
                table[a, b] += np.broadcast_to(entry, (len(h), 1))[:, 0]
            along, slopes[i, j] = np.einsum("aac->ac", table)[1:], table[0, 1:] - table[1:, 0]
            least = along[np.abs(along).argmin(axis=0), np.arange(len(h))]
            total = (least + _LEAST * along.mean(axis=0) * (i == j)) / h**2
            if i == j:
                speeds = np.linalg.norm(np.hypot(table[0, 1:], table[1:, 0]), axis=0)
                # A source that feeds U would turn the penalty's sign, and so give false modes.
                decay = np.where(table[0, 0] * total < 0, 0.0, table[0, 0])
                total += self._ghost.mass_factors * (speeds / h + decay) + self._motion[i] / h
            if total.any():
                sizes[i, j] = total
        for i in self._space.constraints:
            sizes = {pair: c for pair, c in sizes.items() if i not in pair or pair == (i, i)}
            sizes[i, i] = sizes.get((i, i), 0.0) + self._compliance(i, sizes, slopes, moment)
        sizes = {pair: GAMMA[self._space.order > 1] * c * self._rings for pair, c in sizes.items()}
        self._kept = None if self._changes else (moment.inertia, sizes)
        return sizes

    def _of_waves(self, form: WeakForm, moment: Moment) -> Factors:
        """All rows of a system have the speed of its fastest wave."""
        if moment.Z is None:
            return {}
        corners = self._space.cells[self._ghost.cells, : self._space.dim + 1]
        data = ShockData.of(moment.Z[corners].max(axis=1))
        advection = self._ghost.mass_factors * data.frequency / self._space.order
        size = (
            GAMMA[self._space.order > 1] * (advection + data.viscosity / self._h**2) * self._rings
        )
        return {
            (i, i): form.shares["F_c"][i] * form.shocks.mass[i] * size for i in form.shocks.rows
        }

    def _compliance(self, i: int, sizes: Factors, slopes: Factors, moment: Moment) -> np.ndarray:
        """A pressure is as stiff as the velocities that it drives are soft: 1/μ, for Stokes."""
        total = np.zeros_like(self._h)
        for j in (j for row, j in slopes if row == i != j and (j, i) in slopes):
            size = np.abs(sizes.get((j, j), 0.0)) + (moment.inertia[j] if moment.inertia else 0.0)
            coupling = (slopes[i, j] * slopes[j, i]).mean(axis=0)
            total += np.divide(coupling, size * self._h**2, out=0 * total, where=size > 0)
        return FOR_PRESSURE * total

    def add(
        self, values: np.ndarray, moment: Moment, residual: np.ndarray, matrix: Matrix | None
    ) -> Matrix | None:
        """Add to the residual, and return the sum with the matrix if there is one."""
        factors, m = self._factors(values, moment), values.shape[1]
        residual += (self._ghost.jumps.T @ self._forces(factors, values)).ravel()
        if matrix is None or not factors:
            return matrix
        last, blocks = self._last
        if last.keys() != factors.keys() or any((last[k] != factors[k]).any() for k in last):
            blocks = self._blocks(factors)
        self._last = factors, blocks
        if self._ghost.is_in_pattern:
            from ..kernels.elements import add_within

            for block, pairs in blocks:
                add_within(matrix, block, pairs)
            return matrix
        parts = lambda rows: (_expanded(block, pairs, m, rows) for block, pairs in blocks)
        band = lambda rows: functools.reduce(operator.add, parts(rows))
        return RowBands(matrix).plus(band, sum(block.nnz * len(pairs) for block, pairs in blocks))

    def _forces(self, factors: Factors, values: np.ndarray) -> np.ndarray:
        """Those on the jumps."""
        sizes = self._ghost.jumps @ values
        forces = np.zeros_like(sizes)
        for (i, j), factor in factors.items():
            forces[:, i] += factor[self._ghost.owners] * sizes[:, j]
        return forces

    def by_deformation(self, values: np.ndarray, z: np.ndarray, moment: Moment) -> np.ndarray:
        """The derivative of z · (its residual) by the nodal values of a V that carries the grid.

        It then sees the jumps of U − DU V. Else a part that only turns would feel those of V.
        """
        factors, rule = self._factors(values, moment), self._batch.quadrature
        if not factors:
            return np.zeros((len(values), self._space.dim))
        transposed = {(j, i): factor for (i, j), factor in factors.items()}
        slopes = lambda of: self._space.in_cells(of, rule.cells, rule.points)[1][:, 0]
        pushes = (
            np.einsum("ni,nik->nk", self._forces(own, one), slopes(other)[self._ghost.owners])
            for own, one, other in ((factors, values, z), (transposed, z, values))
        )
        return -(self._ghost.jumps.T @ sum(pushes))

    def through_factors(
        self, values: np.ndarray, z: np.ndarray, moment: Moment
    ) -> list[Coefficients]:
        """What the Jacobian's transpose lacks when it is applied to z, as terms to assemble."""
        form, ghost, quadrature = self._batch.integrand.form, self._ghost, self._batch.quadrature
        if not self._changes & {form.U, form.DU} or not len(self._h):
            return []
        tests, jumps = ghost.jumps @ z, ghost.jumps @ values

        def shares(state: np.ndarray) -> np.ndarray:
            factors = self._factors(state, moment).items()
            each = sum(c[ghost.owners] * tests[:, i] * jumps[:, j] for (i, j), c in factors)
            return np.bincount(ghost.owners, each + np.zeros(len(jumps)), len(self._h))

        middle, reach = self._space.nodes.mean(axis=0), np.ptp(self._space.nodes, axis=0).max()
        ramps, terms = np.c_[np.ones(len(values)), (self._space.nodes - middle) / reach], {}
        centres, base = (self._batch.places()[..., 0].T - middle) / reach, shares(values)
        for j, unit in enumerate(np.eye(form.m)):
            step = 1e-6 * (np.abs(values[:, j]).max() or 1.0)
            level, *tilts = (shares(values + step * np.outer(r, unit)) - base for r in ramps.T)
            slopes = [
                level,
                *(reach * (tilt - level * centres[:, a]) for a, tilt in enumerate(tilts)),
            ]
            terms[j] = [(a, c[:, None] / step / quadrature.weights) for a, c in enumerate(slopes)]
        return [Coefficients(quadrature, terms, {}, {}, ())]

    def _blocks(self, factors: Factors) -> Blocks:
        """One matrix for each set of pairs that have the same factor."""
        jumps, left, blocks = self._ghost.jumps, dict(factors), []
        while left:
            factor = next(iter(left.values()))
            pairs = [k for k, c in left.items() if np.allclose(c, factor, rtol=1e-14, atol=0)]
            left = {k: c for k, c in left.items() if k not in pairs}
            weighted = jumps.copy()
            weighted.data *= factor[self._ghost.owners].repeat(np.diff(jumps.indptr))
            bands = RowBands(jumps.T).each(functools.partial(_product, weighted))
            blocks.append((sparse.vstack(list(bands), "csr"), pairs))
        return blocks


def _product(right: Matrix, rows: slice, left: Matrix) -> Matrix:
    (product := left @ right).sort_indices()
    return product


def _expanded(block: Matrix, pairs: list[tuple[int, int]], m: int, rows: slice) -> Matrix:
    """Some rows of the matrix between unknowns, from a block between nodes."""
    if m == 1:
        return block[rows]
    first, pattern = rows.start // m, np.zeros((m, m))
    pattern[tuple(zip(*pairs, strict=True))] = 1
    whole = sparse.kron(block[first : -(-rows.stop // m)], sparse.coo_array(pattern), "csr")
    return whole[rows.start - first * m : rows.stop - first * m]
