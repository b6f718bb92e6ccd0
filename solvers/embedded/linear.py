"""Sparse solvers: LU in 2D and for small systems, algebraic multigrid for the rest."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import linalg

from ..engine import Solve
from ..linear import TOLERANCE

DIRECT_IN_3D = 6_000
"""Unknowns up to which LU is the quicker in 3D."""

LAST_RESORT = 150_000
"""Unknowns up to which LU takes over in 3D where multigrid fails."""

MOST_ITERATIONS = 400
_RESTART = 80
_NEARLY_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "options": {"SymmetricMode": True},
}


def solvers(matrix: Any, modes: np.ndarray, m: int, dim: int) -> Iterator[Solve]:
    """See `Discretisation.solvers`."""
    if dim == 3 and matrix.shape[0] > DIRECT_IN_3D:
        yield _multigrid(matrix, modes, m)
    for settings in (_NEARLY_SYMMETRIC, {}) if dim == 2 or matrix.shape[0] <= LAST_RESORT else ():
        with contextlib.suppress(RuntimeError):  # an exactly zero pivot
            yield linalg.splu(matrix.tocsc(), **settings).solve


def _multigrid(matrix: Any, modes: np.ndarray, m: int) -> Solve:
    """Smoothed aggregation as the preconditioner of CG or GMRES."""
    import pyamg

    symmetric = abs(matrix - matrix.T).max() < 1e-12
    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        cycle = pyamg.smoothed_aggregation_solver(
            matrix.tobsr((m, m)) if m > 1 else matrix,
            B=modes,
            smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
            max_coarse=500,
            coarse_solver="splu",
        ).aspreconditioner()

    def solve(b: np.ndarray) -> np.ndarray:
        settings = {"rtol": TOLERANCE, "M": cycle}
        try:
            if symmetric:
                return linalg.cg(matrix, b, maxiter=MOST_ITERATIONS, **settings)[0]
            cycles = MOST_ITERATIONS // _RESTART
            return linalg.gmres(matrix, b, restart=_RESTART, maxiter=cycles, **settings)[0]
        except (RuntimeError, ValueError):  # a singular or overflowing coarse level
            return np.zeros_like(b)

    return solve
