"""`EmbeddedDiscretisation`: how a shape lies on a grid."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from .grid import Search
from .mesh_spec import MeshSpec
from .space import FunctionSpace


class EmbeddedDiscretisation:
    """The plan's shape over a space's cells and nodes.

    Whatever is kept about the shape is in this object or made from it, starting with the distances
    of `spec.region`. Another shape or grid takes another overlay, and changes no other.
    """

    def __init__(self, spec: MeshSpec, space: FunctionSpace) -> None:
        self.spec, self.space, self.grid = spec, space, space.grid

    def __reduce__(self) -> tuple[Any, ...]:
        return EmbeddedDiscretisation, (self.spec, self.space)

    @functools.cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        return self.spec.span(self.grid.corners(slice(None)))

    low = property(lambda self: self._span[0], doc="A lower bound on r in each cell.")
    high = property(lambda self: self._span[1], doc="An upper bound.")

    @functools.cached_property
    def in_band(self) -> np.ndarray:
        """For each cell, whether the method acts there."""
        return self.spec.in_band(self.high)

    @property
    def shares(self) -> np.ndarray:
        """How much of each cell counts, where cells follow the boundary or are cut by it."""
        return np.ones(len(self.grid.cells))

    @functools.cached_property
    def is_inner(self) -> np.ndarray:
        """For each cell, whether its centre is inside, or less than half a cell outside."""
        return self.low + self.high < self.spec.finest

    def has_material(self) -> np.ndarray:
        """For each cell, whether it reaches into the shape."""
        inside = (self.distance[self.space.cells] < -1e-6 * self.spec.finest).any(axis=1)
        return inside | (self.low + self.high < 0)

    def links(self) -> np.ndarray:
        """Pairs of nodes that no cell has, but that are of one body."""
        return np.empty((0, 2), dtype=int)

    def labels(self, label: Any, layers: np.ndarray | None) -> np.ndarray | None:
        """A Piecewise's Field in these materials, unless it must be found from its position."""
        if self.spec.materials is None or layers is None:
            return None
        return self.spec.materials.labels(label.compute, layers)

    def readings(self, chosen: np.ndarray) -> Any:
        """The matrix from nodal values to U at the chosen nodes, or near them in the shape."""
        return sparse.eye_array(len(chosen), format="csr")[np.flatnonzero(chosen)]

    def within_shape(self, values: np.ndarray) -> np.ndarray:
        """Nodal values, nodes × m, as far as they tell the size of U in the shape. Collective."""
        return values

    def sizes_at(self, points: np.ndarray) -> np.ndarray:
        """About the edge of the cells there. Collective."""
        return np.abs(self.space.at_points(self._sizes, points)[0][:, 0])

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """At each node, the mean edge of its cells."""
        space, edges = self.space, np.abs(self.grid.determinant) ** (1 / self.grid.dim)
        weights = edges.repeat(space.cells.shape[1]), None
        sums = [np.bincount(space.cells.ravel(), own, len(space.nodes)) for own in weights]
        total, count = np.hsplit(space.sharing.whole(np.column_stack(sums)), 2)
        return total / count

    def upwinding(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The length that advection is upwinded by, at a rule's reference points in each cell."""
        return self.space.spacing(cells)[:, None]

    def is_weak(self, is_held: np.ndarray) -> np.ndarray:
        """For each node, whether its function is nearly a sum of others, as far as the shape goes.

        No smoother resolves these, so multigrid solves for them exactly. `is_held` says where
        the equations resist a constant.
        """
        return (self.distance > 0) & self.spec.band.traits.weak_rim

    @functools.cached_property
    def distance(self) -> np.ndarray:
        """r at the space's nodes."""
        return self.spec.region.distance(self.space.nodes)

    @functools.cached_property
    def vertex_distance(self) -> np.ndarray:
        """The mitred r, which compact profiles follow, at the grid's vertices."""
        return self.spec.region.mitred_distance(self.grid.vertices)

    @functools.cached_property
    def search(self) -> Search:
        """For points on the boundary."""
        cells = np.flatnonzero(self.in_band)
        return Search(self.grid, cells) if len(cells) else self.grid.search

    @functools.cached_property
    def boundary_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each facet on a wall: its cell, the vertex opposite, and the wall.

        Wall 0 is where cells were dropped, or the rest of a fitted mesh's boundary.
        """
        spec, grid = self.spec, self.grid
        walls = np.where(spec.rim(grid), 0, -1)
        if spec.band.traits.reaches_cut:
            walls[grid.facets_of(self.vertex_distance >= 0.999 * spec.band.keep * spec.epsilon)] = 0
        for wall in range(2 * grid.dim):
            axis, position = wall // 2, (spec.lattice.lower, spec.lattice.upper)[wall % 2]
            on_wall = np.abs(grid.vertices[:, axis] - position[axis]) < 1e-3 * spec.finest
            walls[grid.facets_of(on_wall)] = wall + 1
        cells, opposite = np.nonzero(walls >= 0)
        return cells, opposite, walls[cells, opposite]
