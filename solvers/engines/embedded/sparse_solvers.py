"""Sparse solvers: SuperLU for small systems, our factors for large ones in 2D, else multigrid."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .... import threads
from ...grid import DofMap, EmbeddedDiscretisation
from ...grid.memory import available
from ...grid.selection import SharedCells
from ...rows import RowBands
from ..engine import NEARLY_SYMMETRIC, Solve, is_symmetric, skewness
from ..multigrid import (
    CoarseLevel,
    cholesky,
    classical,
    factorised,
    lu,
    preconditioner,
    suits_diagonal_pivots,
    two_grid,
)
from ..saddle import DIRECT_FLOW, block_solver

if TYPE_CHECKING:
    from ...grid.boxes.embedding import BoxDiscretisation

DIRECT_IN_3D = 6_000
"""Unknowns up to which LU is the quicker in 3D."""

DIRECT_IN_2D = 60_000
"""The same limit in 2D, which allows for the time that the compiled kernels take to load."""

THREADED_LU = {2: DIRECT_IN_2D, 3: 2 * DIRECT_IN_3D}
"""Unknowns from which our LU replaces SuperLU's. For a flow or many solves, it is a third."""

DIRECT_IF_HARD = 3_000
"""Unknowns from which Cholesky replaces multigrid in 3D, for rubber and for stretched cells."""

DIRECT_FOR_SPLINES = 13_000
"""Unknowns up to which Cholesky is the quicker on boxes, for one solve."""

STRETCHED = 3.0
"""Cells count as long from this `stretch` on. The body is then slender, and its factor small."""

LAST_RESORT = 150_000
"""Unknowns up to which LU takes over in 3D where multigrid fails."""

MOST_ITERATIONS = 400
_FILL = 8  # times the matrix's entries, up to which a factor pays if it serves many solves
_SKEW = 0.5  # a skewness that a solid at finite strain may have
_QUICK = 30e6  # entries of a factor that costs no more than multigrid and a few of its solves
_RESTART = 80
_BYTES = 10  # for an entry of a factor in single precision, with its share of the fronts
_ROUGH = 1e-8  # who asks for less can take a shorter step, which costs less than to insist


def solvers(
    matrix: sparse.csr_array,
    modes: np.ndarray,
    tolerance: float,
    often: bool,
    embedding: EmbeddedDiscretisation,
    dofs: DofMap,
) -> Iterator[Solve]:
    """See `Assembler.solvers`."""
    space = embedding.space
    points = space.points_of(dofs)
    is_large = space.dim == 2 and matrix.shape[0] > DIRECT_IN_2D and not space.constraints
    defeats_multigrid = space.components.is_nearly_incompressible or (
        space.grid.stretch.max() >= STRETCHED and not space.constraints
    )
    is_hard = space.dim == 3 and defeats_multigrid and matrix.shape[0] > DIRECT_IF_HARD
    if is_large and is_symmetric(matrix):
        with contextlib.suppress(np.linalg.LinAlgError):
            yield cholesky(matrix, points, np.float64).computed()
    if is_hard and is_symmetric(matrix):
        yield from _by_factor(matrix, points, tolerance, True)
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
        if often and not is_hard and space.order > 1 and matrix.nnz < _QUICK / 2:
            most = min(_QUICK, _FILL * matrix.nnz)
            yield from _by_factor(matrix, points, tolerance, is_symmetric(matrix), most)
        with contextlib.suppress(RuntimeError):
            yield _krylov(
                matrix,
                preconditioner(matrix, modes, embedding, dofs),
                tolerance,
                is_symmetric(matrix),
            )
            # A slender solid that a Newton step has stretched is beyond multigrid.
            if matrix.shape[0] <= LAST_RESORT and (space.m == 3 or often):
                yield from _by_factor(matrix, points, tolerance, is_symmetric(matrix))
            if tolerance > _ROUGH:
                return
    if space.dim == 2 or matrix.shape[0] <= LAST_RESORT:
        if matrix.shape[0] > THREADED_LU[space.dim] / (3 if often or space.constraints else 1):
            with contextlib.suppress(np.linalg.LinAlgError):
                yield lu(matrix, points).computed()
        if suits_diagonal_pivots(matrix, space):
            with contextlib.suppress(RuntimeError):
                yield factorised(matrix)
        with contextlib.suppress(RuntimeError):
            yield linalg.splu(matrix.tocsc()).solve


