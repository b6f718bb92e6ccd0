"""An iterative solver for saddle point systems, such as a flow's, whose diagonal has zeros.

In blocks it is [[A, G], [B, C]], for the velocities and the pressures.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..grid import DofMap, EmbeddedDiscretisation
from ..rows import RowBands
from .engine import Solve
from .krylov import gmres
from .multigrid import aggregation, factorised, for_pyamg

DIRECT_FLOW = {2: 750_000, 3: 16_000}
"""Unknowns on all ranks up to which a direct solve is the quicker, or fits."""

MOST_ITERATIONS = 900
_LOCAL = 0.5  # the weight of a pressure's own stiffness, beside that of the Darcy problem
_UPWIND = 0.7  # of what would make the convection monotone
_DIRECT_PRESSURES = 20_000


def stiffnesses(matrix: sparse.csr_array, whole: Solve, is_constraint: np.ndarray) -> np.ndarray:
    """The absolute diagonal, with an estimate of the Schur complement's for a pressure.

    `whole` sums a vector over the ranks. Collective.
    """
    sizes = np.abs(whole(RowBands(matrix).diagonal()))
    if not len(rows := np.flatnonzero(is_constraint)):
        return sizes
    compliances = np.divide(~is_constraint, sizes, out=0 * sizes, where=sizes > 0)
    schur = np.zeros_like(sizes)
    schur[rows] = abs(matrix[rows].multiply(matrix[:, rows].T)) @ compliances
    return sizes + whole(schur)


class Unknowns:
    """A subset of a system's unknowns, the mask `chosen`. A parallel engine has a subclass."""

    SHIFT = 1e-10
    """The share by which the diagonal is raised, since a closed flow's pressure has no level."""

    def __init__(self, dofs: DofMap, chosen: np.ndarray) -> None:
        self.chosen = chosen

    def vector(self, whole: np.ndarray) -> np.ndarray:
        """Restrict a vector of the whole system to the subset."""
        return whole[self.chosen]

    def whole(self, entries: np.ndarray) -> np.ndarray:
        """Extend a vector on the subset by zero to the whole system."""
        vector = np.zeros(len(self.chosen))
        vector[self.chosen] = entries
        return vector

    def matrix(self, matrix: sparse.csr_array, columns: Unknowns) -> sparse.csr_array:
        """The block of these rows and those `columns`. It has at least `@` and `diagonal`."""
        matrix = sparse.csr_array(matrix)
        matrix = matrix if self.chosen.all() else matrix[self.chosen]
        return matrix if columns.chosen.all() else matrix[:, columns.chosen]

    def cycle(self, matrix: sparse.csr_array, constant: np.ndarray) -> Solve:
        """An approximate inverse of such a block, which must resemble a Laplacian."""
        matrix = for_pyamg(matrix + sparse.diags_array(self.SHIFT * matrix.diagonal()))
        if len(constant) <= _DIRECT_PRESSURES:
            return factorised(matrix)
        return aggregation(matrix, constant[:, None], 1, coarsest=2000)


def block_solver(
    matrix: sparse.csr_array,
    modes: np.ndarray,
    tolerance: float,
    embedding: EmbeddedDiscretisation,
    cycle_of: Callable[[sparse.csr_array, np.ndarray], Solve],
    unknowns: type[Unknowns] = Unknowns,
) -> Solve:
    """GMRES with a block triangular preconditioner (Elman, Silvester and Wathen). Collective.

    `cycle_of(A, modes)` is a multigrid cycle for the velocities. The pressures come first, from an
    estimate of the Schur complement C − B A⁻¹ G. For a rough pressure, A⁻¹ is taken as diagonal.
    For a smooth one it is a permeability: the velocity that a uniform force gives. So one estimate
    serves for a channel, for pores and for a short step.
    """
    space, dofs = embedding.space, embedding.space.dofs
    primal, is_pressure, whole = dofs.primal, dofs.is_constraint, dofs.whole
    scale = modes[:, : space.m].sum(axis=1)  # what the unknowns were multiplied by
    V, P = (sparse.diags_array(1.0 * mask, format="csr") for mask in (~is_pressure, is_pressure))
    G = sparse.csr_array(V @ matrix @ P)
    A = _upwinded(matrix[~is_pressure][:, ~is_pressure], scale[~is_pressure], primal.components)
    cycle = cycle_of(A, modes[~is_pressure])

    def at_velocities(of_cells: np.ndarray) -> np.ndarray:
        sums = np.bincount(
            space.cells.ravel(), of_cells.repeat(space.element.size), len(space.nodes)
        )
        return primal.whole(sums[primal.nodes]) / scale[~is_pressure]

    volumes, permeability = np.abs(space.grid.determinant), np.ones(len(scale))
    load = at_velocities(volumes * embedding.shares)
    speeds = _gmres(A, cycle, primal, load, 0.05, 15)
    permeability[~is_pressure] = np.maximum(speeds / at_velocities(volumes).clip(min=1e-300), 1.0)

    is_fixed = is_pressure & (whole(abs(matrix) @ (1.0 * ~is_pressure)) == 0)
    pressures, every = (unknowns(dofs, mask) for mask in (is_pressure & ~is_fixed, dofs.shares > 0))
    rows, same = pressures.matrix(matrix, every), sparse.diags_array(dofs.shares * is_pressure)
    local = (rows @ every.matrix(same - G, pressures)).diagonal()
    sign = np.sign(dofs.ranks.sum(local.sum()))
    darcy = rows @ every.matrix(sign * (same - sparse.diags_array(permeability) @ G), pressures)
    smooth = pressures.cycle(darcy, pressures.vector(scale))

    def preconditioned(b: np.ndarray) -> np.ndarray:
        residual = pressures.vector(b)
        x = pressures.whole(_LOCAL * residual / local + sign * smooth(residual)) + is_fixed * b
        x[~is_pressure] = cycle((b - whole(G @ x))[~is_pressure])
        return x

    return lambda b: _gmres(matrix, preconditioned, dofs, b, max(tolerance, 1e-9), MOST_ITERATIONS)


def _gmres(
    matrix: sparse.csr_array, cycle: Solve, dofs: DofMap, b: np.ndarray, tolerance: float, most: int
) -> np.ndarray:
    dots = lambda rows, x: dofs.ranks.sum(rows @ (dofs.shares * x))
    return gmres(lambda x: dofs.whole(matrix @ x), cycle, dots, b, tolerance, most)


def _upwinded(
    matrix: sparse.csr_array, constant: np.ndarray, components: np.ndarray
) -> sparse.csr_array:
    """The matrix with the artificial diffusion that a smoother needs where convection is strong."""
    skew = sparse.coo_array(abs(matrix - matrix.T))
    skew.data *= _UPWIND / 2 * (components[skew.row] == components[skew.col])
    return sparse.csr_array(matrix - skew + sparse.diags_array(skew @ constant / constant))
