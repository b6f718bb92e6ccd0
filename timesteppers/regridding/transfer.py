"""Transfer a state to the next grid, and conserve each component in each connected body."""

from __future__ import annotations

import numpy as np

from ...geometry.arrays import search_tree
from ...solvers.algebra.components import ConnectedComponents
from ...solvers.grid import MeshSpec
from ...solvers.grid.cuts import CutSimplices
from ...solvers.grid.cuts.fitting import fitted
from ...solvers.setup import Setup

_MOST_SHARE = 4.0  # a value changes by so many times its roughness at most; the rest is even


def transferred(setup: Setup, spec: MeshSpec, U: np.ndarray) -> tuple[Setup, np.ndarray]:
    """The setup on another grid, and U interpolated there as nodes × m. Collective."""
    old, values = setup.measure.space, U.reshape(-1, setup.form.m)
    other, moved = setup.moved(spec, values)
    embedding, space = other.measure.embedding, other.measure.space
    missing, beyond = np.isnan(moved[:, 0]), np.zeros(len(moved))
    if old.has_copies() or space.has_copies():  # a node's piece may have been another rank's
        old, values = old.gathered(values)
    moved[missing], beyond[missing] = old.near_own_points(values, space.places[missing])
    moved, is_lost = space.agreed(moved), space.sharing.whole(beyond * space.has_cell) > 0
    if isinstance(embedding, CutSimplices) and space.sharing.total(is_lost):
        # A joined cut cell has nodes beyond the old cells, where extrapolation magnifies noise.
        samples = embedding.cut_cells.quadrature
        samples = samples[is_lost[space.cells].any(axis=1)[samples.cells]]
        wanted = old.near_own_points(values, space.in_piece(samples.points, samples.cells))[0]
        moved = fitted(embedding, moved, is_lost, samples, wanted)
    return other, moved


class _Amounts:
    """The integral of each component over each connected body, and where each body lies."""

    def __init__(
        self, bodies: ConnectedComponents, weights: np.ndarray | None, values: np.ndarray
    ) -> None:
        self._bodies, self.values = bodies, values.reshape(len(bodies.labels), -1)
        self.weights = bodies.measure.weights[:, None] if weights is None else weights
        self.owners = bodies.owners
        self.amounts, self.volumes = self.integrals(self.values), self.integrals(1.0)
        centres = self._sums(self.weights[:, :1] * bodies.space.nodes) / self.volumes[:, :1]
        self.landmarks = np.hstack([centres, np.abs(self.volumes[:, :1]) ** (1 / bodies.space.dim)])

    def _sums(self, rows: np.ndarray) -> np.ndarray:
        return self._bodies.sums(rows, self.owners, self._bodies.count)

    def integrals(self, values: np.ndarray | float) -> np.ndarray:
        return self._sums(self.weights * values)


State = tuple[ConnectedComponents, np.ndarray | None, np.ndarray]
"""A grid's bodies, its nodes' weights or None for those of the measure, and the values."""


def conserving(old: State, new: State, roughness: np.ndarray) -> np.ndarray:
    """The new values, corrected so that each body holds its old amounts.

    The correction is in proportion to each node's `roughness`, since that is where interpolation
    loses mass. So what is flat or zero stays so.
    """
    before, now = _Amounts(*old), _Amounts(*new)
    twins = search_tree(before.landmarks).query(now.landmarks)[1]
    if sorted(twins) == list(range(len(before.landmarks))):
        lacks = before.amounts[twins] - now.amounts
    else:  # the cells join or part two bodies
        total = before.amounts.sum(axis=0) - now.amounts.sum(axis=0)
        lacks = total * now.volumes / now.volumes.sum(axis=0)
    lacks, room = lacks * (new[0].mass > 0), now.integrals(roughness)
    shares = np.divide(lacks, room, out=0 * room, where=room > 0).clip(-_MOST_SHARE, _MOST_SHARE)
    even = (lacks - shares * room) / now.volumes
    return now.values + shares[now.owners] * roughness + even[now.owners]
