"""Small tools for arrays of points, one row each. SciPy loads only when one needs it."""

from typing import Any

import numpy as np

from ..errors import optional


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of each row."""
    return np.einsum("...a,...a->...", a, b)


def norm(a: np.ndarray) -> np.ndarray:
    """The length of each row."""
    return np.sqrt(dot(a, a))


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


class Nearest:
    """Finds the nearest of some triangles or segments in space, given by their corners."""

    def __init__(self, corners: np.ndarray) -> None:
        self._origin, self._size = corners[0, 0], float(np.ptp(corners, axis=(0, 1)).max()) or 1.0
        points = (corners.reshape(-1, 3) - self._origin) / self._size
        self._mesh = points, np.arange(len(points)).reshape(corners.shape[:2])
        self._tree = optional("igl", "files").AABB()
        self._tree.init(*self._mesh)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point its distance, the nearest one, and the foot on that."""
        if not len(points):
            return points[:, 0], np.empty(0, dtype=int), points
        squares, own, feet = self._tree.squared_distance(
            *self._mesh, (points - self._origin) / self._size
        )
        return self._size * np.sqrt(squares), own, self._origin + self._size * feet
