"""Which pieces of neighbouring cells hang together through the side between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ....geometry.cutting import Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import is_enclosed, least_of_each, nearest_facets, welded
from ....geometry.shapes.triangles.seams import kinds


@dataclass(frozen=True)
class PieceRows(sx.Table):
    """One row for each piece of one material."""

    corners: np.ndarray
    """Those of its cell."""
    is_whole: np.ndarray
    """If no wall passes through its cell, whether it fills that cell."""
    is_empty: np.ndarray
    """Whether it only carries a neighbour's unknowns to a joint on its cell's side."""
    has_seam: np.ndarray
    """Whether its cell has a gap that is not real, which must part nothing."""
    cracks: np.ndarray
    volumes: np.ndarray
    areas: np.ndarray
    normals: np.ndarray
    """The integral of the normal over its facets."""
    bulges: np.ndarray
    """How far its curved facets stray from flat ones."""


@dataclass(frozen=True)
class PieceFacets(Facets):
    """Flat facets whose `cells` are pieces, with the columns that `DividedCut` has for them."""

    walls: np.ndarray
    corner_numbers: np.ndarray


@dataclass(frozen=True)
class PieceTable:
    """The pieces of one material, and their facets. An empty piece has those of its joint."""

    rows: PieceRows
    facets: PieceFacets

    def among(self, chosen: np.ndarray) -> PieceTable:
        """The chosen pieces alone."""
        facets = self.facets[chosen[self.facets.cells]]
        numbers = chosen.cumsum() - 1
        return PieceTable(self.rows[chosen], replace(facets, cells=numbers[facets.cells]))

    @staticmethod
    def joined(tables: list[PieceTable]) -> PieceTable:
        """Those of several ranks, one after another."""
        parts, first_piece, first_wall = [], 0, 0
        for table in tables:
            facets, walls = table.facets, table.facets.walls
            walls = np.where(walls < 0, -1, walls + first_wall)
            parts.append(replace(facets, cells=facets.cells + first_piece, walls=walls))
            first_piece, first_wall = (
                first_piece + len(table.rows),
                walls.max(initial=first_wall) + 1,
            )
        rows, facets = PieceRows.joined([t.rows for t in tables]), PieceFacets.joined(parts)
        corner_numbers = welded(facets.corners, rows.cracks[facets.cells])
        return PieceTable(rows, replace(facets, corner_numbers=corner_numbers))


def side_pairs(vertices: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of cells on opposite sides of a side that they share, and each one's corner off it.

    A side may have more than two cells, since a cell may be listed several times.
    """
    count = vertices.shape[1]
    if not len(vertices):
        return np.empty((0, 2), dtype=int), np.empty((0, 2), dtype=int)
    sides = np.sort(vertices[:, (np.arange(count)[:, None] + np.arange(1, count)) % count], axis=2)
    kind = kinds(sides.reshape(-1, count - 1))[1]
    pairs = np.column_stack(sx.matches(kind, kind))
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    first, second = corners.reshape(-1, count - 1)[pairs.T]
    return np.divmod(pairs[sx.most(first != second)], count)


def adjacent(table: PieceTable, vertices: np.ndarray) -> np.ndarray:
    """Pairs of pieces that hang together. `vertices` are the numbers of their cells' corners.

    Either the boundary runs on from one to the other, or the whole side lies in both.
    """
    rows, facets = table.rows, table.facets
    pairs, tips = side_pairs(vertices, rows.corners)
    is_real = ~sx.most(rows.is_empty[pairs])
    return np.vstack(
        [
            _of_real_pieces(table, pairs[is_real], tips[is_real]),
            _of_empty_pieces(rows, facets, pairs[~is_real], tips[~is_real]),
        ]
    )


def _of_real_pieces(table: PieceTable, pairs: np.ndarray, tips: np.ndarray) -> np.ndarray:
    rows, facets, dim = table.rows, table.facets, table.rows.corners.shape[2]
    places = facets.cells.repeat(dim), facets.corner_numbers.ravel()
    shape = len(rows), facets.corner_numbers.max(initial=0) + 1
    touches = sparse.csr_array((np.ones(len(places[0]), dtype=bool), places), shape)
    is_linked = np.diff(touches[pairs[:, 0]].multiply(touches[pairs[:, 1]]).indptr) > 0
    is_linked |= sx.most(rows.has_seam[pairs])

    rest, tips = pairs[~is_linked], tips[~is_linked]
    corners = rows.corners[rest[:, 0]]
    middles = (corners.sum(axis=1) - corners[np.arange(len(rest)), tips[:, 0]]) / dim
    has_walls = np.bincount(facets.cells[facets.walls >= 0], minlength=len(rows)) > 0
    holds = is_enclosed(facets, facets.walls, rest.ravel(), middles.repeat(2, axis=0))
    is_linked[~is_linked] = sx.least(holds.reshape(-1, 2) & (has_walls | rows.is_whole)[rest])
    return pairs[is_linked]


def _of_empty_pieces(
    rows: PieceRows, facets: PieceFacets, pairs: np.ndarray, tips: np.ndarray
) -> np.ndarray:
    """An empty piece hangs on the real one that lies beyond its joint."""
    pairs, tips = (np.vstack([both, both[:, ::-1]]) for both in (pairs, tips))
    is_open = ~rows.is_empty[pairs[:, 1]]
    pairs, tips = pairs[is_open], tips[is_open, 0]
    largest = np.flatnonzero(rows.is_empty[facets.cells])
    largest = largest[least_of_each(facets.cells[largest], -sx.spans(facets.corners[largest]))]
    joints = facets.corners[largest[facets.cells[largest].searchsorted(pairs[:, 0])]]
    middles = sx.centres(joints)
    is_beyond = sx.barycentric(rows.corners[pairs[:, 0]], middles[:, None])[:, 0].argmin(1) == tips
    pairs, middles = pairs[is_beyond], middles[is_beyond]
    return pairs[least_of_each(pairs[:, 0], nearest_facets(facets, pairs[:, 1], middles)[1])]
