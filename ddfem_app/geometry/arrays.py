"""Small tools for arrays of points, one row each. SciPy loads only when one needs it."""

from typing import Any

import numpy as np

from ..errors import optional
from ..threads import slices

KINKS = 5e-4, np.radians(32)
"""Facets that meet at an angle between these may stand for a curve, so twelve for a circle. Single
precision leaves the first between the facets of a plane."""

RAY_SCALE = 1e9
"""The size that a mesh needs for libigl's rays, which miss triangles below a fixed area."""

_LONGEST = 0.125  # of the whole size, for an edge in a search
_MOST_PARTS = 20_000  # beyond which edges are left as long as they are


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of each row."""
    return np.einsum("...a,...a->...", a, b)


def norm(a: np.ndarray) -> np.ndarray:
    """The length of each row."""
    return np.sqrt(dot(a, a))


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The vector product of each row, without the copies that NumPy's makes."""
    found = np.empty(a.shape)
    for k in range(3):
        np.multiply(a[..., k - 2], b[..., k - 1], out=found[..., k])
        found[..., k] -= a[..., k - 1] * b[..., k - 2]
    return found


def area_normals(corners: np.ndarray) -> np.ndarray:
    """Each triangle's normal, times twice its area."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def total_area(corners: np.ndarray) -> float:
    """That of all these triangles."""
    return float(norm(area_normals(corners)).sum() / 2)


def are_chords(angles: np.ndarray) -> bool:
    """Whether flat pieces that meet at these angles stand for a curve somewhere."""
    return bool(np.count_nonzero((angles > KINKS[0]) & (angles < KINKS[1])) >= 3)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """`np.unique`, which for many whole numbers takes a hash table that is ten times slower."""
    own = np.sort(numbers, axis=None)
    return own[np.append(True, own[1:] != own[:-1])] if len(own) else own


def search_tree(points: np.ndarray, **options: Any) -> Any:
    """SciPy's k-d tree."""
    from scipy.spatial import KDTree

    return KDTree(points, **options)


def linked(pairs: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` things, a number that it shares with all that `pairs` link it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def compacted(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that the cells use, in their order, and the cells in those."""
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    return points[used], (used.cumsum() - 1)[cells]


def by_number(numbers: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each number that occurs, and its places."""
    order = numbers.argsort(kind="stable")
    found, starts = np.unique(numbers[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


def ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return k and j for every j in `range(counts[k])`, in order."""
    runs = np.arange(len(counts)).repeat(counts)
    return runs, np.arange(len(runs)) - (counts.cumsum() - counts)[runs]


def twins(numbers: np.ndarray) -> np.ndarray:
    """Return the two places of each number that occurs just twice, as of an interior edge."""
    places = np.flatnonzero(np.bincount(numbers)[numbers] == 2)
    return places[numbers[places].argsort(kind="stable")].reshape(-1, 2)


def whole_groups(numbers: np.ndarray, size: int) -> list[slice]:
    """Parts of about this size of a sorted array, none of which parts equal numbers."""
    marks = numbers[[own.start for own in slices(len(numbers), size)[1:]]]
    ends = [*dict.fromkeys([0, *numbers.searchsorted(marks).tolist()]), len(numbers)]
    return list(map(slice, ends, ends[1:]))


def bisected(simplices: np.ndarray, unit: Any = 1.0) -> np.ndarray:
    """The first half of each, then the second, cut at the edge that is the most `unit`s long."""
    first, second = np.triu_indices(simplices.shape[1], 1)
    longest = norm((simplices[:, first] - simplices[:, second]) / unit).argmax(axis=1)
    each, ends = np.arange(len(simplices)), (first[longest], second[longest])
    halves = np.array([simplices, simplices])
    middles = (simplices[each, ends[0]] + simplices[each, ends[1]]) / 2
    halves[0, each, ends[0]] = halves[1, each, ends[1]] = middles
    return np.concatenate(halves)


def _shortened(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Parts of them, and where each comes from. The boxes of long slivers would all overlap."""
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
        """For each point its distance, the nearest one, and the foot on that."""
        if not len(points):
            return points[:, 0], np.empty(0, dtype=int), points
        squares, own, feet = self._tree.squared_distance(
            *self._mesh, (points - self._origin) / self._size
        )
        return self._size * np.sqrt(squares), self._parents[own], self._origin + self._size * feet
