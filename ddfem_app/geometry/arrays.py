"""Small tools for arrays of points, one row each. SciPy loads only when one needs it."""

from typing import Any

import numpy as np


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
