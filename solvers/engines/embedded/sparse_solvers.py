"""Sparse solvers: LU for small systems and most in 2D, multigrid for the rest."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import linalg

from ...grid import Overlay
from ..engine import Solve, skewness
from ..multigrid import classical, factorised, preconditioner
from ..saddle import DIRECT_FLOW, block_solver

DIRECT_IN_3D = 6_000
"""Unknowns up to which LU is the quicker in 3D."""

DIRECT_IN_2D = 60_000
"""The same in 2D, for one component and a few solves."""

LAST_RESORT = 150_000
"""Unknowns up to which LU takes over in 3D where multigrid fails."""

MOST_ITERATIONS = 400
_RESTART = 80
_ROUGH = 1e-8  # who asks for less can take a shorter step, which costs less than to insist


def solvers(
    matrix: Any, modes: np.ndarray, tolerance: float, often: bool, overlay: Overlay
) -> Iterator[Solve]:
    """See `Discretisation.solvers`."""
    space = overlay.space
    if space.dim == 2 and matrix.shape[0] > DIRECT_IN_2D and space.m == 1 and not often:
        with contextlib.suppress(RuntimeError):  # here and below, an exactly zero pivot
            yield _short_iteration(matrix, classical(matrix, modes[:, 0], overlay), tolerance)
    if space.constraints and matrix.shape[0] > DIRECT_FLOW[space.dim]:
        with contextlib.suppress(RuntimeError):
            cycle_of = lambda block: preconditioner(block, modes, overlay)
            yield block_solver(matrix, modes, tolerance, overlay, cycle_of)
    elif space.dim == 3 and matrix.shape[0] > DIRECT_IN_3D and not space.constraints:
        with contextlib.suppress(RuntimeError):
            yield _iteration(matrix, preconditioner(matrix, modes, overlay), tolerance)
            if tolerance > _ROUGH:
                return
    if space.dim == 2 or matrix.shape[0] <= LAST_RESORT:
        with contextlib.suppress(RuntimeError):
            yield factorised(matrix)
        with contextlib.suppress(RuntimeError):
            yield linalg.splu(matrix.tocsc()).solve


def _short_iteration(matrix: Any, cycle: Solve, tolerance: float) -> Solve:
    """BiCGSTAB holds few vectors. Where multigrid does not suit, it must fail early."""
    operator = linalg.LinearOperator(matrix.shape, cycle, dtype=float)
    rtol = max(tolerance, 1e-10)
    return lambda b: linalg.bicgstab(matrix, b, rtol=rtol, maxiter=20, M=operator)[0]


def _iteration(matrix: Any, cycle: Solve, tolerance: float) -> Solve:
    symmetric = skewness(matrix) < 1e-11
    most = _RESTART if tolerance > _ROUGH else MOST_ITERATIONS
    settings = {"rtol": tolerance, "M": linalg.LinearOperator(matrix.shape, cycle, dtype=float)}

    def solve(b: np.ndarray) -> np.ndarray:
        try:
            if symmetric:
                return linalg.cg(matrix, b, maxiter=most, **settings)[0]
            cycles = most // _RESTART
            return linalg.gmres(matrix, b, restart=_RESTART, maxiter=cycles, **settings)[0]
        except (RuntimeError, ValueError):  # a singular or overflowing coarse level
            return np.zeros_like(b)

    return solve
