"""Sparse solvers: LU in 2D and for small systems, algebraic multigrid for the rest."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ...errors import SolveError

DIRECT_IN_3D = 6_000
"""Unknowns up to which LU is the quicker in 3D."""

LAST_RESORT = 150_000
"""Unknowns up to which LU takes over in 3D where multigrid fails."""

TOLERANCE = 1e-11
MOST_ITERATIONS = 400
WORST_CONDITION = 1e13

Solve = Callable[[np.ndarray], np.ndarray]


def _singular() -> SolveError:
    return SolveError(
        "the problem is singular: the equation does not determine U; check that every component "
        "has a term and a condition, or for a nonlinear one give initial(x) where it has a slope"
    )


def inverse(matrix: Any, modes: np.ndarray, m: int, dim: int) -> Solve:
    """What solves with `matrix`. It raises rather than give an answer that misses the equations."""
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    if not sizes.all():
        raise _singular()
    # φ spans many orders of magnitude; scaling by the diagonal takes it out.
    diagonal = np.abs(matrix.diagonal())
    scale = np.where(diagonal > 1e-30 * sizes, diagonal, sizes) ** -0.5
    scaled = sparse.csr_array(sparse.diags_array(scale) @ matrix @ sparse.diags_array(scale))
    if dim == 2 or len(scale) <= DIRECT_IN_3D:
        solve = _factorised(scaled)
    else:
        solve = _Multigrid(scaled, modes / scale[:, None], m)

    def unscaled(b: np.ndarray) -> np.ndarray:
        size = np.abs(scale * b).max()
        if not np.isfinite(size):
            raise SolveError("the residual overflows; rescale the problem's data")
        return size * scale * solve(scale * b / size) if size else np.zeros_like(b)

    return unscaled


def _factorised(matrix: Any) -> Solve:
    """Try the ordering and the pivots that suit a nearly symmetric matrix, then the safe ones."""
    symmetric = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 1e-3,
        "options": {"SymmetricMode": True},
    }
    b = np.random.default_rng(0).standard_normal(matrix.shape[0])
    size = linalg.norm(matrix, np.inf)
    for settings in (symmetric, {}):
        try:
            factors = linalg.splu(matrix.tocsc(), **settings)
        except RuntimeError:
            continue
        x = factors.solve(b)
        growth = np.abs(x).max()
        if growth < WORST_CONDITION and np.abs(matrix @ x - b).max() <= 1e-11 * size * growth:
            break
    else:
        raise _singular()

    def solve(b: np.ndarray) -> np.ndarray:
        x = factors.solve(b)
        return x + factors.solve(b - matrix @ x)

    return solve


class _Multigrid:
    """Smoothed aggregation as the preconditioner of CG or GMRES."""

    def __init__(self, matrix: Any, modes: np.ndarray, m: int) -> None:
        import pyamg

        self._matrix = matrix
        self._direct: Solve | None = None
        self._symmetric = abs(matrix - matrix.T).max() < 1e-12
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            self._cycle = pyamg.smoothed_aggregation_solver(
                matrix.tobsr((m, m)) if m > 1 else matrix,
                B=modes,
                smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
                max_coarse=500,
                coarse_solver="splu",
            ).aspreconditioner()

    def __call__(self, b: np.ndarray) -> np.ndarray:
        if self._direct is None:
            if (x := self._iterate(b)) is not None:
                return x
            if len(b) > LAST_RESORT:
                raise SolveError(
                    "the linear solver did not converge: the problem is singular, indefinite or "
                    f"dominated by advection; below {LAST_RESORT} unknowns LU is tried as well"
                )
            self._direct = _factorised(self._matrix)
        return self._direct(b)

    def _iterate(self, b: np.ndarray) -> np.ndarray | None:
        settings = {"rtol": TOLERANCE, "M": self._cycle}
        with np.errstate(all="ignore"):
            try:
                if self._symmetric:
                    x = linalg.cg(self._matrix, b, maxiter=MOST_ITERATIONS, **settings)[0]
                else:
                    x = linalg.gmres(
                        self._matrix, b, restart=80, maxiter=MOST_ITERATIONS // 80, **settings
                    )[0]
            except (RuntimeError, ValueError):  # a singular or overflowing coarse level
                return None
            miss = np.linalg.norm(self._matrix @ x - b)
            return x if miss <= 1e3 * TOLERANCE * np.linalg.norm(b) else None