def spline_solvers(
    matrix: sparse.csr_array,
    modes: np.ndarray,
    tolerance: float,
    often: bool,
    embedding: BoxDiscretisation,
    shared: SharedCells,
) -> Iterator[Solve]:
    """See `Assembler.solvers`. A small grid leaves its factor in `shared`, for later ones."""
    space, symmetric = embedding.space, skewness(matrix) < NEARLY_SYMMETRIC
    points = space.points_of(space.dofs)
    marks, scale = embedding.spec.marks, modes[:, : space.m].sum(axis=1)
    below = [c for c in shared.coarse if (c.marks & marks).count == c.marks.count < marks.count]
    if is_finer := below and matrix.shape[0] > DIRECT_FOR_SPLINES and space.dim == 3:
        coarse = max(below, key=lambda level: len(level.scale))
        if often:
            yield from _by_factor(matrix, points, tolerance, symmetric, _FILL * matrix.nnz)
        with contextlib.suppress(np.linalg.LinAlgError, RuntimeError):
            cycle = two_grid(matrix, scale, embedding, coarse, symmetric)
            yield _krylov(matrix, cycle, tolerance, symmetric)
    for factor in _factors(matrix, points, symmetric):
        if not is_finer and space.dim == 3:
            others = [level for level in shared.coarse if level.space is not space]
            shared.coarse = [*others, CoarseLevel(space, marks, scale, factor)]
        yield _krylov(matrix, factor, tolerance, symmetric)
    if matrix.shape[0] <= LAST_RESORT / 5:
        with contextlib.suppress(RuntimeError):
            yield linalg.splu(matrix.tocsc()).solve


def _by_factor(
    matrix: sparse.csr_array,
    points: np.ndarray,
    tolerance: float,
    symmetric: bool,
    most: float = np.inf,
) -> Iterator[Solve]:
    """A Krylov method with a factor, if that has up to `most` entries."""
    factors = _factors(matrix, points, symmetric, most)
    return (_krylov(matrix, factor, tolerance, symmetric) for factor in factors)


def _factors(
    matrix: sparse.csr_array, points: np.ndarray, symmetric: bool, most: float = np.inf
) -> Iterator[Solve]:
    """A factor in single precision, of the symmetric part unless that is far from the matrix."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if symmetric or skewness(matrix) < _SKEW:
            part = matrix if symmetric else sparse.csr_array(matrix + matrix.T) / 2
            factor = cholesky(part, points)
        else:
            factor = lu(matrix, points, np.float32)
        if factor.entries <= min(most, available() / _BYTES):
            yield factor.computed()


def _operators(matrix: sparse.csr_array, cycle: Solve) -> list[linalg.LinearOperator]:
    both = RowBands(matrix).__matmul__, cycle
    return [linalg.LinearOperator(matrix.shape, operator, dtype=float) for operator in both]


def _bicgstab(matrix: sparse.csr_array, cycle: Solve, tolerance: float) -> Solve:
    """BiCGSTAB, which stores few vectors. It gives up early where multigrid does not suit."""
    (A, M), rtol = _operators(matrix, cycle), max(tolerance, 1e-10)
    return threads.alone()(lambda b: linalg.bicgstab(A, b, rtol=rtol, maxiter=20, M=M)[0])


def _krylov(matrix: sparse.csr_array, cycle: Solve, tolerance: float, symmetric: bool) -> Solve:
    """Preconditioned CG, or GMRES if the matrix is not symmetric."""
    A, M = _operators(matrix, cycle)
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
