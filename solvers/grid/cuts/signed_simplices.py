"""What a closed surface leaves of a cell, from the shadows that it throws from one corner.

Seen from that apex, the shape starts behind each facet that faces it, and ends behind each other.
So its part is the whole cell or nothing, as the apex says, plus the shadows with their signs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....geometry.cutting import Cut, Facets
from ....geometry.cutting import simplices as sx

CLEAR = 0.02
"""An apex keeps this share of its cell from the surface, or a crack would throw a large shadow."""

_MOST_SPLITS = 3
_INNER = np.array([0.2718, 0.3142, 0.1771, 0.2369])  # a point of a cell that no designer draws
_FRUSTUM: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1, 3), (0, 2, 3)],
    3: [(0, 1, 2, 5), (0, 1, 4, 5), (0, 3, 4, 5)],
}


@dataclass(frozen=True)
class SignedSimplices:
    """Simplices whose first corner is the apex, and the facets in them.

    A simplex is a cell, or a part of one whose corners are all near the surface.
    """

    simplices: np.ndarray
    cells: np.ndarray
    is_inside: np.ndarray
    """Of each apex."""

    owners: np.ndarray
    """Each facet's simplex."""

    weights: np.ndarray
    """Of each facet's corners, the barycentric coordinates but for the apex's."""

    signs: np.ndarray
    """1 for a facet that faces its apex, else −1."""

    @property
    def is_plain(self) -> np.ndarray:
        """For each simplex, whether all its `pieces` are inside the shape."""
        return np.bincount(self.owners, self.signs < 0, len(self.cells)) == 0

    def placed(self, owners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Some points of each of these simplices, from coordinates like `weights`."""
        own = self.simplices[owners]
        return own[:, :1] + weights @ (own[:, 1:] - own[:, :1])

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Simplices that add up to the shape's part: their corners, their owners, their signs."""
        dim, far = self.weights.shape[2], self.weights / self.weights.sum(axis=2, keepdims=True)
        parts = np.concatenate([self.weights, far], axis=1)[:, _FRUSTUM[dim]].reshape(
            -1, dim + 1, dim
        )
        real = np.flatnonzero(sx.spans(parts) > 1e-15)
        owners, whole = self.owners[real // dim], np.flatnonzero(self.is_inside)
        corners = np.concatenate([self.placed(owners, parts[real]), self.simplices[whole]])
        return corners, np.append(owners, whole), np.append(self.signs[real // dim], 1 + 0 * whole)


def shadows_of(cut: Cut, facets: Facets) -> SignedSimplices:
    """For the cells that these facets pass through, which must have no others."""
    facets = facets[cut.sides(facets) == 0]
    cells, owners = np.unique(facets.cells, return_inverse=True)
    simplices, facets = (
        cut.cells[cells],
        Facets(facets.corners, facets.normals, owners, facets.patches),
    )
    dim = simplices.shape[2]
    for splits in range(_MOST_SPLITS + 1):
        weights, heights, clearance = _seen(simplices, facets)
        is_crowded = sx.most(clearance) < CLEAR
        if splits == _MOST_SPLITS or not is_crowded.any():
            break
        simplices, parents, facets = _split(simplices, facets, is_crowded, cut)
        cells = cells[parents]
    behind, ahead = (
        np.column_stack([np.bincount(facets.cells, side, len(simplices)) for side in sides.T]) > 0
        for sides in (heights < 0, heights > 0)
    )
    is_plain = ~behind & ahead & (clearance >= CLEAR)
    is_inside, asked = np.zeros_like(is_plain), np.flatnonzero(~sx.most(is_plain))
    # A corner itself may lie on a facet along a side, so it is asked a little way in.
    inward = (sx.centres(simplices)[:, None] - simplices) * clearance[..., None] / 2
    points = (simplices + inward)[asked].reshape(-1, dim)
    is_inside[asked] = cut.inside(cells[asked].repeat(dim + 1), points).reshape(-1, dim + 1)
    apex = (clearance + 2 * (~is_inside & (clearance >= CLEAR)) + 4 * is_plain).argmax(axis=1)
    order = (apex[:, None] + np.arange(dim + 1)) % (dim + 1)
    signs = np.sign(heights[np.arange(len(facets)), apex[facets.cells]])
    weights = np.take_along_axis(weights, order[facets.cells, None, 1:], axis=2).clip(min=0)
    seen = (signs != 0) & (sx.least(weights.sum(axis=2)) > 0)
    each_one = np.arange(len(cells))
    return SignedSimplices(
        simplices[each_one[:, None], order], cells, is_inside[each_one, apex],
        facets.cells[seen], weights[seen], signs[seen],
    )  # fmt: skip


def _seen(simplices: np.ndarray, facets: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The facets' barycentric coordinates; and from each corner, how high it is above each facet,
    and how far at least from all. Lengths are shares of the simplex."""
    own = simplices.take(facets.cells, axis=0)
    inverse = sx.inverted(simplices[:, 1:] - simplices[:, :1])[0]
    weights = sx.barycentric_by_inverse(
        inverse.take(facets.cells, axis=0), facets.corners - own[:, :1]
    )
    heights = ((own - facets.corners[:, :1]) @ facets.normals[..., None])[..., 0]
    heights = sx.snapped(heights / (sx.most(heights) - sx.least(heights))[:, None], 1e-12)
    clearance = np.ones(simplices.shape[1::-1])
    for least, gaps in zip(
        clearance, np.maximum(abs(heights), 1 - sx.most(weights)).T, strict=True
    ):
        np.minimum.at(least, facets.cells, gaps)
    return weights, heights, clearance.T


def _split(
    simplices: np.ndarray, facets: Facets, chosen: np.ndarray, cut: Cut
) -> tuple[np.ndarray, np.ndarray, Facets]:
    """With each chosen simplex cut into d + 1 at an inner point; and where each comes from."""
    count = simplices.shape[1]
    parents = np.arange(len(simplices)).repeat(np.where(chosen, count, 1))
    parts, new = simplices[parents], np.flatnonzero(chosen[parents])
    parts[new, np.arange(len(new)) % count] = _INNER[:count] / _INNER[:count].sum() @ parts[new]
    i, j = sx.matches(facets.cells, parents)
    facets = Facets(facets.corners[i], facets.normals[i], j, facets.patches[i])
    weights = sx.barycentric(parts[j], facets.corners)
    return parts, parents, facets.cut_to(sx.within(facets.corners, weights, 1e-12))
