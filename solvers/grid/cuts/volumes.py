"""A rule for the part of each cut cell that is inside, with its points inside too.

Points outside would read a user's terms where they mean nothing. Where a cell's shadows do not
overlap and are few, each takes a Gauss rule. Elsewhere points are spread along rays through the
part, and their weights are changed by the least that makes them exact for polynomials.
"""

from __future__ import annotations

import numpy as np

from ....geometry.cutting import simplices as sx
from ..element import monomials
from ..quadrature import gauss
from .quadrature import CutQuadrature, padded
from .signed_simplices import SignedSimplices

_GOLDEN = (0.7548776662, 0.5698402910)  # steps that fill a square evenly
_THINNEST = 0.01  # of a part, relative to its length, that polynomials are stretched to
_WILDEST = 2.0  # the sum of the weights' sizes, over their sum
_ENTRIES = 4_000_000  # points times polynomials, held at once


def _resolution(dim: int, p: int) -> tuple[int, int, int]:
    """For elements of order p: the degree that is exact, the rays, and the points on each.

    Degree 2p − 2 keeps the order. There are at least 2.5 times as many points as moments.
    """
    if dim == 2:
        return 2 * p, p**2 + p + 4, max(2 * p, 3)
    return max(2 * p - 2, p + 1), 2 * p**2 + 4 * p + 12, p + 1


def inner_rule(shadows: SignedSimplices, order: int) -> tuple[CutQuadrature, CutQuadrature]:
    """The points that are inside; and those of shadows that cancel, where no fit was found."""
    pieces, owners, signs = shadows.pieces()
    dim, count = pieces.shape[2], len(shadows.cells)
    degree, rays, steps = _resolution(dim, order)
    sizes = np.bincount(owners, minlength=count) * len(gauss(dim, 2 * order).weights)
    is_plain = shadows.is_plain
    chosen = np.flatnonzero((sizes > 0) & (~is_plain | (sizes > rays * steps)))
    points, weights = _along_rays(shadows, chosen, rays, steps)
    i, row = sx.matches(owners, chosen)
    weights, holds = _fitted(points, weights, (pieces[i], row, signs[i]), degree)
    is_left = np.ones(count, dtype=bool)
    is_left[chosen[holds]] = False
    plain, signed = (
        CutQuadrature.on(pieces[own], shadows.cells[owners[own]], 2 * order, signs[own])
        for own in ((is_left & kind)[owners] for kind in (is_plain, ~is_plain))
    )
    fitted = CutQuadrature.of_rows(shadows.cells[chosen[holds]], points[holds], weights[holds])
    return CutQuadrature.joined([plain, fitted]), signed


def _along_rays(
    shadows: SignedSimplices, chosen: np.ndarray, rays: int, steps: int
) -> tuple[np.ndarray, ...]:
    """Points in the chosen simplices, with weights that are about right."""
    dim = shadows.weights.shape[2]
    if not len(chosen):
        return np.empty((0, rays * steps, dim)), np.empty((0, rays * steps))
    # A stretch of the shape starts at a facet that faces the apex, or at the apex itself.
    fronts, lit = np.flatnonzero(shadows.signs > 0), np.flatnonzero(shadows.is_inside)
    doors = np.concatenate(
        [shadows.weights[fronts], 1e-9 * np.eye(dim) + np.zeros((len(lit), 1, 1))]
    )
    row, own = sx.matches(chosen, np.append(shadows.owners[fronts], lit))
    depths = doors[own].sum(axis=2)
    far = doors[own] / depths[..., None]
    areas = np.abs(np.linalg.det(far))
    chances = areas * np.where(own < len(fronts), sx.centres(depths), 0.5) ** (dim - 1) + 1e-300
    chances /= np.bincount(row, chances)[row]
    marks = (np.arange(len(chosen) * rays) + 0.5) / rays
    door = chances.cumsum().searchsorted(marks)
    first, turn = (
        (chances.cumsum()[door] - marks) / chances[door],
        np.arange(len(marks)) % rays + 0.5,
    )
    first, second = first.clip(1e-6, 1 - 1e-6) ** (1 / (dim - 1)), turn * _GOLDEN[0] % 1
    shares = [1 - first, first] if dim == 2 else [1 - first, first * second, first * (1 - second)]
    towards = np.einsum("kr,rka->ra", shares, far[door])
    start = 1 / np.einsum("kr,rk->r", shares, 1 / depths[door])
    length = _exits(shadows, chosen.repeat(rays), towards, start) - start
    t = (
        start[:, None]
        + length[:, None] * (np.arange(steps) + (turn * _GOLDEN[1] % 1)[:, None]) / steps
    )
    weights = (
        (areas / chances)[door, None]
        * length[:, None]
        * t ** (dim - 1)
        / (rays * steps * (dim - 1))
    )
    points = shadows.placed(chosen, (t[..., None] * towards[:, None]).reshape(len(chosen), -1, dim))
    return points, weights.reshape(len(chosen), -1) * sx.spans(shadows.simplices[chosen])[:, None]


