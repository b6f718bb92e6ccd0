"""`BoxDiscretisation`: splines on an octree whose boxes the true boundary cuts."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ....geometry.arrays import by_number, dot, norm, sparse_rows
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT
from ...kernels.clipping import on_facets
from ..cuts import CutDiscretisation
from ..cuts.boundary_facets import BoundaryFacets
from ..cuts.cut_cells import CutCells
from ..cuts.ghost import Ghost
from ..cuts.quadrature import CutQuadrature
from ..embedding import OutputMesh
from ..quadrature import Quadrature, Rule, in_batches
from ..slabs import Owners
from .cutting import Fragments
from .ghost import ghost_of
from .grid import BoxGrid
from .inner_points import inner_rules
from .mesh_spec import BoxMeshSpec, NotOnBoxes
from .output import output_mesh
from .space import SplineSpace
from .splines import from_moments, tensor_gauss
from .surface import Surface

THINNEST = 1e-3
"""Of a box. The splines across a thinner wall or layer are dependent, to rounding."""

_LEAST_HOLE = 0.25  # of a cell, for the radius. The residuals show all the error of a smaller hole
_CLOSED = 0.4  # the length of the mean normal
_MOST_RATIO = 1e3  # over the cell's size. Beyond it, the ghost penalty keeps Nitsche's terms stable
_WEAK = 0.003  # a spline with a smaller share of its ∫ φ² in the shape defeats a smoother


def _check_thickness(grid: BoxGrid, areas: np.ndarray) -> None:
    """Refuse a piece that has much of the boundary on both sides, and hardly any volume."""
    shares, across = grid.shapes.volumes, grid.shapes.wetted.max(axis=1)
    sides = areas / grid.edges.prod(axis=1) * grid.edges.min(axis=1)
    if ((2 * shares < THINNEST * sides) & (sides > 0.5) & (across < 0.05)).any():
        raise NotOnBoxes.of(f"a wall or a layer that is thinner than {THINNEST:g} of a cell")


def _curved(surface: Surface, fragments: Fragments) -> BoundaryFacets:
    """The parts of the surface's curved facets over these fragments."""
    (powers, factors), facets = surface.polynomials, surface.facets
    corners, weights = fragments.corners, facets.element.barycentric_nodes
    nodes = on_facets(fragments.parents, corners, weights, powers, factors)
    others = replace(facets, nodes=facets.nodes[:, :0])[fragments.parents]
    return replace(others, nodes=nodes, cells=fragments.cells)


