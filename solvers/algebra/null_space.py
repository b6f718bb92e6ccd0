"""Singular problems: their null spaces, compatibility conditions, and solves with fixed means.

A body that nothing holds is free in a constant or a rigid motion. An incompressible fluid with no
open boundary is free in the level of its pressure.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...errors import InputError, SolveError, show, warn
from ...geometry.arrays import sparse_rows
from ..engines.engine import NEARLY_SYMMETRIC, Solve
from ..engines.saddle import stiffnesses
from ..grid import Ranks
from ..rows import BAND, RowBands
from .bordered import Bordered
from .components import ConnectedComponents
from .system import System

ROUNDING = 2e-14
"""A motion is in the null space if its forces are below this share of the matrix's row sums."""

IMBALANCE = (1e-3, 0.04)
"""The shares by which a free body's data may be incompatible without a warning, or an error."""

_LOOSE = 1e-12  # of the diagonal: the stiffness of a rigid motion that no contact holds
_SYMMETRIC = 2e-13  # a matrix of unit diagonal that is less skew is symmetric to rounding
_PISTON = 1e-3  # of the pressure on a body: a net force that is no error of its normals
_FIRM = 1e-9  # of a row's diagonal: a force that is no rounding
_SLIPPING_WORK = 1e-6  # of the wall's stiffness: above the square of the error in a cut normal
_SLIPPING_FORCE = 0.02  # and above that error itself, which tells it from a thin shaft's hold

LEAK = {True: 1e-6, False: 0.03}
"""The share of a constant pressure's force that may fail to cancel, by whether walls are exact."""

_SLIDING = 1e-3  # how much a flow along the boundary counts beside one through it
_ROUNDED = 1e-11  # a move that, counted so, outweighs the rounding of a place


class Imbalance(SolveError):
    """The data on a body that nothing holds violates the compatibility condition."""


@dataclass(frozen=True)
class NullSpace:
    """One body's part of a null space: a column of `motions` each, over this rank's `rows`."""

    rows: np.ndarray
    motions: np.ndarray
    pinned: np.ndarray
    """The motions to pin so that the matrix becomes regular."""
    body: str
    what: str
    is_exchange: bool
    """Whether components turn into each other, so that a sum of them is what stays."""

    def padded(self, count: int) -> np.ndarray:
        """The motions as columns of `count` nodal values, which are zero on other bodies."""
        motions = np.zeros((count, self.motions.shape[1]))
        motions[self.rows] = self.motions
        return motions


def find_null_spaces(
    bodies: ConnectedComponents,
    matrix: sparse.csr_array,
    skew: float = np.inf,
    diagonal: np.ndarray | None = None,
) -> list[NullSpace]:
    """The null space of the matrix or of its transpose, for each body that has one. Collective.

    It is sought among the constants and the rigid motions. `skew` is the matrix's `skewness`, and
    `diagonal` the sizes of its diagonal entries, if they are known.
    """
    m, sharing = len(bodies.names), bodies.space.sharing
    if diagonal is None:
        diagonal = np.abs(sharing.whole(RowBands(matrix).diagonal()))
    if bodies.has_contact:
        return _of_assembly(bodies, matrix, diagonal)
    sizes = bodies.mean(diagonal)
    units = np.append(
        np.where(sizes > 0, sizes, 1.0), [sizes.max() or 1.0] * (bodies.motions.shape[1] - m)
    )
    modes = bodies.motions / np.sqrt(units)  # components may have very different units
    pressures = list(bodies.space.constraints)  # they have a test of their own
    # A number ties the bodies together, so it is no part of one body's motion.
    excluded = pressures + list(bodies.presence.places.scalars) * (bodies.count > 1)
    modes[:, excluded] = 0.0
    unknowns, kernels = bodies.unknowns(bodies.labels), []
    if (
        skew < NEARLY_SYMMETRIC
        and not excluded
        and _is_held(bodies, matrix, modes, diagonal, unknowns)
    ):
        return []
    # Where the two sides differ, as in a closed reaction, the left one has what is conserved.
    for side in map(RowBands, [matrix] if skew < _SYMMETRIC else [matrix.T, matrix]):
        scale = sharing.whole(side.abs_times(np.abs(modes[:, :m]))).max(axis=1, keepdims=True)
        forces = sharing.whole(side @ modes) / np.where(scale > 0, scale, 1.0)
        forces[:, excluded] = bodies.motions[:, excluded]
        R = [(np.linalg.qr(forces[rows], mode="r"), len(rows)) for rows in unknowns]
        kernels.append([_kernel(parts) for parts in zip(*sharing.ranks.gather(R), strict=True)])
    if pressures and modes.shape[1] > m:
        kernels.append(_slipping(bodies, modes, matrix, unknowns))
    spaces = []
    for body, candidates in enumerate(zip(*kernels, strict=True)):
        if len(free := max(candidates, key=len)):
            used, rows = np.abs(free).max(axis=0) > 1e-6, bodies.owned_unknowns[body]
            constant = "a constant in " + " and ".join(np.array(bodies.names)[used[:m]])
            is_solid = used[m:].any() or bodies.are_solid
            what = (
                f"a rigid motion ({_motions(free, m, bodies.space.dim)})" if is_solid else constant
            )
            motions = modes[rows] @ free.T
            is_exchange = not is_solid and len(free) < used.sum()
            pinned = modes[rows][:, used] if is_exchange else motions
            spaces.append(NullSpace(rows, motions, pinned, bodies.name(body), what, is_exchange))
    return spaces


