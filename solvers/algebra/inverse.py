"""Linear solves: scale the matrix, try an engine's solvers in turn, and check every answer."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from ...errors import SolveError
from ...progress import stage
from ..engines.engine import Assembler, Solve
from ..engines.saddle import stiffnesses
from ..grid import DofMap
from ..rows import RowBands

TOLERANCE = 1e-12
"""The relative residual that an iteration aims for."""

ROUGH = 1e-3
"""The relative residual for a small correction, which mostly serves to estimate an error."""

_ACCEPTED = 1e-8  # a relative residual that is good enough
_HOPELESS = 1e-3  # and one that is worth no second pass
_ROUNDING = 1e-14  # and one, relative to the answer, that no solver could improve on
_WORST_CONDITION = 1e13
_LEAST_SHARE = 0.02  # of its row in a block, that the diagonal of a Laplacian or a mass has
_LOPSIDED = 1e5  # a diagonal that is so much weaker than its coupling is as good as empty


def _blocks(
    matrix: sparse.csr_array, nodes: np.ndarray, m: int, whole: Solve = np.asarray
) -> np.ndarray:
    """The sizes of the entries in these nodes' diagonal blocks, after `whole` has summed them."""
    if not len(nodes):
        return np.abs(whole(np.empty((0, m)))).reshape(-1, m, m)
    rows, columns = m * nodes[:, None] + np.indices((m, m)).reshape(2, 1, -1)
    return np.abs(whole(matrix[rows.ravel(), columns.ravel()].reshape(-1, m))).reshape(-1, m, m)


