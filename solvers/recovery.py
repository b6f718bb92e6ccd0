"""Gradients recovered from inside Ω, so that they are right on the boundary too."""

from __future__ import annotations

import itertools

import numpy as np

from .grid import Grid

NEIGHBOURS = {2: (50, 250), 3: (320, 1500)}
"""Cells in a fit: deep inside, and near the boundary, where the fit must extrapolate."""

_BAND_WEIGHT = 1e-6  # samples within ε of the boundary only decide where there are no others
_BATCH = 200_000  # samples held at once


class Recovery:
    """A least-squares quadratic through the gradient at nearby quadrature points."""

    def __init__(self, grid: Grid, values: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._grid, self._values = grid, values
        self._cells = np.flatnonzero(grid.low <= max(grid.low.min(), 0.0))
        self._tree = KDTree(grid.corners(self._cells).mean(axis=1))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The gradient at points of Ω: points × m × d."""
        grid = self._grid
        result = np.empty((len(points), self._values.shape[1], grid.dim))
        near = grid.plan.region.distance(points) > -4 * max(grid.plan.finest, grid.plan.epsilon)
        for chosen, count in zip((~near, near), NEIGHBOURS[grid.dim], strict=True):
            rows = np.flatnonzero(chosen)
            size = max(_BATCH // (count * len(grid.rules[0].weights)), 1)
            for part in (rows[start : start + size] for start in range(0, len(rows), size)):
                result[part] = self._fit(points[part], count)
        return result

    def _fit(self, points: np.ndarray, count: int) -> np.ndarray:
        grid, rule, distance = self._grid, self._grid.rules[0], self._grid.plan.region.distance
        own = min(count, len(self._cells))
        gaps, cells = (a.reshape(len(points), own) for a in self._tree.query(points, own))
        # Weights fall to zero at the count-th cell of all ranks, so ties there do not matter.
        radius = np.sort(np.hstack(grid.ranks.gather(gaps)), axis=1)[:, :count][:, -1:]
        fade, cells, count = (1 - (gaps / radius) ** 4).clip(min=0), self._cells[cells].ravel(), own
        x = grid.points(cells, rule.points)
        r = distance(x.reshape(-1, grid.dim)).reshape(x.shape[:2])
        trust = np.where(
            r < -grid.plan.epsilon, 1.0, np.where(r < 0, _BAND_WEIGHT, _BAND_WEIGHT**2)
        )
        # A cell on the far side of a gap is near, but says nothing about this side.
        start, end = np.repeat(points, count, axis=0), x.mean(axis=1)
        for fraction in (0.15, 0.3, 0.5, 0.7):
            trust[distance(start + fraction * (end - start)) > grid.plan.finest / 2] = 0
        weights = (
            trust * fade.reshape(-1, 1) * np.outer(np.abs(grid.determinant[cells]), rule.weights)
        )
        offsets = x.reshape(len(points), -1, grid.dim) - points[:, None]
        offsets /= radius[:, None]
        factors = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2)
        i, j = np.transpose(list(itertools.combinations_with_replacement(range(grid.dim + 1), 2)))
        monomials = factors[..., i] * factors[..., j]
        weighted = (monomials * weights.reshape(len(points), -1, 1)).transpose(0, 2, 1)
        DU = grid.in_cells(self._values, cells, rule.points)[1]
        moments = grid.ranks.sum(weighted @ DU.reshape(*monomials.shape[:2], -1))
        fitted = (
            np.linalg.pinv(grid.ranks.sum(weighted @ monomials), rcond=1e-13, hermitian=True)
            @ moments
        )
        return fitted[:, 0].reshape(len(points), -1, grid.dim)
