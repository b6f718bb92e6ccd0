"""Which copy of a cell a point is read in, where the grid has several pieces close together."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....geometry.arrays import by_number, distinct, dot, norm
from ....geometry.cutting import Cutter, Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT, least_of_each
from ....geometry.shapes.triangles.seams import kinds

ON_FACE = 1e-10
"""A barycentric weight that is rounding."""

BULGE = 0.1
"""A curved boundary strays from its flat facets by less than this many cells."""

_AVERTED = -0.3  # the cosine between the normals of facets that face different ways
_POINTS = 4000  # whose facets are held at once

Found = tuple[np.ndarray, np.ndarray]
"""For each point a cell, and the least barycentric weight of the point there."""


@dataclass(frozen=True)
class PieceFinder:
    """For a grid's cells, with their materials, and the facets that bound their pieces.

    Within a cell, a point is of the piece with the nearest facet. A curved gap may be narrower
    than the error of those facets, so close to the boundary the facet must also face the right way.
    """

    vertices: np.ndarray
    cells: np.ndarray
    layers: np.ndarray
    is_split: np.ndarray
    """For each cell, whether one of its vertices has other copies."""
    facets: Facets
    cutters: list[Cutter]

    def __reduce__(self) -> tuple[Any, ...]:
        columns = self.vertices, self.cells, self.layers, self.is_split
        return PieceFinder, (*columns, self.facets, self.cutters)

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
        facets, found = self.facets[chosen[chosen >= 0]], np.hstack([points, 0 * points])
        found[chosen >= 0] = np.hstack([sx.centres(facets.corners), facets.normals])
        return np.column_stack([found, self.is_split[cells]])

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    def corrected(
        self, points: np.ndarray, anchors: np.ndarray, search: Callable[..., Found], found: Found
    ) -> Found:
        """What a `search(points, layers)` that knows no pieces has `found`, in the right ones."""
        (cells, margins), dim = found, points.shape[1]
        is_doubtful = self.is_split[cells] | (anchors[:, -1] > 0 if anchors.size else False)
        asked = np.flatnonzero(is_doubtful & np.isfinite(margins) & (len(self.facets) > 0))
        for chosen in np.array_split(asked, len(asked) // _POINTS + 1) if len(asked) else ():
            if not anchors.size:
                state = points[chosen], cells[chosen], margins[chosen]
                cells[chosen], margins[chosen] = self._of_points(*state)
                continue
            places, normals = anchors[chosen, :dim], anchors[chosen, dim:-1]
            holders, held = search(places, self.layers[cells[chosen], None])
            pieces, costs, is_averted = self._nearest(places, normals, holders)
            is_inner = ~normals.any(axis=1)
            # Only the far side of a gap is here: the piece is another rank's, or is new.
            lost = chosen[is_averted & ~is_inner]
            margins[lost] = np.minimum(margins[lost], 0.0) - 1
            is_found = np.where(is_inner, held >= -ON_FACE, costs < 1)
            chosen, pieces = chosen[is_found], pieces[is_found]
            cells[chosen], margins[chosen] = self._walked(points[chosen], pieces)
        return cells, margins

    def _of_points(self, points: np.ndarray, holders: np.ndarray, margins: np.ndarray) -> Found:
        normals, sizes = np.zeros(points.shape), self._sizes(holders)
        for layer, chosen in by_number(self.layers[holders]):
            solid = (cutter := self.cutters[layer]).solid
            levels, outward = solid.nearest(points[chosen])
            is_flat = all(patch.is_flat for patch in solid.patches)
            is_close = levels > -(cutter.touch if is_flat else BULGE * sizes[chosen])
            normals[chosen[is_close]] = outward[is_close]
        pieces, costs, _ = self._nearest(points, normals, holders)
        cells, held = self._walked(points, pieces)
        # Of two ranks that hold a point, that with the nearer facet is to answer.
        margins = np.where(margins >= -ON_FACE, margins, np.where(costs < BULGE, 0.0, held))
        return cells, margins - 5e-14 * costs.clip(max=1) * normals.any(axis=1)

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
        found = self._among(points, normals, holders, asked, self._with_facets[cells])
        weights = sx.barycentric(self.vertices[self.cells[holders]], points[:, None])[:, 0]
        is_sure = (found[1] < ON_FACE) | ((found[1] < BULGE) & (sx.least(weights) > BULGE))
        if len(rest := np.flatnonzero(normals.any(axis=1) & ~is_sure)):
            corners = self.cells[holders[rest], weights[rest].argmax(axis=1)]
            asked, vertices = sx.matches(self._positions[corners], self._positions)
            around = self._stars[vertices].tocoo()
            asked, state = asked[around.row], (points[rest], normals[rest], holders[rest])
            for column, better in zip(found, self._among(*state, asked, around.col), strict=True):
                column[rest] = better
        return found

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
        averted |= (
            is_ahead & ~sx.most(normals != 0)[asked]
        )  # a point well inside is behind its facet
        apart, most = (
            norm(middles - points[asked]) / sizes[asked] + averted,
            np.full(len(points), 9e9),
        )
        np.minimum.at(most, asked, apart)
        may_win = apart - radii / sizes[asked] <= most[asked]
        asked, facets, averted = asked[may_win], self.facets[facet[may_win]], averted[may_win]
        tried = sx.distances(facets.corners, points[asked]) / sizes[asked] + averted
        best = least_of_each(asked, tried)
        cells, costs = holders.copy(), np.full(len(points), np.inf)
        cells[asked[best]], costs[asked[best]] = facets.cells[best], tried[best]
        return cells, costs, np.bincount(asked[best], averted[best], len(points)) > 0

    def _walked(self, points: np.ndarray, cells: np.ndarray) -> Found:
        """From these cells, through their vertices, to cells of the same pieces with the points."""
        margin = lambda there, x: sx.least(
            sx.barycentric(self.vertices[self.cells[there]], x[:, None])[:, 0]
        )
        cells, margins, size = cells.copy(), margin(cells, points), self.cells.shape[1]
        for _ in range(2):
            if not len(lost := np.flatnonzero(margins < -ON_FACE)):
                break
            around = self._stars[self.cells[cells[lost]].ravel()].tocoo()
            asked = around.row // size
            tried = margin(around.col, points[lost[asked]])
            best = least_of_each(asked, -tried)
            cells[lost], margins[lost] = around.col[best], tried[best]
        return cells, margins

    @functools.cached_property
    def _stars(self) -> Any:
        """The matrix with a row for each vertex, which lists its cells."""
        from scipy import sparse

        starts = np.arange(0, self.cells.size + 1, self.cells.shape[1])
        entries = np.ones(self.cells.size, dtype=bool), self.cells.ravel(), starts
        return sparse.csc_array(entries, (len(self.vertices), len(self.cells))).tocsr()

    @functools.cached_property
    def _originals(self) -> np.ndarray:
        """For each cell, the first of its copies in its material."""
        found, split = np.arange(len(self.cells)), np.flatnonzero(self.is_split)
        if len(split):
            middles = sx.centres(self.vertices[self.cells[split]])
            first, kind = kinds(np.column_stack([middles, self.layers[split]]))
            found[split] = split[first[kind]]
        return found

    @functools.cached_property
    def _positions(self) -> np.ndarray:
        """A number for each vertex, the same for its copies in its material."""
        layers = np.zeros(len(self.vertices))
        layers[self.cells] = self.layers[:, None]
        return kinds(np.column_stack([self.vertices, layers]))[1]

    @functools.cached_property
    def _with_facets(self) -> np.ndarray:
        return distinct(self.facets.cells)

    @functools.cached_property
    def _balls(self) -> tuple[np.ndarray, np.ndarray]:
        return sx.balls(self.facets.corners)
