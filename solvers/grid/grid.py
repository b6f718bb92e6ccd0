"""Cells as plain arrays, whichever engine built them. They know no shape and no unknown."""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np

from ...geometry.arrays import by_number, compacted, dot, search_tree
from ...geometry.cutting.simplices import balls, inverted
from ...geometry.materials import Materials
from ...threads import by_rows
from .element import barycentric
from .pieces.finder import ON_FACE, Located, PieceBoundaries, PieceFinder

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_PAIRS = 400_000  # of a point and a candidate cell, tested at once


class Grid:
    """Simplices: row c of `cells` lists cell c's `vertices`. Under MPI, one rank's part.

    `stretch` is how many times longer the cells are along each axis. A cut cell is listed once for
    each of the `materials` that reach it, and once for each piece of the shape that it holds.
    """

    def __init__(
        self,
        vertices: np.ndarray,
        cells: np.ndarray,
        stretch: np.ndarray,
        materials: Materials | None = None,
        material_ids: np.ndarray | None = None,
        pieces: PieceBoundaries | None = None,
    ) -> None:
        self.vertices, self.cells, self.stretch = vertices, cells, stretch
        self.dim, self.materials, self.pieces = vertices.shape[1], materials, pieces
        edges = lambda c: vertices.take(c[:, 1:], axis=0) - vertices.take(c[:, :1], axis=0)
        self.inverse, self.determinant = by_rows(lambda c: inverted(edges(c)), [cells], 50_000)
        """J⁻¹ and det J. Row k of a cell's J⁻¹ is the gradient of its k-th reference coordinate."""
        self.material_ids = np.zeros(len(cells), int) if material_ids is None else material_ids
        """The number of each cell's material."""
        self.finder = PieceFinder(vertices, cells, self.material_ids, pieces) if pieces else None

    @staticmethod
    def among(points: np.ndarray, cells: np.ndarray, stretch: np.ndarray, *copies: Any) -> Grid:
        """The grid of cells that start with their vertices, without the other points."""
        return Grid(*compacted(points, cells[:, : points.shape[1] + 1]), stretch, *copies)

    def __reduce__(self) -> tuple[type, tuple]:
        copies = self.materials, self.material_ids, self.pieces
        return Grid, (self.vertices, self.cells, self.stretch, *copies)

    def volumes(self, cells: np.ndarray | slice) -> np.ndarray:
        """The volumes of these cells, however they are cut."""
        return np.abs(self.determinant[cells]) / math.factorial(self.dim)

    def sizes(self, cells: np.ndarray | slice) -> np.ndarray:
        """The size h of each of these cells: the edge of the cube that it is a simplex of."""
        return np.abs(self.determinant[cells]) ** (1 / self.dim)

    def corners(self, cells: np.ndarray | slice) -> np.ndarray:
        """The vertices of these cells: cells × (d + 1) × d."""
        return self.vertices.take(self.cells[cells], axis=0)

    def points(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """A rule's reference points in each of these cells: cells × points × d."""
        return barycentric(local) @ self.corners(cells)

    def local(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The reference coordinates of a point in each cell."""
        offsets = points - self.vertices[self.cells[cells, 0]]
        if np.ndim(cells) == 2 and cells.shape[1] == 1:  # each has many points
            return offsets @ self.inverse[cells[:, 0]].swapaxes(1, 2)
        return dot(self.inverse[cells], offsets[..., None, :])

    def facets_of(self, chosen: np.ndarray) -> np.ndarray:
        """For each cell and vertex, whether all vertices of the facet opposite are `chosen`."""
        in_cell = chosen[self.cells]
        return in_cell.sum(axis=1, keepdims=True) - in_cell == self.dim

    @functools.cached_property
    def search(self) -> Search:
        """The search for points among all cells."""
        # A cycle of references would keep the grid until the collector next runs.
        kind = PieceSearch if self.finder else Search
        return kind(weakref.proxy(self), np.arange(len(self.cells)))


class Search:
    """Finds points among some cells of a grid."""

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._grid, self._cells = grid, cells

    @functools.cached_property
    def _tree(self) -> tuple[KDTree, float]:
        """The tree of the cells' centres, and the width of the widest cell."""
        centres, radii = balls(self._grid.corners(self._cells))
        return search_tree(centres / self._grid.stretch, balanced_tree=False), 2 * radii.max()

    def __call__(self, points: np.ndarray) -> Located:
        """The cell that holds each point, or else a near one; and the point's margin there."""
        holders, best = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        if not len(points):
            return holders, best
        grid, cells, (tree, widest) = self._grid, self._cells, self._tree
        near_enough = np.ones(len(points), dtype=bool)
        for most in (1, 4, 16, 16 * grid.dim**2):
            lost, count = np.flatnonzero((best < -ON_FACE) & near_enough), min(most, len(cells))
            for part in np.array_split(lost, len(lost) * count // _PAIRS + 1):
                answer = tree.query(points[part] / grid.stretch, count)
                gaps, near = answer[0].reshape(-1, count), cells[answer[1].reshape(-1, count)]
                near_enough[part] = gaps[:, 0] < widest
                least = barycentric(grid.local(near, points[part, None])).min(axis=2)
                holders[part] = near[np.arange(len(part)), least.argmax(axis=1)]
                best[part] = least.max(axis=1)
        return holders, best


class PieceSearch(Search):
    """Finds the copy of a cut cell that has a point's material and its piece of the shape.

    A further column may say which material that is. It may be followed by the point's row of
    `PieceFinder.anchors`, which says which piece; the point itself may then lie in another.
    """

    @functools.cached_property
    def _searches(self) -> list[tuple[int, Search]]:
        groups = by_number(self._grid.material_ids[self._cells])
        return [(material, Search(self._grid, self._cells[rows])) for material, rows in groups]

    def __call__(self, points: np.ndarray) -> Located:
        grid, dim = self._grid, self._grid.dim
        assert grid.finder is not None
        points, told, anchors = np.hsplit(points, [dim, dim + 1])
        first = self._in_materials(points, told)
        return grid.finder.corrected(points, anchors, self._in_materials, first)

    def _in_materials(self, points: np.ndarray, told: np.ndarray) -> Located:
        """Search in the material that is `told`, or else in that which a point is deepest in."""
        if (grid := self._grid).materials is None:
            return super().__call__(points)
        holders, best = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        depth, slack = np.full(len(points), np.inf), 1e-12 * np.abs(grid.vertices).max()
        ids = np.array([material for material, _ in self._searches])
        if told.size:
            is_likely = ids[:, None] == told.T
        else:
            levels = np.array([grid.materials.level(material, points) for material in ids])
            is_likely = levels <= levels.min(axis=0, initial=np.inf) + slack
        # A search that fails is slow, so the other materials get only the points that are left.
        for is_first, k in itertools.product([True] + [False] * (not told.size), range(len(ids))):
            material, search = self._searches[k]
            if not k:
                is_left = best < -ON_FACE
            asked = np.flatnonzero((is_likely[k] == is_first) & is_left)
            cells, margins = search(points[asked])
            # The later material has a point on an interface, also where it is another rank's.
            margins[holds := margins >= -ON_FACE] = material * 1e-13
            is_better = margins > best[asked]
            if not told.size:
                own = np.where(holds, levels[k, asked], np.inf)
                is_better &= own <= depth[asked] + slack
                depth[asked[is_better]] = own[is_better]
            holders[asked[is_better]], best[asked[is_better]] = cells[is_better], margins[is_better]
        return holders, best
