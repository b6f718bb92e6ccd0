"""Searches among the edges of one closed polyline, in time that grows with log(edges)."""

from __future__ import annotations

import numpy as np

_BRANCHES = 4
_BATCH = 2048


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The z component of the cross product of 2D vectors, one row each."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _foot(p: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance from p to the segment ab, and how far along it the nearest point is.

    Points are complex numbers, which halves the number of passes over the arrays.
    """
    along, offset = b - a, p - a
    fraction = np.clip((offset / np.where(along == 0, 1, along)).real, 0, 1)
    return np.abs(offset - fraction * along), fraction


class Loop:
    """The edges from each vertex to the next, grouped into runs of 1, 4, 16, … edges."""

    def __init__(self, vertices: np.ndarray) -> None:
        self.count = len(vertices)
        self._ends = np.append(vertices, vertices[:1], axis=0) @ np.array([1, 1j])
        # Coarsest first: each run's chord, and how far the run strays from it.
        self._levels: list[tuple[np.ndarray, ...]] = []
        self._last: tuple[np.ndarray, ...] = (np.empty(0),) * 3
        size = 1
        while size < self.count:
            first = np.arange(0, self.count, size)
            a, b = self._ends[first], self._ends[np.minimum(first + size, self.count)]
            run = np.arange(self.count) // size
            stray = np.maximum.reduceat(_foot(self._ends[:-1], a[run], b[run])[0], first)
            self._levels.insert(0, (a, b, stray))
            size *= _BRANCHES

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest edge, and how far along it (0 to 1) the nearest point lies."""
        targets = points @ np.array([1, 1j])
        last = self._last  # a polygon's two faces ask for the same points in turn
        if len(targets) and np.array_equal(last[0], targets):
            return last[1], last[2]
        edge = np.empty(len(points), dtype=int)
        for start in range(0, len(points), _BATCH):
            edge[start : start + _BATCH] = self._nearest_edges(targets[start : start + _BATCH])
        fraction = _foot(targets, self._ends[edge], self._ends[edge + 1])[1]
        self._last = targets, edge, fraction
        return edge, fraction

    def _nearest_edges(self, targets: np.ndarray) -> np.ndarray:
        point, run = np.arange(len(targets)), np.zeros(len(targets), dtype=int)
        for a, b, stray in self._levels:
            point = np.repeat(point, _BRANCHES)
            run = (run[:, None] * _BRANCHES + np.arange(_BRANCHES)).ravel()
            point, run = point[run < len(a)], run[run < len(a)]
            distance = _foot(targets[point], a[run], b[run])[0]
            first = np.flatnonzero(np.diff(point, prepend=-1))
            best = np.minimum.reduceat(distance + stray[run], first)
            possible = ~(distance - stray[run] > best[point] * (1 + 1e-14))
            point, run = point[possible], run[possible]
        return run[np.flatnonzero(np.diff(point, prepend=-1))]

    def crossing(self) -> np.ndarray | None:
        """A point where two edges that are not neighbours meet, or None."""
        i = j = np.zeros(1, dtype=int)
        children = np.indices((_BRANCHES, _BRANCHES)).reshape(2, -1)
        for a, b, stray in self._levels:
            i = (i[:, None] * _BRANCHES + children[0]).ravel()
            j = (j[:, None] * _BRANCHES + children[1]).ravel()
            exists = (i <= j) & (j < len(a))
            i, j = i[exists], j[exists]
            close = _gap(a[i], b[i], a[j], b[j]) <= (stray[i] + stray[j]) * (1 + 1e-12)
            i, j = i[close], j[close]
        apart = np.flatnonzero((j - i > 1) & (j - i < self.count - 1))
        if not len(apart):
            return None
        (a, b), (c, d) = (self._ends[k : k + 2] for k in (i[apart[0]], j[apart[0]]))
        near, far = _side(c, d, a), _side(c, d, b)
        point = a if near == far else a + (b - a) * near / (near - far)
        return np.array([point.real, point.imag])


def _side(a: np.ndarray, b: np.ndarray, p: np.ndarray) -> np.ndarray:
    return (np.conj(b - a) * (p - a)).imag


def _gap(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The distance between the segments ab and cd."""
    ends = [_foot(*ends)[0] for ends in ((a, c, d), (b, c, d), (c, a, b), (d, a, b))]
    # Collinear segments have sides that are rounding noise; their ends decide.
    noise = -((1e-12 * np.abs(b - a) * np.abs(d - c)) ** 2)
    crosses = (_side(a, b, c) * _side(a, b, d) < noise) & (_side(c, d, a) * _side(c, d, b) < noise)
    return np.where(crosses, 0.0, np.min(ends, axis=0))
