"""`EmbeddedDiscretisation`: how a shape lies in a background grid."""

import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .grid import Search
from .mesh_spec import MeshSpec
from .quadrature import Quadrature
from .slabs import Owners, slab_quadratures
from .space import FunctionSpace


class OutputMesh(NamedTuple):
    """The Lagrange cells, in the space's element, that files show a solution on."""

    points: np.ndarray
    cells: np.ndarray
    distance: np.ndarray
    """The signed distance r at each point."""
    material_ids: np.ndarray
    reader: sparse.csr_array
    """The matrix from nodal values to values at the points."""
    homes: np.ndarray | None = None
    """On boxes, the cell that each point is read in."""


class EmbeddedDiscretisation:
    """A function space together with the shape that is embedded in its grid.

    This class serves a diffuse band and a fitted mesh, and `CutDiscretisation` serves cut cells.
    All that is cached about the shape on this grid lives here, so another shape takes a new one.
    """

    def __init__(self, spec: MeshSpec, space: FunctionSpace) -> None:
        self.spec, self.space, self.grid = spec, space, space.grid
        self.presences = weakref.WeakKeyDictionary[Any, Any]()
        """For each set of boundary conditions, where its problem's components live here."""

    def __reduce__(self) -> tuple[type, tuple]:
        return EmbeddedDiscretisation, (self.spec, self.space)

    @functools.cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        return self.spec.span(self.grid.corners(slice(None)))

    low = property(lambda self: self._span[0], doc="A lower bound on r in each cell.")
    high = property(lambda self: self._span[1], doc="An upper bound.")

    @functools.cached_property
    def in_band(self) -> np.ndarray:
        """For each cell, whether it reaches the band in which the method's terms act."""
        return self.spec.in_band(self.high)

    def quadratures(
        self,
        degree: float = math.inf,
        precise: bool = False,
        kinks: Sequence[float] = (),
        owners: Owners | None = None,
    ) -> Iterator[Quadrature]:
        """Quadratures over the volume of this rank's cells.

        For a polynomial of a known `degree` there may be fewer points. With `precise`, whole cells
        take a finer rule, as an error norm needs. A band has `kinks` at these values of r.
        """
        yield from self.inner_quadratures(precise)
        yield from self.band_quadratures(np.flatnonzero(self.in_band), kinks, owners)

    @property
    def is_whole(self) -> np.ndarray:
        """For each cell, whether the boundary leaves it the rule of the reference cell."""
        return ~self.in_band

    def inner_quadratures(self, precise: bool = False) -> Iterator[Quadrature]:
        """The quadratures over the whole cells."""
        rule = self.space.fine_rule if precise else self.space.rule
        return Quadrature.in_batches(self.grid, np.flatnonzero(self.is_whole), rule)

    def band_quadratures(
        self, cells: np.ndarray, kinks: Sequence[float], owners: Owners | None
    ) -> Iterator[Quadrature]:
        """The quadratures over these cells of the band. See `slab_quadratures`."""
        if not len(kinks):
            return Quadrature.in_batches(self.grid, cells, self.space.fine_rule, is_inside=False)
        return slab_quadratures(self.space, self.spec, self.vertex_distance, cells, kinks, owners)

    @property
    def shares(self) -> np.ndarray:
        """The share of each cell's volume that lies in the shape, if the cells are cut; else 1."""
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
        """Pairs of nodes that share no cell, but belong to one body."""
        return np.empty((0, 2), dtype=int)

    def readings(self, chosen: np.ndarray | None = None) -> sparse.csr_array:
        """The matrix from nodal values to U all over Ω, or only at or near the `chosen` nodes."""
        chosen = self.distance < 0 if chosen is None else chosen
        return sparse.eye_array(len(chosen), format="csr")[np.flatnonzero(chosen)]

    def inner_samples(self, count: int) -> np.ndarray:
        """About so many points, spread evenly over Ω. They are the same on all ranks."""
        region, (lower, upper) = self.spec.region, self.spec.region.bounds
        count = int(min(count * (upper - lower).prod() / region.summary.measure, 1e6))
        points = np.random.default_rng(0).uniform(lower, upper, (count, region.dim))
        return points[region.distance(points) < 0]

    @functools.cached_property
    def output_mesh(self) -> OutputMesh:
        """This rank's cells. Those that the boundary cuts are trimmed to it; a band's are not."""
        space, identity = self.space, sparse.eye_array(len(self.space.nodes), format="csr")
        return OutputMesh(space.nodes, space.cells, self.distance, space.material_ids, identity)

    @property
    def band_width(self) -> float:
        """How far from the boundary the method may disturb U: ε, or 0 on cut cells."""
        return self.spec.epsilon

    def check_peak(self, what: str, points: np.ndarray) -> None:
        """Warn if a gradient is read in a corner or a bend that is tight for cut cells there."""

    def sides_reached(self, level: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """For each material, whether `level` is negative, and whether positive, somewhere on its
        boundary: 2 × materials. Only cut cells have materials. Collective."""
        return np.empty((2, 0), dtype=bool)

    def within_shape(self, values: np.ndarray) -> np.ndarray:
        """Nodal values that show the size of U within the shape, and not beyond it. Collective."""
        return values

    def sizes_at(self, points: np.ndarray) -> np.ndarray:
        """The approximate edge length of the cells at these points. Collective."""
        return np.abs(self.space.at_points(self.node_sizes, points)[0][:, 0])

    @functools.cached_property
    def node_sizes(self) -> np.ndarray:
        """At each node, the mean edge of its cells: nodes × 1. Collective."""
        edges, summed = self.grid.sizes(slice(None)), self.space.summed_at_nodes
        return (summed(edges) / summed(np.ones_like(edges)))[:, None]

    def upwinding(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The length h of the SUPG terms, at a rule's reference points in each cell."""
        return self.space.spacing(cells)[:, None]

    def is_weak(self, is_held: np.ndarray) -> np.ndarray:
        """For each node, whether its shape function is nearly dependent on others within Ω.

        No smoother resolves these, so multigrid solves for them exactly. `is_held` says where
        the equations resist a constant.
        """
        return (self.distance > 0) & self.spec.band.traits.weak_rim

    @functools.cached_property
    def distance(self) -> np.ndarray:
        """The signed distance r at the space's nodes."""
        return self.spec.region.distance(self.space.nodes)

    @functools.cached_property
    def vertex_distance(self) -> np.ndarray:
        """The mitred r, which compact profiles follow, at the grid's vertices."""
        return self.spec.region.mitred_distance(self.grid.vertices)

    @functools.cached_property
    def search(self) -> Search:
        """A search among the cells of the band, for points on the boundary."""
        cells = np.flatnonzero(self.in_band)
        return Search(self.grid, cells) if len(cells) else self.grid.search

    @functools.cached_property
    def wall_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
