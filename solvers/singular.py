"""Find bodies that nothing holds, and solve around their free motions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..errors import SolveError, show, warn
from .bodies import Bodies
from .ranks import Ranks

ROUNDING = 2e-14
"""A motion is free if it changes the residual by less than this, relative to the matrix's rows."""

IMBALANCE = 0.02
"""Sources and fluxes that cancel to this share are compatible; the rest is the grid's error."""


@dataclass(frozen=True)
class Freedom:
    """The motions of one body that cost nothing: a column each, over this rank's `rows`."""

    rows: np.ndarray
    motions: np.ndarray
    body: str
    what: str


def find_freedoms(bodies: Bodies, matrix: Any) -> list[Freedom]:
    """What the matrix leaves free: no force resists it, or no equation can balance it."""
    m, sharing = len(bodies.names), bodies.grid.sharing
    sizes = bodies.mean(np.abs(sharing.whole(matrix.diagonal())))
    modes = bodies.modes.copy()  # components may have very different units
    modes[:, :m] /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    modes[:, m:] /= np.sqrt(sizes.max() or 1.0)
    unknowns, kernels = bodies.unknowns(bodies.labels), []
    for side in (matrix, matrix.T):
        scale = sharing.whole(abs(side) @ np.abs(modes)).max(axis=1, keepdims=True)
        forces = sharing.whole(side @ modes) / np.where(scale > 0, scale, 1.0)
        own = [(np.linalg.qr(forces[rows], mode="r"), len(rows)) for rows in unknowns]
        kernels.append([_kernel(parts) for parts in zip(*sharing.ranks.gather(own), strict=True)])
    found = []
    for body, both in enumerate(zip(*kernels, strict=True)):
        if len(free := max(both, key=len)):
            used, rows = np.abs(free).max(axis=0) > 1e-6, bodies.surroundings[body]
            constant = "a constant in " + " and ".join(np.array(bodies.names)[used[:m]])
            is_solid = used[m:].any() or bodies.names[:2] == ["ux", "uy"]
            what = f"a rigid motion ({_motions(free, m)})" if is_solid else constant
            found.append(Freedom(rows, modes[rows] @ free.T, bodies.name(body), what))
    return found


def _motions(free: np.ndarray, dim: int) -> str:
    """Names for the span of these rows, whose entries are d shifts and then the turns."""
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
        self, bodies: Bodies, freedoms: list[Freedom], matrix: Any, inverse: Callable[..., Callable]
    ) -> None:
        self._sharing = sharing = bodies.grid.sharing
        shares, stiffness = sharing.shares(matrix.shape[0]), sharing.whole(matrix.diagonal())
        usable = np.abs(stiffness) * (shares == 1)
        weights = np.repeat(bodies.measure.node_weights(), len(bodies.names))
        pins = _columns(freedoms, [_pins(f, usable, sharing.ranks) for f in freedoms], len(shares))
        self._means = _columns(
            freedoms, [weights[f.rows, None] * f.motions for f in freedoms], len(shares)
        )
        springs = sparse.diags_array(stiffness) @ pins
        self._solve = inverse(matrix + springs @ pins.T)
        self._loads = sparse.hstack([springs, -self._means], "csc")
        self._gauges = (sparse.diags_array(shares) @ sparse.hstack([pins, self._means])).T
        self._count = count = pins.shape[1]
        responses = [self._observe(self._solve(self._loads @ e)) for e in np.eye(2 * count)]
        self._small = np.diag(np.repeat([1.0, 0.0], count)) - np.column_stack(responses)

    def _observe(self, delta: np.ndarray) -> np.ndarray:
        """The values at the pins, then the means."""
        return self._sharing.ranks.sum(self._gauges @ delta)

    def __call__(self, b: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """δ with the means of `like`, and C λ."""
        wanted = self._observe(like) * np.repeat([0.0, 1.0], self._count)
        amounts = np.linalg.solve(self._small, self._observe(self._solve(b)) - wanted)
        return self._solve(b + self._loads @ amounts), self._means @ amounts[self._count :]


def _columns(freedoms: list[Freedom], blocks: list[np.ndarray], size: int) -> Any:
    """Blocks over each freedom's rows, side by side in one sparse array."""
    joined = sparse.block_diag([sparse.coo_array(block) for block in blocks], "coo")
    rows = np.concatenate([freedom.rows for freedom in freedoms])[joined.row]
    return sparse.csc_array((joined.data, (rows, joined.col)), (size, joined.shape[1]))


def _pins(freedom: Freedom, stiffness: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Unit columns at as many stiff unknowns as there are motions, which together stop them all."""
    leverage, count = freedom.motions * stiffness[freedom.rows, None], freedom.motions.shape[1]
    best = lambda rows: linalg.qr(rows.T, mode="r", pivoting=True)[1][:count] if len(rows) else []
    offers = ranks.gather([(ranks.rank, row, leverage[row]) for row in best(leverage)])
    offers = [offer for own in offers for offer in own]
    pins = np.zeros_like(leverage)
    for column, chosen in enumerate(best(np.array([offer[2] for offer in offers]))):
        if offers[chosen][0] == ranks.rank:
            pins[offers[chosen][1], column] = 1
    return pins


def check_balance(
    bodies: Bodies, freedoms: list[Freedom], added: np.ndarray, load: np.ndarray
) -> None:
    """Raise if fixing the means took a source `added` that is more than the grid's error."""
    sharing = bodies.grid.sharing
    sizes = np.abs([added, load]) * sharing.shares(len(load))
    # An iteration leaves its rounding error on a body with no load of its own.
    noise = 1e-10 * sharing.ranks.sum(sizes[1].sum())
    for freedom in freedoms:
        extra, total = sharing.ranks.sum(sizes[:, freedom.rows].sum(axis=1))
        if extra > noise and total and (share := extra / total) > IMBALANCE:
            raise SolveError(
                f"the problem is singular: nothing holds {freedom.body} against {freedom.what}, "
                f"and its sources and fluxes are {share:.0%} out of balance; "
                "give it a support, a value or a Robin condition, or balance the data"
            )


def report(freedoms: list[Freedom]) -> None:
    """Warn that the means were fixed."""
    others = f" and {len(freedoms) - 1} more" if len(freedoms) > 1 else ""
    warn(
        f"the problem is singular: nothing holds {freedoms[0].body}{others} against "
        f"{freedoms[0].what}, so the mean was fixed to that of initial(x), zero by default"
    )
