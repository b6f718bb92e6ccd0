"""Solvers for a matrix with constraints, such as a flow's, whose diagonal has zeros.

In blocks it is [[A, G], [B, C]], for the velocities and the pressures.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..grid import EmbeddedDiscretisation, FunctionSpace
from .engine import Solve
from .krylov import gmres
from .multigrid import aggregation, factorised, for_pyamg

DIRECT_FLOW = {2: 1_000_000, 3: 20_000}
"""Entries of a vector, on all ranks, up to which a direct solve is the quicker, or fits."""

MOST_ITERATIONS = 900
_LOCAL = 0.5  # the weight of a pressure's own stiffness, beside that of the Darcy problem
_UPWIND = 0.7  # of what would make the convection monotone
_DIRECT_PRESSURES = 20_000


def stiffnesses(matrix: Any, space: FunctionSpace) -> np.ndarray:
    """The size of the diagonal. A pressure's is that which its velocities give it. Collective."""
    sizes = np.abs(space.sharing.whole(matrix.diagonal()))
    if not space.constraints:
        return sizes
    rows = np.flatnonzero(space.is_constraint)
    yields = np.divide(~space.is_constraint, sizes, out=0 * sizes, where=sizes > 0)
    more = np.zeros_like(sizes)
    more[rows] = abs(matrix[rows].multiply(matrix[:, rows].T)) @ yields
    return sizes + space.sharing.whole(more)


class Unknowns:
    """Some of a space's, on one rank. An engine for several ranks brings a subclass."""

    SHIFT = 1e-10
    """Of the diagonal, since a closed flow leaves a constant pressure free."""

    def __init__(self, space: FunctionSpace, chosen: np.ndarray) -> None:
        self.chosen = chosen

    def vector(self, whole: np.ndarray) -> np.ndarray:
        """Their entries."""
        return whole[self.chosen]

    def whole(self, own: np.ndarray) -> np.ndarray:
        """The way back, with zero for the others."""
        found = np.zeros(len(self.chosen))
        found[self.chosen] = own
        return found

    def matrix(self, own: Any, columns: Any) -> Any:
        """Their rows in the columns of some others. It has `@` and `diagonal`."""
        own = sparse.csr_array(own)
        own = own if self.chosen.all() else own[self.chosen]
        return own if columns.chosen.all() else own[:, columns.chosen]

    def cycle(self, matrix: Any, constant: np.ndarray) -> Solve:
        """About the inverse of such a matrix, which is like a Laplacian."""
        matrix = for_pyamg(matrix + sparse.diags_array(self.SHIFT * matrix.diagonal()))
        if len(constant) <= _DIRECT_PRESSURES:
            return factorised(matrix)
        return aggregation(matrix, constant[:, None], 1, coarsest=2000)


def block_solver(
    matrix: Any,
    modes: np.ndarray,
    tolerance: float,
    embedding: EmbeddedDiscretisation,
    cycle_of: Callable[..., Solve],
    unknowns: type[Unknowns] = Unknowns,
) -> Solve:
    """GMRES with a block preconditioner. `cycle_of(A)` is about the inverse of A. Collective.

    It takes the pressures from an estimate of C − B A⁻¹ G, and then the velocities. For a rough
    pressure, A⁻¹ is its diagonal. For a smooth one it is a permeability: the velocity that a
    uniform force gives. So the same estimate serves for a channel, for pores and for a short step.
    """
    space = embedding.space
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
        ~is_pressure * whole(volumes(sizes * embedding.shares.repeat(space.cells.shape[1]))) / scale
    )
    speeds = gmres(lambda x: whole(A @ x), cycle, dots, load, 0.05, 15)
    permeability = np.maximum(speeds * scale / whole(volumes(sizes)).clip(min=1e-300), 1.0)

    is_used = whole(abs(matrix) @ (1.0 * ~is_pressure)) > 0
    pressures, every = (unknowns(space, own) for own in (is_pressure & is_used, shares > 0))
    rows, same = pressures.matrix(matrix, every), sparse.diags_array(shares * is_pressure)
    local = (rows @ every.matrix(same - G, pressures)).diagonal()
    sign = np.sign(ranks.sum(local.sum()))
    darcy = rows @ every.matrix(sign * (same - sparse.diags_array(permeability) @ G), pressures)
    smooth = pressures.cycle(darcy, pressures.vector(scale))
    is_idle = is_pressure & ~is_used

    def apply(b: np.ndarray) -> np.ndarray:
        own = pressures.vector(b)
        p = pressures.whole(_LOCAL * own / local + sign * smooth(own))
        return p + is_idle * b + ~is_pressure * cycle(~is_pressure * (b - whole(G @ p)))

    times = lambda x: whole(matrix @ x)
    return lambda b: gmres(times, apply, dots, b, max(tolerance, 1e-9), MOST_ITERATIONS)


def _upwinded(matrix: Any, constant: np.ndarray, m: int) -> Any:
    """With as much diffusion as a smoother needs, which central differences of a flow lack."""
    skew = sparse.coo_array(abs(matrix - matrix.T))
    skew.data *= _UPWIND / 2 * (skew.row % m == skew.col % m)
    return sparse.csr_array(matrix - skew + sparse.diags_array(skew @ constant / constant))
