"""Multigrid preconditioners: from a higher degree to P1, then by algebraic multigrid."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..grid import DofMap, EmbeddedDiscretisation, FunctionSpace
from ..grid.marks import Marks
from ..rows import RowBands
from .engine import Solve, is_symmetric

if TYPE_CHECKING:
    from ..grid.boxes.embedding import BoxDiscretisation
    from ..grid.boxes.space import SplineSpace
    from ..kernels import Cholesky, Graph

DIRECT_P1 = 12_000
"""Unknowns up to which the P1 level under a higher order is always solved exactly."""
_FILL = 1.5  # and beyond, while its factor has under this many times the entries of the matrix

# A pivot off the diagonal undoes the ordering. Where components are coupled by a Laplacian, as in
# Cahn–Hilliard, the diagonal falls behind like h², and a higher bar fills the factors 60-fold.
_WEAKEST_PIVOT = 1e-9
_HELD = 0.1  # a row's sum over its diagonal entry, where a penalty acts


def factorised(matrix: sparse.csr_array) -> Solve:
    """Solve by SuperLU with diagonal pivots, for a matrix that is nearly symmetric."""
    try:
        return linalg.splu(
            sparse.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_WEAKEST_PIVOT,
            options={"SymmetricMode": True},
        ).solve
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise
        raise MemoryError(str(error)) from None  # SuperLU has several ways to say so


def cholesky(matrix: sparse.csr_array, points: np.ndarray, kind: type = np.float32) -> Cholesky:
    """The symbolic factor of a whole matrix whose nodes lie at `points`. This loads Numba."""
    from ..kernels import Cholesky, Graph

    return Cholesky(Graph(for_pyamg(matrix), points), np.arange(len(points)), kind)


def lu(matrix: sparse.csr_array, points: np.ndarray, kind: type = np.float64) -> Cholesky:
    """The same for a matrix that is not symmetric."""
    from ..kernels import LU

    return LU(for_pyamg(matrix), points, kind)


def suits_diagonal_pivots(matrix: sparse.csr_array, space: FunctionSpace) -> bool:
    """Whether `factorised` can keep its fill-reducing ordering for this matrix.

    A pressure of lower degree has more neighbours than its velocities, so it is eliminated after
    they have filled its diagonal. That fails above order 3, where it has unknowns inside the cells.
    Any other empty diagonal needs an ordering for partial pivoting too.
    """
    return (
        space.m == 1
        or bool(space.constraints and space.order <= 3)
        or bool(matrix.diagonal().all())
    )


def preconditioner(
    matrix: sparse.csr_array, modes: np.ndarray, embedding: EmbeddedDiscretisation, dofs: DofMap
) -> Solve:
    """One V-cycle for a matrix of unit diagonal, with block Gauss–Seidel as the smoother.

    The columns of `modes` are the near null space, and start with a constant in each component.
    """
    space, matrix = embedding.space, for_pyamg(matrix)
    if space.order == 1:
        return aggregation(matrix, modes, dofs.block)
    from ..kernels import Graph

    rows, graph = RowBands(matrix), Graph(matrix, space.points_of(dofs))
    symmetric = is_symmetric(matrix)
    is_coarse, interpolation = linear_level(space, dofs)
    scale = modes[:, : space.m].sum(axis=1)  # what the unknowns were multiplied by
    up = for_pyamg(sparse.diags_array(scale) @ interpolation)
    coarse = RowBands(rows.galerkin(up))
    sizes = np.sqrt(np.abs(coarse.diagonal()))
    up.data /= sizes[up.indices]
    coarse_solve = _coarse_solver(
        for_pyamg(coarse.scaled(1 / sizes)),
        (modes / scale[:, None])[is_coarse] * sizes[:, None],
        space.points_of(dofs.subset(is_coarse)),
        _FILL * matrix.nnz * symmetric,
    )
    return _cycle(rows, graph, up, coarse_solve, scale, embedding, dofs, symmetric)


class CoarseLevel(NamedTuple):
    """An earlier grid of boxes, with a solver for its matrix of unit diagonal."""

    space: SplineSpace
    marks: Marks
    scale: np.ndarray
    """What its unknowns were multiplied by."""
    solve: Solve


def two_grid(
    matrix: sparse.csr_array,
    scale: np.ndarray,
    embedding: BoxDiscretisation,
    coarse: CoarseLevel,
    symmetric: bool,
) -> Solve:
    """Like `preconditioner`, for splines. The coarse level has its own matrix, not Galerkin's."""
    from ..kernels import Graph

    space = embedding.space
    up = sparse.kron(space.from_coarser(coarse.space), sparse.eye_array(space.m), "csr")
    up.data *= scale.repeat(np.diff(up.indptr)) / coarse.scale[up.indices]
    graph, rest = (
        Graph(matrix, space.points_of(space.dofs)),
        (scale, embedding, space.dofs, symmetric),
    )
    return _cycle(RowBands(matrix), graph, for_pyamg(up), coarse.solve, *rest)


