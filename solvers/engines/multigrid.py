"""A multigrid cycle: from a higher order to P1, and from there by smoothed aggregation."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..grid import Overlay, Space, lagrange
from .engine import Solve

DIRECT_P1 = 12_000
"""Unknowns up to which the P1 level under a higher order is solved exactly."""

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


def preconditioner(matrix: Any, modes: np.ndarray, overlay: Overlay) -> Solve:
    """One cycle for a matrix of unit diagonal. `modes` start with a constant in each component."""
    from pyamg.relaxation.relaxation import gauss_seidel

    space, m, matrix = overlay.space, overlay.space.m, for_pyamg(matrix)
    if space.order == 1:
        return aggregation(matrix, modes, m)
    vertices, interpolation = from_vertices(space, space.sharing.firsts)
    coarse_rows = (vertices[:, None] * m + np.arange(m)).ravel()
    scale = modes[:, :m].sum(axis=1)  # what the unknowns were multiplied by
    blocks = sparse.kron(interpolation, sparse.eye_array(m), "csr")
    up = sparse.diags_array(scale) @ blocks
    coarse = up.T @ matrix @ up
    sizes = np.sqrt(np.abs(coarse.diagonal()))
    scaling = sparse.diags_array(1 / sizes)
    up, coarse = (up @ scaling).tocsr(), for_pyamg(scaling @ coarse @ scaling)
    coarse_modes = (modes / scale[:, None])[coarse_rows] * sizes[:, None]
    below = factorised(coarse) if len(sizes) <= DIRECT_P1 else aggregation(coarse, coarse_modes, m)
    is_held = (np.abs(matrix @ scale) > _HELD * scale).reshape(-1, m).any(axis=1)
    outer = np.flatnonzero(overlay.is_weak(is_held).repeat(m))
    outer_rows = matrix[outer]
    rim = factorised(outer_rows[:, outer]) if len(outer) else lambda b: b

    def cycle(b: np.ndarray) -> np.ndarray:
        x = np.zeros_like(b)
        gauss_seidel(matrix, x, b, sweep="forward")
        x[outer] += rim(b[outer] - outer_rows @ x)
        x += up @ below(up.T @ (b - matrix @ x))
        x[outer] += rim(b[outer] - outer_rows @ x)
        gauss_seidel(matrix, x, b, sweep="backward")
        return x

    return cycle


def classical(matrix: Any, constant: np.ndarray, overlay: Overlay) -> Solve:
    """A Ruge–Stüben cycle for one component, in the unknowns where `constant` is all ones."""
    import pyamg

    if overlay.space.order > 1:
        return preconditioner(matrix, constant[:, None], overlay)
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


def from_vertices(space: Space, firsts: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
    """The nodes that are vertices, and the interpolation from them to all nodes or the `firsts`."""
    cells = np.concatenate([space.cells, space.halo])
    cells = cells if firsts is None else firsts[cells]
    vertices = np.unique(cells[:, : space.dim + 1])
    nodes, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, cells.shape[1])
    weights = lagrange.node_weights(space.dim, space.order)[place]
    row, k = np.nonzero(weights)
    columns = vertices.searchsorted(cells[cell[row], k])
    shape = len(space.nodes), len(vertices)
    return vertices, sparse.csr_array((weights[row, k], (nodes[row], columns)), shape)


def aggregation(matrix: Any, modes: np.ndarray, m: int, coarsest: int = 500) -> Solve:
    """A cycle of smoothed aggregation, down to so many blocks."""
    import pyamg

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return (
            pyamg.smoothed_aggregation_solver(
                matrix.tobsr((m, m)) if m > 1 else matrix,
                B=modes,
                smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
                max_coarse=coarsest,
                coarse_solver="splu",
            )
            .aspreconditioner()
            .matvec
        )
