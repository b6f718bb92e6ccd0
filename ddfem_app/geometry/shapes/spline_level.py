"""A shape whose level set function is a cubic spline on a lattice, as a free boundary needs."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ...symbolic import Expr, linearised
from ..arrays import dot, norm, search_tree
from ..bounds import Bounds
from ..lattice import grid_points
from .sdf import SDF, also_numeric

_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""The four B-splines of a cell, by the powers of the place within it."""

_SLOPES = _CUBICS[:, 1:] * [1, 2, 3]
_CHUNK = 2000  # points, whose coefficients stay in the cache


class Window(NamedTuple):
    """Some nodes of the lattice of all multiples of `spacing`: `counts` of them from `first` on."""

    spacing: float
    first: np.ndarray
    counts: np.ndarray

    @staticmethod
    def around(spacing: float, lower: np.ndarray, upper: np.ndarray, margin: int) -> Window:
        """The nodes within some bounds, and `margin` more on each side."""
        first = np.floor(lower / spacing).astype(int) - margin
        return Window(spacing, first, np.ceil(upper / spacing).astype(int) + margin + 1 - first)

    @property
    def nodes(self) -> np.ndarray:
        """Their positions, one row each."""
        return self.spacing * (self.first + grid_points(self.counts))

    def taken(self, values: np.ndarray, other: Window) -> np.ndarray:
        """Nodal values of another window at these nodes. Beyond it, they are the nearest's."""
        axes = zip(self.first - other.first, self.counts, other.counts, strict=True)
        return values[np.ix_(*((k + np.arange(n)).clip(0, most - 1) for k, n, most in axes))]


def spline_coefficients(values: np.ndarray) -> np.ndarray:
    """Those of the cubic B-splines that interpolate nodal values, with two more on each side."""
    from scipy import ndimage

    return ndimage.spline_filter(np.pad(values, 2, "reflect", reflect_type="odd"), mode="nearest")


class SplineLevel(SDF):
    """Where a spline is negative. It is about a distance. Its sign goes on beyond the window."""

    is_seamless = True

    def __init__(self, window: Window, coefficients: np.ndarray) -> None:
        super().__init__()
        self.dimension, self.window, self._coefficients = coefficients.ndim, window, coefficients
        spacing, first, counts = window
        self._ends = spacing * first, spacing * (first + counts - 1)

    def __reduce__(self) -> tuple[type, tuple, dict]:
        state = {
            name: vars(self)[name]
            for name in ("name", "_origin", "_stand_in")
            if name in vars(self)
        }
        return SplineLevel, (self.window, self._coefficients), state

    def _with_slopes(self, points: np.ndarray) -> np.ndarray:
        """The spline and its gradient, (1 + d) × points. SciPy would take a pass for each."""
        spacing, first, _ = self.window
        s, cells = np.modf((points / spacing - first + 1).T)
        shape, powers = self._coefficients.shape, np.array([np.ones_like(s), s, s * s, s * s * s])
        weights, slopes = (
            np.tensordot(_CUBICS, powers, 1),
            np.tensordot(_SLOPES / spacing, powers[:3], 1),
        )
        offsets: Any = np.ravel_multi_index(np.indices((4,) * len(shape)), shape)
        starts = np.ravel_multi_index(cells.astype(int), shape, "clip")
        parts = [self._coefficients.take(offsets[..., None] + starts, mode="clip")]
        for axis in range(len(shape)):
            summed = lambda part, factors, axis=axis: np.einsum(
                "k...n,kn->...n", part, factors[:, axis]
            )
            parts = [*(summed(part, weights) for part in parts), summed(parts[0], slopes)]
        return np.array(parts)

    def measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About the signed distance, and the unit normal."""
        within = np.nan_to_num(points).clip(*self._ends)
        chunks = np.array_split(within, len(within) // _CHUNK + 1)
        table = np.hstack([self._with_slopes(chunk) for chunk in chunks])
        level, slopes = table[0], table[1:].T
        level /= norm(slopes).clip(0.8, 1.25)
        if len(far := np.flatnonzero((beyond := norm(offsets := points - within)) > 0)):
            signs = np.tanh(level[far] / self.window.spacing)
            level[far] += signs * beyond[far]
            slopes[far] = np.where(
                offsets[far], (signs / beyond[far])[:, None] * offsets[far], slopes[far]
            )
        slopes[norm(slopes) < 1e-12, 0] = 1.0
        return level, slopes / norm(slopes)[:, None]

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return linearised(self.measure, x, 1e3 * self.window.spacing)

    def extent(self, dim: int) -> Bounds:
        spacing, first, counts = self.window
        is_inside, lower, upper = self.at_nodes < spacing / 4, np.zeros(dim), np.zeros(dim)
        for axis in range(dim):
            places = np.flatnonzero(is_inside.any(axis=tuple({*range(dim)} - {axis})))
            if not len(places):
                return spacing * (first + 1.0), spacing * first
            lower[axis] = places[0] - 1 if places[0] else -np.inf
            upper[axis] = places[-1] + 1 if places[-1] < counts[axis] - 1 else np.inf
        return spacing * (first + lower), spacing * (first + upper)

    @functools.cached_property
    def at_nodes(self) -> np.ndarray:
        """The spline at the nodes of its window."""
        values = self._coefficients
        for axis in range(values.ndim):
            shifted = np.moveaxis(values, axis, 0)
            values = np.moveaxis((shifted[1:-3] + 4 * shifted[2:-2] + shifted[3:-1]) / 6, 0, axis)
        return values

    def _landed(self, points: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's steps towards the zero level. Also the normals, and whether each has arrived."""
        for _ in range(steps):
            level, n = self.measure(points)
            points = points - level[:, None] * n
        return points, n, np.abs(level) < 1e-2 * self.window.spacing

    def samples(self) -> np.ndarray:
        """Points on the zero level, under a spacing apart."""
        spacing, first, _ = self.window
        near = np.argwhere(np.abs(self.at_nodes) < 0.9 * spacing)
        points, _, has_arrived = self._landed(spacing * (first + near), 3)
        return points[has_arrived]

    def feet(self, points: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The nearest point to each on the zero level, which has these `samples`."""
        feet = samples[search_tree(samples).query(points)[1]]
        n = self.measure(feet)[1]
        for _ in range(2):
            slide = points - feet - dot(points - feet, n)[:, None] * n
            # On a curved level, a slide along the tangent plane would overshoot or fall short.
            turn = self.measure(feet + 1e-3 * slide)[1] - n
            bend = 1e3 * dot(turn, slide) / dot(slide, slide).clip(min=1e-300)
            slide /= (1 + bend * dot(points - feet, n)).clip(min=0.5)[:, None]
            tried, normals, has_arrived = self._landed(feet + slide, 2)
            is_better = (has_arrived & (norm(points - tried) < norm(points - feet)))[:, None]
            feet, n = np.where(is_better, tried, feet), np.where(is_better, normals, n)
        return feet

    def turning(self, points: np.ndarray) -> np.ndarray:
        """The gradient of the normal, by differences over a spacing: points × d × d."""
        steps = self.window.spacing * np.eye(points.shape[1]) / 2
        turns = [self.measure(points + step)[1] - self.measure(points - step)[1] for step in steps]
        return np.stack(turns, axis=2) / self.window.spacing