def _exits(
    shadows: SignedSimplices, owners: np.ndarray, towards: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """How far each ray gets from its start before it leaves the shape, or at 1 its simplex."""
    backs, ends = np.flatnonzero(shadows.signs < 0), np.ones(len(start))
    with np.errstate(all="ignore"):
        inverse = sx.inverted(shadows.weights[backs])[0]
        pairs = np.bincount(shadows.owners[backs], minlength=len(shadows.cells))[owners].sum()
        for part in np.array_split(np.arange(len(start)), 9 * pairs // _ENTRIES + 1):
            ray, back = sx.matches(owners[part], shadows.owners[backs])
            shares = np.einsum("nka,na->nk", inverse[back], towards[ray := part[ray]])
            depth = 1 / shares.sum(axis=1)
            hits = (sx.least(shares) >= 0) & (depth >= start[ray])
            np.minimum.at(ends, ray[hits], depth[hits])
    return ends


def _fitted(
    points: np.ndarray, weights: np.ndarray, exact: tuple[np.ndarray, ...], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Weights that give each row the moments of its `exact` pieces, and the rows where they do."""
    (pieces, rows, signs), dim = exact, points.shape[2]
    holds, weights = np.zeros(len(points), dtype=bool), weights.copy()
    size = monomials(np.ones(dim), degree).size * len(gauss(dim, degree).weights)
    for own, places, is_real in padded(rows, _ENTRIES // size // 8):
        total = weights[own].sum(axis=1, keepdims=True) + 1e-300
        shares = weights[own, None] / total[..., None]
        centre = shares @ points[own]
        offsets = (points[own] - centre).swapaxes(1, 2)
        spreads, axes = np.linalg.eigh(offsets * shares @ offsets.swapaxes(1, 2))
        spreads = spreads.clip(min=0) + _THINNEST**2 * spreads[:, -1:] + 1e-60
        frame = axes.swapaxes(1, 2) / (2 * np.sqrt(spreads))[..., None]
        table = monomials((frame @ offsets).mT, degree).mT
        truth = CutQuadrature.on(
            pieces[places.ravel()], rows[places.ravel()], degree, (signs[places] * is_real).ravel()
        )
        there = (truth.points.reshape(len(own), -1, dim) - centre).swapaxes(1, 2)
        with np.errstate(all="ignore"):
            wanted = (
                monomials((frame @ there).mT, degree).mT
                @ (truth.weights.reshape(len(own), -1) / total)[..., None]
            )
            found, weighted = shares.swapaxes(1, 2), (table * shares).swapaxes(1, 2)
            gram = table @ weighted + 1e-13 * np.eye(table.shape[1])
            for _ in range(2):
                found = found + weighted @ np.linalg.solve(gram, wanted - table @ found)
            miss = np.abs(wanted - table @ found).max(axis=(1, 2))
            holds[own] = (miss < 1e-8) & (
                np.abs(found).sum(axis=(1, 2)) < _WILDEST * wanted[:, 0, 0]
            )
        weights[own] = found[..., 0] * total
    return weights, holds
