"""The copies of each vertex: one for each group of pieces that hang together around it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....geometry.arrays import linked, norm
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT, least_of_each, places_in_groups
from ....geometry.shapes.triangles.seams import kinds
from ..element import lagrange
from ..ranks import Ranks
from .adjacency import PieceRows, PieceTable, adjacent

SPECK = 0.02
"""A body with less surface than a cube of this many cells cannot carry polynomials of its own."""

FLAKE = 4.0
"""Flat facets may break the thin end off a cusp. Such a flake is up to so many cells long."""

DENT = 0.8
"""The length of the mean normal over a dent. Over the two sides of a gap it is near zero."""

_MOST_COPIES = 1024  # of one vertex


class VertexCopies(NamedTuple):
    """For each piece and corner of its cell. All ranks agree on both."""

    numbers: np.ndarray
    """Which copy of the vertex it has, from 0."""
    is_split: np.ndarray
    """Whether the vertex has other copies."""


def vertex_copies(
    table: PieceTable, vertices: np.ndarray, count: int, summed: Callable, ranks: Ranks
) -> VertexCopies:
    """Of the `count` nodes that `vertices` lists. `summed` adds over ranks there. Collective."""
    is_cut = np.bincount(table.facets.cells, minlength=len(vertices)) > 0
    at_boundary = summed(1.0 * np.bincount(vertices[is_cut].ravel(), minlength=count)) > 0
    is_near = sx.most(at_boundary[vertices])
    numbers, is_split = np.zeros_like(vertices), np.zeros(vertices.shape, dtype=bool)
    table, vertices = table.among(is_near), vertices[is_near]
    rows, links, may_split, start = table.rows, adjacent(table, vertices), at_boundary[vertices], 0
    if ranks.size > 1:  # the pieces are few beside their facets, so every rank takes them all
        is_shared = (summed(np.ones(count)) > 1.5)[vertices].sum(axis=1) >= vertices.shape[1] - 1
        start = sum(ranks.gather(len(rows))[: ranks.rank])
        places = np.concatenate(ranks.gather(start + np.flatnonzero(is_shared)))
        shared = PieceTable.joined(ranks.gather(table.among(is_shared)))
        across = places[adjacent(shared, _numbered(shared.rows.corners))]
        rows, may_split = PieceRows.joined(ranks.gather(rows)), np.vstack(ranks.gather(may_split))
        links = np.vstack([*ranks.gather(links + start), across])
        vertices = _numbered(rows.corners)
    if len(rows):
        found, mine = _copies(rows, vertices, links, may_split), slice(start, start + is_near.sum())
        numbers[is_near], is_split[is_near] = found.numbers[mine], found.is_split[mine]
    return VertexCopies(numbers, is_split)


def _numbered(corners: np.ndarray) -> np.ndarray:
    points = corners.reshape(-1, corners.shape[2])
    return (kinds(points)[1] if len(points) else np.empty(0, int)).reshape(corners.shape[:2])


def _copies(
    rows: PieceRows, vertices: np.ndarray, links: np.ndarray, may_split: np.ndarray
) -> VertexCopies:
    size = vertices.shape[1]
    link, first, second = np.nonzero(vertices[links[:, 0], :, None] == vertices[links[:, 1], None])
    groups = linked(links[link] * size + np.column_stack([first, second]), vertices.size)
    groups = _across_dents(rows, vertices.ravel(), groups)
    groups = _with_fragments(rows, vertices.ravel(), linked(links, len(rows)), groups)
    of_group = np.zeros(groups.max() + 1, dtype=int)
    of_group[groups] = vertices.ravel()
    numbers = places_in_groups(of_group, np.arange(len(of_group)))[groups].reshape(vertices.shape)
    return VertexCopies(numbers * may_split, (np.bincount(of_group)[vertices] > 1) & may_split)


def _across_dents(rows: PieceRows, vertices: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The groups of corners, with those joined that only a shallow dent in one body parts.

    Their slivers would else have too few neighbours to lean on, and no gap is between them.
    """
    count, size = groups.max() + 1, rows.corners.shape[1]
    of_group = np.zeros(count, dtype=int)
    of_group[groups] = vertices
    split = np.flatnonzero(np.bincount(of_group)[of_group] > 1)
    pairs = split[np.column_stack(sx.matches(of_group[split], of_group[split]))]
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if not len(pairs):
        return groups
    starts = np.arange(0, len(groups) + 1, size)
    pieces = sparse.csc_array((np.ones(len(groups)), groups, starts), (count, len(rows))).tocsr()
    areas, normals = pieces @ rows.areas, pieces @ rows.normals
    pairs = pairs[norm(normals[pairs].sum(axis=1)) > DENT * areas[pairs].sum(axis=1)]
    first, second = (pieces[column] @ pieces.T for column in pairs.T)
    have_neighbour_in_common = np.diff(first.multiply(second).tocsr().indptr) > 0
    return linked(pairs[have_neighbour_in_common], count)[groups]


def _with_fragments(
    rows: PieceRows, vertices: np.ndarray, bodies: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The groups of corners, where a speck or a flake shares those of one larger body."""
    dim = rows.corners.shape[2]
    volumes, areas = np.bincount(bodies, rows.volumes), np.bincount(bodies, rows.areas)
    edges, bulges = np.zeros((2, len(volumes)))
    np.maximum.at(edges, bodies, sx.spans(rows.corners) ** (1 / dim))
    np.maximum.at(bulges, bodies, rows.bulges)
    is_fragment = areas < 2 * dim * (SPECK * edges) ** (dim - 1)
    is_fragment |= (volumes < areas * bulges) & (areas < 2 * (FLAKE * edges) ** (dim - 1))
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
