"""Find bodies that nothing holds, and solve around their free motions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...errors import SolveError, show, warn
from ..engines.saddle import stiffnesses
from ..grid import Ranks
from ..rows import Rows
from .components import ConnectedComponents

ROUNDING = 2e-14
"""A motion is free if it changes the residual by less than this, relative to the matrix's rows."""

IMBALANCE = (1e-3, 0.04)
"""What goes in and what goes out may differ by the first share unremarked. Up to the second, the
grid's error may be the cause, so there is an answer."""

_SLIPPING_WORK = 1e-6  # of the rim's stiffness: above the square of the error in a cut normal
_SLIPPING_FORCE = 0.02  # and above that error itself, which tells it from a thin shaft's hold
_MOST_KEPT = 12  # responses to a spring or a source; with more, each call solves twice


class Imbalance(SolveError):
    """Nothing holds a body, and its data does not balance."""


@dataclass(frozen=True)
class NullSpace:
    """The motions of one body that cost nothing: a column each, over this rank's `rows`."""

    rows: np.ndarray
    motions: np.ndarray
    pinned: np.ndarray
    """Motions that must be stopped to stop those."""
    body: str
    what: str
    is_exchange: bool
    """Whether components turn into each other, so that a sum of them is what stays."""

    is_pressure: bool = False


def find_freedoms(
    bodies: ConnectedComponents, matrix: Any, is_even: bool = False
) -> list[NullSpace]:
    """What the matrix leaves free: no force resists it, or no equation can balance it.

    If it `is_even`, those are the same.
    """
    m, sharing = len(bodies.names), bodies.space.sharing
    sizes = bodies.mean(np.abs(sharing.whole(Rows(matrix).diagonal())))
    modes = bodies.modes.copy()  # components may have very different units
    modes[:, :m] /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    modes[:, m:] /= np.sqrt(sizes.max() or 1.0)
    pressures = list(bodies.space.constraints)  # they have a test of their own
    modes[:, pressures] = 0.0
    unknowns, kernels = bodies.unknowns(bodies.labels), []
    # Where the two sides differ, as in a closed reaction, the left one has what is conserved.
    for side in map(Rows, [matrix] if is_even else [matrix.T, matrix]):
        scale = sharing.whole(side.abs_times(np.abs(modes[:, :m]))).max(axis=1, keepdims=True)
        forces = sharing.whole(side @ modes) / np.where(scale > 0, scale, 1.0)
        forces[:, pressures] = bodies.modes[:, pressures]
        own = [(np.linalg.qr(forces[rows], mode="r"), len(rows)) for rows in unknowns]
        kernels.append([_kernel(parts) for parts in zip(*sharing.ranks.gather(own), strict=True)])
    if pressures and modes.shape[1] > m:
        kernels.append(_slipping(bodies, modes, matrix, unknowns))
    found = []
    for body, candidates in enumerate(zip(*kernels, strict=True)):
        if len(free := max(candidates, key=len)):
            used, rows = np.abs(free).max(axis=0) > 1e-6, bodies.surroundings[body]
            constant = "a constant in " + " and ".join(np.array(bodies.names)[used[:m]])
            is_solid = used[m:].any() or bodies.are_solid
            what = (
                f"a rigid motion ({_motions(free, m, bodies.space.dim)})" if is_solid else constant
            )
            motions = modes[rows] @ free.T
            is_exchange = not is_solid and len(free) < used.sum()
            pinned = modes[rows][:, used] if is_exchange else motions
            found.append(NullSpace(rows, motions, pinned, bodies.name(body), what, is_exchange))
    return found


def _slipping(
    bodies: ConnectedComponents, modes: np.ndarray, matrix: Any, unknowns: list[np.ndarray]
) -> list[np.ndarray]:
    """For each body of a fluid, the rigid motions that only the error in a round wall resists.

    A motion is a row of factors on the `modes`. Collective.
    """
    space, embedding, m = bodies.space, bodies.embedding, bodies.space.m
    rigid = np.eye(modes.shape[1])[[*range(space.dim), *range(m, modes.shape[1])]]
    motions, is_velocity = modes @ rigid.T, np.arange(len(modes)) % m < space.dim
    at_rim = (embedding.distance > -embedding.spec.finest).repeat(m)
    forces = matrix @ motions, (at_rim * np.abs(matrix.diagonal()))[:, None] * motions
    works = np.array([[motions[rows].T @ own[rows] for own in forces] for rows in unknowns])

    def is_held(motion: np.ndarray, rows: np.ndarray) -> bool:
        speeds = np.linalg.norm(motion.reshape(-1, m), axis=1).repeat(m) * is_velocity
        net, gross = map(space.sharing.whole, (matrix.T @ motion, abs(matrix.T) @ speeds))
        return space.ranks.max((is_velocity * np.abs(net) > _SLIPPING_FORCE * gross)[rows].any())

    found = []
    for rows, (work, usual) in zip(unknowns, space.ranks.sum(works), strict=True):
        shares, mixes = linalg.eig((work + work.T) / 2, usual)
        weak = mixes.real.T[np.abs(shares) < _SLIPPING_WORK]
        found.append(np.array([mix @ rigid for mix in weak if not is_held(motions @ mix, rows)]))
    return found


def _motions(free: np.ndarray, m: int, dim: int) -> str:
    """Names for the span of these rows, whose entries are m constants and then the turns."""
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
    """From each rank's triangular factor of the forces, and its number of rows."""
    factors, counts = zip(*parts, strict=True)
    _, strengths, directions = linalg.svd(np.vstack(factors), full_matrices=False)
    return directions[strengths < ROUNDING * np.sqrt(sum(counts))]


