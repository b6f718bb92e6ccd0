"""Searches among the edges of polylines, in time that grows with log(edges)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import ragged_range, search_tree

_BRANCHES = 4
_BATCH = 2048
_TRIED = 5  # samples; a corner is two of them

Measure = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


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


def as_complex(points: np.ndarray) -> np.ndarray:
    """Rows (x, y) as x + iy."""
    return points[..., 0] + 1j * points[..., 1]


def as_rows(numbers: np.ndarray) -> np.ndarray:
    """x + iy as rows (x, y)."""
    return np.stack([numbers.real, numbers.imag], axis=-1)


def on_rows(measure: Measure) -> Measure:
    """Make a function of complex points, which gives a distance and its gradient, take rows."""

    def of_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, normal = measure(as_complex(points))
        return r, as_rows(normal)

    return of_rows


class Edges:
    """Edges from `starts` to `ends`, both complex, grouped into runs of 1, 4, 16, … edges."""

    def __init__(self, starts: np.ndarray, ends: np.ndarray) -> None:
        self._starts, self._ends, count = starts, ends, len(starts)
        breaks = np.append(0, (starts[1:] != ends[:-1]).cumsum())
        # Coarsest first: each run's chord, how far the run strays from it, and how far the chord
        # strays from the run, which is further only if the run has a break.
        self._levels: list[tuple[np.ndarray, ...]] = []
        size = 1
        while size < max(count, 2):
            first, run = np.arange(0, count, size), np.arange(count) // size
            last = np.minimum(first + size, count) - 1
            a, b = starts[first], ends[last]
            away = np.maximum(*(_foot(p, a[run], b[run])[0] for p in (starts, ends)))
            stray = np.maximum.reduceat(away, first)
            gap = np.where(breaks[first] == breaks[last], stray, np.abs(b - a) / 2)
            self._levels.insert(0, (a, b, stray, gap))
            size *= _BRANCHES

    def nearest(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's nearest edge, the distance, and how far along (0 to 1) the foot lies."""
        edge, unsure = np.zeros(len(targets), dtype=int), np.arange(len(targets))
        if len(targets) > _BATCH and len(self._starts) > _BRANCHES and np.isfinite(targets).all():
            edge, unsure = self._by_samples(targets)
        for part in (unsure[start : start + _BATCH] for start in range(0, len(unsure), _BATCH)):
            edge[part] = self._nearest_edges(targets[part])
        return edge, *_foot(targets, self._starts[edge], self._ends[edge])

    @functools.cached_property
    def _samples(self) -> tuple[Any, np.ndarray, float]:
        """A search tree of points along the edges, each point's edge, and their widest spacing."""
        along = self._ends - self._starts
        lengths = np.abs(along)
        spacing = max(np.percentile(lengths, 20), lengths.sum() / (len(lengths) + 20_000), 1e-300)
        counts = np.maximum(np.ceil(lengths / spacing), 1).astype(int)
        edge, place = ragged_range(counts + 1)
        points = self._starts[edge] + place / counts[edge] * along[edge]
        return search_tree(as_rows(points)), edge, float((lengths / counts).max())

    def _by_samples(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best edge of the nearest samples, and the points for which another may be nearer."""
        tree, owner, spacing = self._samples
        reach = 150 * spacing  # further out, the hierarchy is the quicker
        gaps, samples = tree.query(as_rows(targets), _TRIED, distance_upper_bound=reach)
        edges = owner[samples.clip(max=len(owner) - 1)]
        distances = _foot(targets[:, None], self._starts[edges], self._ends[edges])[0]
        # An edge at the distance d has a sample within √(d² + spacing²/4).
        sure = np.minimum(gaps[:, -1], reach) ** 2 > distances.min(axis=1) ** 2 + spacing**2 / 4
        return edges[np.arange(len(edges)), distances.argmin(axis=1)], np.flatnonzero(~sure)

    def _nearest_edges(self, targets: np.ndarray) -> np.ndarray:
        point, run = np.arange(len(targets)), np.zeros(len(targets), dtype=int)
        for a, b, stray, gap in self._levels:
            point = np.repeat(point, _BRANCHES)
            run = (run[:, None] * _BRANCHES + np.arange(_BRANCHES)).ravel()
            point, run = point[run < len(a)], run[run < len(a)]
            distance = _foot(targets[point], a[run], b[run])[0]
            first = np.flatnonzero(np.diff(point, prepend=-1))
            best = np.minimum.reduceat(distance + gap[run], first)
            possible = ~(distance - stray[run] > best[point] * (1 + 1e-14))
            point, run = point[possible], run[possible]
        return run[np.flatnonzero(np.diff(point, prepend=-1))]

    def crossing(self, following: np.ndarray) -> np.ndarray | None:
        """A point where two edges meet, neither of which is `following` the other; or None."""
        i = j = np.zeros(1, dtype=int)
        children = np.indices((_BRANCHES, _BRANCHES)).reshape(2, -1)
        for a, b, stray, _ in self._levels:
            i = (i[:, None] * _BRANCHES + children[0]).ravel()
            j = (j[:, None] * _BRANCHES + children[1]).ravel()
            exists = (i <= j) & (j < len(a))
            i, j = i[exists], j[exists]
            close = _gap(a[i], b[i], a[j], b[j]) <= (stray[i] + stray[j]) * (1 + 1e-12)
            i, j = i[close], j[close]
        apart = np.flatnonzero((i != j) & (following[i] != j) & (following[j] != i))
        if not len(apart):
            return None
        (a, b), (c, d) = ((self._starts[k], self._ends[k]) for k in (i[apart[0]], j[apart[0]]))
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
