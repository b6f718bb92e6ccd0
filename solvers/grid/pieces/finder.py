"""Which copy of a cell a point is read in, where the grid has several pieces close together."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....geometry.arrays import by_number, distinct, dot, norm, sparse_rows
from ....geometry.cutting import Cutter, Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT, least_of_each
from ....geometry.shapes.triangles.seams import kinds

ON_FACE = 1e-10
"""A point whose least barycentric coordinate is above minus this counts as within the cell."""

BULGE = 0.1
"""A curved boundary departs from its flat facets by less than this many cells."""

_AVERTED = -0.3  # the cosine between the normals of facets that face different ways
_POINTS = 4000  # whose facets are held at once

Located = tuple[np.ndarray, np.ndarray]
"""For each point a cell, and its margin: the point's least barycentric coordinate there."""


class PieceBoundaries(NamedTuple):
    """What tells the copies of a grid's cells apart."""

    is_split: np.ndarray
    """For each cell, whether one of its vertices has other copies."""
    facets: Facets
    cutters: list[Cutter]
    """One for each material."""

    @staticmethod
    def joined(parts: list[tuple[np.ndarray, Facets]], cutters: list[Cutter]) -> PieceBoundaries:
        """Join `is_split` and the facets of several materials, or of several ranks."""
        splits, facets = zip(*parts, strict=True)
        stacked = Facets.stacked(facets, list(map(len, splits)))
        return PieceBoundaries(np.concatenate(splits), stacked, cutters)


