"""A grid as plain arrays, whichever engine built it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.distance import dot
from . import lagrange
from .plan import Plan

_PAIRS = 400_000  # of a point and a candidate cell, tested at once


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on the reference simplex. A leading axis gives each cell its own."""

    points: np.ndarray
    weights: np.ndarray


class Grid:
    """Simplices with Lagrange nodes. Row c of `cells` lists cell c's nodes, vertices first.

    `rules` are the engine's quadrature rules for deep cells and for those in the band.
    """

    def __init__(
        self, plan: Plan, nodes: np.ndarray, cells: np.ndarray, rules: tuple[Rule, Rule]
    ) -> None:
        self.plan, self.nodes, self.cells, self.rules = plan, nodes, cells, rules
        self.dim, self.order = nodes.shape[1], plan.order
        corners = self.corners(slice(None))
        self.inverse, self.determinant = _inverted(corners[:, 1:] - corners[:, :1])
        """Row k of a cell's `inverse` is the gradient of its k-th reference coordinate."""
        self.low, self.high = plan.span(corners)
        """Bounds on r in each cell."""
        self.in_band = self.high > -plan.band.depth * plan.epsilon

    def corners(self, cells: Any) -> np.ndarray:
        """The vertices of these cells: cells × (d + 1) × d."""
        return self.nodes[self.cells[cells, : self.dim + 1]]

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
        """U and DU at any points, one row each."""
        cells = self.locate(points)[0]
        local, nodal = self._local(cells, points), values[self.cells[cells]]
        slopes = lagrange.gradients(local, self.order) @ self.inverse[cells]
        U = np.einsum("pn,pnm->pm", lagrange.values(local, self.order), nodal)
        return U, np.einsum("pna,pnm->pma", slopes, nodal)

    def _local(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return dot(self.inverse[cells], (points - self.nodes[self.cells[cells, 0]])[..., None, :])

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.corners(slice(None)).mean(axis=1), balanced_tree=False)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each point, or else a near one; and the least barycentric weight."""
        found, margin = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        for count in (1, 4, 16, 16 * self.dim**2):
            lost, count = np.flatnonzero(margin < -1e-10), min(count, len(self.cells))
            for part in np.array_split(lost, len(lost) * count // _PAIRS + 1):
                near = self._tree.query(points[part], count)[1].reshape(len(part), count)
                least = lagrange.barycentric(self._local(near, points[part, None])).min(axis=2)
                found[part] = near[np.arange(len(part)), least.argmax(axis=1)]
                margin[part] = least.max(axis=1)
        return found, margin

    def wall_of(self, vertices: np.ndarray) -> np.ndarray:
        """The wall that each facet lies on (facets × d node numbers), or 0."""
        lattice, walls = self.plan.lattice, np.zeros(len(vertices), dtype=int)
        for wall in range(2 * self.dim):
            axis, position = wall // 2, (lattice.lower, lattice.upper)[wall % 2]
            on = np.abs(self.nodes[:, axis] - position[axis]) < 1e-3 * self.plan.finest
            walls[on[vertices].all(axis=1)] = wall + 1
        return walls


def _inverted(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse and the determinant of the matrices whose columns are the rows of `edges`."""
    if edges.shape[1] == 2:
        cofactors = edges[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    determinant = dot(cofactors[:, 0], edges[:, 0])
    return cofactors / determinant[:, None, None], determinant
