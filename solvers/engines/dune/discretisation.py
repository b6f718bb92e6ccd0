"""Assembly by Dune-Fem's Galerkin operator, and Dune-ISTL's solvers."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ....symbolic import balanced
from ...forms.batches import Coefficients
from ...grid import Plan
from ..embedded.assembly import Embedded
from ..engine import Solve, skewness
from ..multigrid import preconditioner
from ..saddle import DIRECT_FLOW, block_solver, on_first_rank
from .coarse import coarse_correction
from .halo import without_dune
from .mesh import build_forest, filtered, move_forest
from .module import load

DIRECT = {2: 400_000, 3: 12_000}
"""Unknowns on a rank up to which UMFPACK is tried before multigrid."""

LAST_RESORT = {2: 3_000_000, 3: 150_000}
"""Unknowns on a rank up to which UMFPACK takes over where multigrid fails."""

MOST_ITERATIONS = 4000


class Dune:
    """See `engine.Discretisation`. Each pair of components is a block on the scalar space."""

    def __init__(self, plan: Plan, m: int, forest: Any = None) -> None:
        self._module = module = load(plan.region.dim)
        self._forest, self._lattice = (
            (forest, plan.lattice) if forest else build_forest(module, plan)
        )
        self._part, self.overlay = filtered(module, self._forest, self._lattice, plan, m)
        self._space = self.overlay.space
        self._galerkin = module.Galerkin(self._part)
        self._former: Embedded | None = None  # what stands in once the forest has moved on

    def moved(self, plan: Plan, values: np.ndarray) -> tuple[Dune, np.ndarray]:
        """Dune-Fem carries the values, with one more column that tells where they are known.

        That is linear in the kept cells, as any mean of them is, and zero in the others.
        At order 3 it carries nothing. As cells are joined, Dune-Fem 2.12 adds edges without moving
        the unknowns that are stored behind theirs, and then reads memory that was never set.
        Nor does it know of materials, which have several values at a node.
        """
        if self._former:
            return self._anew(plan)
        forest, ramp, is_carried = self._forest, self._ramp, plan.order < 3 and not plan.materials
        if is_carried:
            self._part.load(np.column_stack([values, ramp(self._space.nodes)]))
        self._former = Embedded(self.overlay)
        self._space.sharing.sum_by(without_dune(self._space))
        del self._galerkin, self._forest
        self._part.close()
        del self._part
        move_forest(forest, plan)
        other = Dune(plan, self._space.m, forest)
        found = np.full_like(other._space.zeros(), np.nan)
        if is_carried:
            carried = other._part.unload()
            misses = np.abs(carried[:, -1] - ramp(other._space.nodes[: len(carried)]))
            known = np.flatnonzero(misses < 1e-9)
            found[known] = carried[known, :-1]
        return other, found

    def _anew(self, plan: Plan) -> tuple[Dune, np.ndarray]:
        other = Dune(plan, self._space.m)
        return other, np.full_like(other._space.zeros(), np.nan)

    def _ramp(self, points: np.ndarray) -> np.ndarray:
        lower, upper = self._lattice.lower, self._lattice.upper
        return 1 + (points - lower) / (upper - lower) @ np.sqrt([2.0, 3.0, 5.0])[: len(lower)]

    def assemble(self, batches: Iterable[Coefficients], tangent: bool) -> tuple[np.ndarray, Any]:
        if self._former:
            return self._former.assemble(batches, tangent)
        residual, matrices, open_ = self._space.zeros(), [], None
        try:
            for batch in batches:
                sides = [own for own in (batch.cells, batch.others) if own is not None]
                table = self._space.grid.layers[np.column_stack(sides)]
                is_mixed = (table != table[:1]).any()
                for layers in (np.unique(table, axis=0) if is_mixed else table[:1]).tolist():
                    if open_ not in (None, layers):
                        matrices += self._take(open_, residual)
                    open_ = layers
                    self._add(batch, (table == layers).all(axis=1) if is_mixed else slice(None))
        finally:
            matrices += self._take(open_ or [0], residual)
        if not tangent:
            return residual.ravel(), None
        return residual.ravel(), balanced(operator.add, matrices)

    def _take(self, layers: list[int], residual: np.ndarray) -> list[Any]:
        """What Dune has gathered, as the part of these materials: m components for each."""
        (vectors, blocks), space, m = self._galerkin.take(), self._space, self._space.m
        own = [np.flatnonzero((space.layers == k) & (space.sources >= 0)) for k in layers]
        for i, vector in vectors.items():
            residual[own[i // m], i % m] += vector[space.sources[own[i // m]]]
        matrix = sparse.csr_array((residual.size,) * 2)
        for (i, j), (values, columns, starts) in blocks.items():
            block = sparse.csr_array((values, columns, starts), (len(starts) - 1,) * 2)
            rows, columns = own[i // m], own[j // m]
            if space.grid.materials:
                block = block[space.sources[rows]][:, space.sources[columns]]
            lengths = np.zeros(residual.shape, dtype=int)
            lengths[rows, i % m] = np.diff(block.indptr)
            entries = block.data, columns[block.indices] * m + j % m, np.append(0, lengths.cumsum())
            matrix += sparse.csr_array(entries, matrix.shape)
        return [matrix]

    def _add(self, batch: Coefficients, chosen: Any) -> None:
        """Dune works in the lattice's coordinates, and multiplies by each cell's size there."""
        spacing, points = self._lattice.spacing, batch.rule.points
        scale = batch.scale / np.abs(self._space.grid.determinant[batch.cells]) * spacing.prod()
        weights, unit = scale[:, None] * batch.rule.weights, [1.0, *spacing]
        points = points[chosen] if points.ndim == 3 else points[None]
        rule = self._space.origins[batch.cells[chosen]], points, weights[chosen]

        def spread(terms: Iterable[tuple[int, int, Any]]) -> list[tuple[int, int, np.ndarray]]:
            each = lambda values: np.broadcast_to(values, weights.shape)[chosen]
            return [(a, b, each(c / unit[a] / unit[b])) for a, b, c in terms]

        for i, terms in batch.residual.items():
            self._galerkin.add_vector(i, *rule, spread((a, 0, c) for a, c in terms))
        for (i, j), products in batch.tangent.items():
            self._galerkin.add_block(i, j, *rule, spread(products))

    def solvers(
        self, matrix: Any, modes: np.ndarray, tolerance: float, often: bool
    ) -> Iterator[Solve]:
        if self._former:  # a move has failed, and the run goes on
            yield from self._former.solvers(matrix, modes, tolerance, often)
            return
        sharing, dim, m = self._space.sharing, self._space.dim, self._space.m
        ranks, shares = sharing.ranks, sharing.shares(matrix.shape[0])
        if self._space.constraints:
            yield from self._for_flows(matrix, modes, tolerance)
            return
        shares = shares if ranks.size > 1 else np.ones(len(shares))  # images are folded by now
        size, symmetric = ranks.max(len(shares)), ranks.max(skewness(matrix)) < 1e-11
        # With the whole diagonal at shared nodes, a rank's own matrix has an inverse.
        lacks = (sharing.whole(matrix.diagonal()) - matrix.diagonal()) * (ranks.size > 1)
        local = matrix + sparse.diags_array(lacks)
        # Inside an iteration the factors are applied hundreds of times, so multigrid wins sooner.
        direct = DIRECT[dim] if ranks.size == 1 else min(DIRECT[dim], 40_000)
        ways = [False] if size <= direct else [True, False][: 1 + (size <= LAST_RESORT[dim])]
        for multigrid in ways:
            inverted, cycle = _uncoupled(local, m) if multigrid else local, None
            if multigrid and self.overlay.plan.band.needs.is_exact and self._space.order > 1:
                inverted, cycle = local[:0], preconditioner(local, modes, self.overlay)
            add = sharing.whole if ranks.size > 1 else None
            solver = self._module.Solver(
                self._part, _rows(matrix), _rows(inverted), shares, multigrid, add, cycle
            )
            if ranks.size == 1 and not multigrid:
                yield solver.direct
                continue
            if symmetric:  # CG and the coarse level need a definite matrix
                with contextlib.suppress(RuntimeError):  # an exactly zero pivot, on every rank
                    coarse = coarse_correction(self.overlay, matrix, modes, shares)
                    yield functools.partial(_iterate, solver, tolerance, coarse)
            yield functools.partial(_iterate, solver, tolerance, None)

    def _for_flows(self, matrix: Any, modes: np.ndarray, tolerance: float) -> Iterator[Solve]:
        """A direct solve where that fits, and else one by blocks."""
        space, ranks = self._space, self._space.ranks
        size = space.sharing.count() * space.m
        if size > DIRECT_FLOW[space.dim]:
            with contextlib.suppress(RuntimeError):
                cycle_of = functools.partial(self._cycle, modes=modes)
                yield block_solver(matrix, modes, tolerance, self.overlay, cycle_of)
        if size > LAST_RESORT[space.dim]:
            return
        if ranks.size > 1:
            with contextlib.suppress(RuntimeError):
                yield on_first_rank(matrix, space)
            return
        rows, shares = _rows(matrix), np.ones(matrix.shape[0])
        yield self._module.Solver(self._part, rows, rows, shares, False, None, None).direct

    def _cycle(self, matrix: Any, modes: np.ndarray) -> Solve:
        """Each rank's multigrid, and the coarse level between them."""
        sharing = self._space.sharing
        if sharing.ranks.size == 1:
            return preconditioner(matrix, modes, self.overlay)
        lacks = sparse.diags_array(sharing.whole(matrix.diagonal()) - matrix.diagonal())
        own, shares = (
            preconditioner(matrix + lacks, modes, self.overlay),
            sharing.shares(len(modes)),
        )
        coarse = coarse_correction(self.overlay, matrix, modes, shares)

        def cycle(b: np.ndarray) -> np.ndarray:
            x = coarse(b)
            return x + sharing.whole(own(b - sharing.whole(matrix @ x)))

        return cycle


def _iterate(solver: Any, tolerance: float, coarse: Solve | None, b: np.ndarray) -> np.ndarray:
    """CG with a coarse level, or GMRES without."""
    return solver.iterate(b, coarse is not None, tolerance, MOST_ITERATIONS, coarse)


def _uncoupled(matrix: Any, m: int) -> Any:
    """The entries within each component. Scalar multigrid must not aggregate across them."""
    entries = matrix.tocoo()
    own = entries.row % m == entries.col % m
    return sparse.csr_array((entries.data[own], (entries.row[own], entries.col[own])), matrix.shape)


def _rows(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix = sparse.csr_array(matrix).sorted_indices()
    return matrix.data, matrix.indices, matrix.indptr
