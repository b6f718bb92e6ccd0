"""The connected components, or pieces, that a shape has within each cell.

A cell's facets hang together in *walls*, each of which divides the cell in two. A piece is what
lies behind all the walls that bound it, so two walls bound the same piece if no wall parts them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import dot, linked, norm, search_tree
from . import bending
from . import simplices as sx
from .crossings import Facets
from .cutter import Cut

SLANT = np.array([0.8017837, 0.5172613, 0.2993326])
"""A direction at a right angle to no lattice's edges. Points are put in order along it."""

_AIM = np.array([0.2718, 0.4142, 0.314])  # weights of a point of a facet that no designer draws
_PAIRS = 1_000_000  # of a point and a facet, held at once


class DividedCut(Cut):
    """A cut that lists each cell once for each of its pieces, in their order along `SLANT`.

    Such a copy has the facets of its piece alone, and nothing else is inside it. `origins` are the
    cells of the `uncopied` cut.
    """

    def __init__(self, cut: Cut) -> None:
        self.cutter, self.uncopied, facets = cut.cutter, cut, cut.facets
        self.cracks = np.maximum(cut.cutter.thinnest / 2, 3 * cut.misfits)
        """For each of the uncopied cells, how far facets that hang together may be apart."""
        corners = welded(facets.corners, self.cracks[facets.cells])
        walls, inner = np.full(len(facets), -1), cut.sides(facets) == 0
        walls[inner] = connected(corners[inner], facets.cells[inner])
        self.has_seam = _seams(cut)
        """For each uncopied cell, whether it has a gap that only the flat facets leave."""
        numbers = piece_numbers(facets, walls) * ~self.has_seam[facets.cells]
        counts = np.ones(len(cut.cells), dtype=int)
        np.maximum.at(counts, facets.cells, numbers + 1)
        self.origins = np.arange(len(counts)).repeat(counts)
        self.cells = cut.cells if counts.max(initial=1) == 1 else cut.cells[self.origins]
        self.is_whole, self._is_divided = cut.is_whole[self.origins], (counts > 1)[self.origins]
        copies = (counts.cumsum() - counts)[facets.cells] + numbers
        self.order = order = copies.argsort(kind="stable")
        """For each facet, its row in the uncopied cut."""
        self.facets = replace(facets, cells=copies)[order]
        self.walls, self.corner_numbers = walls[order], corners[order]
        """Each facet's wall, or −1 on a side of its cell; and its corners as `welded` has them."""

    def add_empty(self, origins: np.ndarray) -> np.ndarray:
        """List these cells once more, with nothing in them, and return the new copies' numbers."""
        none, first = np.zeros(len(origins), dtype=bool), len(self.cells)
        self.origins = np.append(self.origins, origins)
        self.cells = np.concatenate([self.cells, self.uncopied.cells[origins]])
        self.is_whole = np.append(self.is_whole, none)
        self._is_divided = np.append(self._is_divided, none)
        return first + np.arange(len(origins))

    def inside(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        is_inside = self.uncopied.inside(self.origins[cells], points)
        divided = self._is_divided[cells]
        is_inside[divided] &= is_enclosed(self.facets, self.walls, cells[divided], points[divided])
        return is_inside

    def patches_at(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.uncopied.patches_at(self.origins[cells], points)

    def is_shared(self, cells: np.ndarray) -> np.ndarray:
        return self.uncopied.is_shared(self.origins[cells])

    def may_meet(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.uncopied.may_meet(self.origins[cells], points)


def _seams(cut: Cut) -> np.ndarray:
    """Return whether each cell has a false gap, between the facets of two coincident patches."""
    cutter, has_seam = cut.cutter, np.zeros(len(cut.cells), dtype=bool)
    is_curved = np.array([not patch.is_flat for patch in cutter.solid.patches])
    if is_curved[: cutter.solid.count].sum() > 1:
        facets = cut.facets[is_curved[cut.facets.patches] & cut.is_shared(cut.facets.cells)]
        points = bending.unflattened(cutter, facets.patches, sx.centres(facets.corners))
        points = bending.projected(cutter, facets.patches, points, np.full(len(points), np.inf))
        widths = cutter.seams[facets.patches]
        normals = bending.signed_distances(cutter, facets.patches, points)[1]
        depths = -cutter.solid.level(points + 1.5 * widths[:, None] * normals) / widths
        has_seam[facets.cells[np.abs(depths - 1.5) < 0.9]] = True
    return has_seam


def welded(facets: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Number the facets' corners, alike for those within their facets' `widths` of each other."""
    points, widths = facets.reshape(-1, facets.shape[2]), widths.repeat(facets.shape[1])
    if not len(points):
        return np.empty(facets.shape[:2], dtype=int)
    # Most corners are the same but for the last digits, and sorting is quicker than a search.
    order = (points @ SLANT[: points.shape[1]]).argsort()
    steps = np.abs(np.diff(points.take(order, axis=0), axis=0, prepend=np.inf))
    is_new = sx.most(steps) > widths.min() / 100
    numbers = np.empty(len(points), dtype=int)
    numbers[order] = is_new.cumsum() - 1
    points, widths = points[order[is_new]], np.maximum.reduceat(widths[order], is_new.nonzero()[0])
    tree = search_tree(points, balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(widths.max(), output_type="ndarray")
    is_near = norm(points[pairs[:, 0]] - points[pairs[:, 1]]) <= sx.most(widths[pairs])
    return linked(pairs[is_near], len(points))[numbers].reshape(facets.shape[:2])


def connected(corners: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Number the connected components of each group's facets, given their corners' numbers."""
    keys = (groups[:, None] * (corners.max(initial=0) + 1) + corners).ravel()
    order = keys.argsort()
    facets, is_same = order // corners.shape[1], np.diff(keys[order]) == 0
    return linked(np.column_stack([facets[:-1], facets[1:]])[is_same], len(corners))


def piece_numbers(facets: Facets, walls: np.ndarray) -> np.ndarray:
    """Return for each facet which of its cell's pieces it bounds, from 0."""
    numbers, inner = np.zeros(len(facets), dtype=int), np.flatnonzero(walls >= 0)
    cells = np.zeros(walls.max(initial=-1) + 1, dtype=int)
    cells[walls[inner]] = facets.cells[inner]
    inner = inner[(np.bincount(cells)[cells] > 1)[walls[inner]]]
    if not len(inner):
        return numbers
    chosen, walls = facets[inner], np.unique(walls[inner], return_inverse=True)[1]
    areas = sx.spans(chosen.corners)
    largest = least_of_each(walls, -areas)
    cells, points = chosen.cells[largest], _aims(chosen.corners[largest])
    first, second = sx.matches(cells, cells)
    is_behind, is_other = np.ones(len(first), dtype=bool), first != second
    is_behind[is_other] = _is_behind(chosen, walls, second[is_other], points[first[is_other]])
    # Each wall has a run of rows, one for each wall of its cell. Runs that agree are one piece's.
    starts = first.searchsorted(np.arange(len(cells)))
    pair, row = sx.matches(first, first)
    differs = is_behind[row] != is_behind[row - starts[first[pair]] + starts[second[pair]]]
    is_alike = np.bincount(pair, differs) == 0
    pieces = linked(np.column_stack([first, second])[is_alike], len(cells))

    heights = sx.centres(chosen.corners) @ SLANT[: points.shape[1]]
    heights = np.bincount(pieces[walls], areas * heights) / np.bincount(pieces[walls], areas)
    cells = cells[np.unique(pieces, return_index=True)[1]]
    numbers[inner] = places_in_groups(cells, heights)[pieces[walls]]
    is_divided = np.isin(facets.cells, facets.cells[numbers > 0])
    is_divided[inner] = False
    on_sides = facets[is_divided]
    nearest = nearest_facets(chosen, on_sides.cells, sx.centres(on_sides.corners))[0]
    numbers[is_divided] = numbers[inner[nearest]]
    return numbers


def is_enclosed(
    facets: Facets, walls: np.ndarray, cells: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return whether each point is behind all the walls of its cell."""
    inner = np.flatnonzero((walls >= 0) & np.isin(facets.cells, cells))
    facets, (used, first) = facets[inner], np.unique(walls[inner], return_index=True)
    asked, wall = sx.matches(cells, facets.cells[first])
    is_behind = _is_behind(facets, walls[inner], used[wall], points[asked])
    return np.bincount(asked, ~is_behind, len(points)) == 0


def _is_behind(
    facets: Facets, walls: np.ndarray, asked: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return whether each point is behind its wall `asked`, by casting a ray at that wall."""
    is_behind = np.zeros(len(points), dtype=bool)
    for part in _batches(np.bincount(walls)[asked]):
        ray, facet = sx.matches(asked[part], walls)
        edges = facets.corners[facet] - points[part[ray], None]
        with np.errstate(all="ignore"):
            inverse, volumes = sx.inverted(edges)
            target = least_of_each(ray, -np.abs(volumes))
            weights = dot(inverse, _aims(edges[target])[ray, None])
            nearness = weights.sum(axis=1)
            hits = (sx.least(weights) > -1e-9 * nearness) & (nearness > 0) & (nearness < 1e12)
        hits[target] = True
        hit = least_of_each(ray, np.where(hits, -nearness, np.inf))
        is_behind[part] = dot(edges[hit, 0], facets.normals[facet[hit]]) > 0
    return is_behind


def _aims(facets: np.ndarray) -> np.ndarray:
    weights = _AIM[: facets.shape[1]]
    return weights / weights.sum() @ facets


def nearest_facets(
    facets: Facets, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's nearest facet in its cell, and the distance; or else −1 and infinity."""
    nearest, distances = np.full(len(points), -1), np.full(len(points), np.inf)
    for part in _batches(np.bincount(facets.cells, minlength=cells.max(initial=0) + 1)[cells]):
        asked, facet = sx.matches(cells[part], facets.cells)
        gaps = sx.distances(facets.corners[facet], points[part[asked]])
        best = least_of_each(asked, gaps)
        nearest[part[asked[best]]], distances[part[asked[best]]] = facet[best], gaps[best]
    return nearest, distances


def least_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of the least value of each group that occurs, in the order of the groups."""
    order = np.lexsort([values, groups])
    return order[np.diff(groups[order], prepend=-1) != 0]


def places_in_groups(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the rank of each value within its group, from 0."""
    order, places = np.lexsort([values, groups]), np.empty(len(groups), dtype=int)
    places[order] = np.arange(len(order)) - groups[order].searchsorted(groups[order])
    return places


def _batches(sizes: np.ndarray) -> list[np.ndarray]:
    """Split the indices into runs whose `sizes` add up to about `_PAIRS`."""
    ends = np.flatnonzero(np.diff(sizes.cumsum() // _PAIRS)) + 1
    return np.split(np.arange(len(sizes)), ends) if len(sizes) else []
