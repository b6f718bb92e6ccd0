"""The copies of each vertex: one for each group of pieces that are connected around it.

A piece is a connected component of the shape within one cell, and a body is one of the whole shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....geometry.arrays import linked, norm, sparse_rows
from ....geometry.cutting import Facets, pieces
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT, least_of_each
from ....geometry.shapes.triangles.seams import kinds
from ..element import lagrange
from ..ranks import Add, Ranks

_SPECK = 0.02  # a body with less surface than a cube of so many cells cannot carry polynomials
_FLAKE = 4.0  # flat facets may break the thin end off a cusp, which is up to so many cells long
_DENT = 0.8  # the length of the mean normal over a dent; over the two sides of a gap it is near 0
_MOST_COPIES = 1024  # of one vertex


@dataclass(frozen=True)
class PieceRows(sx.Table):
    """One row for each piece of one material."""

    corners: np.ndarray
    """The corners of the piece's cell."""
    is_whole: np.ndarray
    """If the boundary does not pass through the cell, whether the piece fills it."""
    is_empty: np.ndarray
    """Whether the piece only carries a neighbour's unknowns to an interface on its cell's side."""
    has_seam: np.ndarray
    """Whether the cell has a false gap between flat facets, which must separate nothing."""
    cracks: np.ndarray
    """How far apart the corners of connected facets may be."""
    volumes: np.ndarray
    areas: np.ndarray
    normals: np.ndarray
    """The integral of the normal over the piece's facets."""
    bulges: np.ndarray
    """The largest distance of a curved facet from its flat one."""


@dataclass(frozen=True)
class PieceFacets(Facets):
    """Flat facets whose `cells` are pieces, with the columns that `DividedCut` has for them."""

    walls: np.ndarray
    corner_numbers: np.ndarray


@dataclass(frozen=True)
class PieceTable:
    """The pieces of one material, and their facets. An empty piece has those of its interface."""

    rows: PieceRows
    facets: PieceFacets

    def among(self, chosen: np.ndarray) -> PieceTable:
        """The chosen pieces alone."""
        return PieceTable(self.rows[chosen], self.facets.among(chosen))

    @staticmethod
    def joined(tables: list[PieceTable]) -> PieceTable:
        """The tables of several ranks, one after another."""
        parts, first_wall = [], 0
        for table in tables:
            walls = np.where(table.facets.walls < 0, -1, table.facets.walls + first_wall)
            parts.append(replace(table.facets, walls=walls))
            first_wall = walls.max(initial=first_wall) + 1
        rows = PieceRows.joined([table.rows for table in tables])
        facets = PieceFacets.stacked(parts, [len(table.rows) for table in tables])
        corner_numbers = pieces.welded(facets.corners, rows.cracks[facets.cells])
        return PieceTable(rows, replace(facets, corner_numbers=corner_numbers))


