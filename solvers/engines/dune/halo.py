"""Nodes that Dune does not share by itself: a halo's, those of order 3, and an old grid's."""

import functools
from collections.abc import Callable

import numpy as np

from ....geometry.arrays import linked, search_tree
from ...grid import Ranks, Space, lagrange

Add = Callable[[np.ndarray], np.ndarray]


def by_position(nodes: np.ndarray, cells: np.ndarray, add: Add) -> Add:
    """The sum over ranks at order 3. Two ranks may number an edge's two nodes in opposite ways.

    So both places carry the same value: first that of the node which lies lower, then the other's.
    """
    count, dim = nodes.shape
    spans = lagrange.node_weights(dim, 3) > 0
    alike = (spans[:, None] == spans).all(axis=2) & ~np.eye(len(spans), dtype=bool)
    own, other = np.nonzero(alike)
    each = np.arange(count)
    partner = each.copy()
    partner[cells[:, own]] = cells[:, other]
    heights = nodes @ np.array([1.0, 0.6180339887, 0.2360679775 * 2**0.5])[:dim]
    is_lower = heights <= heights[partner]
    lower, upper = np.where(is_lower, each, partner), np.where(is_lower, partner, each)

    def add_all(parts: np.ndarray) -> np.ndarray:
        parts = parts.reshape(count, -1)
        sums = [add(parts[places]).reshape(count, -1) for places in (lower, upper)]
        return np.where(is_lower[:, None], *sums).ravel()

    return add_all


def with_halo(
    nodes: np.ndarray, cells: np.ndarray, leaning: np.ndarray, add: Add, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray, Add]:
    """The nodes with the halo's after them, its cells, and what sums over ranks. Collective."""
    count, dim = nodes.shape
    corners = cells[:, : dim + 1]
    near = _near(nodes[corners], ranks)
    is_shared = (add(np.ones(count)) > 1.5)[corners]
    cell, tip = np.nonzero(is_shared.sum(axis=1, keepdims=True) - is_shared == dim)
    sides = (nodes[corners[cell]].sum(axis=1) - nodes[corners[cell, tip]]) / dim
    asked = ranks.gather(sides[leaning[cell]])
    offers = [
        nodes[cells[np.unique(cell[(_places(sides, own, near) >= 0) & (rank != ranks.rank)])]]
        for rank, own in enumerate(asked)
    ]
    offers = [np.concatenate(column) for column in zip(*ranks.gather(offers), strict=True)]
    points = np.concatenate(offers).reshape(-1, dim)
    if not len(points):
        return nodes, cells[:0], add
    kinds = linked(search_tree(points).query_pairs(near, output_type="ndarray"), len(points))
    points = points[np.unique(kinds, return_index=True)[1]]
    places, wanted = (
        _places(points, nodes, near),
        _places(offers[ranks.rank].reshape(-1, dim), points, near),
    )
    new = np.unique(wanted[places[wanted] < 0])
    places[new] = count + np.arange(len(new))
    held = np.flatnonzero(places >= 0)

    def add_all(parts: np.ndarray) -> np.ndarray:
        parts = parts.reshape(count + len(new), -1) if count else parts
        table, total = np.zeros((len(points), parts.shape[1])), np.empty(parts.shape)
        table[held] = parts[places[held]]
        total[:count] = add(parts[:count]).reshape(count, parts.shape[1])
        total[places[held]] = ranks.sum(table)[held]
        return total.ravel()

    return np.vstack([nodes, points[new]]), places[wanted].reshape(-1, cells.shape[1]), add_all


def without_dune(space: Space) -> Add:
    """The sum over ranks for a space whose grid Dune has changed since."""
    ranks, shared = space.ranks, np.flatnonzero(space.sharing.of_ranks < 1)

    @functools.cache
    def rows() -> tuple[np.ndarray, int]:
        near = _near(space.grid.corners(...), ranks)
        parts = ranks.gather(np.column_stack([space.nodes, 2 * near * space.layers])[shared])
        points, start = np.concatenate(parts), sum(map(len, parts[: ranks.rank]))
        kinds = linked(search_tree(points).query_pairs(near, output_type="ndarray"), len(points))
        return kinds[start : start + len(shared)], len(points)

    def add_all(parts: np.ndarray) -> np.ndarray:
        total, (own, count) = np.array(parts, dtype=float).reshape(len(space.nodes), -1), rows()
        table = np.zeros((count, total.shape[1]))
        table[own] = total[shared]
        total[shared] = ranks.sum(table)[own]
        return total.ravel()

    return add_all


def _near(corners: np.ndarray, ranks: Ranks) -> float:
    """Nodes that are closer than this are one."""
    return 1e-3 * -ranks.max(-np.ptp(corners, axis=1).max(axis=1).min(initial=np.inf))


def _places(points: np.ndarray, among: np.ndarray, near: float) -> np.ndarray:
    """Where each point is among the others, or −1."""
    if not len(among):
        return np.full(len(points), -1)
    gaps, places = search_tree(among).query(points, distance_upper_bound=near)
    return np.where(np.isfinite(gaps), places, -1)