def _cycle(
    rows: RowBands,
    graph: Graph,
    up: sparse.csr_array,
    coarse_solve: Solve,
    scale: np.ndarray,
    embedding: EmbeddedDiscretisation,
    dofs: DofMap,
    symmetric: bool,
) -> Solve:
    """Smoothing around a coarse solve. The unknowns were multiplied by `scale`."""
    from ..kernels import GaussSeidel

    is_weak = weak_nodes(embedding, dofs, rows @ scale, scale)[dofs.nodes[:: dofs.block]]
    smoother = GaussSeidel(graph, *_block_solver(graph, np.flatnonzero(is_weak), symmetric))
    prolong, back = RowBands(up[smoother.unknowns]), smoother.unknowns.argsort()
    restrict = RowBands(prolong.matrix.T)

    def cycle(b: np.ndarray) -> np.ndarray:
        x, residual = smoother.down(b := b[smoother.unknowns])
        x += prolong @ coarse_solve(restrict @ residual)
        smoother.up(b, x)
        return x[back]

    return cycle


def weak_nodes(
    embedding: EmbeddedDiscretisation, dofs: DofMap, sums: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Mask of the nodes that the smoother solves for exactly: at small cuts, penalties and traces.

    `sums` is the matrix times `scale`, the constant function in the scaled unknowns.
    """
    held = dofs.nodes[np.abs(sums) > _HELD * scale]
    is_weak = embedding.is_weak(np.bincount(held, minlength=len(embedding.space.nodes)) > 0)
    for presence in embedding.presences.values():
        is_weak = is_weak | ~presence.is_absent[:, list(presence.places.surfaces)].all(axis=1)
    return is_weak


def _coarse_solver(
    matrix: sparse.csr_array, modes: np.ndarray, points: np.ndarray, most: float
) -> Solve:
    """The solver of the P1 level. A Cholesky factor is taken if it has up to `most` entries."""
    if most:
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = cholesky(matrix, points)
            if factor.entries <= most or len(modes) <= DIRECT_P1:
                return factor.computed()
    if len(modes) <= DIRECT_P1:
        return _pivoted(matrix, points)
    return aggregation(matrix, modes, len(modes) // len(points))


def _pivoted(matrix: sparse.csr_array, points: np.ndarray) -> Solve:
    """LU on threads, or SuperLU's if a pivot must come from another front."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return lu(matrix, points).computed()
    return factorised(matrix)


def _block_solver(graph: Graph, nodes: np.ndarray, symmetric: bool) -> tuple[np.ndarray, Callable]:
    """An exact solver for the block of these nodes, which works in place, and their order in it."""
    from ..kernels import Cholesky

    if not len(nodes):
        return nodes, lambda x: None
    if symmetric:
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = Cholesky(graph, nodes).computed()
            return factor.nodes, factor.solve
    unknowns = graph.unknowns(nodes)
    solve = _pivoted(graph.matrix[unknowns][:, unknowns], graph.points[nodes])
    return nodes, lambda x: np.copyto(x, solve(x))


def classical(
    matrix: sparse.csr_array, constant: np.ndarray, embedding: EmbeddedDiscretisation
) -> Solve:
    """A Ruge–Stüben cycle for one component, in the unknowns for which `constant` is all ones."""
    import pyamg

    if embedding.space.order > 1:
        return preconditioner(matrix, constant[:, None], embedding, embedding.space.dofs)
    scaling = sparse.diags_array(constant)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        levels = pyamg.ruge_stuben_solver(
            for_pyamg(scaling @ matrix @ scaling),
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=2000,
            coarse_solver="splu",
        )
    cycle = levels.aspreconditioner().matvec
    return lambda b: constant * cycle(constant * b)


def for_pyamg(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix as CSR with 32-bit indices, which PyAMG and the kernels need."""
    matrix = sparse.csr_array(matrix)
    matrix.indices, matrix.indptr = (
        a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr)
    )
    return matrix


def from_vertices(
    space: FunctionSpace, firsts: np.ndarray | None = None
) -> tuple[np.ndarray, sparse.csr_array]:
    """The nodes that are vertices, and the P1 interpolation to all nodes or to the `firsts`."""
    cells = np.concatenate([space.cells, space.halo])
    cells = cells if firsts is None else firsts[cells]
    vertices = np.unique(cells[:, : space.dim + 1])
    nodes, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, cells.shape[1])
    weights = space.lagrange.barycentric_nodes[place]
    row, k = np.nonzero(weights)
    columns = vertices.searchsorted(cells[cell[row], k])
    shape = len(space.nodes), len(vertices)
    return vertices, sparse.csr_array((weights[row, k], (nodes[row], columns)), shape)


def linear_level(space: FunctionSpace, dofs: DofMap) -> tuple[np.ndarray, sparse.csr_array]:
    """The mask of the unknowns at vertices, and the prolongation from them to all unknowns."""
    vertices, hats = from_vertices(space, space.sharing.firsts)
    is_coarse = np.isin(dofs.nodes, vertices, kind="table")
    interpolation = sparse.kron(hats, sparse.eye_array(space.m), "csr")
    if dofs.is_nodal:
        return is_coarse, interpolation
    columns = space.m * vertices.searchsorted(dofs.nodes) + dofs.components
    return is_coarse, interpolation[dofs.entries][:, columns[is_coarse]]


def aggregation(matrix: sparse.csr_array, modes: np.ndarray, m: int, coarsest: int = 500) -> Solve:
    """A cycle of smoothed aggregation (Vaněk, Mandel and Brezina, 1996) on m × m blocks."""
    import pyamg

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return (
            pyamg.smoothed_aggregation_solver(
                matrix.tobsr((m, m)) if m > 1 else matrix,
                B=modes[:, modes.any(axis=0)],
                smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
                max_coarse=coarsest,
                coarse_solver="splu",
            )
            .aspreconditioner()
            .matvec
        )
