"""Find bodies that nothing holds, and solve around their free motions."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse, spatial
from scipy.sparse.csgraph import connected_components

from ..errors import SolveError, show, warn
from .measure import Measure

ROUNDING = 2e-14
"""A motion is free if it changes the residual by less than this, relative to the matrix's rows."""

IMBALANCE = 0.02
"""Sources and fluxes that cancel to this share are compatible; the rest is the grid's error."""


@dataclass(frozen=True)
class Freedom:
    """The motions of one body that cost nothing: a column each, over the unknowns `rows`."""

    rows: np.ndarray
    motions: np.ndarray
    body: str
    what: str


class Bodies:
    """The connected parts of the shape on a grid, and the motions that each might be free in."""

    def __init__(self, measure: Measure, names: list[str]) -> None:
        self._measure, self._names = measure, names
        grid, m = measure.grid, len(names)
        inside = (grid.distance[grid.cells] < -1e-6 * grid.plan.finest).any(axis=1)
        cells = grid.cells[inside | (grid.low + grid.high < 0)]
        links = (np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
        graph = sparse.coo_array((np.ones(cells.size, dtype=bool), links), (len(grid.nodes),) * 2)
        labels = connected_components(graph, directed=False)[1]
        self.nodes = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(grid.nodes)))
        """The nodes of cells that reach into the shape."""
        ordered = self.nodes[labels[self.nodes].argsort(kind="stable")]
        self._bodies = np.split(ordered, np.flatnonzero(np.diff(labels[ordered])) + 1)
        motions = [np.broadcast_to(unit, (len(grid.nodes), m)) for unit in np.eye(m)]
        lower, upper = grid.plan.region.bounds
        offsets = (grid.nodes - (lower + upper) / 2) / (upper - lower).max()
        for a, b in itertools.combinations(range(m if m == grid.dim else 0), 2):
            motions.append(offsets[:, [a]] * np.eye(m)[b] - offsets[:, [b]] * np.eye(m)[a])
        self.modes = np.column_stack([motion.ravel() for motion in motions])
        """A constant in each component, then the rotations if U could be a displacement."""

    def freedoms(self, matrix: Any) -> list[Freedom]:
        """What the matrix leaves free: no force resists it, or no equation can balance it."""
        m = len(self._names)
        sizes = np.abs(matrix.diagonal()).reshape(-1, m)[self.nodes].mean(axis=0)
        modes = self.modes.copy()  # components may have very different units
        modes[:, :m] /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
        modes[:, m:] /= np.sqrt(sizes.max() or 1.0)
        forces = []
        for side in (matrix, matrix.T):
            scale = (abs(side) @ np.abs(modes)).max(axis=1, keepdims=True)
            forces.append(side @ modes / np.where(scale > 0, scale, 1.0))
        found = []
        unknowns = lambda nodes: (nodes[:, None] * m + np.arange(m)).ravel()
        for k, nodes in enumerate(self._bodies):
            free = max((_kernel(force[unknowns(nodes)]) for force in forces), key=len)
            if len(free):
                rows = unknowns(np.flatnonzero(self._owners == k))
                names = self._name(nodes), self._what(free)
                found.append(Freedom(rows, modes[rows] @ free.T, *names))
        return found

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """The nearest body to each node, also for those in the band outside."""
        nodes = self._measure.grid.nodes
        labels = np.repeat(np.arange(len(self._bodies)), [len(body) for body in self._bodies])
        if len(self._bodies) == 1:
            return np.zeros(len(nodes), dtype=int)
        return labels[spatial.KDTree(nodes[np.concatenate(self._bodies)]).query(nodes)[1]]

    def _name(self, nodes: np.ndarray) -> str:
        grid = self._measure.grid
        deepest = grid.nodes[nodes[grid.distance[nodes].argmin()]]
        return "the shape" if len(self._bodies) == 1 else f"the island around {show(deepest)}"

    def _what(self, free: np.ndarray) -> str:
        used, m = np.abs(free).max(axis=0) > 1e-6, len(self._names)
        if used[m:].any():
            return "a rigid motion"
        return "a constant in " + " and ".join(np.array(self._names)[used[:m]])

    def means(self, freedoms: list[Freedom]) -> Any:
        """For each free motion z, a sparse column c with c·U = ∫ z·U."""
        weights = np.repeat(self._measure.node_weights(), len(self._names))
        blocks = sparse.block_diag([weights[f.rows, None] * f.motions for f in freedoms], "coo")
        rows = np.concatenate([f.rows for f in freedoms])[blocks.row]
        return sparse.csc_array((blocks.data, (rows, blocks.col)), (len(weights), blocks.shape[1]))


