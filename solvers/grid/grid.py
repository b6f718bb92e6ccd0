"""Cells as plain arrays, whichever engine built them. They know no shape and no unknown."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...geometry.arrays import by_number, compacted, dot, search_tree
from ...geometry.cutting.simplices import balls, inverted
from ...threads import by_rows
from .element import barycentric
from .pieces.finder import ON_FACE, PieceFinder

_PAIRS = 400_000  # of a point and a candidate cell, tested at once


class Grid:
    """Simplices: row c of `cells` lists cell c's `vertices`. Under MPI, one rank's part.

    `stretch` is how many times longer the cells are along each axis.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, stretch: np.ndarray) -> None:
        self.vertices, self.cells, self.stretch = vertices, cells, stretch
        self.dim = vertices.shape[1]
        edges = lambda own: vertices.take(own[:, 1:], axis=0) - vertices.take(own[:, :1], axis=0)
        self.inverse, self.determinant = by_rows(lambda own: inverted(edges(own)), [cells], 50_000)
        """Row k of a cell's `inverse` is the gradient of its k-th reference coordinate."""
        self.materials: Any = None
        self.layers = np.zeros(len(cells), dtype=int)
        """Each cell's material. A cell that several of them reach is listed once for each."""
        self.finder: PieceFinder | None = None
        """For cut cells, which are also listed once for each piece of the shape that they hold."""

    def divide(self, materials: Any, layers: np.ndarray) -> None:
        """Give the cells their materials."""
        self.materials, self.layers = materials, layers

    @staticmethod
    def among(points: np.ndarray, cells: np.ndarray, stretch: np.ndarray) -> Grid:
        """The grid of cells that start with their vertices, without the other points."""
        return Grid(*compacted(points, cells[:, : points.shape[1] + 1]), stretch)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"materials": self.materials, "layers": self.layers, "finder": self.finder}
        return Grid, (self.vertices, self.cells, self.stretch), state

    def corners(self, cells: Any) -> np.ndarray:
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
        own = chosen[self.cells]
        return own.sum(axis=1, keepdims=True) - own == self.dim

    @functools.cached_property
    def search(self) -> Search:
        """Among all cells."""
        kind = ByPiece if self.finder else Search
        return kind(self, np.arange(len(self.cells)))


class Search:
    """Finds points among some cells of a grid."""

    def __init__(self, grid: Grid, cells: np.ndarray) -> None:
        self._grid, self._cells = grid, cells

    @functools.cached_property
    def _tree(self) -> tuple[Any, float]:
        """Of the centres; and the width of the widest cell."""
        centres, radii = balls(self._grid.corners(self._cells))
        return search_tree(centres / self._grid.stretch, balanced_tree=False), 2 * radii.max()

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each point, or else a near one; and the least barycentric weight."""
        found, margin = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        if not len(points):
            return found, margin
        grid, cells, (tree, widest) = self._grid, self._cells, self._tree
        near_enough = np.ones(len(points), dtype=bool)
        for most in (1, 4, 16, 16 * grid.dim**2):
            lost, count = np.flatnonzero((margin < -ON_FACE) & near_enough), min(most, len(cells))
            for part in np.array_split(lost, len(lost) * count // _PAIRS + 1):
                answer = tree.query(points[part] / grid.stretch, count)
                gaps, near = answer[0].reshape(-1, count), cells[answer[1].reshape(-1, count)]
                near_enough[part] = gaps[:, 0] < widest
                least = barycentric(grid.local(near, points[part, None])).min(axis=2)
                found[part] = near[np.arange(len(part)), least.argmax(axis=1)]
                margin[part] = least.max(axis=1)
        return found, margin


class ByPiece(Search):
    """Finds the copy of a cut cell that has a point's material and its piece of the shape.

    A further column may say which material that is. It may be followed by the point's row of
    `PieceFinder.anchors`, which says which piece; the point itself may then lie in another.
    """

    @functools.cached_property
    def _searches(self) -> list[tuple[int, Search]]:
        groups = by_number(self._grid.layers[self._cells])
        return [(layer, Search(self._grid, self._cells[own])) for layer, own in groups]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid, dim = self._grid, self._grid.dim
        assert grid.finder is not None
        points, told, anchors = np.hsplit(points, [dim, dim + 1])
        found = self._in_materials(points, told)
        return grid.finder.corrected(points, anchors, self._in_materials, found)

    def _in_materials(self, points: np.ndarray, told: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (grid := self._grid).materials is None:
            return super().__call__(points)
        found, margin = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        depth, slack = np.full(len(points), np.inf), 1e-12 * np.abs(grid.vertices).max()
        for layer, search in self._searches:
            asked = np.flatnonzero((told == layer).all(axis=1))
            cells, own = search(points[asked])
            # The later material has a point on a joint, also where it is another rank's.
            own[holds := own >= -ON_FACE] = layer * 1e-13
            is_better = own > margin[asked]
            if not told.size:
                levels = np.full(len(asked), np.inf)
                levels[holds] = grid.materials.level(layer, points[holds])
                is_better &= levels <= depth + slack
                depth = np.where(is_better, levels, depth)
            found[asked[is_better]], margin[asked[is_better]] = cells[is_better], own[is_better]
        return found, margin
