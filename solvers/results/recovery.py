"""Gradients recovered from inside Ω, so that they are right on the boundary too."""

from __future__ import annotations

import functools

import numpy as np

from ...geometry.arrays import search_tree
from ...transformers.profile import Cells
from ..grid import EmbeddedDiscretisation, in_batches
from .averaging import Averaged

NEIGHBOURS = {2: (50, 250), 3: (320, 1500)}
"""Cells in a fit: deep inside, and near the boundary, where the fit must extrapolate."""

_BAND_WEIGHT = 1e-6  # samples within ε of the boundary only decide where there are no others
_BATCH = 200_000  # samples held at once


class Recovery:
    """A least-squares quadratic through the gradient at nearby quadrature points."""

    def __init__(self, embedding: EmbeddedDiscretisation, values: np.ndarray) -> None:
        self._embedding, self._space, self._values = embedding, embedding.space, values
        self._cells = np.flatnonzero(embedding.low <= max(embedding.low.min(), 0.0))
        centres = embedding.grid.corners(self._cells).mean(axis=1)
        self._tree = search_tree(centres / embedding.grid.stretch)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The gradient at points of Ω: points × m × d."""
        spec = self._embedding.spec
        result = np.empty((len(points), self._values.shape[1], self._space.dim))
        near = spec.region.distance(points) > -4 * max(spec.finest, spec.epsilon)
        for chosen, count in zip((~near, near), NEIGHBOURS[self._space.dim], strict=True):
            if chosen.any():
                constants = self._fits(points[chosen], count)[1][:, 0]
                result[chosen] = constants.reshape(-1, *result.shape[1:])
        return result

    @functools.cached_property
    def at_nodes(self) -> np.ndarray:
        """The gradient at this rank's nodes, as the mean of their cells' that lie well inside.

        In 2D the nodes near the boundary take the fit, which would cost too much in 3D.
        """
        embedding, space, m, spec = (
            self._embedding,
            self._space,
            self._space.m,
            self._embedding.spec,
        )
        sums = np.zeros((len(space.nodes), 1 + m * space.dim))
        local = space.element.nodes
        for cells in in_batches(np.arange(len(space.cells)), len(local)):
            DU = space.in_cells(self._values, cells, local)[1].reshape(len(cells), len(local), -1)
            depth = -(embedding.low + embedding.high)[cells, None, None] / (2 * spec.finest)
            weights = np.exp(8 * np.clip(depth, -20, 0.5)) + 0 * DU[..., :1]
            np.add.at(sums, space.cells[cells], np.concatenate([weights, weights * DU], axis=2))
        sums = np.column_stack([space.sharing.whole(column.copy()) for column in sums.T])
        found = (sums[:, 1:] / sums[:, :1]).reshape(-1, m, space.dim)
        if space.dim == 2 and len(cloud := spec.region.cloud[0]):
            spread = np.unique(cloud // (4 * spec.finest), axis=0, return_index=True)[1]
            centres, near = cloud[spread], embedding.distance > -2 * spec.finest
            radii, fitted = self._fits(centres, NEIGHBOURS[2][1])
            x = spec.region.pulled_in(space.nodes[near], 0.0)
            own = search_tree(centres).query(x)[1]
            terms = _monomials((x - centres[own]) / (radii[own] * spec.stretch))
            found[near] = (terms[:, None] @ fitted[own]).reshape(-1, m, space.dim)
        return found

    def _fits(self, points: np.ndarray, count: int) -> list[np.ndarray]:
        """For each point, the radius of its fit, and the coefficients."""
        size = max(_BATCH // (count * len(self._space.rule.weights)), 1)
        parts = (self._fit(points[k : k + size], count) for k in range(0, len(points), size))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _fit(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        embedding, space, grid = self._embedding, self._space, self._space.grid
        rule, distance = space.rule, embedding.spec.region.distance
        own = min(count, len(self._cells))
        found = self._tree.query(points / grid.stretch, own)
        gaps, cells = (a.reshape(len(points), own) for a in found)
        # Weights fall to zero at the count-th cell of all ranks, so ties there do not matter.
        radius = np.sort(np.hstack(space.ranks.gather(gaps)), axis=1)[:, :count][:, -1:]
        fade, cells, count = (1 - (gaps / radius) ** 4).clip(min=0), self._cells[cells].ravel(), own
        x = grid.points(cells, rule.points)
        r = distance(x.reshape(-1, space.dim)).reshape(x.shape[:2])
        is_deep = r < -embedding.spec.epsilon
        trust = np.where(is_deep, 1.0, np.where(r < 0, _BAND_WEIGHT, _BAND_WEIGHT**2))
        # A cell on the far side of a gap is near, but says nothing about this side.
        start, end = np.repeat(points, count, axis=0), x.mean(axis=1)
        for fraction in (0.15, 0.3, 0.5, 0.7):
            trust[distance(start + fraction * (end - start)) > embedding.spec.finest / 2] = 0
        volumes = np.outer(np.abs(grid.determinant[cells]), rule.weights)
        weights = trust * fade.reshape(-1, 1) * volumes
        offsets = x.reshape(len(points), -1, space.dim) - points[:, None]
        offsets /= radius[:, None] * grid.stretch
        monomials = _monomials(offsets)
        weighted = (monomials * weights.reshape(len(points), -1, 1)).transpose(0, 2, 1)
        DU = space.in_cells(self._values, cells, rule.points)[1]
        moments = space.ranks.sum(weighted @ DU.reshape(*monomials.shape[:2], -1))
        normal = space.ranks.sum(weighted @ monomials)
        fitted = np.linalg.pinv(normal, rcond=1e-13, hermitian=True) @ moments
        return radius, fitted


def recovery_of(embedding: EmbeddedDiscretisation, values: np.ndarray) -> Recovery | Averaged:
    """Without a band, the cells' own gradients hold up to the boundary."""
    has_band = embedding.spec.band.traits.cells is Cells.LATTICE
    return (Recovery if has_band else Averaged)(embedding, values)


def _monomials(offsets: np.ndarray) -> np.ndarray:
    """Those up to degree 2, the constant first."""
    factors = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
    i, j = np.triu_indices(factors.shape[-1])
    return factors[..., i] * factors[..., j]
