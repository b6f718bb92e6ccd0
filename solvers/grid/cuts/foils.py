"""Walls and layers that are far thinner than their cells, and have no larger cell to lean on.

Where U changes across such a foil, its values at the cell's nodes are huge.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ....geometry.arrays import dot
from ....geometry.cutting import Cutter, bending
from ....geometry.cutting.simplices import most
from ....geometry.cutting.solid import Solid
from ..quadrature import gauss
from ..space import FunctionSpace
from .parts import Parts
from .quadrature import CutQuadrature

THIN = 0.02
"""A foil has less than this share of each of its cells."""

_MISFIT = 0.02  # of its volume, by which a foil may differ from its faces times its thickness
_ABOVE_ROUNDING = 1e-11  # over a foil's share of its cells: a weight that rounding does not drown


class Foils:
    """The `cells` and the nodes of a space that are in foils. Making it is collective."""

    def __init__(self, space: FunctionSpace, parts: Parts) -> None:
        self._space, self._parts, is_near = space, parts, parts.shares > THIN
        vertices, count = space.cells[:, : space.dim + 1], len(space.nodes)
        summed = lambda nodes, of_cells: space.sharing.whole(
            np.bincount(nodes.ravel(), np.repeat(1.0 * of_cells, nodes.shape[1]), count)
        )
        is_near = most(summed(vertices, is_near)[vertices]) > 0
        self.has_node = summed(space.cells, is_near) == 0
        """For each node."""
        self.cells = np.flatnonzero(~is_near & (parts.areas > 0))
        # A cell may hold one face of a foil alone, so the thickness is taken around its vertices.
        sizes = np.abs(space.grid.determinant) / (2, 6)[space.dim - 2]
        areas, volumes = (
            summed(vertices, column)[vertices[self.cells]]
            for column in (parts.areas, parts.shares * sizes)
        )
        least = 1e-9 * sizes[self.cells, None]
        self._slenderness = most(areas / np.maximum(volumes, least))  # 2 / thickness

    @property
    def trace_ratios(self) -> np.ndarray:
        """For each of `cells`: p (p + 1) / thickness bounds the gradient on both faces."""
        return self._space.order * (self._space.order + 1) / 2 * self._slenderness

    def lightness(self, cells: np.ndarray) -> np.ndarray:
        """For each of these cells 1, or less in proportion if it is a foil's."""
        space, found = self._space, np.ones(len(self._space.cells))
        edges = np.abs(space.grid.determinant[self.cells]) ** (1 / space.dim)
        found[self.cells] = np.minimum(2 / (self._slenderness * edges * THIN), 1.0)
        return found[cells]

    def read_inside(self, values: np.ndarray) -> np.ndarray:
        """Nodal values, with those of a foil's nodes read on its boundary nearby."""
        if not self.has_node.any():
            return values
        space, skin = self._space, self._parts.skin
        if not hasattr(self, "_reader"):
            skin = skin[self.has_node[space.cells].any(axis=1)[skin.cells]]
            facet_of = np.full(len(space.nodes), len(skin))
            facet_of[space.cells[skin.cells]] = np.arange(len(skin))[:, None]
            rows = space.reader(skin.cells, skin.nodes[:, 0]), sparse.csr_array((1, len(values)))
            self._reader = sparse.vstack(rows, "csr")[facet_of[self.has_node]]
        found = values.copy()
        found[self.has_node] = self._reader @ values
        return found

    def rule(self, layer: int, cutter: Cutter, solid: Solid) -> CutQuadrature | None:
        """Points within one material's foils, from each face to the middle; or None for a fibre.

        The usual rule has points outside whose weights nearly cancel. U is huge there, so that
        serves only for polynomials of a low degree. `cutter` has the patches of all materials.
        """
        space, skin, is_chosen = self._space, self._parts.skin, self._space.grid.layers == layer
        skin = skin[np.isin(skin.cells, cells := self.cells[is_chosen[self.cells]])]
        if not len(skin):
            return None
        surface, normals = skin.rule(space.order)
        patches = skin.patches.repeat(len(surface) // len(skin))
        offsets = bending.signed_distances(cutter, patches, surface.points)[0]
        depths, usual = np.zeros(len(surface)), 2 / self._slenderness
        usual, asked = usual[self.cells.searchsorted(surface.cells)], np.arange(len(surface))
        for factor in (1.2, 4.0):  # the rim of a foil has no face behind it, and keeps no depth
            steps = factor * usual[asked] + offsets[asked]
            levels, facing = solid.nearest(surface.points[asked] - steps[:, None] * normals[asked])
            is_across = dot(facing, normals[asked]) < -0.9
            depths[asked] = is_across * (steps - levels + offsets[asked]) / 2
            asked = asked[~is_across]
        line = gauss(1, 2 * space.order)
        inward = depths[:, None, None] * line.points * normals[:, None]
        weights = np.outer(surface.weights * depths, line.weights)
        volume = self._parts.shares[cells] @ np.abs(space.grid.determinant[cells])
        if abs(weights.sum() * (2, 6)[space.dim - 2] - volume) > _MISFIT * volume:
            return None
        cloud = CutQuadrature.of_rows(surface.cells, surface.points[:, None] - inward, weights)
        return cloud[cloud.weights != 0]

    def curvatures(self) -> tuple[Any, np.ndarray]:
        """Rows for the ghost penalty with the second derivative across a foil; and their cells.

        The square of the distance from a flat foil has no jumps and next to no energy. Without
        these rows, rounding would decide how much of it U has.
        """
        space, cells, grid = self._space, self.cells, self._space.grid
        assert grid.finder is not None
        normals = grid.finder.facets.normals[grid.finder.anchor_facets[cells]]
        across = dot(grid.inverse[cells], normals[:, None])
        hessians = space.element.hessian_table
        twice = np.einsum("qkab,ca,cb->cqk", hessians, across, across, optimize=True)
        edges = np.abs(grid.determinant[cells]) ** (1 / space.dim)
        weights = np.sqrt(_ABOVE_ROUNDING * self._slenderness * edges ** (space.dim + 5))
        entries, cells = twice * weights[:, None, None], cells.repeat(twice.shape[1])
        starts = np.arange(0, entries.size + 1, entries.shape[2])
        table = entries.ravel(), space.cells[cells].ravel(), starts
        return sparse.csr_array(table, (len(cells), len(space.nodes))), cells
