"""Quadrature over the part of each cut cell that its flat facets leave inside the shape.

Seen from one corner of the cell, the apex, each facet hides a frustum. The shape starts behind a
facet that faces the apex, and ends behind any other. So its part is the whole cell or nothing, as
the apex is inside or not, plus the frusta with their signs.

Where the frusta are few and none is negative, each takes a Gauss rule. Elsewhere that would put
points outside, where a user's terms mean nothing. So points are spread along rays through the part,
and their weights are moment-fitted (Müller, Kummer and Oberlack, 2013).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....geometry.cutting import Cut, Facets
from ....geometry.cutting import simplices as sx
from ..element import monomials
from ..quadrature import gauss
from .quadrature import CutQuadrature, padded

_CLEAR = 0.02  # of its cell, between an apex and the surface, or a crack would hide a large frustum
_MOST_SPLITS = 3
_INNER = np.array([0.2718, 0.3142, 0.1771, 0.2369])  # a point of a cell that no designer draws
_FRUSTUM: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1, 3), (0, 2, 3)],
    3: [(0, 1, 2, 5), (0, 1, 4, 5), (0, 3, 4, 5)],
}
_GOLDEN = (0.7548776662, 0.5698402910)  # steps that fill a square evenly
_THINNEST = 0.01  # of a part, relative to its length, that polynomials are stretched to
_MOST_CANCELLATION = 2.0  # Σ |w| / Σ w of fitted weights
_ENTRIES = 4_000_000  # points times polynomials, held at once


@dataclass(frozen=True)
class SignedSimplices:
    """Simplices whose first corner is the apex, and the facets in them.

    A simplex is one of `cells`, or a part of one whose corners are all near the surface.
    """

    simplices: np.ndarray
    cells: np.ndarray
    is_inside: np.ndarray
    """For each simplex, whether its apex is inside the shape."""
    owners: np.ndarray
    """For each facet, its simplex."""
    corners: np.ndarray
    """For each facet, its corners in the reference coordinates of that simplex."""
    signs: np.ndarray
    """For each facet, 1 if it faces the apex, and else −1."""

    def points(self, owners: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The physical points for some reference points in each of these simplices."""
        simplices = self.simplices[owners]
        return simplices[:, :1] + local @ (simplices[:, 1:] - simplices[:, :1])

    def summands(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The simplices that add up to the part inside: their corners, owners and signs."""
        dim, far = self.corners.shape[2], self.corners / self.corners.sum(axis=2, keepdims=True)
        frusta = np.concatenate([self.corners, far], axis=1)
        parts = frusta[:, _FRUSTUM[dim]].reshape(-1, dim + 1, dim)
        real = np.flatnonzero(sx.spans(parts) > 1e-15)
        owners, whole = self.owners[real // dim], np.flatnonzero(self.is_inside)
        corners = np.concatenate([self.points(owners, parts[real]), self.simplices[whole]])
        return corners, np.append(owners, whole), np.append(self.signs[real // dim], 1 + 0 * whole)


def signed_simplices(cut: Cut, facets: Facets) -> SignedSimplices:
    """Choose an apex in each cell that the facets pass through. It must have no other facets."""
    facets = facets[cut.sides(facets) == 0]
    cells, owners = np.unique(facets.cells, return_inverse=True)
    simplices, facets, dim = cut.cells[cells], replace(facets, cells=owners), cut.cells.shape[2]
    for splits in range(_MOST_SPLITS + 1):
        weights, heights, clearance = _seen_from_corners(simplices, facets)
        is_crowded = sx.most(clearance) < _CLEAR
        if splits == _MOST_SPLITS or not is_crowded.any():
            break
        simplices, parents, facets = _split(simplices, facets, is_crowded)
        cells = cells[parents]
    behind, ahead = (
        np.column_stack([np.bincount(facets.cells, side, len(simplices)) for side in sides.T]) > 0
        for sides in (heights < 0, heights > 0)
    )
    is_faced = ~behind & ahead & (clearance >= _CLEAR)  # by all facets, which makes the best apex
    is_inside, asked = np.zeros_like(is_faced), np.flatnonzero(~sx.most(is_faced))
    # A corner itself may lie on a facet along a side, so it is tested a little way in.
    inward = (sx.centres(simplices)[:, None] - simplices) * clearance[..., None] / 2
    points = (simplices + inward)[asked].reshape(-1, dim)
    is_inside[asked] = cut.inside(cells[asked].repeat(dim + 1), points).reshape(-1, dim + 1)
    apex = (clearance + 2 * (~is_inside & (clearance >= _CLEAR)) + 4 * is_faced).argmax(axis=1)
    order, each = (apex[:, None] + np.arange(dim + 1)) % (dim + 1), np.arange(len(cells))
    signs = np.sign(heights[np.arange(len(facets)), apex[facets.cells]])
    corners = np.take_along_axis(weights, order[facets.cells, None, 1:], axis=2).clip(min=0)
    is_seen = (signs != 0) & (sx.least(corners.sum(axis=2)) > 0)
    seen = facets.cells[is_seen], corners[is_seen], signs[is_seen]
    return SignedSimplices(simplices[each[:, None], order], cells, is_inside[each, apex], *seen)


def _seen_from_corners(simplices: np.ndarray, facets: Facets) -> tuple[np.ndarray, ...]:
    """The facets' barycentric coordinates; and of each corner of their simplex, its height above
    each facet and a lower bound on its distance from all. Lengths are relative to the simplex."""
    holders = simplices.take(facets.cells, axis=0)
    inverse = sx.inverted(simplices[:, 1:] - simplices[:, :1])[0].take(facets.cells, axis=0)
    weights = sx.barycentric_by_inverse(inverse, facets.corners - holders[:, :1])
    heights = ((holders - facets.corners[:, :1]) @ facets.normals[..., None])[..., 0]
    heights = sx.snapped(heights / (sx.most(heights) - sx.least(heights))[:, None], 1e-12)
    gaps = np.maximum(abs(heights), 1 - sx.most(weights))
    clearance = np.ones(simplices.shape[1::-1])
    for corner, least in enumerate(clearance):
        np.minimum.at(least, facets.cells, gaps[:, corner])
    return weights, heights, clearance.T


def _split(
    simplices: np.ndarray, facets: Facets, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Facets]:
    """Split the chosen simplices at an inner point. Returns all parts, their parents and facets."""
    count = simplices.shape[1]
    parents = np.arange(len(simplices)).repeat(np.where(chosen, count, 1))
    parts, new = simplices[parents], np.flatnonzero(chosen[parents])
    parts[new, np.arange(len(new)) % count] = _INNER[:count] / _INNER[:count].sum() @ parts[new]
    facet, part = sx.matches(facets.cells, parents)
    facets = replace(facets[facet], cells=part)
    weights = sx.barycentric(parts[part], facets.corners)
    return parts, parents, facets.cut_to(sx.within(facets.corners, weights, 1e-12))


def _resolution(dim: int, p: int) -> tuple[int, int, int]:
    """For elements of order p: the degree that is exact, the rays, and the points on each.

    Degree 2p − 2 keeps the order. There are at least 2.5 times as many points as moments.
    """
    if dim == 2:
        return 2 * p, p**2 + p + 4, max(2 * p, 3)
    return max(2 * p - 2, p + 1), 2 * p**2 + 4 * p + 12, p + 1


def volume_quadrature(signed: SignedSimplices, order: int) -> tuple[CutQuadrature, CutQuadrature]:
    """The quadrature with points inside; and where no fit was found, one with signed weights."""
    summands, owners, signs = signed.summands()
    dim, count = summands.shape[2], len(signed.cells)
    degree, rays, steps = _resolution(dim, order)
    gauss_points = np.bincount(owners, minlength=count) * len(gauss(dim, 2 * order).weights)
    cancels = np.bincount(signed.owners, signed.signs < 0, count) > 0
    is_entered = signed.is_inside | (np.bincount(signed.owners, signed.signs > 0, count) > 0)
    chosen = np.flatnonzero(is_entered & (cancels | (gauss_points > rays * steps)))
    points, weights = _along_rays(signed, chosen, rays, steps)
    i, row = sx.matches(owners, chosen)
    weights, fits = _fitted_weights(points, weights, (summands[i], row, signs[i]), degree)
    is_left = np.ones(count, dtype=bool)
    is_left[chosen[fits]] = False
    positive, cancelling = (
        CutQuadrature.on(summands[rows], signed.cells[owners[rows]], 2 * order, signs[rows])
        for rows in ((is_left & ~cancels)[owners], (is_left & cancels)[owners])
    )
    fitted = CutQuadrature.of_rows(signed.cells[chosen[fits]], points[fits], weights[fits])
    return CutQuadrature.joined([positive, fitted]), cancelling


def _along_rays(
    signed: SignedSimplices, chosen: np.ndarray, rays: int, steps: int
) -> tuple[np.ndarray, ...]:
    """Points inside the shape in the chosen simplices, with weights that are about right."""
    dim = signed.corners.shape[2]
    if not len(chosen):
        return np.empty((0, rays * steps, dim)), np.empty((0, rays * steps))
    # A ray enters the shape at a facet that faces the apex, or at a tiny one around the apex.
    fronts, inner = np.flatnonzero(signed.signs > 0), np.flatnonzero(signed.is_inside)
    at_apex = np.tile(1e-9 * np.eye(dim), (len(inner), 1, 1))
    row, facet = sx.matches(chosen, np.append(signed.owners[fronts], inner))
    entries = np.concatenate([signed.corners[fronts], at_apex])[facet]
    depths = entries.sum(axis=2)
    far = entries / depths[..., None]
    areas = np.abs(np.linalg.det(far))
    # The rays are dealt out to these facets by stratified sampling.
    chances = areas * np.where(facet < len(fronts), sx.centres(depths), 0.5) ** (dim - 1) + 1e-300
    chances /= np.bincount(row, chances)[row]
    draws, turn = (np.arange(len(chosen) * rays) + 0.5) / rays, np.arange(len(chosen) * rays) % rays
    entry = chances.cumsum().searchsorted(draws)
    a = ((chances.cumsum()[entry] - draws) / chances[entry]).clip(1e-6, 1 - 1e-6) ** (1 / (dim - 1))
    b, shift = np.outer(_GOLDEN, turn + 0.5) % 1
    shares = [1 - a, a] if dim == 2 else [1 - a, a * b, a * (1 - b)]
    towards = np.einsum("kr,rka->ra", shares, far[entry])
    start = 1 / np.einsum("kr,rk->r", shares, 1 / depths[entry])
    length = (_exits(signed, chosen.repeat(rays), towards, start) - start)[:, None]
    t = start[:, None] + length * (np.arange(steps) + shift[:, None]) / steps
    weights = (areas / chances)[entry, None] * length * t ** (dim - 1) / (rays * steps * (dim - 1))
    points = signed.points(chosen, (t[..., None] * towards[:, None]).reshape(len(chosen), -1, dim))
    return points, weights.reshape(len(chosen), -1) * sx.spans(signed.simplices[chosen])[:, None]


def _exits(
    signed: SignedSimplices, owners: np.ndarray, towards: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The depth at which each ray leaves the shape, or 1 if it leaves its simplex first."""
    backs, ends = np.flatnonzero(signed.signs < 0), np.ones(len(start))
    with np.errstate(all="ignore"):
        inverse = sx.inverted(signed.corners[backs])[0]
        pairs = np.bincount(signed.owners[backs], minlength=len(signed.cells))[owners].sum()
        for batch in np.array_split(np.arange(len(start)), 9 * pairs // _ENTRIES + 1):
            ray, back = sx.matches(owners[batch], signed.owners[backs])
            shares = np.einsum("nka,na->nk", inverse[back], towards[ray := batch[ray]])
            depth = 1 / shares.sum(axis=1)
            hits = (sx.least(shares) >= 0) & (depth >= start[ray])
            np.minimum.at(ends, ray[hits], depth[hits])
    return ends


def _fitted_weights(
    points: np.ndarray, weights: np.ndarray, exact: tuple[np.ndarray, ...], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Change each row of weights by the least that gives it the moments of its `exact` summands.

    Also returns which rows then fit. Monomials are taken along each part's principal axes.
    """
    (summands, rows, signs), dim = exact, points.shape[2]
    fits, weights = np.zeros(len(points), dtype=bool), weights.copy()
    size = monomials(np.ones(dim), degree).size * len(gauss(dim, degree).weights)
    for batch, places, is_real in padded(rows, _ENTRIES // size // 8):
        total = weights[batch].sum(axis=1, keepdims=True) + 1e-300
        shares = weights[batch, None] / total[..., None]
        centre = shares @ points[batch]
        offsets = (points[batch] - centre).mT
        variances, axes = np.linalg.eigh(offsets * shares @ offsets.mT)
        variances = variances.clip(min=0) + _THINNEST**2 * variances[:, -1:] + 1e-60
        frame = axes.mT / (2 * np.sqrt(variances))[..., None]
        table = monomials((frame @ offsets).mT, degree).mT
        places, real_signs = places.ravel(), (signs[places] * is_real).ravel()
        truth = CutQuadrature.on(summands[places], rows[places], degree, real_signs)
        offsets = (truth.points.reshape(len(batch), -1, dim) - centre).mT
        with np.errstate(all="ignore"):
            true_shares = truth.weights.reshape(len(batch), -1) / total
            moments = monomials((frame @ offsets).mT, degree).mT @ true_shares[..., None]
            fitted, weighted = shares.mT, (table * shares).mT
            gram = table @ weighted + 1e-13 * np.eye(table.shape[1])
            for _ in range(2):  # the second is a step of iterative refinement
                fitted = fitted + weighted @ np.linalg.solve(gram, moments - table @ fitted)
            is_stable = np.abs(fitted).sum(axis=(1, 2)) < _MOST_CANCELLATION * moments[:, 0, 0]
            fits[batch] = is_stable & (np.abs(moments - table @ fitted).max(axis=(1, 2)) < 1e-8)
        weights[batch] = fitted[..., 0] * total
    return weights, fits
