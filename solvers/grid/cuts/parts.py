"""All that a cut leaves of some cells, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .... import threads
from ....geometry.arrays import whole_groups
from ....geometry.cutting import Cut
from ....geometry.cutting.simplices import spans
from .boundary_facets import BoundaryFacets, skin_of
from .quadrature import CutQuadrature
from .signed_simplices import shadows_of
from .volumes import inner_rule

CRUMB = 1e-13
"""A cell with a smaller share of its volume inside is dropped, unless it holds some boundary."""

_FACETS = 16_000  # that one thread takes at a time


@dataclass(frozen=True)
class Parts:
    """Of cells that are given by their corners."""

    shares: np.ndarray
    """How much of each is inside."""

    areas: np.ndarray
    """How much of the boundary each holds."""

    is_whole: np.ndarray
    """Whether it takes the usual rule, not that of `cloud`."""

    cloud: CutQuadrature
    strays: np.ndarray
    """For each cell, whether some of its points may lie a little outside."""

    skin: BoundaryFacets
    shared: dict[str, Any] = field(default_factory=dict)
    """What overlays make of them, whatever their order."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"shared": {}}

    @staticmethod
    def of(cut: Cut, order: int) -> Parts:
        """With rules for elements of this order."""
        count, _, dim = cut.cells.shape

        def ruled(part: slice) -> tuple[Any, ...]:
            shadows = shadows_of(cut, cut.facets[part])
            return shadows.cells, *skin_of(cut, order, part), *inner_rule(shadows, order)

        found = threads.each(ruled, whole_groups(cut.facets.cells, _FACETS))
        crossed, *tables = zip(*found, strict=True)
        skin, strips, inner, signed = (type(own[0]).joined(own) for own in tables)
        is_whole, strays = cut.is_whole.copy(), np.zeros(count, dtype=bool)
        is_whole[np.concatenate(crossed)] = False
        strays[signed.cells] = strays[strips.cells[strips.weights < 0]] = True
        bent = np.unique(strips.cells[is_whole[strips.cells]])
        is_whole[bent] = False
        rest = CutQuadrature.on(cut.cells[bent], bent, 2 * order, np.ones(len(bent)))
        cloud, volumes = (
            CutQuadrature.joined([inner, signed, strips, rest]),
            spans(cut.cells) / (2, 6)[dim - 2],
        )
        shares = is_whole + np.bincount(cloud.cells, cloud.weights, count) / volumes
        areas = np.bincount(cut.facets.cells, spans(cut.facets.corners) / (dim - 1), count)
        return Parts(shares, areas, is_whole, cloud, strays, skin)

    @staticmethod
    def joined(parts: list[Parts], patches: list[int]) -> Parts:
        """Those of several materials, one after another. Each has so many `patches`."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(own.shares) for own in parts)])
        degree, clouds, skins = max(own.skin.degree for own in parts), [], []
        for own, start, first in zip(parts, starts, np.cumsum([0, *patches]), strict=False):
            clouds.append(replace(own.cloud, cells=own.cloud.cells + start))
            skin = own.skin.raised(degree)
            partners = np.where(skin.partners < 0, -1, skin.partners + starts[skin.ahead])
            skin = replace(skin, cells=skin.cells + start, partners=partners)
            skins.append(replace(skin, patches=skin.patches + first))
        shares, areas, is_whole, strays = (
            np.concatenate([getattr(own, name) for own in parts])
            for name in ("shares", "areas", "is_whole", "strays")
        )
        return Parts(
            shares,
            areas,
            is_whole,
            CutQuadrature.joined(clouds),
            strays,
            BoundaryFacets.joined(skins),
        )

    def to_keep(self, cut: Cut) -> np.ndarray:
        """The cells that hold more than a crumb.

        A face that misses a plane of the grid by rounding leaves strips of its neighbours beyond
        that plane, which have an area but no volume.
        """
        dim = cut.cells.shape[2]
        strips = cut.cutter.thinnest * spans(cut.cells) ** ((dim - 2) / dim)
        return (np.abs(self.shares) > CRUMB) | (self.areas > strips)

    def among(self, kept: np.ndarray) -> Parts:
        """For these cells alone."""

        def own(table: Any) -> Any:
            table = table if (stays := kept[table.cells]).all() else table[stays]
            return replace(table, cells=(kept.cumsum() - 1)[table.cells])

        shares, areas, is_whole, strays = (
            a[kept] for a in (self.shares, self.areas, self.is_whole, self.strays)
        )
        return Parts(shares, areas, is_whole, own(self.cloud), strays, own(self.skin))
