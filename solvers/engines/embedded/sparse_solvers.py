"""Sparse solvers: LU for small systems, Cholesky for large ones in 2D, multigrid for the rest."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .... import threads
from ...grid import EmbeddedDiscretisation
from ...grid.memory import available
from ...rows import RowBands
from ..engine import Solve, is_symmetric
from ..multigrid import (
    cholesky,
    classical,
    factorised,
    preconditioner,
    suits_diagonal_pivots,
)
from ..saddle import DIRECT_FLOW, block_solver

DIRECT_IN_3D = 6_000
"""Unknowns up to which LU is the quicker in 3D."""

DIRECT_IN_2D = 60_000
"""The same limit in 2D, which allows for the time that the compiled kernels take to load."""

DIRECT_IF_HARD = 3_000
"""Unknowns from which Cholesky replaces multigrid in 3D, for rubber and for stretched cells."""

STRETCHED = 3.0
"""Cells count as long from this `stretch` on. The body is then slender, and its factor small."""

LAST_RESORT = 150_000
"""Unknowns up to which LU takes over in 3D where multigrid fails."""

MOST_ITERATIONS = 400
_RESTART = 80
_BYTES = 10  # for an entry of a factor in single precision, with its share of the fronts
_ROUGH = 1e-8  # who asks for less can take a shorter step, which costs less than to insist


def solvers(
    matrix: sparse.csr_array,
    modes: np.ndarray,
    tolerance: float,
    often: bool,
    embedding: EmbeddedDiscretisation,
) -> Iterator[Solve]:
    """See `Assembler.solvers`."""
    space = embedding.space
    is_large = space.dim == 2 and matrix.shape[0] > DIRECT_IN_2D and not space.constraints
    defeats_multigrid = space.components.is_nearly_incompressible or (
        space.grid.stretch.max() >= STRETCHED and not space.constraints
    )
    is_hard = space.dim == 3 and defeats_multigrid and matrix.shape[0] > DIRECT_IF_HARD
    if (is_large or is_hard) and is_symmetric(matrix):
        with contextlib.suppress(np.linalg.LinAlgError):
            points = space.points_of(space.dofs)
            if space.dim == 2:
                yield cholesky(matrix, points, np.float64).computed()
            elif _BYTES * (factor := cholesky(matrix, points)).entries < available():
                yield _krylov(matrix, factor.computed(), tolerance)
    if is_large and space.m == 1 and not often:
        with contextlib.suppress(RuntimeError):  # here and below, an exactly zero pivot
            yield _bicgstab(matrix, classical(matrix, modes[:, 0], embedding), tolerance)
    if space.constraints and matrix.shape[0] > DIRECT_FLOW[space.dim]:
        with contextlib.suppress(RuntimeError):
            cycle_of = functools.partial(
                preconditioner, embedding=embedding, dofs=space.dofs.primal
            )
            yield block_solver(matrix, modes, tolerance, embedding, cycle_of)
    elif space.dim == 3 and matrix.shape[0] > DIRECT_IN_3D and not space.constraints:
        with contextlib.suppress(RuntimeError):
            yield _krylov(matrix, preconditioner(matrix, modes, embedding, space.dofs), tolerance)
            if tolerance > _ROUGH:
                return
    if space.dim == 2 or matrix.shape[0] <= LAST_RESORT:
        if suits_diagonal_pivots(matrix, space):
            with contextlib.suppress(RuntimeError):
                yield factorised(matrix)
        with contextlib.suppress(RuntimeError):
            yield linalg.splu(matrix.tocsc()).solve


def _operators(matrix: sparse.csr_array, cycle: Solve) -> list[linalg.LinearOperator]:
    both = RowBands(matrix).__matmul__, cycle
    return [linalg.LinearOperator(matrix.shape, operator, dtype=float) for operator in both]


def _bicgstab(matrix: sparse.csr_array, cycle: Solve, tolerance: float) -> Solve:
    """BiCGSTAB, which stores few vectors. It gives up early where multigrid does not suit."""
    (A, M), rtol = _operators(matrix, cycle), max(tolerance, 1e-10)
    return threads.alone()(lambda b: linalg.bicgstab(A, b, rtol=rtol, maxiter=20, M=M)[0])


def _krylov(matrix: sparse.csr_array, cycle: Solve, tolerance: float) -> Solve:
    """Preconditioned CG, or GMRES if the matrix is not symmetric."""
    (A, M), symmetric = _operators(matrix, cycle), is_symmetric(matrix)
    most = _RESTART if tolerance > _ROUGH else MOST_ITERATIONS

    @threads.alone()
    def solve(b: np.ndarray) -> np.ndarray:
        try:
            if symmetric:
                return linalg.cg(A, b, rtol=tolerance, maxiter=most, M=M)[0]
            cycles = most // _RESTART
            return linalg.gmres(A, b, rtol=tolerance, restart=_RESTART, maxiter=cycles, M=M)[0]
        except (RuntimeError, ValueError):  # a singular or overflowing coarse level
            return np.zeros_like(b)

    return solve
