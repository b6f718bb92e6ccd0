"""Solvers for a matrix with constraints, such as a flow's, whose diagonal has zeros.

In blocks it is [[A, G], [B, C]], for the velocities and the pressures.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..grid import Overlay, Space
from .engine import Solve
from .krylov import gmres
from .multigrid import aggregation, factorised, for_pyamg

DIRECT_FLOW = {2: 1_000_000, 3: 20_000}
"""Entries of a vector, on all ranks, up to which a direct solve is the quicker, or fits."""

MOST_ITERATIONS = 900
_LOCAL = 0.5  # the weight of a pressure's own stiffness, beside that of the Darcy problem
_UPWIND = 0.7  # of what would make the convection monotone
_DIRECT_PRESSURES = 20_000


def stiffnesses(matrix: Any, space: Space) -> np.ndarray:
    """The size of the diagonal. A pressure's is that which its velocities give it. Collective."""
    sizes = np.abs(space.sharing.whole(matrix.diagonal()))
    if not space.constraints:
        return sizes
    rows = np.flatnonzero(space.is_constraint)
    yields = np.divide(~space.is_constraint, sizes, out=0 * sizes, where=sizes > 0)
    more = np.zeros_like(sizes)
    more[rows] = abs(matrix[rows].multiply(matrix[:, rows].T)) @ yields
    return sizes + space.sharing.whole(more)


class _Global:
    """Vectors and matrices of all ranks as one, which every rank has."""

    def __init__(self, space: Space, chosen: np.ndarray) -> None:
        self._ranks = ranks = space.ranks
        numbers = (space.sharing.numbers[:, None] * space.m + np.arange(space.m)).ravel()[chosen]
        known = np.unique(np.concatenate(ranks.gather(numbers)))
        places = known.searchsorted(numbers), np.flatnonzero(chosen)
        self.joins = sparse.csr_array((np.ones(len(numbers)), places), (len(known), len(chosen)))
        self._shares = space.sharing.shares(len(chosen)) if ranks.size > 1 else 1.0

    def vector(self, whole: np.ndarray) -> np.ndarray:
        return self._ranks.sum(self.joins @ (self._shares * whole))

    def matrix(self, own: Any, columns: _Global) -> Any:
        return sparse.csr_array(sum(self._ranks.gather(self.joins @ own @ columns.joins.T)))


def on_first_rank(matrix: Any, space: Space) -> Solve:
    """A direct solve of all ranks' matrix. Collective; raises `RuntimeError` at a zero pivot."""
    whole, ranks, solve = _Global(space, np.ones(matrix.shape[0], dtype=bool)), space.ranks, None
    parts, failure = ranks.to_first(whole.joins @ matrix @ whole.joins.T), None
    try:
        solve = factorised(sum(parts)) if parts else None
    except (RuntimeError, MemoryError) as error:
        failure = str(error)
    if failure := ranks.gather(failure)[0]:
        raise RuntimeError(failure)

    def solved(b: np.ndarray) -> np.ndarray:
        b = whole.vector(b)
        return whole.joins.T @ ranks.sum(solve(b) if solve else 0 * b)

    return solved


def block_solver(
    matrix: Any,
    modes: np.ndarray,
    tolerance: float,
    overlay: Overlay,
    cycle_of: Callable[..., Solve],
) -> Solve:
    """GMRES with a block preconditioner. `cycle_of(A)` is about the inverse of A. Collective.

    It takes the pressures from an estimate of C − B A⁻¹ G, and then the velocities. For a rough
    pressure, A⁻¹ is its diagonal. For a smooth one it is a permeability: the velocity that a
    uniform force gives. So the same estimate serves for a channel, for pores and for a short step.
    """
    space = overlay.space
    ranks, is_pressure = space.ranks, space.is_constraint
    whole = space.sharing.whole if ranks.size > 1 else lambda parts: parts  # images are folded
    shares = space.sharing.shares(len(modes)) if ranks.size > 1 else np.ones(len(modes))
    dots = lambda rows, x: ranks.sum(rows @ (shares * x))
    P, V = (sparse.diags_array(1.0 * own, format="csr") for own in (is_pressure, ~is_pressure))
    A = sparse.csr_array(V @ matrix @ V + sparse.diags_array(shares * is_pressure))
    scale = modes[:, : space.m].sum(axis=1)  # what the unknowns were multiplied by
    G, A = sparse.csr_array(V @ matrix @ P), _upwinded(A, scale, space.m)
    cycle = cycle_of(A)
    sizes = np.abs(space.grid.determinant).repeat(space.cells.shape[1])
    volumes = lambda own: np.bincount(space.cells.ravel(), own, len(space.nodes)).repeat(space.m)
    load = (
        ~is_pressure * whole(volumes(sizes * overlay.shares.repeat(space.cells.shape[1]))) / scale
    )
    speeds = gmres(lambda x: whole(A @ x), cycle, dots, load, 0.05, 15)
    permeability = np.maximum(speeds * scale / whole(volumes(sizes)).clip(min=1e-300), 1.0)

    is_used = whole(abs(matrix) @ (1.0 * ~is_pressure)) > 0
    pressures, velocities = _Global(space, is_pressure & is_used), _Global(space, ~is_pressure)
    B, C = pressures.matrix(matrix, velocities), pressures.matrix(matrix, pressures)
    pushes = velocities.matrix(matrix, pressures)
    local = C.diagonal() - B.multiply(pushes.T).sum(axis=1)
    sign = np.sign(local.sum())
    darcy = sign * (C - B @ sparse.diags_array(velocities.vector(permeability)) @ pushes)
    smooth = _pressure_cycle(darcy, pressures.vector(scale))
    is_idle = is_pressure & ~is_used

    def apply(b: np.ndarray) -> np.ndarray:
        own = pressures.vector(b)
        p = pressures.joins.T @ (_LOCAL * own / local + sign * smooth(own))
        return p + is_idle * b + ~is_pressure * cycle(~is_pressure * (b - whole(G @ p)))

    times = lambda x: whole(matrix @ x)
    return lambda b: gmres(times, apply, dots, b, max(tolerance, 1e-9), MOST_ITERATIONS)


def _upwinded(matrix: Any, constant: np.ndarray, m: int) -> Any:
    """With as much diffusion as a smoother needs, which central differences of a flow lack."""
    skew = sparse.coo_array(abs(matrix - matrix.T))
    skew.data *= _UPWIND / 2 * (skew.row % m == skew.col % m)
    return sparse.csr_array(matrix - skew + sparse.diags_array(skew @ constant / constant))


def _pressure_cycle(matrix: Any, constant: np.ndarray) -> Solve:
    matrix = for_pyamg(matrix + sparse.diags_array(1e-10 * matrix.diagonal()))
    if len(constant) <= _DIRECT_PRESSURES:
        return factorised(matrix)
    return aggregation(matrix, constant[:, None], 1, coarsest=2000)
