"""The connected parts of a shape on a grid."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ...errors import show
from ...geometry.arrays import linked, search_tree
from ..forms.measure import Measure
from ..grid import EmbeddedDiscretisation

NEGLIGIBLE = 1e-4
"""A component this much smaller than the largest may be rounding noise."""

_ROUNDING = 1e-13


class ConnectedComponents:
    """The bodies, numbered alike on all ranks, and the motions that each might be free in."""

    def __init__(
        self, measure: Measure, names: list[str], mass: list[float], are_solid: bool
    ) -> None:
        self.measure, self.names, self.are_solid = measure, names, are_solid
        self.mass = np.array(mass)
        """What each component counts for in an amount that is conserved."""
        self.embedding, self.space = embedding, space = measure.embedding, measure.space
        self.labels = _labels(embedding)
        """Each node's body, or −1 if none of its cells reaches into the shape."""
        self.count = int(space.ranks.max(self.labels.max())) + 1
        m, (lower, upper) = len(names), embedding.spec.region.bounds
        motions = [np.broadcast_to(unit, (len(space.nodes), m)) for unit in np.eye(m)]
        offsets = (space.nodes - (lower + upper) / 2) / (upper - lower).max()
        self._drive = np.zeros(m)
        self.repeats = embedding.spec.region.summary.periodic
        can_turn = m == space.dim or (bool(space.constraints) and m > space.dim)
        for a, b in itertools.combinations(range(space.dim if can_turn else 0), 2):
            turn = offsets[:, [a]] * np.eye(m)[b] - offsets[:, [b]] * np.eye(m)[a]
            if not {a, b} & set(self.repeats):
                motions.append(turn)
        self.modes = np.column_stack([motion.ravel() for motion in motions])
        """A constant in each component, then the rotations if U may be a solid's or a flow's."""

    @functools.cached_property
    def readings(self) -> Any:
        """The matrix from nodal values to U at points all over the bodies."""
        return self.embedding.readings(self.labels >= 0)

    def mean(self, vector: np.ndarray) -> np.ndarray:
        """For each component, the mean over the bodies' nodes."""
        inside, total = (self.labels >= 0)[:, None], self.space.sharing.total
        return total(np.where(inside, vector.reshape(len(inside), -1), 0.0)) / total(inside)

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        """For each component, the root mean square over the bodies' nodes."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(
                self.mean(self.embedding.within_shape(vector.reshape(len(self.labels), -1)) ** 2)
            )

    def pooled(self, vector: np.ndarray) -> np.ndarray:
        """`sizes`, but a flow's velocity counts as one, and its pressure, which follows, not."""
        sizes, constraints = self.sizes(vector), list(self.space.constraints)
        if constraints:
            sizes[: constraints[0]] = np.linalg.norm(sizes[: constraints[0]])
            sizes[constraints] = 0.0
        return sizes

    def noise(self, state: np.ndarray) -> np.ndarray:
        """For each component, what the rounding of a pressure leaves in it."""
        if not (constraints := list(self.space.constraints)):
            return np.zeros(len(self.names))
        return _ROUNDING * self._drive * self.sizes(state)[constraints].max()

    def note_matrix(self, matrix: Any) -> None:
        """Learn how far a pressure moves each component within a cell. Collective."""
        space = self.space
        pushes = space.sharing.whole(abs(matrix) @ (1.0 * space.is_constraint))
        stiffness = self.mean(np.abs(space.sharing.whole(matrix.diagonal())))
        self._drive = self.mean(pushes * ~space.is_constraint) / stiffness.clip(min=1e-290)

    def size(self, vector: np.ndarray) -> float:
        """That of all components together."""
        return float(np.linalg.norm(self.sizes(vector)))

    def relative(self, change: np.ndarray, state: np.ndarray) -> float:
        """The largest change of a component, relative to its size in `state`."""
        scale = self.sizes(state)
        with np.errstate(invalid="ignore"):
            ratio = self.sizes(change) / np.maximum(scale, NEGLIGIBLE * max(scale.max(), 1e-290))
        return float(np.nan_to_num(ratio, nan=np.inf).max())

    def unknowns(self, labels: np.ndarray) -> list[np.ndarray]:
        """For each body, the unknowns of the nodes with its label."""
        m, order = len(self.names), labels.argsort(kind="stable")
        parts = np.split(order, np.searchsorted(labels[order], np.arange(self.count)))[1:]
        return [(nodes[:, None] * m + np.arange(m)).ravel() for nodes in parts]

    @functools.cached_property
    def surroundings(self) -> list[np.ndarray]:
        """For each body, its unknowns with those in the band outside that are nearest to it."""
        embedding, space, labels = self.embedding, self.space, self.labels.copy()
        rim = (labels >= 0) & (embedding.distance > -2 * embedding.spec.h)
        parts = zip(*space.ranks.gather((space.nodes[rim], labels[rim])), strict=True)
        nodes, owners = map(np.concatenate, parts)
        if len(nodes):
            labels[labels < 0] = owners[search_tree(nodes).query(space.nodes[labels < 0])[1]]
        return self.unknowns(labels)

    def name(self, body: int) -> str:
        """What messages call a body."""
        if self.count == 1:
            return "the shape"
        depth = np.where(self.labels == body, self.embedding.distance, np.inf)
        deepest = (depth.min(), show(self.space.nodes[depth.argmin()]))
        _, place = min(self.space.ranks.gather(deepest))
        return f"the island around {place}"


def _labels(embedding: EmbeddedDiscretisation) -> np.ndarray:
    """Label the nodes on each rank, then join the labels that meet at a shared node."""
    space = embedding.space
    count, ranks = len(space.nodes), space.ranks
    cells = space.cells[embedding.has_material()]
    core = space.sharing.whole(1.0 * np.bincount(cells.ravel(), minlength=count)) > 0
    # The vertices tell what hangs together. Any other node goes with one of them.
    leader = np.arange(count)
    leader[cells[:, space.dim + 1 :]] = cells[:, :1]
    pairs = [cells[:, [0, k]] for k in range(1, space.dim + 1)]
    own = linked(np.vstack([*pairs, leader[embedding.links()]]), count)[leader[core]]
    is_used = np.bincount(own) > 0
    own, starts = (is_used.cumsum() - 1)[own], np.cumsum([0, *ranks.gather(int(is_used.sum()))])
    own, shared = own + starts[ranks.rank], space.sharing.share[core] < 1
    places = space.identities.copy()
    if images := space.sharing.images:  # they meet at a place that no node has
        places[images.nodes], places[images.nodes, 0] = 1e100, images.kinds
    parts = zip(*ranks.gather((places[np.flatnonzero(core)[shared]], own[shared])), strict=True)
    positions, meeting = map(np.concatenate, parts)
    _, first, node = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    labels = np.full(count, -1)
    labels[core] = linked(np.column_stack([meeting, meeting[first[node.ravel()]]]), starts[-1])[own]
    return labels
