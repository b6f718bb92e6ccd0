"""Periodic walls: the nodes that are images of each other, and the cells to bisect for that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError, show
from ...geometry.arrays import linked, search_tree
from ...geometry.cutting import Facets
from ...geometry.cutting import simplices as sx
from ...geometry.cutting.cutter import SEAM
from ...geometry.cutting.pieces import least_of_each, nearest_facets
from ...geometry.lattice import Lattice, grid_points
from ...geometry.shapes.triangles.seams import kinds
from .element import lagrange
from .mesh_spec import MeshSpec
from .ranks import Images, Ranks

_MISFIT = 2e-3  # the share of two opposite walls that may differ, by rounding at their edges


def check_walls(spec: MeshSpec) -> None:
    """Refuse a shape that does not go on from one wall through the opposite one."""
    summary = spec.region.summary
    for axis in summary.periodic:
        assert summary.box is not None
        (lower, upper), counts = summary.box, np.full(summary.dim, {2: 4000, 3: 150}[summary.dim])
        counts[axis], inside = 1, []
        points = lower + (grid_points(counts) + 0.382) / counts * (upper - lower)
        for end, inward in ((lower, 1e-6), (upper, -1e-6)):
            points[:, axis] = end[axis] + inward * spec.finest
            inside.append(summary.distance.level(points)[0] < 0)
        name = f"the box repeats along {'xyz'[axis]}"
        if (differs := inside[0] != inside[1]).mean() > _MISFIT:
            raise InputError(
                f"{name}, but the shape differs on those two walls, as at "
                f"{show(points[differs][differs.sum() // 2])}; repeat what crosses a wall"
            )
        if not inside[0].any():
            raise InputError(f"{name}, but the shape does not reach those walls; shrink the box")


def images_of(
    spec: MeshSpec, identities: np.ndarray, cells: np.ndarray, facets: Facets | None, ranks: Ranks
) -> Images | None:
    """Pair the periodic images among nodes with these `FunctionSpace.identities`. Collective.

    On cut cells, which have `facets`, the nodes of two pieces are one where those pieces meet
    through the wall, whatever their materials are.
    """
    if not (axes := list(spec.region.summary.periodic)):
        return None
    lattice, near, dim = spec.lattice, 1e-3 * 0.5**spec.halvings / spec.order, spec.region.dim
    places = (identities[:, :dim] - lattice.lower) / lattice.spacing
    gaps = np.minimum(places, lattice.counts - places)[:, axes]
    on_walls = np.flatnonzero((np.abs(gaps) < near).any(axis=1))
    parts = ranks.gather(np.column_stack([places, identities[:, dim:] / spec.h])[on_walls])
    rows, start = np.vstack(parts), sum(map(len, parts[: ranks.rank]))
    tree, row_of = search_tree(rows), np.full(len(places), -1)
    row_of[on_walls] = start + np.arange(len(on_walls))
    links = [tree.query_pairs(near, output_type="ndarray")]
    for axis in axes:
        if facets is None:
            low = np.flatnonzero(np.abs(rows[:, axis]) < near)
            misses, high = tree.query(rows[low] + np.eye(dim + 2)[axis] * lattice.counts[axis])
            links.append(np.column_stack([low, high])[misses < near])
            continue
        ends = np.abs(places[:, [axis]] - [0, lattice.counts[axis]]) < near
        walls = [_on_wall(spec, facets, cells, axis, end, ends[:, end]) for end in (0, 1)]
        lower, upper = (
            (Facets.joined(ranks.gather(flush)), np.vstack(ranks.gather(row_of[nodes])))
            for flush, nodes in walls
        )
        for first, second in ((lower, upper), (upper, lower)):
            links.append(_meeting(first, second, rows[:, :dim], axis, near))
    same = linked(np.vstack(links), len(rows))
    return Images(on_walls, same[start : start + len(on_walls)], int(same.max(initial=-1)) + 1)


Wall = tuple[Facets, np.ndarray]
"""Facets on a wall, moved onto the lower one, and for each the nodes of its cell's side there."""


def _on_wall(
    spec: MeshSpec, facets: Facets, cells: np.ndarray, axis: int, end: int, is_on: np.ndarray
) -> Wall:
    """The facets on the lower or upper wall of an axis. `is_on` says which nodes lie on it."""
    lattice, dim = spec.lattice, spec.region.dim
    gaps = np.abs(facets.corners[..., axis] - (lattice.lower, lattice.upper)[end][axis])
    is_flush = (sx.most(gaps) < SEAM * spec.finest) & (np.abs(facets.normals[:, axis]) > 0.9)
    facets = facets[is_flush]
    facets = facets[is_on[cells[facets.cells, : dim + 1]].sum(axis=1) == dim]
    facets.corners[..., axis] = lattice.lower[axis]
    nodes = cells[facets.cells]
    return facets, nodes[is_on[nodes]].reshape(-1, lagrange(dim - 1, spec.order).size)


def _meeting(first: Wall, second: Wall, places: np.ndarray, axis: int, near: float) -> np.ndarray:
    """Pairs of nodes: those of each side of the first wall, and of the side that it meets."""
    (facets, nodes), (others, their_nodes) = first, second
    if not len(facets) or not len(others):
        return np.empty((0, 2), dtype=int)
    places, dim = np.delete(places, axis, axis=1), places.shape[1]
    middles = np.vstack([places[side[:, :dim]].mean(axis=1) for side in (nodes, their_nodes)])
    sides = kinds((middles / near + 0.382).astype(int))[1]
    chosen = least_of_each(kinds(nodes)[1], -sx.spans(facets.corners))
    others, corners = replace(others, cells=sides[len(nodes) :]), facets.corners[chosen]
    met, gaps = nearest_facets(others, sides[chosen], sx.centres(corners))
    is_met = gaps < 1e-9 * sx.balls(corners)[1] + 1e-14 * np.abs(corners).max()
    ours, theirs = nodes[chosen[is_met]], their_nodes[met[is_met]]
    misses = np.abs(places[ours][:, :, None] - places[theirs][:, None]).max(axis=3)
    return np.column_stack([ours.ravel(), np.take_along_axis(theirs, misses.argmin(2), 1).ravel()])


def unmatched(corners: np.ndarray, lattice: Lattice, axes: list[int], ranks: Ranks) -> np.ndarray:
    """The cells, in the lattice's coordinates, with an edge that the opposite wall has bisected."""
    first, second = sx.edges_of(corners.shape[2])
    middles, marked = (corners[:, first] + corners[:, second]) / 2, np.zeros(len(corners), bool)
    for axis in axes:
        on_wall = lambda points, a=axis: np.isin(points[..., a], (0, lattice.counts[a]))
        images = np.vstack(ranks.gather(np.unique(corners[on_wall(corners)], axis=0)))
        images[:, axis] = lattice.counts[axis] - images[:, axis]
        cell, edge = np.nonzero(on_wall(middles))
        marked[cell[search_tree(images).query(middles[cell, edge])[0] < 1e-9]] = True
    return marked