def side_pairs(vertices: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells that meet in a side, and their tips: each one's corner off that side.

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


def _adjacent(table: PieceTable, vertices: np.ndarray) -> np.ndarray:
    """The pairs of connected pieces. `vertices` are the numbers of their cells' corners.

    Either the boundary runs on from one to the other, or the whole side lies in both.
    """
    pairs, tips = side_pairs(vertices, table.rows.corners)
    is_empty = sx.most(table.rows.is_empty[pairs])
    filled = _of_filled_pieces(table, pairs[~is_empty], tips[~is_empty])
    return np.vstack([filled, _of_empty_pieces(table, pairs[is_empty], tips[is_empty])])


def _of_filled_pieces(table: PieceTable, pairs: np.ndarray, tips: np.ndarray) -> np.ndarray:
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
    holds = pieces.is_enclosed(facets, facets.walls, rest.ravel(), middles.repeat(2, axis=0))
    is_linked[~is_linked] = sx.least(holds.reshape(-1, 2) & (has_walls | rows.is_whole)[rest])
    return pairs[is_linked]


def _of_empty_pieces(table: PieceTable, pairs: np.ndarray, tips: np.ndarray) -> np.ndarray:
    """An empty piece is connected to the filled one that lies beyond its interface."""
    rows, facets = table.rows, table.facets
    pairs, tips = (np.vstack([both, both[:, ::-1]]) for both in (pairs, tips))
    is_open = ~rows.is_empty[pairs[:, 1]]
    pairs, tips = pairs[is_open], tips[is_open, 0]
    largest = np.flatnonzero(rows.is_empty[facets.cells])
    largest = largest[least_of_each(facets.cells[largest], -sx.spans(facets.corners[largest]))]
    middles = sx.centres(facets.corners[largest[facets.cells[largest].searchsorted(pairs[:, 0])]])
    is_beyond = sx.barycentric(rows.corners[pairs[:, 0]], middles[:, None])[:, 0].argmin(1) == tips
    pairs, middles = pairs[is_beyond], middles[is_beyond]
    return pairs[least_of_each(pairs[:, 0], pieces.nearest_facets(facets, pairs[:, 1], middles)[1])]


class VertexCopies(NamedTuple):
    """Two arrays, pieces × corners of their cells, on which all ranks agree."""

    numbers: np.ndarray
    """Which copy of the vertex the piece has, from 0."""
    is_split: np.ndarray
    """Whether the vertex has other copies."""


def vertex_copies(
    table: PieceTable, vertices: np.ndarray, count: int, summed: Add, ranks: Ranks
) -> VertexCopies:
    """Copy the pieces' `vertices`, among `count` nodes that are `summed` over ranks. Collective."""
    is_cut = np.bincount(table.facets.cells, minlength=len(vertices)) > 0
    at_boundary = summed(1.0 * np.bincount(vertices[is_cut].ravel(), minlength=count)) > 0
    is_near = sx.most(at_boundary[vertices])
    numbers, is_split = np.zeros_like(vertices), np.zeros(vertices.shape, dtype=bool)
    table, vertices = table.among(is_near), vertices[is_near]
    rows, links, may_split, start = table.rows, _adjacent(table, vertices), at_boundary[vertices], 0
    if ranks.size > 1:  # the pieces are few beside their facets, so every rank takes them all
        is_shared = (summed(np.ones(count)) > 1.5)[vertices].sum(axis=1) >= vertices.shape[1] - 1
        start = ranks.offset(len(rows))
        places = np.concatenate(ranks.gather(start + np.flatnonzero(is_shared)))
        shared = PieceTable.joined(ranks.gather(table.among(is_shared)))
        across = places[_adjacent(shared, _numbered(shared.rows.corners))]
        rows, may_split = PieceRows.joined(ranks.gather(rows)), np.vstack(ranks.gather(may_split))
        links = np.vstack([*ranks.gather(links + start), across])
        vertices = _numbered(rows.corners)
    if len(rows):
        copies = _copies(rows, vertices, links, may_split)
        ours = slice(start, start + is_near.sum())
        numbers[is_near], is_split[is_near] = copies.numbers[ours], copies.is_split[ours]
    return VertexCopies(numbers, is_split)


def _numbered(corners: np.ndarray) -> np.ndarray:
    points = corners.reshape(-1, corners.shape[2])
    return (kinds(points)[1] if len(points) else np.empty(0, int)).reshape(corners.shape[:2])


def _copies(
    rows: PieceRows, vertices: np.ndarray, links: np.ndarray, may_split: np.ndarray
) -> VertexCopies:
    """Group the pieces' corners: those at one vertex are joined if their pieces are linked."""
    size = vertices.shape[1]
    link, first, second = np.nonzero(vertices[links[:, 0], :, None] == vertices[links[:, 1], None])
    groups = linked(links[link] * size + np.column_stack([first, second]), vertices.size)
    groups = _across_dents(rows, vertices.ravel(), groups)
    groups = _with_fragments(rows, vertices.ravel(), linked(links, len(rows)), groups)
    of_group = np.zeros(groups.max() + 1, dtype=int)
    of_group[groups] = vertices.ravel()
    numbers = pieces.places_in_groups(of_group, np.arange(len(of_group)))[groups]
    numbers = numbers.reshape(vertices.shape)
    return VertexCopies(numbers * may_split, (np.bincount(of_group)[vertices] > 1) & may_split)


def _across_dents(rows: PieceRows, vertices: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Join the groups of corners that only a shallow dent in one body separates.

    No gap lies between them, and the ghost penalty would find too few neighbours for their slivers.
    """
    count, size = groups.max() + 1, rows.corners.shape[1]
    of_group = np.zeros(count, dtype=int)
    of_group[groups] = vertices
    split = np.flatnonzero(np.bincount(of_group)[of_group] > 1)
    pairs = split[np.column_stack(sx.matches(of_group[split], of_group[split]))]
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if not len(pairs):
        return groups
    members = sparse_rows(np.ones(len(groups)), groups.reshape(-1, size), count).T.tocsr()
    areas, normals = members @ rows.areas, members @ rows.normals
    pairs = pairs[norm(normals[pairs].sum(axis=1)) > _DENT * areas[pairs].sum(axis=1)]
    first, second = (members[column] @ members.T for column in pairs.T)
    have_neighbour_in_common = np.diff(first.multiply(second).tocsr().indptr) > 0
    return linked(pairs[have_neighbour_in_common], count)[groups]


def _with_fragments(
    rows: PieceRows, vertices: np.ndarray, bodies: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Join the groups of corners of each speck or flake to those of one larger body, its host."""
    dim = rows.corners.shape[2]
    volumes, areas = np.bincount(bodies, rows.volumes), np.bincount(bodies, rows.areas)
    edges, bulges = np.zeros((2, len(volumes)))
    np.maximum.at(edges, bodies, sx.spans(rows.corners) ** (1 / dim))
    np.maximum.at(bulges, bodies, rows.bulges)
    is_fragment = areas < 2 * dim * (_SPECK * edges) ** (dim - 1)
    is_fragment |= (volumes < areas * bulges) & (areas < 2 * (_FLAKE * edges) ** (dim - 1))
    is_fragment &= volumes < edges**dim
    bodies, sizes = bodies.repeat(dim + 1), rows.volumes.repeat(dim + 1)
    if not len(loose := np.flatnonzero(is_fragment[bodies])):
        return groups
    guests, hosts = sx.matches(vertices[loose], vertices)
    standing = volumes.argsort(kind="stable").argsort()[bodies]
    is_larger = standing[hosts] > standing[loose[guests]]
    guests, hosts = loose[guests[is_larger]], hosts[is_larger]
    best, host_of = least_of_each(bodies[guests], -sizes[hosts]), np.full(len(volumes), -1)
    host_of[bodies[guests[best]]] = bodies[hosts[best]]
    is_chosen = bodies[hosts] == host_of[bodies[guests]]
    guests, hosts = guests[is_chosen], hosts[is_chosen]
    best = least_of_each(groups[guests], -sizes[hosts])
    return linked(groups[np.column_stack([guests, hosts])[best]], groups.max() + 1)[groups]


def node_copies(numbers: np.ndarray, corners: np.ndarray, order: int) -> np.ndarray:
    """For each cell and node, which copy of the node it has: that of the vertices around it."""
    dim = corners.shape[2]
    around = lagrange(dim, order).node_vertices
    in_order = (corners @ SLANT[:dim])[:, around].argsort(axis=2)  # as every cell sees them
    base = min(_MOST_COPIES, 2 ** (48 // order))  # the result must be exact as a float
    return np.take_along_axis(numbers[:, around], in_order, 2) @ base ** np.arange(order)
