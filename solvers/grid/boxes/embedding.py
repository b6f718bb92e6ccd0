"""`BoxDiscretisation`: splines on an octree whose boxes the true boundary cuts."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ....geometry.arrays import area_normals, by_number, norm
from ....geometry.cutting.pieces import SLANT
from ..cuts import CutDiscretisation
from ..cuts.cut_cells import CutCells
from ..cuts.ghost import Ghost
from ..cuts.quadrature import CutQuadrature
from ..embedding import OutputMesh
from ..quadrature import Quadrature, Rule, in_batches
from ..slabs import Owners
from .ghost import ghost_of
from .grid import BoxGrid
from .inner_points import inner_rules
from .mesh_spec import BoxMeshSpec, NotOnBoxes
from .output import output_mesh
from .space import SplineSpace
from .splines import from_moments, tensor_gauss

THINNEST = 1e-3
"""Of a box. The splines across a thinner wall or layer are dependent, to rounding."""

_MOST_RATIO = 1e3  # over the cell's size. Beyond it, the ghost penalty keeps Nitsche's terms stable
_WEAK = 0.003  # a spline with a smaller share of its ∫ φ² in the shape defeats a smoother


def _check_thickness(grid: BoxGrid, areas: np.ndarray) -> None:
    """Refuse a piece that has much of the boundary on both sides, and hardly any volume."""
    shares = grid.tree.shapes.volumes[grid.tree.is_leaf]
    sides = areas / grid.edges.prod(axis=1) * grid.edges.min(axis=1)
    across = grid.tree.shapes.wetted[grid.tree.is_leaf].max(axis=1)
    if ((2 * shares < THINNEST * sides) & (sides > 0.5) & (across < 0.05)).any():
        raise NotOnBoxes.of(f"a wall or a layer that is thinner than {THINNEST:g} of a cell")


class BoxDiscretisation(CutDiscretisation):
    """A spline space with its quadratures and its stabilisation. Cut cells have moments."""

    spec: BoxMeshSpec
    space: SplineSpace
    grid: BoxGrid

    def __init__(self, spec: BoxMeshSpec, space: SplineSpace) -> None:
        grid, count = space.grid, len(space.cells)
        tree, fragments = grid.tree, grid.fragments
        self._moments = tree.shapes.moments[tree.is_leaf].reshape(-1, *[2 * spec.order + 1] * 3)
        parents = tree.surface.facets[fragments.parents]
        nodes = parents.at(parents.element.barycentric_nodes @ fragments.corners[..., 3:])
        facets = replace(parents, nodes=nodes, cells=fragments.cells)
        if len(rows := np.flatnonzero(facets.ahead > grid.material_ids[facets.cells])):
            middles = (
                fragments.corners[rows, :, :3].mean(axis=1, keepdims=True).clip(1e-9, 1 - 1e-9)
            )
            middles = grid.points(facets.cells[rows], middles)[:, 0]
            others = grid.search.holders(middles, facets.ahead[rows])
            is_copy = (grid.corners(others) == grid.corners(facets.cells[rows])).all(axis=(1, 2))
            facets.neighbours[rows] = np.where(is_copy, others, -1)  # else only a chip is lost
        areas = np.bincount(facets.cells, norm(area_normals(facets.corners)) / 2, count)
        _check_thickness(grid, areas)
        is_whole = np.bincount(facets.cells, minlength=count) == 0
        no_points = CutQuadrature(facets.cells[:0], np.empty((0, 3)), np.empty(0))
        cut = CutCells(
            no_points, facets, self._moments[:, 0, 0, 0], areas, is_whole, grid.bulges > 0
        )
        super().__init__(spec, space, cut, grid.cutters)
        self.parts_of = tree.surface.facets, tree.surface.marked, fragments.parents
        self.facet_degree = 3 * spec.order

    def __reduce__(self) -> tuple[type, tuple]:
        return BoxDiscretisation, (self.spec, self.space)

    @property
    def is_split(self) -> np.ndarray:
        return self.grid.is_split

    def links(self) -> np.ndarray:
        tree = self.grid.tree
        pairs = np.column_stack(tree.hanging[:2])[tree.is_leaf[tree.hanging.first]]
        return np.vstack([super().links(), self.space.cells[(tree.is_leaf.cumsum() - 1)[pairs], 0]])

    @functools.cached_property
    def boundary_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell has a corner of its facets once."""
        fragments = self.grid.fragments
        keys = fragments.cells[:, None] << 20 | (4e5 * fragments.corners[..., :3] @ SLANT).astype(
            int
        )
        facets, corners = np.divmod(np.unique(keys, return_index=True)[1], 3)
        return self.cut_cells.facets.corners[facets, corners], facets

    @functools.cached_property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Cells, and a point in each: the corners of the facets, and the middles of whole cells."""
        (points, facets), whole = self.boundary_samples, np.flatnonzero(self.is_whole)
        cells = np.append(self.cut_cells.facets.cells[facets], whole)
        return cells, np.vstack([points, self.grid.anchors[whole]])

    def readings(self, chosen: np.ndarray | None = None) -> sparse.csr_array:
        """A spline's coefficient is no value of U, so it is read at the `samples` alone."""
        return self._readings

    @functools.cached_property
    def _readings(self) -> sparse.csr_array:
        return self.space.reader(*self.samples)

    @functools.cached_property
    def output_mesh(self) -> OutputMesh:
        return output_mesh(self.space, self.spec.region)

    def inner_samples(self, count: int) -> np.ndarray:
        """The centroids of cells that are drawn by their volume."""
        volumes = (self.grid.flat_shares * self.grid.determinant).cumsum()
        cells = volumes.searchsorted((np.arange(count) + 0.5) / count * volumes[-1])
        return self.grid.points(cells, self.grid.centroids[cells, None])[:, 0]

    def within_shape(self, values: np.ndarray) -> np.ndarray:
        """Each node takes the coefficient of the largest spline in the fullest of its cells."""
        return values[self._representatives]

    @functools.cached_property
    def _representatives(self) -> np.ndarray:
        space, order = self.space, self.grid.flat_shares.argsort(kind="stable")
        largest = space.element.values(self.grid.centroids[order]).argmax(axis=1)
        nodes = np.arange(len(space.nodes))
        nodes[space.cells[order]] = space.cells[order, largest, None]
        return nodes

    @functools.cached_property
    def _is_outer(self) -> np.ndarray:
        space, count = self.space, len(self.space.nodes)
        rule = self._moment_fitted(np.arange(len(space.cells)), 2 * space.order)
        inside = rule.weights @ (squares := space.element.values(rule.points) ** 2)
        whole = (tensor_gauss(3, 4 * space.order).weights @ squares).sum()
        return np.bincount(space.cells.ravel(), inside.ravel(), count) < _WEAK * whole

    def quadratures(
        self,
        degree: float = math.inf,
        precise: bool = False,
        kinks: Sequence[float] = (),
        owners: Owners | None = None,
    ) -> Iterator[Quadrature]:
        """A polynomial of up to twice the order along each axis takes moment-fitted weights."""
        if degree > 2 * self.space.order:
            yield from self.inner_quadratures(precise)
            yield from self._cut_quadratures
            return
        whole = tensor_gauss(3, count := int(max(degree, 0)))
        order = self.grid.along_curve
        for kind, rows in by_number((2 * self.grid.material_ids + self.is_whole)[order]):
            for batch in in_batches(
                order[rows], len(whole.weights) if kind % 2 else (count + 1) ** 3
            ):
                rule = whole if kind % 2 else self._moment_fitted(batch, count)
                yield Quadrature.in_cells(self.grid, batch, rule)

    def inner_quadratures(self, precise: bool = False) -> Iterator[Quadrature]:
        rule, whole = (
            self.space.fine_rule if precise else self.space.rule,
            np.flatnonzero(self.is_whole),
        )
        for _, rows in by_number(self.grid.material_ids[whole]):
            yield from Quadrature.in_batches(self.grid, whole[rows], rule)

    def _moment_fitted(self, cells: np.ndarray, degree: int) -> Rule:
        points, fit = from_moments(3, degree)
        moments = self._moments[cells, : degree + 1, : degree + 1, : degree + 1]
        return Rule(points, moments.reshape(len(cells), len(fit)) @ fit)

    @functools.cached_property
    def _cut_quadratures(self) -> list[Quadrature]:
        """The quadratures over the cut cells, with their points in Ω where that is possible."""
        grid, order, is_left = self.grid, self.space.order, ~self.is_whole
        rules = inner_rules(
            grid.fragments, grid.tree.is_open[grid.tree.is_leaf], self._moments, order
        )
        for cells, _ in rules:
            is_left[cells] = False
        for cells in in_batches(np.flatnonzero(is_left), (2 * order + 1) ** 3):
            rule = self._moment_fitted(cells, 2 * order)
            rules.append((cells, Rule(np.tile(rule.points, (len(cells), 1, 1)), rule.weights)))
        kinds = 2 * grid.material_ids + (is_left | self.cut_cells.has_outer_points)
        return [
            Quadrature.in_cells(grid, cells, rule, is_inside=not kind % 2).among(rows)
            for cells, rule in rules
            for kind, rows in by_number(kinds[cells])
        ]

    def trace_ratios(self, cells: np.ndarray) -> np.ndarray:
        """Half of (p + 1)² over the depth of the piece behind its facets, which is a slab's bound.

        The form's margin doubles it. More would stiffen the edge of a clamp.
        """
        sizes = self.grid.sizes(cells)
        ratios = self.cut_cells.areas[cells] / (self.shares[cells] * sizes**2)
        return (self.space.order + 1) ** 2 / 2 * ratios.clip(1.0, _MOST_RATIO) / sizes

    @functools.cached_property
    def ties(self) -> Ghost:
        """The ghost penalty between the nodes."""
        return ghost_of(self.space)

    @functools.cached_property
    def ghost(self) -> Ghost:  # type: ignore[override]
        """It is condensed, as the matrix is. That has room for it, unless there are interfaces."""
        jumps = self.ties.jumps @ self.space.splines.prolongation
        jumps.resize(jumps.shape[0], len(self.space.nodes))
        return replace(self.ties, jumps=jumps, is_in_pattern=not len(self.interfaces))
