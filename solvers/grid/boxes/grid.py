"""`BoxGrid`: the leaves of an octree as cells, and the search for points among them."""

from __future__ import annotations

import functools
import weakref
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ....geometry.arrays import dot, norm, search_tree
from ....geometry.cutting import Cutter, Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import least_of_each, nearest_facets
from ....geometry.materials import Materials
from ..grid import Grid, Search
from ..pieces.finder import Located
from ..quadrature import Rule
from .cutting import Fragments
from .octree import Octree, keys_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_NEIGHBOURS = 8  # cells that are tried for a point that lies in none


class BoxGrid(Grid):
    """The leaves of a tree, so each box once for every piece in it.

    A cell's `corners` are its lowest vertex and the ends of the edges there, which span it as they
    would a simplex. There is one of the `cutters` for each material.
    """

    def __init__(
        self, tree: Octree, is_split: np.ndarray, cutters: list[Cutter], materials: Materials | None
    ) -> None:
        self.tree, self.lattice, self.cutters = tree, tree.lattice, cutters
        self.boxes = boxes = tree.pieces[tree.is_leaf]
        self.is_split = is_split
        """For each cell, whether one of its splines has other copies."""
        self.edges = (spacing := tree.lattice.spacing) * 0.5 ** boxes.levels[:, None]
        """Each cell's length along each axis."""
        bulges = tree.surface.bulges * tree.surface.facets.is_bent
        of_pieces = np.zeros(len(tree.pieces))
        np.maximum.at(of_pieces, tree.fragments.cells, bulges[tree.fragments.parents])
        self.bulges = of_pieces[tree.is_leaf]
        """For each cell, how far its boundary departs from the flat triangles that cut it."""
        vertices = boxes.places[:, None] + np.eye(tree.dim + 1, tree.dim, -1)
        corners = tree.lattice.lower + vertices * self.edges[:, None]
        self.lower = corners[:, 0].copy()
        """Each cell's lowest vertex."""
        cells = np.arange((tree.dim + 1) * len(boxes)).reshape(len(boxes), -1)
        stretch = spacing / spacing.min()
        super().__init__(corners.reshape(-1, tree.dim), cells, stretch, materials, boxes.materials)
        self.shapes = tree.shapes[tree.is_leaf]
        self.flat_shares = self.shapes.volumes.clip(min=1e-15)
        """The share of each cell that lies behind its flat triangles."""
        self.centroids, self.covariances = self.shapes.centroids, self.shapes.covariances
        """Those of that share, in the unit cube."""

    def __reduce__(self) -> tuple[type, tuple]:
        return BoxGrid, (self.tree, self.is_split, self.cutters, self.materials)

    def fragments(self, cells: np.ndarray | slice = slice(None)) -> Fragments:
        """Those of these cells. They take much memory, so only the tree keeps them."""
        tree, is_asked = self.tree, np.zeros(len(self.tree.pieces), dtype=bool)
        is_asked[np.flatnonzero(tree.is_leaf)[cells]] = True
        chosen = tree.fragments[is_asked[tree.fragments.cells]]
        return replace(chosen, cells=(tree.is_leaf.cumsum() - 1)[chosen.cells])

    @functools.cached_property
    def along_curve(self) -> np.ndarray:
        """The cells in Morton's order, in which neighbours are near each other in memory."""
        levels, dim = self.boxes.levels, self.dim
        places, keys = self.boxes.places << (levels.max() - levels[:, None]), 0 * levels
        for bit, axis in np.ndindex(int(places.max()).bit_length(), dim):
            keys |= (places[:, axis] >> bit & 1) << dim * bit + axis
        return keys.argsort(kind="stable")

    def anchors(self, cells: np.ndarray) -> np.ndarray:
        """For each of these cells, a point by which any grid of the same shape knows its piece."""
        local, fragments = np.full(self.lower.shape, 0.5), self.fragments(cells)
        largest = fragments[least_of_each(fragments.cells, -sx.spans(fragments.local))]
        local[largest.cells] = sx.centres(largest.local).clip(1e-9, 1 - 1e-9)
        return self.points(cells, local[cells, None])[:, 0]

    def cells_in(self, other: BoxGrid, cells: np.ndarray) -> np.ndarray:
        """For each of these cells, the other grid's that holds it, or else its anchor."""
        found, pieces = np.full(len(cells), -1), np.flatnonzero(self.tree.is_leaf)[cells]
        order = (theirs := other.tree.names[other.tree.is_leaf]).argsort()
        left = np.arange(len(cells) if self.tree.cutter is other.tree.cutter else 0)
        while len(left):
            names = self.tree.names[pieces[left]]
            places = order[theirs.searchsorted(names, sorter=order).clip(max=len(order) - 1)]
            is_found, pieces[left] = theirs[places] == names, self.tree.pieces.parents[pieces[left]]
            found[left[is_found]], left = places[is_found], left[~is_found & (pieces[left] >= 0)]
        lost = cells[found < 0]
        found[found < 0] = other.search.holders(self.anchors(lost), self.material_ids[lost])
        return found

    def moments(self, cells: np.ndarray, degree: int) -> np.ndarray:
        """The pieces' integrals of `legendre_products` up to this degree: cells × products."""
        table = self.tree.moments[self.shapes.rows[cells], *[slice(degree + 1)] * self.dim]
        return table.reshape(len(cells), (degree + 1) ** self.dim)

    def like_pieces(self, cells: np.ndarray, rule: Rule) -> Rule:
        """A rule of the unit cube, mapped to have each piece's volume, centroid and inertia."""
        is_cut, edges = self.shapes.rows[cells] > 0, np.tile(np.eye(self.dim), (len(cells), 1, 1))
        variances, directions = np.linalg.eigh(self.covariances[cells[is_cut]])
        edges[is_cut] = (directions * np.sqrt(12 * variances.clip(min=0))[:, None]) @ directions.mT
        points = self.centroids[cells, None] + (rule.points - 0.5) @ edges
        return Rule(points, np.outer(self.flat_shares[cells], rule.weights))

    def volumes(self, cells: np.ndarray | slice) -> np.ndarray:
        return self.determinant[cells]

    def points(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        return self.lower[cells, None] + local * self.edges[cells, None]

    def local(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return (points - self.lower[cells]) / self.edges[cells]

    @functools.cached_property
    def search(self) -> BoxSearch:
        return BoxSearch(weakref.proxy(self))


class BoxSearch(Search):
    """Finds a point's box by its key, and in that the piece with the nearest facet.

    A further column may say which material a point is read in.
    """

    _grid: BoxGrid

    def __init__(self, grid: BoxGrid) -> None:
        super().__init__(grid, np.arange(len(grid.boxes)))
        keys = keys_of(grid.boxes.materials, grid.boxes.levels, grid.boxes.places)
        self._order = keys.argsort(kind="stable")
        self._keys = np.append(keys[self._order], -1)

    def __call__(self, points: np.ndarray) -> Located:
        grid = self._grid
        points, told = points[:, : grid.dim], points[:, grid.dim : grid.dim + 1]
        materials = told[:, 0].astype(int) if told.size else self._materials_at(points)
        cells = self.holders(points, materials)
        # A gap may be narrower than the flat triangles' error, so its sides are read further in.
        doubtful = np.flatnonzero((grid.bulges[cells] > 0) & grid.is_split[cells])
        for material in np.unique(materials[doubtful]):
            rows = doubtful[materials[doubtful] == material]
            levels, normals = grid.cutters[material].solid.nearest(points[rows])
            steps = (levels + 1.5 * grid.bulges[cells[rows]]).clip(min=0)
            cells[rows] = self.holders(points[rows] - steps[:, None] * normals, materials[rows])
        return cells, 0.5 - sx.most(np.abs(grid.local(cells, points) - 0.5))

    def _materials_at(self, points: np.ndarray) -> np.ndarray:
        """The material that each point is deepest in. The later has a point on an interface."""
        if (materials := self._grid.materials) is None:
            return np.zeros(len(points), dtype=int)
        present = np.unique(self._grid.material_ids)
        slack = 1e-12 * np.abs(self._grid.vertices).max()
        return present[np.argmin([materials.level(k, points) - slack * k for k in present], axis=0)]

    def holders(self, points: np.ndarray, materials: np.ndarray) -> np.ndarray:
        """The cell of each point, as the flat triangles have it."""
        grid, lattice, keys = self._grid, self._grid.lattice, self._keys
        scaled = ((points - lattice.lower) / lattice.spacing).clip(0, lattice.counts - 1e-9)
        rows, left = np.full(len(points), -1), np.arange(len(points))
        for level in np.unique(grid.boxes.levels):
            wanted = keys_of(materials[left], level, (scaled[left] * 2**level).astype(int))
            is_found = keys[found := keys[:-1].searchsorted(wanted)] == wanted
            rows[left[is_found]], left = found[is_found], left[~is_found]
        cells = self._order[rows]
        divided = np.flatnonzero((keys[rows] == keys[rows + 1]) & (rows >= 0))
        if len(divided):
            facets, holders = self._in_divided_boxes
            cells[divided] = holders[nearest_facets(facets, rows[divided], points[divided])[0]]
        cells[left] = self._nearest(points[left], materials[left])
        return cells

    @functools.cached_property
    def _first_rows(self) -> np.ndarray:
        """For each cell, the first row of its box among the sorted keys."""
        return self._keys[:-1].searchsorted(self._keys[:-1])[self._order.argsort()]

    @functools.cached_property
    def _in_divided_boxes(self) -> tuple[Facets, np.ndarray]:
        """The facets in boxes with several pieces, with `_first_rows` as cells; and their cells."""
        grid, rows = self._grid, self._first_rows
        chosen = grid.fragments(np.bincount(rows)[rows] > 1)
        corners = grid.points(chosen.cells, chosen.local)
        return Facets(corners, corners[:, 0], rows[chosen.cells], chosen.parents), chosen.cells

    @functools.cached_property
    def _centres(self) -> tuple[KDTree, float]:
        """A tree of the cells' centres, in which the materials lie so far apart."""
        grid = self._grid
        middles = grid.lower + grid.edges / 2
        far = 10 * norm(grid.lattice.upper - grid.lattice.lower)
        return search_tree(np.column_stack([middles, far * grid.material_ids])), far

    def _nearest(self, points: np.ndarray, materials: np.ndarray) -> np.ndarray:
        """For points in no cell, the nearest cell of their material."""
        if not len(points):
            return materials
        grid, (tree, far) = self._grid, self._centres
        count = min(_NEIGHBOURS, len(self._cells))
        near = tree.query(np.column_stack([points, far * materials]), np.arange(count) + 1)[1]
        beyond = (np.abs(grid.local(near, points[:, None]) - 0.5) - 0.5).clip(min=0) * grid.edges[
            near
        ]
        gaps = dot(beyond, beyond) + far**2 * (grid.material_ids[near] != materials[:, None])
        return near[np.arange(len(points)), gaps.argmin(axis=1)]
