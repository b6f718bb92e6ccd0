"""Plane sections of a closed surface, as strips of triangles on which a field can be sampled."""

from __future__ import annotations

import numpy as np

from ..geometry.arrays import dot, norm, ragged_range

_ROWS = 70  # across the widest side of a section
_LONG = 2.0  # rows' heights, by which points along a row are apart


def sliced(corners: np.ndarray, axis: int, place: float) -> tuple[np.ndarray, np.ndarray]:
    """The points and the triangles that fill the section of these triangles at x[axis] = place."""
    heights = corners[..., axis] - place
    is_cut = (heights > 0) != np.roll(heights > 0, -1, axis=1)
    facets, sides = np.nonzero(is_cut)
    if not len(facets):
        return np.empty((0, 3)), np.empty((0, 3), dtype=int)
    start, end = (corners[facets, k] for k in (sides, (sides + 1) % 3))
    shares = (place - start[:, axis]) / (end - start)[:, axis]
    segments = np.delete(start + shares[:, None] * (end - start), axis, axis=1).reshape(-1, 2, 2)
    extents = np.ptp(segments, axis=(0, 1))
    order = slice(None, None, 1 if extents[0] >= extents[1] else -1)  # rows run along the longer
    segments = segments[..., order]
    points, triangles = _filled(segments, max(extents.min() / _ROWS, extents.max() / _ROWS / 3))
    return np.insert(points[:, order], axis, place, axis=1), triangles


def _filled(segments: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoids between the crossings of each row with an outline, by the even-odd rule."""
    low, high = np.sort(segments[..., 1], axis=1).T
    lowest, along = low.min(), np.diff(segments, axis=1)[:, 0]
    # Rows also end at the outline's longest level sides.
    is_level = (np.abs(along[:, 1]) < 1e-6 * step) & (norm(along) > step / 4)
    cuts = np.hstack([np.arange(lowest, high.max(), step), high.max(), low[is_level]])
    cuts = lowest + np.unique(((cuts - lowest) / step).round(3)) * step
    middles = (cuts[:-1] + cuts[1:]) / 2
    first, last = middles.searchsorted(low), middles.searchsorted(high)
    crossed, rows = ragged_range(last - first)
    rows, slopes = rows + first[crossed], along[crossed, 0] / along[crossed, 1]
    x = segments[crossed, 0, 0] + slopes * (middles[rows] - segments[crossed, 0, 1])
    order = np.lexsort([x, rows])
    order = order[np.bincount(rows)[rows[order]] % 2 == 0].reshape(-1, 2)  # else it met a crack
    rows, ends = rows[order[:, 0]], x[order]
    widths = ends[:, 1] - ends[:, 0]
    leans = (slopes[order] * np.diff(cuts)[rows, None] / 2).clip(-step, step)
    counts = np.ceil(widths / (_LONG * step)).astype(int).clip(min=1)
    strips, steps = ragged_range(counts + 1)
    weights = np.column_stack([1 - steps / counts[strips], steps / counts[strips]])
    below, above = (
        np.column_stack(
            [dot(weights, (ends + sign * leans)[strips]), cuts[rows + (sign > 0)][strips]]
        )
        for sign in (-1, 1)
    )
    left, count = np.flatnonzero(steps < counts[strips]), len(below)
    halves = [(left, left + 1, left + 1 + count), (left, left + 1 + count, left + count)]
    return np.vstack([below, above]), np.vstack([np.column_stack(half) for half in halves])
