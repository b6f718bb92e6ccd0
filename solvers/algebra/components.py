"""The connected bodies of a shape on a grid, and norms of nodal vectors over them."""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Collection

import numpy as np
from scipy import sparse

from ...errors import show
from ...geometry.arrays import linked, search_tree
from ..forms.measure import Measure
from ..grid import EmbeddedDiscretisation

NEGLIGIBLE = 1e-4
"""A component of U that is this much smaller than the largest may be rounding noise."""

_ROUNDING = 1e-13

_labelled: weakref.WeakKeyDictionary[object, np.ndarray] = weakref.WeakKeyDictionary()
"""The labels of each living grid, which all the solves of a sweep share."""


class ConnectedComponents:
    """The shape's connected bodies, numbered alike on all ranks. Most methods are collective.

    Elsewhere in this class a "component" is one of the m components of U.
    """

    def __init__(
        self,
        measure: Measure,
        names: list[str],
        mass: list[float],
        are_solid: bool,
        unbonded: Collection[tuple[int, int]] | None = None,
    ) -> None:
        self.measure, self.names, self.are_solid = measure, names, are_solid
        self.mass = np.array(mass)
        """The diagonal of M: each component's weight in an amount that is conserved."""
        self.embedding, self.space = embedding, space = measure.embedding, measure.space
        if embedding not in _labelled:
            _labelled[embedding] = _labels(embedding)
        self.has_contact = unbonded is not None
        """If so, materials that are `unbonded` make separate bodies."""
        self.labels = _labels(embedding, unbonded) if unbonded else _labelled[embedding]
        """Each node's body, or −1 if none of its cells reaches into the shape."""
        self.count = int(space.ranks.max(self.labels.max())) + 1
        m, (lower, upper) = len(names), embedding.spec.region.bounds
        motions = [np.broadcast_to(unit, (len(space.nodes), m)) for unit in np.eye(m)]
        offsets = (space.nodes - (lower + upper) / 2) / (upper - lower).max()
        self._compliance = np.zeros(m)
        self.periodic_axes = embedding.spec.region.summary.periodic
        can_turn = m == space.dim or (bool(space.constraints) and m > space.dim)
        for a, b in itertools.combinations(range(space.dim if can_turn else 0), 2):
            turn = offsets[:, [a]] * np.eye(m)[b] - offsets[:, [b]] * np.eye(m)[a]
            if not {a, b} & set(self.periodic_axes):
                motions.append(turn)
        self.modes = np.column_stack([motion.ravel() for motion in motions])
        """The near null space, as columns: a constant in each component, then any rotations."""
        self.presence, self.motions = measure.presence, self.modes
        """The `motions` are those, with zero where a component is absent."""
        if self.presence.places:
            self.motions = self.modes * ~self.presence.is_absent.reshape(-1, 1)

    @functools.cached_property
    def readings(self) -> sparse.csr_array:
        """The matrix from nodal values to U at points all over the bodies."""
        return self.embedding.readings(self.labels >= 0)

    def extremes(self, U: np.ndarray) -> np.ndarray:
        """The least and the largest value of each component in the shape, as 2 × m."""
        inside, largest = self.readings @ U.reshape(len(self.labels), -1), self.space.ranks.max
        return np.array([s * largest((s * inside).max(axis=0, initial=-np.inf)) for s in (-1, 1)])

    def mean(self, vector: np.ndarray) -> np.ndarray:
        """For each component, the mean over the bodies' nodes."""
        inside, total = (self.labels >= 0)[:, None], self.space.sharing.total
        return total(np.where(inside, vector.reshape(len(inside), -1), 0.0)) / total(inside)

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """For each component, the root mean square over the bodies' nodes."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(
                self.mean(self.embedding.within_shape(vector.reshape(len(self.labels), -1)) ** 2)
            )

    def field_norms(self, vector: np.ndarray) -> np.ndarray:
        """Like `norms`, but a flow's velocity is one vector, and its pressure counts as zero."""
        norms, constraints = self.norms(vector), list(self.space.constraints)
        if constraints:
            norms[: constraints[0]] = np.linalg.norm(norms[: constraints[0]])
            norms[constraints] = 0.0
        return norms

    def noise(self, state: np.ndarray) -> np.ndarray:
        """For each component, the size of the error that rounding in the pressure causes."""
        if not (constraints := list(self.space.constraints)):
            return np.zeros(len(self.names))
        return _ROUNDING * self._compliance * self.norms(state)[constraints].max()

    def note_matrix(self, matrix: sparse.csr_array) -> None:
        """Estimate from the Jacobian how far a unit pressure moves each component in a cell."""
        space = self.space
        pushes = space.sharing.whole(abs(matrix) @ (1.0 * space.is_constraint))
        stiffness = self.mean(np.abs(space.sharing.whole(matrix.diagonal())))
        self._compliance = self.mean(pushes * ~space.is_constraint) / stiffness.clip(min=1e-290)

    def norm(self, vector: np.ndarray) -> float:
        """The root mean square of all components together."""
        return float(np.linalg.norm(self.norms(vector)))

    def relative_change(self, change: np.ndarray, state: np.ndarray) -> float:
        """The largest norm of a component of `change`, relative to its norm in `state`."""
        scale = self.norms(state)
        with np.errstate(invalid="ignore"):
            ratio = self.norms(change) / np.maximum(scale, NEGLIGIBLE * max(scale.max(), 1e-290))
        return float(np.nan_to_num(ratio, nan=np.inf).max())

    def unknowns(self, labels: np.ndarray) -> list[np.ndarray]:
        """For each body, the unknowns of the nodes with its label."""
        m, order = len(self.names), labels.argsort(kind="stable")
        parts = np.split(order, np.searchsorted(labels[order], np.arange(self.count)))[1:]
        return [(nodes[:, None] * m + np.arange(m)).ravel() for nodes in parts]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """Each node's body, where a node outside the shape belongs to the nearest one."""
        embedding, space, labels = self.embedding, self.space, self.labels.copy()
        if self.count > 1:
            is_near = (labels >= 0) & (embedding.distance > -2 * embedding.spec.h)
            parts = zip(*space.ranks.gather((space.nodes[is_near], labels[is_near])), strict=True)
            nodes, bodies = map(np.concatenate, parts)
            if len(nodes):
                labels[labels < 0] = bodies[search_tree(nodes).query(space.nodes[labels < 0])[1]]
        return labels.clip(min=0)

    @functools.cached_property
    def owned_unknowns(self) -> list[np.ndarray]:
        """For each body, the unknowns of the nodes that `owners` gives it."""
        return self.unknowns(self.owners)

    def sums(self, table: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """Sum a table with a row for each node into `count` rows, by each node's group."""
        sums = [np.bincount(groups, self.space.sharing.share * column, count) for column in table.T]
        return self.space.ranks.sum(np.column_stack(sums))

    def name(self, body: int) -> str:
        """The body's name in messages."""
        if self.count == 1:
            return "the shape"
        depth = np.where(self.labels == body, self.embedding.distance, np.inf)
        deepest = (depth.min(), show(self.space.nodes[depth.argmin()]))
        _, place = min(self.space.ranks.gather(deepest))
        return f"the island around {place}"


def _labels(
    embedding: EmbeddedDiscretisation, unbonded: Collection[tuple[int, int]] = ()
) -> np.ndarray:
    """Label the nodes on each rank, then join the labels that meet at a shared node."""
    space = embedding.space
    count, ranks = len(space.nodes), space.ranks
    cells = space.cells[embedding.has_material()]
    core = space.sharing.whole(1.0 * np.bincount(cells.ravel(), minlength=count)) > 0
    # The vertices tell what hangs together. Any other node goes with one of them.
    leader, vertices = np.arange(count), space.element.vertex_count
    leader[cells[:, vertices:]] = cells[:, :1]
    pairs = [cells[:, [0, k]] for k in range(1, vertices)]
    links = embedding.links()
    for pair in unbonded:
        links = links[(space.material_ids[links] != pair).any(axis=1)]
    ids = linked(np.vstack([*pairs, leader[links]]), count)[leader[core]]
    is_used = np.bincount(ids) > 0
    ids, starts = (is_used.cumsum() - 1)[ids], np.cumsum([0, *ranks.gather(int(is_used.sum()))])
    ids, shared = ids + starts[ranks.rank], space.sharing.share[core] < 1
    places = space.identities.copy()
    if images := space.sharing.images:  # they meet at a place that no node has
        places[images.nodes], places[images.nodes, 0] = 1e100, images.kinds
    parts = zip(*ranks.gather((places[np.flatnonzero(core)[shared]], ids[shared])), strict=True)
    positions, meeting = map(np.concatenate, parts)
    _, first, node = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    labels = np.full(count, -1)
    labels[core] = linked(np.column_stack([meeting, meeting[first[node.ravel()]]]), starts[-1])[ids]
    return labels
