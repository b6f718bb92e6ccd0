"""A state from one grid to the next, with the same amount of each component in each body."""

from __future__ import annotations

import numpy as np

from ...geometry.arrays import search_tree
from ...solvers.algebra.components import ConnectedComponents
from ...solvers.grid import EmbeddedDiscretisation, FunctionSpace
from ...solvers.grid.cuts import CutDiscretisation
from ...solvers.grid.cuts.fitting import fitted

_MOST_SHARE = 4.0  # of a node's roughness that it changes by; any more is spread evenly


def completed(
    old: FunctionSpace, values: np.ndarray, embedding: EmbeddedDiscretisation, given: np.ndarray
) -> np.ndarray:
    """The old `values` on the overlay's nodes. An engine has `given` those that are not NaN."""
    space, missing = embedding.space, np.isnan(given[:, 0])
    if old.has_copies() or space.has_copies():  # a node's piece may have been another rank's
        old, values = old.gathered(values)
    found, beyond = given.copy(), np.zeros(len(given))
    found[missing], beyond[missing] = old.near_own_points(values, space.places[missing])
    found = space.agreed(found)
    is_lost = space.sharing.whole(beyond * space.has_cell) > 0
    if isinstance(embedding, CutDiscretisation) and space.sharing.total(is_lost):
        # A joined cut cell has nodes beyond the old cells, where extrapolation magnifies noise.
        cloud = embedding.parts.cloud[is_lost[space.cells].any(axis=1)[embedding.parts.cloud.cells]]
        wanted = old.near_own_points(values, space.in_piece(cloud.points, cloud.cells))[0]
        return fitted(embedding, found, is_lost, cloud, wanted)
    return found


class _Ledger:
    """What each body holds of each component."""

    def __init__(
        self, bodies: ConnectedComponents, weights: np.ndarray | None, values: np.ndarray
    ) -> None:
        self._bodies, self.values = bodies, values.reshape(len(bodies.labels), -1)
        self.weights = bodies.measure.weights[:, None] if weights is None else weights
        self.owners = np.zeros(len(self.values), dtype=int)
        for body, unknowns in enumerate(bodies.surroundings if bodies.count > 1 else ()):
            self.owners[unknowns // bodies.space.m] = body
        self.amounts, self.volumes = self.integrals(self.values), self.integrals(1.0)
        centres = self._sums(self.weights[:, :1] * bodies.space.nodes) / self.volumes[:, :1]
        self.looks = np.hstack([centres, np.abs(self.volumes[:, :1]) ** (1 / bodies.space.dim)])

    def _sums(self, rows: np.ndarray) -> np.ndarray:
        space, count = self._bodies.space, self._bodies.count
        own = [np.bincount(self.owners, space.sharing.share * row, count) for row in rows.T]
        return space.ranks.sum(np.column_stack(own))

    def integrals(self, values: np.ndarray | float) -> np.ndarray:
        return self._sums(self.weights * values)


State = tuple[ConnectedComponents, np.ndarray | None, np.ndarray]
"""With the nodes' weights, unless they are the measure's; and the values."""


def conserving(old: State, new: State, roughness: np.ndarray) -> np.ndarray:
    """The new values, with the old amounts. They change by a share of each node's `roughness`.

    That is where a transfer loses them, and what is flat or zero stays so.
    """
    before, now = _Ledger(*old), _Ledger(*new)
    twins = search_tree(before.looks).query(now.looks)[1]
    if sorted(twins) == list(range(len(before.looks))):
        lacks = before.amounts[twins] - now.amounts
    else:  # the cells join or part two bodies
        total = before.amounts.sum(axis=0) - now.amounts.sum(axis=0)
        lacks = total * now.volumes / now.volumes.sum(axis=0)
    lacks, room = lacks * (new[0].mass > 0), now.integrals(roughness)
    shares = np.divide(lacks, room, out=0 * room, where=room > 0).clip(-_MOST_SHARE, _MOST_SHARE)
    even = (lacks - shares * room) / now.volumes
    return now.values + shares[now.owners] * roughness + even[now.owners]
