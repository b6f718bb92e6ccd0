"""Sums of nodal vectors over ranks: at the nodes that ALUGrid shares, and at those of a halo."""

import numpy as np
from scipy import sparse

from ....geometry.arrays import linked, search_tree
from ...grid.ranks import Add, Ranks


def by_links(links: np.ndarray, count: int, ranks: Ranks) -> Add:
    """The function that sums over ranks. A link is (other rank, node here, node there).

    All copies add in the order of their ranks, and so get the same digits.
    """
    others, ours, theirs = np.unique(links, axis=0).T
    # Both ranks of a pair list its nodes as the lower one numbers them.
    order = np.lexsort([np.where(others < ranks.rank, theirs, ours), others])
    sent, counts = ours[order], np.bincount(others, minlength=ranks.size)
    shared, lower = np.unique(sent), counts[: ranks.rank].sum()
    rows = shared.searchsorted(np.concatenate([sent[:lower], shared, sent[lower:]]))
    sums = sparse.eye_array(len(shared), format="csr")[rows].T

    def add(parts: np.ndarray) -> np.ndarray:
        total = np.array(parts, dtype=float).reshape(count, -1)
        given = ranks.swap(total[sent], counts)
        total[shared] = sums @ np.vstack([given[:lower], total[shared], given[lower:]])
        return total.ravel()

    return add


def with_halo(
    nodes: np.ndarray, cells: np.ndarray, is_small: np.ndarray, add: Add, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray, Add]:
    """Add a halo, the other ranks' cells across the sides of the small cut cells. Collective.

    Returns the nodes with the halo's appended, the halo's cells, and the sum over ranks for all
    these nodes. A node's last coordinate tells its copies apart.
    """
    count, dim = len(nodes), nodes.shape[1] - 1
    corners = cells[:, : dim + 1]
    is_shared = (add(np.ones(count)) > 1.5)[corners]
    beside = np.unique(np.flatnonzero(is_shared) // (dim + 1))
    near, is_shared = _near(nodes[corners[beside], :dim], ranks), is_shared[beside]
    cell, tip = np.nonzero(is_shared.sum(axis=1, keepdims=True) - is_shared == dim)
    cell = beside[cell]
    sides = (nodes[corners[cell]].sum(axis=1) - nodes[corners[cell, tip]]) / dim
    asked = ranks.gather(sides[is_small[cell]])
    offers = [
        nodes[
            cells[np.unique(cell[(_places(sides, wanted_sides, near) >= 0) & (rank != ranks.rank)])]
        ]
        for rank, wanted_sides in enumerate(asked)
    ]
    offers = [np.concatenate(column) for column in zip(*ranks.gather(offers), strict=True)]
    points = np.concatenate(offers).reshape(-1, dim + 1)
    if not len(points):
        return nodes, cells[:0], add
    kinds = linked(search_tree(points).query_pairs(near, output_type="ndarray"), len(points))
    points = points[np.unique(kinds, return_index=True)[1]]
    outer = np.unique(cells[beside])
    places = np.append(outer, -1)[_places(points, nodes[outer], near)]
    wanted = _places(offers[ranks.rank].reshape(-1, dim + 1), points, near)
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


def _near(corners: np.ndarray, ranks: Ranks) -> float:
    """The distance below which two nodes count as the same."""
    return 1e-3 * -ranks.max(-np.ptp(corners, axis=1).max(axis=1).min(initial=np.inf))


def _places(points: np.ndarray, among: np.ndarray, near: float) -> np.ndarray:
    """The index of each point in `among`, or −1."""
    if not len(among):
        return np.full(len(points), -1)
    gaps, places = search_tree(among).query(points, distance_upper_bound=near)
    return np.where(np.isfinite(gaps), places, -1)
