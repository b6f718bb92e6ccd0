"""Walls and layers so much thinner than their cells that no neighbour can stabilise them.

Where U changes across such a thin wall, its values at the cells' nodes are huge.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from ....geometry.arrays import dot, sparse_rows
from ....geometry.cutting import Cutter, bending
from ....geometry.cutting.simplices import most
from ....geometry.cutting.solid import Solid
from ..quadrature import gauss
from ..space import FunctionSpace
from .cut_cells import CutCells
from .quadrature import CutQuadrature

_THIN = 0.02  # a thin wall fills a smaller share of its cells, and of all cells that touch them
_MISFIT = 0.02  # of its volume, by which a wall may differ from its faces times its thickness
_ABOVE_ROUNDING = 1e-11  # over a wall's share of its cells: a weight that rounding does not drown


class ThinWalls:
    """The `cells` of a space that hold only a thin wall. Making it is collective."""

    def __init__(self, space: FunctionSpace, cut: CutCells) -> None:
        self._space, self._cut, vertices = space, cut, space.cells[:, : space.dim + 1]
        around = lambda of_cells: space.summed_at_nodes(of_cells, vertices)[vertices]
        is_supported = most(around(cut.shares > _THIN)) > 0
        self._has_node = space.summed_at_nodes(is_supported) == 0
        self.cells = np.flatnonzero(~is_supported & (cut.areas > 0))
        # A cell may hold one face of a wall alone, so the thickness is taken around its vertices.
        sizes = space.grid.volumes(slice(None))
        areas, volumes = around(cut.areas)[self.cells], around(cut.shares * sizes)[self.cells]
        least = 1e-9 * sizes[self.cells, None]
        self._slenderness = most(areas / np.maximum(volumes, least))  # 2 / thickness

    @property
    def thinnest(self) -> float:
        """The least thickness of this rank's walls, as a share of their cells' size."""
        return (2 / (self._slenderness * self._space.grid.sizes(self.cells))).min(initial=1.0)

    @property
    def trace_ratios(self) -> np.ndarray:
        """For each of `cells`, p (p + 1) / thickness, which bounds the gradient on both faces."""
        return self._space.order * (self._space.order + 1) / 2 * self._slenderness

    def mass_factors(self, cells: np.ndarray) -> np.ndarray:
        """For each of these cells 1, or less in proportion to the thickness of a thin wall."""
        factors, edges = np.ones(len(self._space.cells)), self._space.grid.sizes(self.cells)
        factors[self.cells] = np.minimum(2 / (self._slenderness * edges * _THIN), 1.0)
        return factors[cells]

    def read_inside(self, values: np.ndarray) -> np.ndarray:
        """Nodal values, where the nodes of a thin wall take U on a face of the wall nearby."""
        if self._has_node.any():
            values = values.copy()
            values[self._has_node] = self._reader @ values
        return values

    @functools.cached_property
    def _reader(self) -> sparse.csr_array:
        space, facets = self._space, self._cut.facets
        facets = facets[self._has_node[space.cells].any(axis=1)[facets.cells]]
        facet_of = np.full(len(space.nodes), len(facets))
        facet_of[space.cells[facets.cells]] = np.arange(len(facets))[:, None]
        rows = space.reader(facets.cells, facets.nodes[:, 0]), sparse.csr_array((1, len(facet_of)))
        return sparse.vstack(rows, "csr")[facet_of[self._has_node]]

    def quadrature(self, cells: np.ndarray, cutter: Cutter, solid: Solid) -> CutQuadrature | None:
        """Points from each face to the middle, in the thin `cells` of a `solid`; None for a fibre.

        The usual rule has points outside whose weights nearly cancel. U is huge there, so that
        serves only for polynomials of a low degree. `cutter` has the patches of all materials.
        """
        space, facets = self._space, self._cut.facets[np.isin(self._cut.facets.cells, cells)]
        if not len(facets):
            return None
        surface, normals = facets.rule(space.order)
        patches = facets.patches.repeat(len(surface) // len(facets))
        offsets = bending.signed_distances(cutter, patches, surface.points)[0]
        thickness = 2 / self._slenderness[self.cells.searchsorted(surface.cells)]
        depths, left = np.zeros(len(surface)), np.arange(len(surface))
        for factor in (1.2, 4.0):  # the edge of a wall has no face behind it, and keeps no depth
            steps = factor * thickness[left] + offsets[left]
            levels, facing = solid.nearest(surface.points[left] - steps[:, None] * normals[left])
            is_across = dot(facing, normals[left]) < -0.9
            depths[left] = is_across * (steps - levels + offsets[left]) / 2
            left = left[~is_across]
        line = gauss(1, 2 * space.order)
        points = surface.points[:, None] - depths[:, None, None] * line.points * normals[:, None]
        weights = np.outer(surface.weights * depths, line.weights)
        volume = self._cut.shares[cells] @ space.grid.volumes(cells)
        if abs(weights.sum() - volume) > _MISFIT * volume:
            return None
        quadrature = CutQuadrature.of_rows(surface.cells, points, weights)
        return quadrature[quadrature.weights != 0]

    def curvatures(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Rows for the ghost penalty with the second derivative across a wall; and their cells.

        The square of the distance from a flat wall has no jumps and next to no energy. Without
        these rows, rounding would decide how much of it U has.
        """
        space, cells, grid = self._space, self.cells, self._space.grid
        assert grid.finder is not None
        normals = grid.finder.facets.normals[grid.finder.anchor_facets[cells]]
        across, hessians = dot(grid.inverse[cells], normals[:, None]), space.element.hessian_table
        second = np.einsum("qkab,ca,cb->cqk", hessians, across, across, optimize=True)
        weights = np.sqrt(_ABOVE_ROUNDING * self._slenderness * grid.sizes(cells) ** (grid.dim + 5))
        entries, cells = second * weights[:, None, None], cells.repeat(second.shape[1])
        return sparse_rows(entries, space.cells[cells], len(space.nodes)), cells
