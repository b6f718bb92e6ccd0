"""What each body should hold after a step on a moving shape, by the equation's own balance.

The scheme keeps that only to its order, since it steps U and not the amount. What is missed is put
back where U changed in the step, so a uniform state stays uniform and an empty place empty.
"""

import numpy as np

from ...geometry.arrays import linked
from ...solvers.algebra.components import ConnectedComponents
from .extension import traced_back

_MOST_SHARE = 0.5  # of a node's change that it takes; any more is spread by the size of U


def owners(bodies: ConnectedComponents) -> np.ndarray:
    """Each node's body, also in a band outside."""
    found = np.zeros(len(bodies.labels), dtype=int)
    for body, unknowns in enumerate(bodies.surroundings if bodies.count > 1 else ()):
        found[unknowns // bodies.space.m] = body
    return found


class Ledger:
    """For one step. Bodies that merge or part within it share one account."""

    def __init__(self, bodies: ConnectedComponents, amounts: np.ndarray) -> None:
        self._bodies, self._groups = bodies, owners(bodies)
        self._due = self._sums(amounts, bodies.count)

    def _sums(self, nodal: np.ndarray, count: int) -> np.ndarray:
        space = self._bodies.space
        columns = nodal.reshape(-1, space.m).T * space.sharing.share
        return space.ranks.sum(
            np.column_stack([np.bincount(self._groups, c, count) for c in columns])
        )

    def move(self, bodies: ConnectedComponents) -> None:
        """Onto the next grid, whose bodies are linked to those that they overlap."""
        old, space, count = self._bodies, bodies.space, len(self._due)
        new = owners(bodies)
        pairs = np.zeros((0, 2), dtype=int) if count + bodies.count > 2 else np.array([[0, 1]])
        if not len(pairs):
            is_cut = space.grid.finder is not None  # then a node outside still has its piece
            inside = space.has_cell if is_cut else bodies.embedding.distance < 0
            places = space.places[inside]
            if is_cut:  # a node with an anchor on the boundary always looks for its piece
                places[:, -1] = places[:, 2 * space.dim + 1 :].any(axis=1)
            places = traced_back(places, old.embedding, bodies.embedding)
            table = np.column_stack([self._groups, old.embedding.distance])
            there, is_beyond = old.space.near_own_points(table, places)
            is_both = ~is_beyond & (is_cut | (there[:, 1] < 0))
            own = np.column_stack([there[:, 0].round().astype(int), count + new[inside]])[is_both]
            pairs = np.vstack(space.ranks.gather(np.unique(own, axis=0)))
        kinds = linked(pairs, count + bodies.count)
        due = np.zeros((kinds.max() + 1, space.m))
        np.add.at(due, kinds[:count], self._due)
        self._bodies, self._groups, self._due = bodies, kinds[count + new], due

    def add(self, amounts: np.ndarray) -> None:
        """What has entered, at each node of the present grid."""
        self._due += self._sums(amounts, len(self._due))

    def balanced(
        self, U: np.ndarray, start: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """U with what is due in these rows. The nodes' `weights` give its amounts."""
        sums = lambda nodal: self._sums(weights * nodal, len(self._due))
        U, lacks = U.reshape(weights.shape), rows * (self._due - sums(U.reshape(weights.shape)))
        changes = np.abs(U - start.reshape(U.shape))
        for room, most in ((changes, _MOST_SHARE), (np.abs(U), 0.05)):
            total = sums(room)
            shares = np.divide(lacks, total, out=0 * lacks, where=total > 0).clip(-most, most)
            U, lacks = U + shares[self._groups] * room, lacks - shares * total
        return U.ravel()
