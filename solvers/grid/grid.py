"""A grid as plain arrays, whichever engine built it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...geometry.distance import dot
from . import lagrange
from .plan import Plan
from .ranks import Sharing

_ON_FACE = 1e-10  # a barycentric weight that is rounding
_PAIRS = 400_000  # of a point and a candidate cell, tested at once


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on the reference simplex. A leading axis gives each cell its own."""

    points: np.ndarray
    weights: np.ndarray


class Grid:
    """Simplices with Lagrange nodes. Row c of `cells` lists cell c's nodes, vertices first.

    `rules` are the engine's quadrature rules for deep cells, for the band and for facets.
    Under MPI this is one rank's part, and `sharing` ties it to the others.
    """

    def __init__(
        self,
        plan: Plan,
        nodes: np.ndarray,
        cells: np.ndarray,
        rules: tuple[Rule, ...],
        sharing: Sharing | None = None,
    ) -> None:
        self.plan, self.nodes, self.cells, self.rules = plan, nodes, cells, rules
        self.dim, self.order = nodes.shape[1], plan.order
        self.sharing = sharing or Sharing(len(nodes))
        self.ranks = self.sharing.ranks
        corners = self.corners(slice(None))
        self.inverse, self.determinant = _inverted(corners[:, 1:] - corners[:, :1])
        """Row k of a cell's `inverse` is the gradient of its k-th reference coordinate."""
        self.low, self.high = plan.span(corners)
        """Bounds on r in each cell."""
        self._widest = (self.high - self.low).max()
        self.in_band = (self.high > -plan.band.depth * plan.epsilon) & (not plan.band.fitted)

    def __reduce__(self) -> tuple[Any, ...]:
        self.ranks.__reduce__()
        return Grid, (self.plan, self.nodes, self.cells, self.rules)

    def corners(self, cells: Any) -> np.ndarray:
        """The vertices of these cells: cells × (d + 1) × d."""
        return self.nodes[self.cells[cells, : self.dim + 1]]

    def spacing(self, cells: np.ndarray) -> np.ndarray:
        """The distance between the nodes of each of these cells."""
        return np.abs(self.determinant[cells]) ** (1 / self.dim) / self.order

    @functools.cached_property
    def distance(self) -> np.ndarray:
        """r at the nodes."""
        return self.plan.region.distance(self.nodes)

    @functools.cached_property
    def vertex_distance(self) -> np.ndarray:
        """The mitred r, which compact profiles follow, at the nodes."""
        return self.plan.region.mitred_distance(self.nodes)

    def points(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """A rule's reference points in each of these cells: cells × points × d."""
        return lagrange.barycentric(local) @ self.corners(cells)

    def in_cells(
        self, values: np.ndarray, cells: np.ndarray, local: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U and DU at a rule's reference points in each cell: cells × points × m (× d)."""
        nodal = values[self.cells[cells]]
        vertices = lagrange.node_weights(self.dim, 1)[: 1 if self.order == 1 else None, 1:]
        slopes = lagrange.gradients(vertices, self.order)
        DU = np.einsum("vnk,cnm,cka->cvma", slopes, nodal, self.inverse[cells], optimize=True)
        if self.order == 2:
            DU = lagrange.barycentric(local) @ DU.reshape(len(cells), self.dim + 1, -1)
            DU = DU.reshape(*DU.shape[:2], -1, self.dim)
        U = lagrange.values(local, self.order) @ nodal
        return U, np.broadcast_to(DU, (*U.shape, self.dim))

    def at_points(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and DU at any points, one row each. All ranks must ask for the same ones."""
        table, margin = self._read(values, points)
        return self._split(self._best(table, margin))

    def at_own_points(
        self, values: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, where each rank asks for boundary points of its own, most in its part."""
        table, margin = self._read(values, points, in_band=True)
        if self.ranks.size > 1:
            asked = self.ranks.gather(points[margin < -_ON_FACE])
            answers = self._best(*self._read(values, np.concatenate(asked), in_band=True))
            table[margin < -_ON_FACE] = np.split(answers, np.cumsum([len(a) for a in asked]))[
                self.ranks.rank
            ]
        return self._split(table)

    def _read(
        self, values: np.ndarray, points: np.ndarray, in_band: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points × m × (1 + d), the value and then the gradient; and the margin of `locate`."""
        cells, margin = self.locate(points, in_band)
        local = self._local(cells, points)
        slopes = lagrange.gradients(local, self.order) @ self.inverse[cells]
        shapes = np.concatenate([lagrange.values(local, self.order)[..., None], slopes], axis=2)
        return values[self.cells[cells]].transpose(0, 2, 1) @ shapes, margin

    def _best(self, table: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """For each point, the row of the rank whose cell holds it best."""
        best = (margin == self.ranks.max(margin))[:, None, None]
        return self.ranks.sum(np.where(best, table, 0.0)) / self.ranks.sum(1.0 * best)

    @staticmethod
    def _split(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return table[..., 0], table[..., 1:]

    def gathered(self, values: np.ndarray) -> tuple[Grid, np.ndarray]:
        """All ranks' parts as one serial grid, with the nodal values on it."""
        if self.ranks.size == 1:
            return self, values
        nodes, cells, parts = zip(*self.ranks.gather((self.nodes, self.cells, values)), strict=True)
        starts = np.cumsum([0, *map(len, nodes[:-1])])
        joined = np.concatenate([own + start for own, start in zip(cells, starts, strict=True)])
        return Grid(self.plan, np.concatenate(nodes), joined, self.rules), np.concatenate(parts)

    def _local(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return dot(self.inverse[cells], (points - self.nodes[self.cells[cells, 0]])[..., None, :])

    def _search_tree(self, cells: np.ndarray) -> tuple[Any, np.ndarray]:
        from scipy.spatial import KDTree

        centres = sum(self.corners(cells).swapaxes(0, 1)) / ((self.dim + 1) * self.plan.stretch)
        return KDTree(centres, balanced_tree=False), cells

    @functools.cached_property
    def _tree(self) -> tuple[Any, np.ndarray]:
        return self._search_tree(np.arange(len(self.cells)))

    @functools.cached_property
    def _band_tree(self) -> tuple[Any, np.ndarray]:
        return self._search_tree(np.flatnonzero(self.in_band))

    def locate(self, points: np.ndarray, in_band: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each point, or else a near one; and the least barycentric weight."""
        found, margin = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        if not len(points):
            return found, margin
        tree, cells = self._band_tree if in_band and self.in_band.any() else self._tree
        near_enough = np.ones(len(points), dtype=bool)
        for most in (1, 4, 16, 16 * self.dim**2):
            lost, count = np.flatnonzero((margin < -_ON_FACE) & near_enough), min(most, len(cells))
            for part in np.array_split(lost, len(lost) * count // _PAIRS + 1):
                answer = tree.query(points[part] / self.plan.stretch, count)
                gaps, near = answer[0].reshape(-1, count), cells[answer[1].reshape(-1, count)]
                near_enough[part] = gaps[:, 0] < self._widest
                least = lagrange.barycentric(self._local(near, points[part, None])).min(axis=2)
                found[part] = near[np.arange(len(part)), least.argmax(axis=1)]
                margin[part] = least.max(axis=1)
        return found, margin

    def boundary_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each facet on a wall: its cell, the vertex opposite, and the wall.

        Wall 0 is where cells were dropped, or the rest of a fitted mesh's boundary. A compact
        method needs nothing there.
        """
        plan, vertices = self.plan, self.cells[:, : self.dim + 1]
        tests = {}
        if not plan.band.compact:
            tests[0] = self.vertex_distance >= 0.999 * plan.band.keep * plan.epsilon
        for wall in range(2 * self.dim):
            axis, position = wall // 2, (plan.lattice.lower, plan.lattice.upper)[wall % 2]
            tests[wall + 1] = np.abs(self.nodes[:, axis] - position[axis]) < 1e-3 * plan.finest
        walls = np.full(vertices.shape, -1)
        if plan.band.fitted:
            corners = self.corners(slice(None))
            centres = (corners.sum(axis=1, keepdims=True) - corners) / self.dim
            gaps = plan.mesh.rim.query(centres, distance_upper_bound=1e-6 * plan.finest)[0]
            walls[np.isfinite(gaps)] = 0
        for wall, on in tests.items():
            own = on[vertices]
            walls[own.sum(axis=1, keepdims=True) - own == self.dim] = wall
        cells, opposite = np.nonzero(walls >= 0)
        return cells, opposite, walls[cells, opposite]


def _inverted(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse and the determinant of the matrices whose columns are the rows of `edges`."""
    if edges.shape[1] == 2:
        cofactors = edges[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    determinant = dot(cofactors[:, 0], edges[:, 0])
    return cofactors / determinant[:, None, None], determinant
