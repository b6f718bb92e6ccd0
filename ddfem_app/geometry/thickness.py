"""Finding the parts of a shape, and the gaps in it, that are too thin for a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..symbolic import CHUNK
from .arrays import linked, norm, search_tree
from .region import Region

SLENDER = 16
"""A thin stretch counts if it is this many times longer than thick. The tip of a wedge does not."""


@dataclass(frozen=True)
class ThinFeature:
    """A wall or gap of about this `thickness` near `point`."""

    thickness: float
    point: np.ndarray
    is_gap: bool
    points: np.ndarray
    """Points all over it."""


def thin_features(
    region: Region, least: float, sides: tuple[int, ...] = (-1, 1)
) -> list[ThinFeature]:
    """Return the features thinner than `least` that are more than a corner's tip, thinnest first.

    The side −1 has the walls, and 1 the gaps.
    """
    points, normals = region.cloud
    features = []
    for side in sides:
        across = _across(region, points, side * normals, side, least)
        thin = np.flatnonzero(across < least)
        if not len(thin):
            continue
        # A feature that stands alone, such as a pinhole, counts however short it is.
        body = _clusters(points, 2 * region.resolution)
        thin_share = np.bincount(body[thin], minlength=body.max() + 1) / np.bincount(body)
        labels = _clusters(points[thin], 2 * region.resolution)
        for members in np.split(thin[labels.argsort()], np.bincount(labels).cumsum()[:-1]):
            thickness = float(np.median(across[members]))
            span = norm(np.ptp(points[members], axis=0))
            if span > max(SLENDER * thickness, least) or thin_share[body[members[0]]] > 0.5:
                middle = members[np.abs(across[members] - thickness).argmin()]
                features.append(ThinFeature(thickness, points[middle], side > 0, points[members]))
    return sorted(features, key=lambda feature: feature.thickness)


def _across(
    region: Region, points: np.ndarray, directions: np.ndarray, side: int, least: float
) -> np.ndarray:
    """How far each ray stays on its side of the boundary, to 10 %; infinite from `least` on."""
    level = region.summary.distance.level
    across = np.full(len(points), np.inf)
    # A ray whose end is as far from the boundary as the ray is long crosses nothing.
    r, slope, _ = level(points + least * directions)
    rays = np.flatnonzero(side * r / slope < 0.99 * least)
    lengths = least * 1.1 ** np.arange(-72.0, 0)
    for some in np.array_split(lengths, min(len(rays) * len(lengths) // CHUNK + 1, len(lengths))):
        ends = points[rays] + some[:, None, None] * directions[rays]
        r = level(ends.reshape(-1, region.dim))[0].reshape(len(some), len(rays))
        beyond = side * r < -1e-9 * some[:, None]
        crossed = beyond.any(axis=0)
        across[rays[crossed]] = some[beyond.argmax(axis=0)[crossed]]
        rays = rays[~crossed]
    return across


def _clusters(points: np.ndarray, link: float) -> np.ndarray:
    """Label points so that those in touching cubes of edge `link` share a label."""
    cubes, cube = np.unique(np.floor(points / link), axis=0, return_inverse=True)
    pairs = search_tree(cubes).query_pairs(1.8, output_type="ndarray")
    return linked(pairs, len(cubes))[cube.ravel()]
