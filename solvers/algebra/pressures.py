"""Constraints, such as ∇·u = 0, in a body that nothing can leave. Its pressure has no level."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError
from .components import ConnectedComponents
from .singular import IMBALANCE, ROUNDING, Bordered, Imbalance, NullSpace
from .system import System

LEAK = {True: 1e-6, False: 0.03}
"""By whether the boundary is exact: the push of a constant pressure that is only the quadrature's
error, or a band's, relative to the largest that it has on one side of a cell."""

_SLIDING = 1e-3  # how much a flow along the boundary counts beside one through it
_ROUNDED = 1e-11  # a move that, counted so, outweighs the rounding of a place


class Trapped(Imbalance, InputError):
    """More flows into a closed body than out of it, or less."""


def free_pressures(bodies: ConnectedComponents, matrix: Any) -> list[NullSpace]:
    """A constant pushes on an open boundary alone, and has no share in its own equation."""
    space, embedding, found = bodies.space, bodies.embedding, []
    if not space.constraints:
        return []
    bodies.note_matrix(matrix)
    cells = space.cells[embedding.is_inner & (bodies.labels[space.cells] >= 0).all(axis=1)]
    for i in space.constraints:
        constant = bodies.modes[:, i]
        net, gross = (
            np.abs(space.sharing.whole(own @ constant)).reshape(-1, space.m)
            for own in (matrix, abs(matrix))
        )
        squeezes = net[:, i] > 1e3 * ROUNDING * gross[:, i]
        net[:, i] = gross[:, i] = 0.0
        limits = LEAK[embedding.spec.band.traits.is_exact] * gross.max(axis=1)[cells].max(axis=1)
        pushes = net.max(axis=1)[cells].max(axis=1) > limits
        owners = bodies.labels[cells[pushes | squeezes[cells].any(axis=1), 0]]
        is_open = space.ranks.max(np.bincount(owners, minlength=bodies.count)) > 0
        for body in np.flatnonzero(~is_open).tolist():
            rows = bodies.surroundings[body]
            motion, name = constant[rows, None], bodies.name(body)
            found.append(NullSpace(rows, motion, motion, name, bodies.names[i], False, True))
    return found


def gauged(
    system: System, bodies: ConnectedComponents, matrix: Any, tolerance: float
) -> tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], list[NullSpace]]:
    """From b and `like` to the solution whose free pressures have the means of that; and those."""
    inverse = lambda own: system.inverse(own, bodies.modes, tolerance, often=True)
    if closed := free_pressures(bodies, matrix):
        bordered = Bordered(bodies, closed, matrix, inverse)
        return lambda b, like: bordered(b, like)[0], closed
    solve = inverse(matrix)
    return lambda b, like: solve(b), closed


def leak(
    system: System, bodies: ConnectedComponents, freedoms: list[NullSpace], U: np.ndarray
) -> float:
    """By what share the flows into and out of a closed body differ. Raises if that is large."""
    if not (closed := [freedom for freedom in freedoms if freedom.is_pressure]):
        return 0.0
    space, embedding, worst = bodies.space, bodies.embedding, 0.0
    through = system.residual(system.fixed * system.values)
    sizes = embedding.spec.finest / space.order
    speeds = np.abs(np.delete(U.reshape(-1, space.m), space.constraints, 1)[:, : space.dim])
    if pose := (region := embedding.spec.region).summary.pose:  # its speed is a difference quotient
        speeds += _ROUNDED * np.abs(region.bounds).max() / abs(pose.lag)
    is_near = np.abs(embedding.distance) < sizes
    sliding = (_SLIDING * sizes ** (space.dim - 1) * is_near * speeds.max(axis=1)).repeat(space.m)
    table = np.array([through, np.abs(through), sliding]) * space.sharing.shares(len(U))
    for freedom in closed:
        net, gross, slack = space.ranks.sum(table[:, freedom.rows] @ freedom.motions[:, 0])
        share = 2 * abs(net) / (gross + abs(net) + 100 * slack) if gross else 0.0
        if share > IMBALANCE[1]:
            raise Trapped(
                f"the flow cannot leave {freedom.body}: it has no open boundary, and what enters "
                f"and what leaves differ by {abs(net):.3g}; give it an Outflow or a Pressure, "
                "or balance the velocities"
            )
        worst = max(worst, share)
    return worst


def leak_warning(share: float) -> str | None:
    """For a difference that may be the grid's."""
    if share <= IMBALANCE[0]:
        return None
    return (
        f"the flows into and out of a body with no open boundary differ by {share:.1%}, which a "
        "uniform source made up for; check the velocities, or refine to see if the grid is at fault"
    )
