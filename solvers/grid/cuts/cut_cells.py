"""`CutCells`: the quadrature and the boundary facets that cutting leaves in each cell."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .... import threads
from ....geometry.arrays import whole_groups
from ....geometry.cutting import Cut
from ....geometry.cutting.simplices import spans
from .boundary_facets import BoundaryFacets, curved_facets, strips
from .quadrature import CutQuadrature
from .volumes import signed_simplices, volume_quadrature

_NEGLIGIBLE = 1e-13  # a cell with a smaller share inside is dropped, unless it holds some boundary
_FACETS = 16_000  # that one thread takes at a time


@dataclass(frozen=True)
class CutCells:
    """How a shape cuts some cells. Each of the four arrays has an entry for every cell."""

    quadrature: CutQuadrature
    facets: BoundaryFacets
    shares: np.ndarray
    """The fraction of the cell's volume that is inside."""
    areas: np.ndarray
    """The measure of the boundary within the cell."""
    is_whole: np.ndarray
    """Whether the cell takes the reference cell's rule, and has no points in `quadrature`."""
    has_outer_points: np.ndarray
    """Whether some of the cell's points in `quadrature` may lie a little outside."""
    cache: dict[str, Any] = field(default_factory=dict, init=False)
    """What the discretisations of several orders on these cells compute only once."""

    def __reduce__(self) -> tuple[type, tuple]:
        return CutCells, (self.quadrature, self.facets, *self._arrays)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.shares, self.areas, self.is_whole, self.has_outer_points

    @staticmethod
    def of(cut: Cut, order: int) -> CutCells:
        """Make the quadrature and the curved facets for elements of this order."""
        count, _, dim = cut.cells.shape

        def of_facets(rows: slice) -> tuple:
            signed = signed_simplices(cut, cut.facets[rows])
            curved, flat = curved_facets(cut, order, rows)
            volumes = strips(curved, flat, order), *volume_quadrature(signed, order)
            return signed.cells, curved, *volumes

        batches = threads.each(of_facets, whole_groups(cut.facets.cells, _FACETS))
        crossed, *columns = zip(*batches, strict=True)
        facets, lenses, inner, cancelling = (type(tables[0]).joined(tables) for tables in columns)
        is_whole, has_outer = cut.is_whole.copy(), np.zeros(count, dtype=bool)
        is_whole[np.concatenate(crossed)] = False
        has_outer[cancelling.cells] = has_outer[lenses.cells[lenses.weights < 0]] = True
        bent = np.unique(lenses.cells[is_whole[lenses.cells]])  # whole, but for a curved side
        is_whole[bent] = False
        rest = CutQuadrature.on(cut.cells[bent], bent, 2 * order, np.ones(len(bent)))
        quadrature = CutQuadrature.joined([inner, cancelling, lenses, rest])
        volumes = spans(cut.cells) / math.factorial(dim)
        shares = is_whole + np.bincount(quadrature.cells, quadrature.weights, count) / volumes
        areas = np.bincount(cut.facets.cells, spans(cut.facets.corners) / (dim - 1), count)
        return CutCells(quadrature, facets, shares, areas, is_whole, has_outer)

    @staticmethod
    def joined(materials: list[CutCells], patch_counts: list[int]) -> CutCells:
        """The cells of several materials, with their cells and patches numbered in turn."""
        if len(materials) == 1:
            return materials[0]
        counts, tables = [len(cells.shares) for cells in materials], []
        element = max((cells.facets.element for cells in materials), key=lambda e: e.degree)
        for cells, first in zip(materials, np.cumsum([0, *patch_counts]), strict=False):
            facets = cells.facets
            across = facets.neighbours + np.cumsum([0, *counts])[facets.ahead]
            facets = replace(facets, nodes=facets.at(element.nodes), patches=facets.patches + first)
            tables.append(replace(facets, neighbours=np.where(facets.neighbours < 0, -1, across)))
        arrays = map(np.concatenate, zip(*(cells._arrays for cells in materials), strict=True))
        quadrature = CutQuadrature.stacked([cells.quadrature for cells in materials], counts)
        return CutCells(quadrature, BoundaryFacets.stacked(tables, counts), *arrays)

    def to_keep(self, cut: Cut) -> np.ndarray:
        """For each cell, whether it holds enough of the shape or of its boundary to have unknowns.

        A face that misses a plane of the grid by rounding leaves strips of its neighbours beyond
        that plane, which have an area but no volume.
        """
        dim = cut.cells.shape[2]
        strips = cut.cutter.thinnest * spans(cut.cells) ** ((dim - 2) / dim)
        return (np.abs(self.shares) > _NEGLIGIBLE) | (self.areas > strips)

    def among(self, kept: np.ndarray) -> CutCells:
        """The kept cells alone, numbered anew."""
        arrays = (array[kept] for array in self._arrays)
        return CutCells(self.quadrature.among(kept), self.facets.among(kept), *arrays)
