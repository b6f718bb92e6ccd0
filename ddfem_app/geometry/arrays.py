"""Small tools for arrays of points, one row each. SciPy loads only when one needs it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import optional
from ..threads import slices

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

KINKS = 5e-4, np.radians(32)
"""Facets that meet at an angle between these may stand for a curve, so twelve for a circle. Single
precision leaves the first between the facets of a plane."""

RAY_SCALE = 1e9
"""The size that a mesh needs for libigl's rays, which miss triangles below a fixed area."""

_LONGEST = 0.125  # of the whole size, for an edge in a search
_MOST_PARTS = 20_000  # beyond which edges are left as long as they are


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot products along the last axis."""
    return np.einsum("...a,...a->...", a, b)


def norm(a: np.ndarray) -> np.ndarray:
    """Return the lengths along the last axis."""
    return np.sqrt(dot(a, a))


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the vector products along the last axis, without the copies that NumPy's makes."""
    product = np.empty(a.shape)
    for k in range(3):
        np.multiply(a[..., k - 2], b[..., k - 1], out=product[..., k])
        product[..., k] -= a[..., k - 1] * b[..., k - 2]
    return product


def area_normals(corners: np.ndarray) -> np.ndarray:
    """Return each triangle's normal, times twice its area."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def total_area(corners: np.ndarray) -> float:
    """Return the sum of the triangles' areas."""
    return float(norm(area_normals(corners)).sum() / 2)


def are_chords(angles: np.ndarray) -> bool:
    """Return whether flat pieces that meet at these angles stand for a curve somewhere."""
    return bool(np.count_nonzero((angles > KINKS[0]) & (angles < KINKS[1])) >= 3)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """Return `np.unique(numbers)` by sorting, which is ten times quicker for many integers."""
    ordered = np.sort(numbers, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def search_tree(points: np.ndarray, **options: Any) -> KDTree:
    """Build SciPy's k-d tree of the points."""
    from scipy.spatial import KDTree

    return KDTree(points, **options)


def linked(pairs: np.ndarray, count: int) -> np.ndarray:
    """Number the connected components of the graph with `count` nodes and the edges `pairs`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def sparse_rows(values: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    """Return the matrix whose row i has `values[i]` in `columns[i]`."""
    from scipy.sparse import csr_array

    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=columns.dtype)
    return csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


def compacted(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that no cell uses, and renumber the cells' vertices."""
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    return points[used], (used.cumsum() - 1)[cells]


def by_number(numbers: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each number that occurs, with the indices at which it does."""
    order = numbers.argsort(kind="stable")
    values, starts = np.unique(numbers[order], return_index=True)
    return list(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return k and j for every j in `range(counts[k])`, in order."""
    runs = np.arange(len(counts)).repeat(counts)
    return runs, np.arange(len(runs)) - (counts.cumsum() - counts)[runs]


def twins(numbers: np.ndarray) -> np.ndarray:
    """Return the two places of each number that occurs just twice, as of an interior edge."""
    places = np.flatnonzero(np.bincount(numbers)[numbers] == 2)
    return places[numbers[places].argsort(kind="stable")].reshape(-1, 2)


def whole_groups(numbers: np.ndarray, size: int) -> list[slice]:
    """Split a sorted array into slices of about `size`, none of which parts equal numbers."""
    marks = numbers[[part.start for part in slices(len(numbers), size)[1:]]]
    ends = [*dict.fromkeys([0, *numbers.searchsorted(marks).tolist()]), len(numbers)]
    return list(map(slice, ends, ends[1:]))


def bisected(simplices: np.ndarray, unit: float | np.ndarray = 1.0) -> np.ndarray:
    """Bisect simplices at their longest edges, measured in `unit`s. All first halves come first."""
    first, second = np.triu_indices(simplices.shape[1], 1)
    longest = norm((simplices[:, first] - simplices[:, second]) / unit).argmax(axis=1)
    each, ends = np.arange(len(simplices)), (first[longest], second[longest])
    halves = np.array([simplices, simplices])
    middles = (simplices[each, ends[0]] + simplices[each, ends[1]]) / 2
    halves[0, each, ends[0]] = halves[1, each, ends[1]] = middles
    return np.concatenate(halves)


def _shortened(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bisect long simplices, whose boxes would all overlap, and return each part's parent too."""
    parents = np.arange(len(corners))
    while len(corners) < _MOST_PARTS:
        is_long = norm(corners - np.roll(corners, 1, axis=1)).max(axis=1) > _LONGEST
        if not is_long.any():
            break
        corners = np.concatenate([corners[~is_long], bisected(corners[is_long])])
        parents = np.concatenate([parents[~is_long], np.tile(parents[is_long], 2)])
    return corners, parents


class SimplexSearch:
    """Finds the nearest of some triangles or segments in space, given by their corners."""

    def __init__(self, corners: np.ndarray) -> None:
        self._origin, self._size = corners[0, 0], float(np.ptp(corners, axis=(0, 1)).max()) or 1.0
        corners, self._parents = _shortened((corners - self._origin) / self._size)
        self._mesh = corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(corners.shape[:2])
        self._tree = optional("igl", "files").AABB()
        self._tree.init(*self._mesh)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each point's distance, its nearest simplex, and the nearest point on that."""
        if not len(points):
            return points[:, 0], np.empty(0, dtype=int), points
        scaled = (points - self._origin) / self._size
        squares, part, feet = self._tree.squared_distance(*self._mesh, scaled)
        return self._size * np.sqrt(squares), self._parents[part], self._origin + self._size * feet
