"""Split simplices until no facet of another patch passes through any of them."""

import numpy as np

from ..arrays import dot, norm
from ..shapes.triangles.seams import kinds
from . import simplices as sx
from .crossings import Facets

_MOST_CORNERS = 1000  # in a cell; its facets are then too small for a tear to matter
_MOST_ROUNDS = 40
_AT_ONCE = 2000  # facets


def rims(facets: Facets) -> Facets:
    """Return each edge of each facet, as a facet with no area that stands upright on it."""
    dim, upright = facets.corners.shape[1], []
    for k in range(dim):
        side = np.delete(facets.corners, k, axis=1)
        edges = np.concatenate([np.diff(side, axis=1), facets.normals[:, None]], axis=1)
        away = sx.vector_product(edges)
        corners, away = np.concatenate([side, side[:, :1]], axis=1), away / norm(away)[:, None]
        upright.append(Facets(corners, away, facets.cells, facets.patches))
    return Facets.joined(upright)


def apart(
    simplices: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    knives: Facets,
    rounding: float,
    touch: float,
    most_rounds: int = 10_000,
) -> sx.Parts:
    """Split each simplex by the planes of those of its `knives` that come within `touch` of it.

    `pairs` are the numbers of a simplex and a knife, in the order of the simplices.
    """
    (simplex, knife), parents = pairs, np.arange(len(simplices))
    done, sizes = [(simplices[:0], parents[:0])], sx.spans(knives.corners)
    lower, upper = sx.least(knives.corners) - touch, sx.most(knives.corners) + touch
    for _ in range(most_rounds):
        near = sx.most(simplices)[simplex] >= lower[knife]
        near &= sx.least(simplices)[simplex] <= upper[knife]
        simplex, knife = simplex[sx.least(near)], knife[sx.least(near)]
        heights = dot(simplices[simplex] - knives.corners[knife, :1], knives.normals[knife, None])
        cuts = (sx.least(heights) < -rounding) & (sx.most(heights) > rounding)
        cuts[cuts] = _reaches(knives.corners[knife[cuts]], simplices[simplex[cuts]], touch)
        simplex, knife, heights = simplex[cuts], knife[cuts], heights[cuts]
        # The largest knife first: it is likely to part the others.
        order = np.lexsort([-sizes[knife], simplex])
        busy, first = np.unique(simplex[order], return_index=True)
        free = np.bincount(simplex, minlength=len(simplices)) == 0
        done.append((simplices[free], parents[free]))
        simplices, born = sx.split(simplices[busy], sx.snapped(heights[order[first]], rounding))
        parents, rest = parents[busy[born]], np.delete(order, first)
        simplex, pair = sx.matches(busy[born], simplex[rest])
        knife = knife[rest[pair]]
        if not len(simplex):
            break
    parts, sources = map(np.concatenate, zip(*done, (simplices, parents), strict=True))
    return parts, sources


def conforming(facets: Facets, rounding: float) -> Facets:
    """Split triangles until none has a hanging vertex, which would tear them when bent."""
    points, cells = facets.corners.reshape(-1, 3), facets.cells.repeat(3)
    first = kinds(np.column_stack([cells, np.rint(points / rounding).astype(int)]))[0]
    points, cells = points[first], cells[first]
    is_crowded = np.bincount(cells)[facets.cells] > _MOST_CORNERS
    done, facets = [facets[is_crowded]], facets[~is_crowded]
    for _ in range(_MOST_ROUNDS):
        side, corner = np.full((2, len(facets)), -1)
        for part in np.array_split(np.arange(len(facets)), len(facets) // _AT_ONCE + 1):
            facet, other = sx.matches(facets.cells[part], cells)
            for k in range(3):
                start, end = (facets.corners[part, j][facet] for j in (k, (k + 1) % 3))
                lengths, offsets = norm(end - start), points[other] - start
                ways = dot(offsets, end - start) / lengths
                gaps = norm(offsets - (ways / lengths)[:, None] * (end - start))
                inner = np.minimum(ways, lengths - ways)
                hangs = (gaps < rounding) & (inner > 100 * rounding)
                hangs &= norm(points[other] - facets.corners[part, k - 1][facet]) > 100 * rounding
                side[part[facet[hangs]]], corner[part[facet[hangs]]] = k, other[hangs]
        done.append(facets[side < 0])
        parents = np.flatnonzero(side >= 0).repeat(2)
        facets, each = facets[parents], np.arange(len(parents))
        facets.corners[each, (side[parents] + each % 2) % 3] = points[corner[parents]]
        facets = facets[sx.spans(facets.corners) > rounding * sx.balls(facets.corners)[1]]
        if not len(facets):
            break
    return Facets.joined([*done, facets])


def _reaches(knives: np.ndarray, simplices: np.ndarray, touch: float) -> np.ndarray:
    """Return whether each knife reaches its facet's plane, or is behind no side of its cell."""
    if simplices.shape[1] > simplices.shape[2]:
        return sx.least(sx.most(sx.barycentric(simplices, knives))) > 1e-6
    normals = sx.vector_product(simplices[:, 1:] - simplices[:, :1])
    heights, slack = dot(knives - simplices[:, :1], normals[:, None]), touch * norm(normals)
    return (sx.least(heights) <= slack) & (sx.most(heights) >= -slack)