def _kernel(forces: np.ndarray) -> np.ndarray:
    _, strengths, directions = linalg.svd(forces, full_matrices=False)
    return directions[strengths < ROUNDING * np.sqrt(len(forces))]


class Bordered:
    """Solves J δ + C λ = b with Cᵀδ given, for a singular J and the means C of its free motions.

    Springs on a few unknowns make J regular and keep it sparse; a small dense system then takes
    their forces out again. C λ is the uniform source that would balance the data.
    """

    def __init__(
        self, matrix: Any, freedoms: list[Freedom], means: Any, inverse: Callable[[Any], Callable]
    ) -> None:
        diagonal = matrix.diagonal()
        self._pins = np.concatenate([_pins(f, np.abs(diagonal[f.rows])) for f in freedoms])
        count, self.means = len(self._pins), means
        springs = sparse.csc_array(
            (diagonal[self._pins], (self._pins, np.arange(count))), means.shape
        )
        stiffer = sparse.csr_array((diagonal[self._pins], (self._pins, self._pins)), matrix.shape)
        self._solve = inverse(matrix + stiffer)
        self._loads = sparse.hstack([springs, -means], "csc")
        responses = [self._observe(self._solve(self._loads @ e)) for e in np.eye(2 * count)]
        self._small = np.diag(np.repeat([1.0, 0.0], count)) - np.column_stack(responses)

    def _observe(self, delta: np.ndarray) -> np.ndarray:
        return np.concatenate([delta[self._pins], self.means.T @ delta])

    def __call__(self, b: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """δ and C λ."""
        wanted = np.concatenate([np.zeros(len(means)), means])
        amounts = np.linalg.solve(self._small, self._observe(self._solve(b)) - wanted)
        return self._solve(b + self._loads @ amounts), self.means @ amounts[len(means) :]


def _pins(freedom: Freedom, stiffness: np.ndarray) -> np.ndarray:
    """As many stiff unknowns as there are motions, which together stop them all."""
    order = linalg.qr((freedom.motions * stiffness[:, None]).T, mode="r", pivoting=True)[1]
    return freedom.rows[order[: freedom.motions.shape[1]]]


def check_balance(freedoms: list[Freedom], added: np.ndarray, load: np.ndarray) -> None:
    """Raise if fixing the means took a source `added` that is more than the grid's error."""
    for freedom in freedoms:
        rows, total = freedom.rows, np.abs(load[freedom.rows]).sum()
        if total and (share := np.abs(added[rows]).sum() / total) > IMBALANCE:
            raise SolveError(
                f"the problem is singular: nothing holds {freedom.body} against {freedom.what}, "
                f"and its sources and fluxes are {share:.0%} out of balance; "
                "give it a value or Robin condition, or balance the data"
            )


def report(freedoms: list[Freedom]) -> None:
    """Warn that the means were fixed."""
    others = f" and {len(freedoms) - 1} more" if len(freedoms) > 1 else ""
    warn(
        f"the problem is singular: nothing holds {freedoms[0].body}{others} against "
        f"{freedoms[0].what}, so the mean was fixed to that of initial(x), zero by default"
    )
