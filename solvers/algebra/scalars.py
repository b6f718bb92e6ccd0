"""Linear solves of a system whose unknowns may include numbers, which all nodes share.

Their dense rows and columns would spoil every sparse solver. So the fields are solved for alone,
once more for each number, and a small dense system gives the numbers.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..engines.engine import Solve
from .bordered import Bordered
from .components import ConnectedComponents
from .inverse import TOLERANCE
from .null_space import find_null_spaces, pressure_null_spaces, springs_for
from .system import System


def solver_of(
    system: System,
    bodies: ConnectedComponents,
    matrix: sparse.csr_array,
    tolerance: float = TOLERANCE,
    often: bool = False,
    is_spent: bool = False,
) -> Solve:
    """What solves with a `reduced` matrix. See `System.inverse`."""
    if not (scalars := list(bodies.presence.places.scalars)):
        return system.inverse(matrix, bodies.modes, tolerance, often, is_spent)
    sharing, count = system.sharing, matrix.shape[0]
    constants, shares = bodies.modes[:, scalars], sharing.shares(count)
    is_field = sparse.diags_array(1.0 * ~system.is_scalar)
    fields = is_field @ matrix @ is_field + sparse.diags_array(system.is_scalar * shares)
    fields = sparse.csr_array(fields)
    # A multiplier may be all that holds a field, which is then pinned until the numbers are known.
    free = find_null_spaces(bodies, fields) + pressure_null_spaces(bodies, fields)
    pins, springs = springs_for(bodies, free, fields)
    solve = system.inverse(fields + springs @ pins.T, bodies.modes, min(tolerance, 1e-10), True)
    columns, rows = matrix @ constants, matrix.T @ constants
    loads = sparse.hstack([springs, sparse.csc_array(-(is_field @ sharing.whole(columns)))], "csc")
    gauges = sparse.hstack([pins, sparse.csc_array(is_field @ rows)]).T
    own, k = np.eye(loads.shape[1]), pins.shape[1]
    own[k:, k:] = -sharing.ranks.sum(constants.T @ columns)
    bordered = Bordered(solve, loads, gauges, own, sharing.ranks)
    names = " and ".join(bodies.names[i] for i in scalars)
    bordered.check(f"the equations do not determine {names}; check each row in `scalars`")

    def solved(b: np.ndarray) -> np.ndarray:
        wanted = np.append(np.zeros(k), sharing.total(constants * b[:, None]))
        delta, amounts = bordered(is_field @ b, wanted)
        return is_field @ delta + constants @ amounts[k:]

    return solved