def _of_assembly(
    bodies: ConnectedComponents, matrix: sparse.csr_array, diagonal: np.ndarray
) -> list[NullSpace]:
    """The rigid motions that contact leaves free, which may be those of several parts together.

    They are orthonormal in the mass, so that a force through a centroid turns nothing.
    """
    sharing, m, each = bodies.space.sharing, bodies.space.m, bodies.motions.shape[1]
    columns = each * bodies.owners.repeat(m)[:, None] + np.arange(each)
    rigid = sparse_rows(bodies.motions, columns, each * bodies.count)
    product = lambda middle: sharing.ranks.sum((rigid.T @ (middle @ rigid)).toarray())
    shares = sharing.shares(len(diagonal))
    scales = product(sparse.diags_array(shares * diagonal)).diagonal().clip(min=1e-290) ** -0.5
    _, strengths, directions = linalg.svd(scales[:, None] * product(matrix) * scales)
    if not len(free := directions[strengths < _LOOSE] * scales):
        return []
    masses = sparse.diags_array(shares * np.abs(bodies.measure.weights).repeat(m))
    sizes, axes = linalg.eigh(free @ product(masses) @ free.T)
    free = (axes / np.sqrt(sizes)).T @ free
    body = int(np.abs(free).max(axis=0).argmax()) // each
    own = linalg.orth(free[:, each * body : each * (body + 1)].T, 1e-6).T
    motions, what = rigid @ free.T, f"a rigid motion ({_motions(own, m, bodies.space.dim)})"
    return [NullSpace(np.arange(len(diagonal)), motions, motions, bodies.name(body), what, False)]


