"""How many eigenvalues of a symmetric matrix are negative, by Sylvester's law of inertia."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..engines.embedded.sparse_solvers import DIRECT_IN_2D, DIRECT_IN_3D
from ..engines.multigrid import cholesky
from ..grid import FunctionSpace
from ..rows import Rows

MOST_ENTRIES = 40_000_000
"""Of a factor that is made only to count. A larger one costs more than the modes themselves."""


def negative_eigenvalues(matrix: sparse.sparray, space: FunctionSpace) -> int | None:
    """The negative pivots of L D Lᵀ, or None if one rank cannot afford that without pivoting."""
    if space.ranks.size > 1 or space.components.lower:
        return None
    if not space.dofs.is_nodal:
        matrix = space.prolongation.T @ matrix @ space.prolongation
    matrix = Rows(matrix).scaled(np.abs(matrix.diagonal()).clip(min=1e-290) ** -0.5)
    try:
        if matrix.shape[0] <= (DIRECT_IN_2D if space.dim == 2 else DIRECT_IN_3D):
            factors = linalg.splu(
                sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
            is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
            return int((factors.U.diagonal() < 0).sum()) if is_symmetric else None
        factor = cholesky(matrix, space.points_of(space.dofs))
        return factor.computed().negative_pivots if factor.entries <= MOST_ENTRIES else None
    except (RuntimeError, np.linalg.LinAlgError):  # a pivot is zero
        return None