class BoxDiscretisation(CutDiscretisation):
    """A spline space with its quadratures and its stabilisation. Cut cells have moments."""

    spec: BoxMeshSpec
    space: SplineSpace
    grid: BoxGrid

    def __init__(self, spec: BoxMeshSpec, space: SplineSpace) -> None:
        grid, count, dim = space.grid, len(space.cells), space.dim
        tree, fragments = grid.tree, grid.fragments()
        facets = _curved(tree.surface, fragments)
        if len(rows := np.flatnonzero(facets.ahead > grid.material_ids[facets.cells])):
            middles = fragments.local[rows].mean(axis=1, keepdims=True).clip(1e-9, 1 - 1e-9)
            middles = grid.points(facets.cells[rows], middles)[:, 0]
            others = grid.search.holders(middles, facets.ahead[rows])
            is_copy = (grid.corners(others) == grid.corners(facets.cells[rows])).all(axis=(1, 2))
            facets.neighbours[rows] = np.where(is_copy, others, -1)  # else only a chip is lost
        areas = np.bincount(facets.cells, sx.spans(facets.corners) / (dim - 1), count)
        _check_thickness(grid, areas)
        is_whole = np.bincount(facets.cells, minlength=count) == 0
        no_points = CutQuadrature(facets.cells[:0], np.empty((0, dim)), np.empty(0))
        shares = grid.moments(np.arange(count), 0)[:, 0]
        cut = CutCells(no_points, facets, shares, areas, is_whole, grid.bulges > 0)
        super().__init__(spec, space, cut, grid.cutters)
        self.parts_of = tree.surface.facets, tree.surface.marked, fragments.parents
        self.facet_degree = {2: 4 * spec.order + 2, 3: 3 * spec.order}[dim]

    def __reduce__(self) -> tuple[type, tuple]:
        return BoxDiscretisation, (self.spec, self.space)

    @property
    def is_split(self) -> np.ndarray:
        return self.grid.is_split

    @functools.cached_property
    def around_holes(self) -> np.ndarray:
        """For each cell on a curved hole, the size of the largest spline that reaches around it.

        That is over the cell's own size, or 0. Within such a spline the normals cancel, and ∮ x·n
        is minus the hole's radius times its area.
        """
        facets, nodes, dim = self.cut_cells.facets, self.space.cells, self.grid.dim
        corners, cells = facets.corners[facets.is_bent], facets.cells[facets.is_bent]
        normals, x = sx.vector_product(corners[:, 1:] - corners[:, :1]), sx.centres(corners)
        x -= self.grid.lattice.lower
        columns = [*normals.T, *x.T * norm(normals), dot(x, normals), norm(normals)]
        table = np.column_stack([np.bincount(cells, column, len(nodes)) for column in columns])
        cut, up = np.flatnonzero(table[:, -1]), self.space.splines.prolongation
        members = sparse_rows(np.ones(nodes[cut].shape), nodes[cut], up.shape[0]) @ up
        members.data = 1.0 * (members.data > 0.1)
        sums, sizes = members.T @ table[cut], np.empty(up.shape[0])
        means = sums[:, :-1] / sums[:, -1:].clip(min=1e-290)
        radii = dot(means[:, :dim], means[:, dim:-1]) - means[:, -1]
        sizes[nodes] = (own := self.grid.sizes(slice(None)))[:, None]
        sizes, largest = sizes[: up.shape[1]], np.zeros(len(nodes))
        sizes *= (norm(means[:, :dim]) < _CLOSED) & (radii > _LEAST_HOLE * sizes)
        largest[cut] = np.maximum.reduceat(
            members.data * sizes[members.indices], members.indptr[:-1]
        )
        return largest / own

    def links(self) -> np.ndarray:
        tree = self.grid.tree
        pairs = np.column_stack(tree.hanging[:2])[tree.is_leaf[tree.hanging.first]]
        return np.vstack([super().links(), self.space.cells[(tree.is_leaf.cumsum() - 1)[pairs], 0]])

    @functools.cached_property
    def boundary_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell has a corner of its facets once."""
        fragments = self.grid.fragments()
        heights = (4e5 * fragments.local @ SLANT[: self.grid.dim]).astype(int)
        firsts = np.unique(fragments.cells[:, None] << 20 | heights, return_index=True)[1]
        facets, corners = np.divmod(firsts, self.grid.dim)
        return self.cut_cells.facets.corners[facets, corners], facets

    @functools.cached_property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Cells, and a point in each: the corners of the facets, and the middles of whole cells."""
        (points, facets), whole = self.boundary_samples, np.flatnonzero(self.is_whole)
        cells = np.append(self.cut_cells.facets.cells[facets], whole)
        return cells, np.vstack([points, self.grid.anchors(whole)])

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
        points, fit = from_moments(space.dim, 2 * space.order)
        integrals = fit @ space.element.values(points) ** 2
        inside = (self.grid.tree.moments.reshape(-1, len(fit)) @ integrals)[self.grid.shapes.rows]
        return np.bincount(space.cells.ravel(), inside.ravel(), count) < _WEAK * integrals[0].sum()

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
        if (count := int(max(degree, 0))) not in self._polynomial:
            self._polynomial[count] = list(self._for_polynomials(count))
        yield from self._polynomial[count]

    @functools.cached_property
    def _polynomial(self) -> dict[int, list[Quadrature]]:
        """Those that have been made, by degree."""
        return {}

    def _for_polynomials(self, degree: int) -> Iterator[Quadrature]:
        grid, order, whole = self.grid, self.grid.along_curve, tensor_gauss(self.grid.dim, degree)
        for kind, rows in by_number((2 * grid.material_ids + self.is_whole)[order]):
            points = len(whole.weights) if kind % 2 else (degree + 1) ** grid.dim
            for batch in in_batches(order[rows], points):
                rule = whole if kind % 2 else self._moment_fitted(batch, degree)
                yield Quadrature.in_cells(grid, batch, rule)

    def inner_quadratures(self, precise: bool = False) -> Iterator[Quadrature]:
        rule, whole = (
            self.space.fine_rule if precise else self.space.rule,
            np.flatnonzero(self.is_whole),
        )
        for _, rows in by_number(self.grid.material_ids[whole]):
            yield from Quadrature.in_batches(self.grid, whole[rows], rule)

    def _moment_fitted(self, cells: np.ndarray, degree: int) -> Rule:
        points, fit = from_moments(self.grid.dim, degree)
        return Rule(points, self.grid.moments(cells, degree) @ fit)

    @functools.cached_property
    def _cut_quadratures(self) -> list[Quadrature]:
        """The quadratures over the cut cells, with their points in Ω where that is possible."""
        grid, order, is_left = self.grid, self.space.order, ~self.is_whole
        rules = inner_rules(grid, order, is_left)
        for cells, _ in rules:
            is_left[cells] = False
        for cells in in_batches(np.flatnonzero(is_left), (2 * order + 1) ** grid.dim):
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
        ratios = self.cut_cells.areas[cells] / (self.shares[cells] * sizes ** (self.grid.dim - 1))
        return (self.space.order + 1) ** 2 / 2 * ratios.clip(1.0, _MOST_RATIO) / sizes

    @functools.cached_property
    def ghost(self) -> Ghost:  # type: ignore[override]
        """It is condensed, as the matrix is. That has room for it, unless there are interfaces."""
        ties = ghost_of(self.space)
        jumps = ties.jumps @ self.space.splines.prolongation
        jumps.resize(jumps.shape[0], len(self.space.nodes))
        return replace(ties, jumps=jumps, is_in_pattern=not len(self.interfaces))