def _row_order(matrix: sparse.csr_array, dofs: DofMap) -> np.ndarray | None:
    """A permutation of the rows that fills an empty diagonal block, or None if none is needed.

    In a mixed form, row i may hold the Laplacian of component j and nothing of component i. Every
    solver relies on the diagonal: LU would pivot its ordering away, and multigrid cannot smooth. So
    each node's rows are matched to its unknowns such that the product of the diagonal is largest.
    Collective.
    """
    m, count = dofs.block, len(dofs.entries) // dofs.block
    if m == 1 or dofs.is_constraint.any():
        return None
    gathered = lambda table: np.median(np.concatenate(dofs.ranks.gather(table)), axis=0)
    few = np.arange(0, count, count // 999 + 1)
    strengths = np.log(gathered(_blocks(matrix, few, m)) + 1e-300)
    diagonal = strengths.diagonal()
    if (strengths - (diagonal[:, None] + diagonal) / 2 <= np.log(_LOPSIDED)).all():
        return None
    blocks, bands = _blocks(matrix, np.arange(count), m, dofs.whole), RowBands(matrix)
    sums = dofs.whole(bands.abs_times(np.tile(np.eye(m), (count, 1))))
    is_pivot = gathered(1.0 * (blocks[few] > _LEAST_SHARE * sums.reshape(count, m, m)[few])) > 0.5
    strengths[~is_pivot & ~np.eye(m, dtype=bool)] = -1e4  # a first derivative has no diagonal
    from scipy.optimize import linear_sum_assignment

    rows = linear_sum_assignment(strengths.T, maximize=True)[1]
    moved = np.flatnonzero(rows != np.arange(m))
    if (strengths[rows, np.arange(m)] - diagonal).sum() <= len(moved) * np.log(_LOPSIDED):
        return None
    fits = blocks[:, rows[moved], moved].min(axis=1) > 0  # not where a wall fixes an unknown
    return (m * np.arange(count)[:, None] + np.where(fits[:, None], rows, np.arange(m))).ravel()


class Inverse:
    """Solves A x = b for some `dofs`, or raises if no solver's answer meets the equations.

    See `System.inverse` for the arguments.
    """

    @stage("preparing the linear solver")
    def __init__(
        self,
        engine: Assembler,
        dofs: DofMap,
        matrix: sparse.csr_array,
        modes: np.ndarray,
        tolerance: float,
        often: bool,
        is_spent: bool = False,
    ) -> None:
        self._accepted = max(_ACCEPTED, 100 * tolerance)
        # GMRES stops by the preconditioned residual, and in a slender solid the true one is larger.
        self._hopeless = max(_HOPELESS, min(3e3 * tolerance, 0.03))
        self._worst = max(_HOPELESS, 10 * tolerance)  # that is put down to rounding
        self._dofs = dofs
        self._order = _row_order(matrix, dofs)
        if self._order is not None:
            matrix = sparse.csr_array(matrix)[self._order]
        rows = RowBands(matrix)
        sizes = dofs.whole(rows.abs_times(np.ones(matrix.shape[0])))
        if dofs.total(sizes == 0):
            raise SolveError(
                "the problem is singular: the equation does not determine U; check that every "
                "component has a term and a condition, or for a nonlinear one give initial(x) "
                "where it has a slope"
            )
        # φ spans many orders of magnitude; scaling by the diagonal takes it out.
        diagonal = stiffnesses(matrix, dofs.whole, dofs.is_constraint)
        self._scale = np.where(diagonal > 1e-30 * sizes, diagonal, sizes) ** -0.5
        self._matrix = RowBands(scaled := rows.scaled(self._scale, is_spent))
        scaled_modes = modes / self._scale[:, None]
        self._modes = scaled_modes[:, : None if tolerance >= ROUGH else 0].copy()
        self._solvers = iter(engine.solvers(scaled, scaled_modes, tolerance, often, dofs))
        self._solve = next(self._solvers, None)

    @stage("solving")
    def __call__(self, b: np.ndarray) -> np.ndarray:
        b = self._scale * (b if self._order is None else b[self._order])
        size = self._largest(b)
        if not np.isfinite(size):
            raise SolveError("the residual overflows; rescale the problem's data")
        return size * self._scale * self._checked(b / size) if size else b

    def _largest(self, vector: np.ndarray) -> float:
        largest = np.abs(vector).max()
        return self._dofs.ranks.max(largest if largest == largest else np.inf)

    @functools.cached_property
    def _coarse_matrix(self) -> np.ndarray:
        return self._dofs.ranks.sum(self._modes.T @ (self._matrix @ self._modes))

    def _coarse_correction(self, residual: np.ndarray) -> np.ndarray:
        """The Galerkin correction in the near null space, after which all fluxes add up exactly."""
        net = self._dofs.total(self._modes * residual[:, None])
        sizes = np.abs(self._coarse_matrix.diagonal()).clip(min=1e-290) ** -0.5
        scaled = sizes[:, None] * self._coarse_matrix * sizes
        return self._modes @ (sizes * np.linalg.lstsq(scaled, sizes * net, rcond=1e-12)[0])

    def _checked(self, b: np.ndarray) -> np.ndarray:
        """Try each solver, with iterative refinement, until the residual is small."""
        # Three ranks sum in different orders, and a small residual magnifies that. Take their mean.
        part = self._dofs.shares * b
        while self._solve is not None:
            x, residual = np.zeros_like(b), self._dofs.whole(part)
            for _ in range(3):  # further passes make up for weak pivots, or for drift in CG
                with np.errstate(all="ignore"):
                    x = x + self._solve(residual)
                    residual = self._dofs.whole(part - self._matrix @ x)
                error, growth = self._largest(residual), self._largest(x)
                if not (
                    error < max(self._hopeless, _ACCEPTED * growth) and growth < _WORST_CONDITION
                ):
                    break
                if error <= max(self._accepted, min(_ROUNDING * growth, self._worst)):
                    return x + self._coarse_correction(residual) if self._modes.size else x
            self._solve = next(self._solvers, None)
        raise SolveError(
            "the linear system has no reliable solution: the problem is singular, resonant or "
            "dominated by advection; check that every component has a term and a condition"
        )
