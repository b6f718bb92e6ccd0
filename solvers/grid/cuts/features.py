"""Where cut cells must be smaller: in narrow gaps, and along re-entrant edges."""

from typing import NamedTuple

import numpy as np

from ....geometry.arrays import dot, norm, search_tree
from ....geometry.region import Region
from ....geometry.thickness import ThinFeature, thin_features

_FACING = -0.9  # the cosine between the normals of a gap's sides; a wedge's is larger
_SHARP = 0.6  # and between those of two faces whose edge counts


class Spot(NamedTuple):
    """Cells on the boundary within `reach` of the points are halved so many more times."""

    points: np.ndarray
    reach: float
    halvings: int


def gaps(region: Region, least: float) -> list[ThinFeature]:
    """The slits and holes that are narrower than `least`, the narrowest first."""

    def is_facing(gap: ThinFeature) -> bool:
        normals = region.nearest(gap.points)[1]
        across = region.nearest(gap.points + gap.thickness * normals)[1]
        return bool(np.mean(dot(normals, across) < _FACING) > 0.25)

    return list(filter(is_facing, thin_features(region, least, sides=(1,))))


def notches(region: Region) -> np.ndarray:
    """Points on the re-entrant corners and edges, where the gradient of U is infinite."""
    (points, normals), step = region.cloud, region.resolution
    i, j = search_tree(points).query_pairs(1.2 * step, output_type="ndarray").T
    cosines, apart = dot(normals[i], normals[j]), points[j] - points[i]
    above, below = dot(apart, normals[i]), dot(apart, normals[j])
    own = (above > 0) & (below < 0) & (cosines < _SHARP) & (cosines > _FACING)
    i, j, cosines, below = i[own], j[own], cosines[own, None], below[own, None]
    found = points[i] + below * (normals[j] - cosines * normals[i]) / (1 - cosines**2)
    found = found[norm(found - points[i]) < 1.5 * step]
    return found[np.unique(found // (step / 4), axis=0, return_index=True)[1]]
