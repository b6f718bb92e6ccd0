"""A multigrid cycle: from a higher order to P1, and from there by smoothed aggregation."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..grid import DofMap, EmbeddedDiscretisation, FunctionSpace
from ..rows import Rows
from .engine import Solve, is_symmetric

DIRECT_P1 = 12_000
"""Unknowns up to which the P1 level under a higher order is always solved exactly."""
_FILL = 1.5  # and beyond, while its factor has under this many times the entries of the matrix

# A pivot off the diagonal undoes the ordering. Where components are coupled by a Laplacian, as in
# Cahn–Hilliard, the diagonal falls behind like h², and a higher bar fills the factors 60-fold.
_WEAKEST_PIVOT = 1e-9
_HELD = 0.1  # a row's sum over its diagonal entry, where a penalty acts


def factorised(matrix: Any) -> Solve:
    """Sparse LU, for a matrix that is nearly symmetric."""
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


def suits_diagonal_pivots(matrix: Any, space: FunctionSpace) -> bool:
    """Whether `factorised` can keep its ordering.

    A pressure of lower degree has more neighbours than its velocities, so it is eliminated after
    they have filled its diagonal. Any other empty diagonal needs an ordering for partial pivoting.
    """
    return space.m == 1 or bool(space.constraints) or bool(matrix.diagonal().all())


def preconditioner(
    matrix: sparse.csr_array, modes: np.ndarray, embedding: EmbeddedDiscretisation, dofs: DofMap
) -> Solve:
    """One cycle for a matrix of unit diagonal. `modes` start with a constant in each component."""
    space, matrix = embedding.space, for_pyamg(matrix)
    if space.order == 1:
        return aggregation(matrix, modes, dofs.block)
    from .kernels import Graph, Sweeps

    rows, graph, is_even = Rows(matrix), Graph(matrix, space.points_of(dofs)), is_symmetric(matrix)
    is_coarse, interpolation = linear_level(space, dofs)
    scale = modes[:, : space.m].sum(axis=1)  # what the unknowns were multiplied by
    up = for_pyamg(sparse.diags_array(scale) @ interpolation)
    coarse = Rows(rows.between(up))
    sizes = np.sqrt(np.abs(coarse.diagonal()))
    up.data /= sizes[up.indices]
    below = _lowest(
        for_pyamg(coarse.scaled(1 / sizes)),
        (modes / scale[:, None])[is_coarse] * sizes[:, None],
        space.points_of(dofs.subset(is_coarse)),
        _FILL * matrix.nnz * is_even,
    )
    weak = np.flatnonzero(
        weak_nodes(embedding, dofs, rows @ scale, scale)[dofs.nodes[:: dofs.block]]
    )
    sweeps = Sweeps(graph, *_rim(graph, weak, is_even))
    up, back = Rows(up[sweeps.unknowns]), sweeps.unknowns.argsort()
    down = Rows(up.matrix.T)

    def cycle(b: np.ndarray) -> np.ndarray:
        x, rest = sweeps.down(b := b[sweeps.unknowns])
        x += up @ below(down @ rest)
        sweeps.up(b, x)
        return x[back]

    return cycle


def weak_nodes(
    embedding: EmbeddedDiscretisation, dofs: DofMap, sums: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Whether a cycle solves exactly for each node. `sums` is the matrix times `scale`."""
    held = dofs.nodes[np.abs(sums) > _HELD * scale]
    return embedding.is_weak(np.bincount(held, minlength=len(embedding.space.nodes)) > 0)


def _lowest(matrix: Any, modes: np.ndarray, points: np.ndarray, most: float) -> Solve:
    """For the P1 level. Cholesky's factor may have so many entries."""
    from .kernels import Cholesky, Graph

    if most:
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = Cholesky(Graph(matrix, points), np.arange(len(points)))
            if factor.entries <= most or len(modes) <= DIRECT_P1:
                return factor.computed()
    if len(modes) <= DIRECT_P1:
        return factorised(matrix)
    return aggregation(matrix, modes, len(modes) // len(points))


def _rim(graph: Any, nodes: np.ndarray, is_even: bool) -> tuple[np.ndarray, Callable]:
    """The nodes in some order, and what solves for them in place."""
    from .kernels import Cholesky

    if not len(nodes):
        return nodes, lambda x: None
    if is_even:
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = Cholesky(graph, nodes).computed()
            return factor.nodes, factor.solve
    own = graph.unknowns(nodes)
    solve = factorised(graph.matrix[own][:, own])
    return nodes, lambda x: np.copyto(x, solve(x))


def classical(matrix: Any, constant: np.ndarray, embedding: EmbeddedDiscretisation) -> Solve:
    """A Ruge–Stüben cycle for one component, in the unknowns where `constant` is all ones."""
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


def for_pyamg(matrix: Any) -> Any:
    """With the indices that PyAMG takes."""
    matrix = sparse.csr_array(matrix)
    matrix.indices, matrix.indptr = (
        a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr)
    )
    return matrix


def from_vertices(space: FunctionSpace, firsts: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
    """The nodes that are vertices, and the interpolation from them to all nodes or the `firsts`."""
    cells = np.concatenate([space.cells, space.halo])
    cells = cells if firsts is None else firsts[cells]
    vertices = np.unique(cells[:, : space.dim + 1])
    nodes, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, cells.shape[1])
    weights = space.element.barycentric_nodes[place]
    row, k = np.nonzero(weights)
    columns = vertices.searchsorted(cells[cell[row], k])
    shape = len(space.nodes), len(vertices)
    return vertices, sparse.csr_array((weights[row, k], (nodes[row], columns)), shape)


def linear_level(space: FunctionSpace, dofs: DofMap) -> tuple[np.ndarray, sparse.csr_array]:
    """Which of these unknowns are at vertices, and the interpolation from them to all."""
    vertices, hats = from_vertices(space, space.sharing.firsts)
    is_coarse = np.isin(dofs.nodes, vertices, kind="table")
    interpolation = sparse.kron(hats, sparse.eye_array(space.m), "csr")
    if dofs.is_nodal:
        return is_coarse, interpolation
    columns = space.m * vertices.searchsorted(dofs.nodes) + dofs.components
    return is_coarse, interpolation[dofs.entries][:, columns[is_coarse]]


def aggregation(matrix: Any, modes: np.ndarray, m: int, coarsest: int = 500) -> Solve:
    """A cycle of smoothed aggregation, down to so many blocks."""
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
