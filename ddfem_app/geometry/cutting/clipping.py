"""The part of a facet that lies in a cell."""

import numpy as np

from . import simplices as sx


def within(facets: np.ndarray, weights: np.ndarray, tolerance: float) -> sx.Parts:
    """From the barycentric `weights` of its corners in that cell. `tolerance` is their rounding."""
    dim, weights = facets.shape[2], sx.snapped(weights, tolerance)
    parents = np.flatnonzero(sx.least(sx.most(weights)) >= 0)
    parts = np.concatenate([facets[parents], weights[parents]], axis=2)
    if dim == 3:
        parts, own = _triangles(parts, tolerance)
        return parts, parents[own]
    for side in range(dim + 1):
        parts, own = sx.below(parts, -sx.snapped(parts[..., dim + side], tolerance))
        parents = parents[own]
    return parts[..., :dim], parents


def _triangles(parts: np.ndarray, tolerance: float) -> sx.Parts:
    """Each stays one polygon until all sides have cut it, and ends as the fewest triangles."""
    corners, counts = parts.reshape(-1, parts.shape[2]), np.full(len(parts), 3)
    parents = np.arange(len(parts))
    for _ in range(4):
        if not len(parents):
            break
        values, starts = sx.snapped(corners[:, -1], tolerance), counts.cumsum() - counts
        following = np.arange(1, len(corners) + 1)
        following[starts + counts - 1] = starts
        stays = (np.maximum.reduceat(values, starts) > 0) | (
            np.minimum.reduceat(values, starts) == 0
        )
        is_kept, crosses = (values >= 0) & stays.repeat(counts), values * values[following] < 0
        born = is_kept.astype(int) + crosses
        ends, first = born.cumsum(), np.flatnonzero(crosses)
        # From the outer end, so that the facet beside this one finds the same point.
        is_outer = values[first] < 0
        outer = np.where(is_outer, first, following[first])
        inner = first + following[first] - outer
        shares = (values[outer] / (values[outer] - values[inner]))[:, None]
        there = corners[outer, :-1]
        there += shares * (corners[inner, :-1] - there)
        corners = corners[:, :-1].repeat(born, axis=0)
        corners[ends[first] - 1] = there
        counts, parents = np.add.reduceat(born, starts)[stays], parents[stays]
    fans = (counts - 2).clip(min=0)
    tips = (counts.cumsum() - counts).repeat(fans)
    steps = np.arange(len(tips)) - (fans.cumsum() - fans).repeat(fans)
    fan = np.column_stack([tips, tips + steps + 1, tips + steps + 2])
    return corners[:, :3].take(fan, axis=0), parents.repeat(fans)