class Bordered:
    """Solves J δ + C λ = b with Cᵀδ given, for a singular J and the means C of its free motions.

    Springs on a few unknowns make J regular and keep it sparse; a small dense system then takes
    their forces out again. C λ is the uniform source that would balance the data.
    """

    def __init__(
        self,
        bodies: ConnectedComponents,
        freedoms: list[NullSpace],
        matrix: Any,
        inverse: Callable[..., Callable],
    ) -> None:
        self._sharing = sharing = bodies.space.sharing
        shares, stiffness = sharing.shares(matrix.shape[0]), sharing.whole(matrix.diagonal())
        if bodies.space.constraints:
            is_constraint = bodies.space.is_constraint
            stiffness[is_constraint] = -stiffnesses(matrix, sharing.whole, is_constraint)[
                is_constraint
            ]
        usable = np.abs(stiffness) * (shares == 1)
        mass = np.maximum(bodies.mass, 1e-9 * max(bodies.mass))
        weights = np.outer(bodies.measure.node_weights(), mass).ravel()
        pins = _columns(freedoms, [_pins(f, usable, sharing.ranks) for f in freedoms], len(shares))
        means = [weights[f.rows, None] * f.motions for f in freedoms]
        self._means = _columns(freedoms, means, len(shares))
        springs = sparse.diags_array(stiffness) @ pins
        self._solve = inverse(matrix + springs @ pins.T)
        self._loads = sparse.hstack([springs, -self._means], "csc")
        self._gauges = (sparse.diags_array(shares) @ sparse.hstack([pins, self._means])).T
        self._is_mean = np.repeat([False, True], [pins.shape[1], self._means.shape[1]])
        units = np.eye(len(self._is_mean))
        solved: Any = (self._solve(self._loads @ e) for e in units)
        self._kept = np.array(solved := list(solved)).T if len(units) <= _MOST_KEPT else None
        responses = list(map(self._observe, solved))
        self._small = np.diag(1.0 * ~self._is_mean) - np.column_stack(responses)

    def _observe(self, delta: np.ndarray) -> np.ndarray:
        """The values at the pins, then the means."""
        return self._sharing.ranks.sum(self._gauges @ delta)

    def __call__(self, b: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """δ with the means of `like`, and C λ."""
        wanted = self._observe(like) * self._is_mean
        amounts = np.linalg.solve(self._small, self._observe(delta := self._solve(b)) - wanted)
        if self._kept is None:
            delta = self._solve(b + self._loads @ amounts)
        else:
            delta = delta + self._kept @ amounts
        return delta, self._means @ amounts[self._is_mean]


def _columns(freedoms: list[NullSpace], blocks: list[np.ndarray], size: int) -> Any:
    """Blocks over each freedom's rows, side by side in one sparse array."""
    joined = sparse.block_diag([sparse.coo_array(block) for block in blocks], "coo")
    rows = np.concatenate([freedom.rows for freedom in freedoms])[joined.row]
    return sparse.csc_array((joined.data, (rows, joined.col)), (size, joined.shape[1]))


def _pins(freedom: NullSpace, stiffness: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Unit columns at as many stiff unknowns as there are motions, which together stop them all."""
    leverage, count = freedom.pinned * stiffness[freedom.rows, None], freedom.pinned.shape[1]
    best = lambda rows: linalg.qr(rows.T, mode="r", pivoting=True)[1][:count] if len(rows) else []
    offers = ranks.gather([(ranks.rank, row, leverage[row]) for row in best(leverage)])
    offers = [offer for own in offers for offer in own]
    pins = np.zeros_like(leverage)
    for column, chosen in enumerate(best(np.array([offer[2] for offer in offers]))):
        if offers[chosen][0] == ranks.rank:
            pins[offers[chosen][1], column] = 1
    return pins


def check_balance(
    bodies: ConnectedComponents, freedoms: list[NullSpace], added: np.ndarray, load: np.ndarray
) -> float:
    """By what share the data is out of balance, if fixing the means took the source `added`."""
    sharing, worst = bodies.space.sharing, 0.0
    sizes = np.abs([added, load]) * sharing.shares(len(load))
    # An iteration leaves its rounding error on a body with no load of its own.
    noise = 1e-10 * sharing.ranks.sum(sizes[1].sum())
    for freedom in freedoms:
        extra, total = sharing.ranks.sum(sizes[:, freedom.rows].sum(axis=1))
        share = min(2 * extra / (total + extra), 1.0) if extra > noise and total else 0.0
        if share > IMBALANCE[1]:
            raise Imbalance(
                f"the problem is singular: nothing holds {freedom.body} against {freedom.what}, "
                f"and its sources and fluxes are {share:.0%} out of balance; "
                "give it a support, a value or a Robin condition, or balance the data"
            )
        worst = max(worst, share)
    return worst


def report(freedoms: list[NullSpace], imbalance: float, is_started: bool, repeats: bool) -> None:
    """Warn that the means were fixed, unless that is expected, as of a cell that `repeats`.

    A closed reaction with a start has only one end.
    """
    is_balanced = imbalance <= IMBALANCE[0]
    if is_balanced and repeats and len(freedoms) == 1:
        return
    if is_balanced and is_started and all(freedom.is_exchange for freedom in freedoms):
        return
    others = f" and {len(freedoms) - 1} more" if len(freedoms) > 1 else ""
    rest = (
        f"; its sources and fluxes are {imbalance:.1%} out of balance, which a uniform source made "
        "up for: check the data, or refine to see if the grid is the cause"
    )
    warn(
        f"the problem is singular: nothing holds {freedoms[0].body}{others} against "
        f"{freedoms[0].what}, so the mean was fixed to that of initial(x), zero by default"
        + ("" if is_balanced else rest)
    )