def _is_held(
    bodies: ConnectedComponents,
    matrix: sparse.csr_array,
    modes: np.ndarray,
    diagonal: np.ndarray,
    unknowns: list[np.ndarray],
) -> bool:
    """Whether a few rows of a large serial matrix already resist every motion of every body."""
    if matrix.nnz < BAND or (bodies.space.sharing.share < 1).any():
        return False
    m, constants = len(bodies.names), np.abs(modes[:, : len(bodies.names)])
    pushes = np.abs(RowBands(matrix) @ (modes @ np.sqrt(np.arange(modes.shape[1]) + 2.0)))
    is_pushed = pushes > _FIRM * diagonal * constants.max(axis=1)
    for rows in unknowns:
        few = (pushed := rows[is_pushed[rows]])[:: len(pushed) // (100 * m) // m * m + 1]
        forces = matrix[few] @ modes / (abs(matrix[few]) @ constants).max(axis=1, keepdims=True)
        if len(few) < modes.shape[1] or len(_kernel(((forces / 1e3, len(rows)),))):
            return False
    return True


def _slipping(
    bodies: ConnectedComponents,
    modes: np.ndarray,
    matrix: sparse.csr_array,
    unknowns: list[np.ndarray],
) -> list[np.ndarray]:
    """For each body of fluid, the rigid motions that only the error in a round wall resists.

    A motion is a row of coefficients of the `modes`. Collective.
    """
    space, embedding, m = bodies.space, bodies.embedding, bodies.space.m
    rigid = np.eye(modes.shape[1])[[*range(space.dim), *range(m, modes.shape[1])]]
    motions, is_velocity = modes @ rigid.T, np.arange(len(modes)) % m < space.dim
    at_wall = (embedding.distance > -embedding.spec.finest).repeat(m)
    forces = matrix @ motions, (at_wall * np.abs(matrix.diagonal()))[:, None] * motions
    works = np.array([[motions[rows].T @ force[rows] for force in forces] for rows in unknowns])

    def is_held(motion: np.ndarray, rows: np.ndarray) -> bool:
        speeds = np.linalg.norm(motion.reshape(-1, m), axis=1).repeat(m) * is_velocity
        net, gross = map(space.sharing.whole, (matrix.T @ motion, abs(matrix.T) @ speeds))
        return space.ranks.max((is_velocity * np.abs(net) > _SLIPPING_FORCE * gross)[rows].any())

    kernels = []
    for rows, (work, usual) in zip(unknowns, space.ranks.sum(works), strict=True):
        shares, vectors = linalg.eig((work + work.T) / 2, usual)
        weak = vectors.real.T[np.abs(shares) < _SLIPPING_WORK]
        kernels.append(np.array([y @ rigid for y in weak if not is_held(motions @ y, rows)]))
    return kernels


def _motions(free: np.ndarray, m: int, dim: int) -> str:
    """Describe the span of these rows, whose entries are m constants and then the rotations."""
    free = np.delete(free, range(dim, m), axis=1)
    _, strengths, directions = linalg.svd(free[:, dim:].T)
    slides = directions[np.count_nonzero(strengths > 1e-6) :] @ free[:, :dim]
    along = [
        axis for axis, size in zip("xyz", np.abs(slides).sum(axis=0), strict=False) if size > 1e-6
    ]
    about = [
        axis
        for axis, size in zip("zyx", np.abs(free[:, dim:]).sum(axis=0), strict=False)
        if size > 1e-6
    ]
    if len(slides) == 1 < len(along):
        along = [show(slides[0] / np.linalg.norm(slides[0]))]
    parts = (("sliding along", along), ("turning about", about[::-1]))
    return "; ".join(f"{verb} {', '.join(axes)}" for verb, axes in parts if axes)


def _kernel(parts: tuple[tuple[np.ndarray, int], ...]) -> np.ndarray:
    """The null space of the forces, from each rank's QR factor R and its number of rows."""
    factors, counts = zip(*parts, strict=True)
    _, strengths, directions = linalg.svd(np.vstack(factors), full_matrices=False)
    return directions[strengths < ROUNDING * np.sqrt(sum(counts))]


class BorderedSolver:
    """Solves the bordered system J δ + C λ = b, Cᵀδ given, where C takes the null space's means.

    Springs at a few unknowns make J regular and keep it sparse, and a small dense system takes
    their forces out again, as in Woodbury's formula. C λ is the uniform source that balances the
    data.
    """

    def __init__(
        self,
        bodies: ConnectedComponents,
        null_spaces: list[NullSpace],
        matrix: sparse.csr_array,
        inverse: Callable[[sparse.csr_array], Solve],
    ) -> None:
        shares = bodies.space.sharing.shares(matrix.shape[0])
        mass = np.maximum(bodies.mass, 1e-9 * max(bodies.mass))
        weights = (bodies.measure.component_weights() * mass).ravel()
        pins, springs = springs_for(bodies, null_spaces, matrix)
        means = [weights[f.rows, None] * f.motions for f in null_spaces]
        self._means = _columns(null_spaces, means, len(shares))
        loads = sparse.hstack([springs, -self._means], "csc")
        gauges = (sparse.diags_array(shares) @ sparse.hstack([pins, self._means])).T
        self._is_mean = np.repeat([False, True], [pins.shape[1], self._means.shape[1]])
        solve, own = inverse(matrix + springs @ pins.T), np.diag(1.0 * ~self._is_mean)
        self._bordered = Bordered(solve, loads, gauges, own, bodies.space.ranks)

    def __call__(self, b: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns δ, with the same means as `like`, and C λ."""
        delta, amounts = self._bordered(b, self._bordered.observed(like) * self._is_mean)
        return delta, self._means @ amounts[self._is_mean]


def springs_for(
    bodies: ConnectedComponents, null_spaces: list[NullSpace], matrix: sparse.csr_array
) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Unit columns at unknowns that stop all these motions, and those times the stiffness there."""
    sharing, count = bodies.space.sharing, matrix.shape[0]
    if not null_spaces:
        return sparse.csc_array((count, 0)), sparse.csc_array((count, 0))
    stiffness, is_constraint = sharing.whole(matrix.diagonal()), bodies.space.is_constraint
    if bodies.space.constraints:
        stiffness[is_constraint] = -stiffnesses(matrix, sharing.whole, is_constraint)[is_constraint]
    usable = np.abs(stiffness) * (sharing.shares(count) == 1)
    pins = _columns(null_spaces, [_pins(f, usable, sharing.ranks) for f in null_spaces], count)
    return pins, sparse.diags_array(stiffness) @ pins


def _columns(null_spaces: list[NullSpace], blocks: list[np.ndarray], size: int) -> sparse.csc_array:
    """Blocks over each null space's rows, side by side in one sparse array."""
    joined = sparse.block_diag([sparse.coo_array(block) for block in blocks], "coo")
    rows = np.concatenate([kernel.rows for kernel in null_spaces])[joined.row]
    return sparse.csc_array((joined.data, (rows, joined.col)), (size, joined.shape[1]))


def _pins(kernel: NullSpace, stiffness: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Unit columns at as many stiff unknowns as there are motions, which together stop them all."""
    leverage, count = kernel.pinned * stiffness[kernel.rows, None], kernel.pinned.shape[1]
    best = lambda rows: linalg.qr(rows.T, mode="r", pivoting=True)[1][:count] if len(rows) else []
    gathered = ranks.gather([(ranks.rank, row, leverage[row]) for row in best(leverage)])
    offers = [offer for of_rank in gathered for offer in of_rank]
    pins = np.zeros_like(leverage)
    for column, chosen in enumerate(best(np.array([offer[2] for offer in offers]))):
        if offers[chosen][0] == ranks.rank:
            pins[offers[chosen][1], column] = 1
    return pins


def check_balance(
    bodies: ConnectedComponents, null_spaces: list[NullSpace], added: np.ndarray, load: np.ndarray
) -> float:
    """The share by which the `load` is incompatible, if it took the source `added`. May raise."""
    sharing, worst = bodies.space.sharing, 0.0
    sizes = np.abs([added, load]) * sharing.shares(len(load))
    # An iteration leaves its rounding error on a body with no load of its own.
    noise = 1e-10 * sharing.ranks.sum(sizes[1].sum())
    for kernel in null_spaces:
        extra, total = sharing.ranks.sum(sizes[:, kernel.rows].sum(axis=1))
        share = min(2 * extra / (total + extra), 1.0) if extra > noise and total else 0.0
        if share > IMBALANCE[1]:
            raise Imbalance(
                f"the problem is singular: nothing holds {kernel.body} against {kernel.what}, "
                f"and its sources and fluxes are {share:.0%} out of balance; "
                "give it a support, a value or a Robin condition, or balance the data"
            )
        worst = max(worst, share)
    return worst


def warn_of_null_spaces(
    bodies: ConnectedComponents, null_spaces: list[NullSpace], imbalance: float, is_started: bool
) -> None:
    """Warn that the means were fixed, unless that is expected.

    It is in a periodic cell, for a part that may slide on its contact, and in a closed
    reaction that `is_started` from given amounts.
    """
    is_balanced = imbalance <= IMBALANCE[0]
    if is_balanced and (bodies.has_contact or (bodies.periodic_axes and len(null_spaces) == 1)):
        return
    if is_balanced and is_started and all(kernel.is_exchange for kernel in null_spaces):
        return
    others = f" and {len(null_spaces) - 1} more" if len(null_spaces) > 1 else ""
    rest = (
        f"; its sources and fluxes are {imbalance:.1%} out of balance, which a uniform source made "
        "up for: check the data, or refine to see if the grid is the cause"
    )
    warn(
        f"the problem is singular: nothing holds {null_spaces[0].body}{others} against "
        f"{null_spaces[0].what}, so the mean was fixed to that of initial(x), zero by default"
        + ("" if is_balanced else rest)
    )


class IncompatibleFlow(Imbalance, InputError):
    """The flows into and out of a closed body of incompressible fluid do not balance."""


def pressure_null_spaces(bodies: ConnectedComponents, matrix: sparse.csr_array) -> list[NullSpace]:
    """The constant pressure of each body with no open boundary, on which it would push."""
    space, embedding, closed = bodies.space, bodies.embedding, []
    if not space.constraints:
        return []
    bodies.note_matrix(matrix)
    cells = space.cells[embedding.is_inner & (bodies.labels[space.cells] >= 0).all(axis=1)]
    for i in space.constraints:
        constant = bodies.motions[:, i]
        net, gross = (
            space.sharing.whole(side @ constant).reshape(-1, space.m)
            for side in (matrix, abs(matrix))
        )
        for k in bodies.presence.places.scalars:  # a number feels only the sum, as a piston does
            total, size = space.sharing.total(np.column_stack([net[:, k], gross[:, k]]))
            net[:, k] *= abs(total) > _PISTON * size
        net = np.abs(net)
        squeezes = net[:, i] > 1e3 * ROUNDING * gross[:, i]
        net[:, i] = gross[:, i] = 0.0
        limits = LEAK[embedding.spec.band.traits.is_exact] * gross.max(axis=1)[cells].max(axis=1)
        pushes = net.max(axis=1)[cells].max(axis=1) > limits
        owners = bodies.labels[cells[pushes | squeezes[cells].any(axis=1), 0]]
        is_open = space.ranks.max(np.bincount(owners, minlength=bodies.count)) > 0
        for body in np.flatnonzero(~is_open).tolist():
            rows = bodies.owned_unknowns[body]
            motion, name = constant[rows, None], bodies.name(body)
            closed.append(NullSpace(rows, motion, motion, name, bodies.names[i], False))
    return closed


def gauged_solver(
    bodies: ConnectedComponents,
    matrix: sparse.csr_array,
    inverse: Callable[[sparse.csr_array], Solve],
) -> tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], list[NullSpace]]:
    """A solver that fixes the level of each free pressure, and those pressures' null spaces.

    `solve(b, like)` gives the solution in which they have the same means as in `like`.
    """
    if closed := pressure_null_spaces(bodies, matrix):
        bordered = BorderedSolver(bodies, closed, matrix, inverse)
        return lambda b, like: bordered(b, like)[0], closed
    solve = inverse(matrix)
    return lambda b, like: solve(b), closed


def check_net_flow(
    system: System, bodies: ConnectedComponents, closed: list[NullSpace], U: np.ndarray
) -> str | None:
    """Raise if a `closed` body's inflow and outflow differ much; if slightly, return a warning."""
    if not closed:
        return None
    space, embedding, worst = bodies.space, bodies.embedding, 0.0
    through = system.residual(system.fixed * system.values)
    sizes = embedding.spec.finest / space.order
    speeds = np.abs(np.delete(U.reshape(-1, space.m), space.constraints, 1)[:, : space.dim])
    if pose := (region := embedding.spec.region).summary.pose:  # its speed is a difference quotient
        speeds += _ROUNDED * np.abs(region.bounds).max() / abs(pose.lag)
    is_near = np.abs(embedding.distance) < sizes
    sliding = (_SLIDING * sizes ** (space.dim - 1) * is_near * speeds.max(axis=1)).repeat(space.m)
    table = np.array([through, np.abs(through), sliding]) * space.sharing.shares(len(U))
    for kernel in closed:
        net, gross, slack = space.ranks.sum(table[:, kernel.rows] @ kernel.motions[:, 0])
        share = 2 * abs(net) / (gross + abs(net) + 100 * slack) if gross else 0.0
        if share > IMBALANCE[1]:
            raise IncompatibleFlow(
                f"the flow cannot leave {kernel.body}: it has no open boundary, and what enters "
                f"and what leaves differ by {abs(net):.3g}; give it an Outflow or a Pressure, "
                "or balance the velocities"
            )
        worst = max(worst, share)
    if worst <= IMBALANCE[0]:
        return None
    return (
        f"the flows into and out of a body with no open boundary differ by {worst:.1%}, which a "
        "uniform source made up for; check the velocities, or refine to see if the grid is at fault"
    )