class PieceFinder:
    """Assigns points to the pieces in a grid's cells.

    Within a cell, a point is of the piece with the nearest facet. A curved gap may be narrower
    than the error of those facets, so close to the boundary the facet must also face the right way.
    """

    def __init__(
        self, vertices: np.ndarray, cells: np.ndarray, ids: np.ndarray, pieces: PieceBoundaries
    ) -> None:
        self.vertices, self.cells, self.dim = vertices, cells, vertices.shape[1]
        self.material_ids, (self.is_split, self.facets, self.cutters) = ids, pieces

    @functools.cached_property
    def merits(self) -> np.ndarray:
        """The facets' sizes, with ties broken by position, and so alike on any ranks."""
        middles, radii = self._balls
        heights = middles @ SLANT[: self.dim] / radii.clip(min=1e-290)
        return sx.spans(self.facets.corners) * (1 + 1e-6 * np.sin(np.round(heights, 3)))

    @functools.cached_property
    def anchor_facets(self) -> np.ndarray:
        """For each cell its largest facet, or −1."""
        order, places = self.merits.argsort(kind="stable"), np.full(len(self.cells), -1)
        np.maximum.at(places, self.facets.cells[order], np.arange(len(order)))
        return np.append(order, -1)[places]

    def anchors(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For a point of each cell, a row that tells another grid of the shape which piece it has.

        That is a point of the piece's boundary and the normal there, or in a whole cell the point
        itself and zeros; and 1 if the other grid must look for the piece even where it has one.
        """
        chosen = self.anchor_facets[cells]
        facets, rows = self.facets[chosen[chosen >= 0]], np.hstack([points, 0 * points])
        rows[chosen >= 0] = np.hstack([sx.centres(facets.corners), facets.normals])
        return np.column_stack([rows, self.is_split[cells]])

    def corrected(
        self,
        points: np.ndarray,
        anchors: np.ndarray,
        search: Callable[..., Located],
        first: Located,
    ) -> Located:
        """Correct the `first` answer of a `search(points, material_ids)` that knows no pieces."""
        (cells, margins), dim = first, points.shape[1]
        is_doubtful = self.is_split[cells] | (anchors[:, -1] > 0 if anchors.size else False)
        asked = np.flatnonzero(is_doubtful & np.isfinite(margins) & (len(self.facets) > 0))
        for chosen in np.array_split(asked, len(asked) // _POINTS + 1) if len(asked) else ():
            if not anchors.size:
                state = points[chosen], cells[chosen], margins[chosen]
                cells[chosen], margins[chosen] = self._of_points(*state)
                continue
            places, normals = anchors[chosen, :dim], anchors[chosen, dim:-1]
            holders, held = search(places, self.material_ids[cells[chosen], None])
            pieces, costs, is_averted = self._nearest(places, normals, holders)
            is_inner = ~normals.any(axis=1)
            # Only the far side of a gap is here: the piece is another rank's, or is new.
            lost = chosen[is_averted & ~is_inner]
            margins[lost] = np.minimum(margins[lost], 0.0) - 1
            is_found = np.where(is_inner, held >= -ON_FACE, costs < 1)
            chosen, pieces = chosen[is_found], pieces[is_found]
            cells[chosen], margins[chosen] = self._walked(points[chosen], pieces)
        return cells, margins

    def _of_points(self, points: np.ndarray, holders: np.ndarray, margins: np.ndarray) -> Located:
        """Correct the cells of points that come without anchors."""
        normals, sizes = np.zeros(points.shape), self._sizes(holders)
        for material, chosen in by_number(self.material_ids[holders]):
            solid = (cutter := self.cutters[material]).solid
            levels, outward = solid.nearest(points[chosen])
            is_flat = all(patch.is_flat for patch in solid.patches)
            is_close = levels > -(cutter.touch if is_flat else BULGE * sizes[chosen])
            normals[chosen[is_close]] = outward[is_close]
        pieces, costs, _ = self._nearest(points, normals, holders)
        cells, held = self._walked(points, pieces)
        # Of two ranks that hold a point, that with the nearer facet is to answer.
        margins = np.where(margins >= -ON_FACE, margins, np.where(costs < BULGE, 0.0, held))
        return cells, margins - 5e-14 * costs.clip(max=1) * normals.any(axis=1)

    def _weights(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return sx.barycentric(self.vertices[self.cells[cells]], points[:, None])[:, 0]

    def _sizes(self, cells: np.ndarray) -> np.ndarray:
        return 2 * sx.balls(self.vertices[self.cells[cells]])[1]

    def _nearest(
        self, points: np.ndarray, normals: np.ndarray, holders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell of each point's facet, its cost, and whether it faces the other way.

        The cost is the distance in cells, and 1 more for facing the other way. A point with no
        normal keeps to the copies of the cell that holds it. Others may try the cells around.
        """
        asked, cells = sx.matches(self._originals[holders], self._originals[self._with_facets])
        nearest = self._among(points, normals, holders, asked, self._with_facets[cells])
        weights = self._weights(holders, points)
        is_sure = (nearest[1] < ON_FACE) | ((nearest[1] < BULGE) & (sx.least(weights) > BULGE))
        if len(rest := np.flatnonzero(normals.any(axis=1) & ~is_sure)):
            corners = self.cells[holders[rest], weights[rest].argmax(axis=1)]
            asked, vertices = sx.matches(self._positions[corners], self._positions)
            around = self._stars[vertices].tocoo()
            asked, state = asked[around.row], (points[rest], normals[rest], holders[rest])
            for column, better in zip(nearest, self._among(*state, asked, around.col), strict=True):
                column[rest] = better
        return nearest

    def _among(
        self,
        points: np.ndarray,
        normals: np.ndarray,
        holders: np.ndarray,
        asked: np.ndarray,
        cells: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_nearest`, where each point that is `asked` tries one of `cells`."""
        pair, facet = sx.matches(cells, self.facets.cells)
        asked, sizes = asked[pair], self._sizes(holders)
        averted = dot(self.facets.normals[facet], normals[asked]) < _AVERTED
        middles, radii = (column[facet] for column in self._balls)
        is_ahead = dot(points[asked] - middles, self.facets.normals[facet]) > 0
        averted |= is_ahead & ~sx.most(normals != 0)[asked]  # an inner point is behind its facet
        apart = norm(middles - points[asked]) / sizes[asked] + averted
        bound = np.full(len(points), 9e9)
        np.minimum.at(bound, asked, apart)
        may_win = apart - radii / sizes[asked] <= bound[asked]
        asked, facets, averted = asked[may_win], self.facets[facet[may_win]], averted[may_win]
        tried = sx.distances(facets.corners, points[asked]) / sizes[asked] + averted
        best = least_of_each(asked, tried)
        cells, costs = holders.copy(), np.full(len(points), np.inf)
        cells[asked[best]], costs[asked[best]] = facets.cells[best], tried[best]
        return cells, costs, np.bincount(asked[best], averted[best], len(points)) > 0

    def _walked(self, points: np.ndarray, cells: np.ndarray) -> Located:
        """Walk from these cells across shared vertices, and so within a piece, to the points."""
        cells, margins, size = cells.copy(), sx.least(self._weights(cells, points)), self.dim + 1
        for _ in range(2):
            if not len(lost := np.flatnonzero(margins < -ON_FACE)):
                break
            around = self._stars[self.cells[cells[lost]].ravel()].tocoo()
            asked = around.row // size
            tried = sx.least(self._weights(around.col, points[lost[asked]]))
            best = least_of_each(asked, -tried)
            cells[lost], margins[lost] = around.col[best], tried[best]
        return cells, margins

    @functools.cached_property
    def _stars(self) -> sparse.csr_array:
        """The matrix with a row for each vertex, which lists its cells."""
        return sparse_rows(np.ones(self.cells.size, bool), self.cells, len(self.vertices)).T.tocsr()

    @functools.cached_property
    def _originals(self) -> np.ndarray:
        """For each cell, the first of its copies in its material."""
        originals, split = np.arange(len(self.cells)), np.flatnonzero(self.is_split)
        if len(split):
            middles = sx.centres(self.vertices[self.cells[split]])
            first, kind = kinds(np.column_stack([middles, self.material_ids[split]]))
            originals[split] = split[first[kind]]
        return originals

    @functools.cached_property
    def _positions(self) -> np.ndarray:
        """A number for each vertex, the same for its copies in its material."""
        ids = np.zeros(len(self.vertices))
        ids[self.cells] = self.material_ids[:, None]
        return kinds(np.column_stack([self.vertices, ids]))[1]

    @functools.cached_property
    def _with_facets(self) -> np.ndarray:
        return distinct(self.facets.cells)

    @functools.cached_property
    def _balls(self) -> tuple[np.ndarray, np.ndarray]:
        return sx.balls(self.facets.corners)
