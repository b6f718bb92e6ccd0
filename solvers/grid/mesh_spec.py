"""`MeshSpec`: the description of a grid, from which an engine builds its cells."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ...errors import show, warn
from ...geometry.cutting.simplices import balls
from ...geometry.lattice import Lattice, halves
from ...geometry.materials import Materials
from ...geometry.region import Region
from ...geometry.summary import GeometrySummary
from ...geometry.thickness import ThinFeature, thin_features
from ...symbolic import Expr
from ...transformers import Band
from .element import NodalElement, lagrange
from .grid import Grid
from .marks import MOST_LEVELS, Marks
from .memory import Size, size_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree

DEFAULT_CUBES = {2: 6_000, 3: 20_000}
"""Cubes inside the shape at the default h: an answer within a per cent, in seconds."""

CELLS_ACROSS = 8
"""Cells that the default h puts across the shape's mean thickness, within `_MOST_THINNING`."""
_MOST_THINNING = {2: 4.0, 3: 1.6}

ON_BOUNDARY = 0.01
"""A probe may lie this many of the finest cells outside Ω, so that rounded coordinates do."""


@dataclass(frozen=True, eq=False)
class MeshSpec:
    """A lattice of cubes of edge `h`, halved `refine` times in the band of a diffuse method.

    Subclasses describe cut cells and fitted meshes. A spec never changes: `dataclasses.replace`
    makes another. Methods take cells as their `corners`, an array of cells × (d + 1) × d.
    """

    region: Region
    lattice: Lattice
    band: Band
    h: float
    refine: int
    order: int
    epsilon: float
    stretch: np.ndarray
    """How many times longer than h the cells are along each axis."""
    has_layers: bool = False
    """Whether `refine` is meant for a flow's boundary layers, which cut cells then make thicker."""
    focus: KDTree | None = None
    """Points on thin features. If given, the band's last halving is near these points alone."""
    marks: Marks | None = None
    """The cubes that the adaptive loop has halved, or None for a grid that it has not touched."""
    marks_only: bool = False
    """Whether the grid depends on the marks alone, so that coarsening undoes refinement exactly."""
    materials: Materials | None = None
    """The materials that have unknowns of their own, as they do on cut cells."""

    has_band: ClassVar[bool] = True
    """Whether the boundary is diffuse, so that ε matters and thin features need small cells."""

    @classmethod
    def create(cls, region: Region, *settings: Any) -> Self:
        """A spec with the leading fields as given. A subclass prepares its geometry here."""
        return cls(region, *settings)

    @staticmethod
    def default_h(summary: GeometrySummary, order: int) -> float:
        """The cell size for a user who gives none."""
        h = (summary.measure / DEFAULT_CUBES[summary.dim]) ** (1 / summary.dim)
        h = min(h, max(summary.mean_thickness / CELLS_ACROSS, h / _MOST_THINNING[summary.dim]))
        return float(f"{h * ((order + 1) / 2 if summary.dim == 3 else 1):.2g}")

    def with_marks(self, marks: Marks, depth: int = 0) -> Self:
        """This grid with other marks. `depth` is the most halvings that later marks will have."""
        return replace(self, marks=marks)

    def as_marks(self) -> Marks:
        """The cubes in which this grid bisects a cell, for whatever reason."""
        marks, lattice = Marks(self.lattice), self.lattice
        places = self.cubes() if self.halvings else np.empty((0, self.region.dim))
        for level in range(self.halvings):
            fine = Lattice(lattice.lower, lattice.upper, lattice.counts * 2**level)
            if len(places):
                points, cells = fine.simplices(places)
                chosen = self.to_refine(fine.position(points)[cells]).reshape(len(places), -1)
                places = places[chosen.any(axis=1)]
                marks = marks.plus(level, places)
                places = halves(places)
        return marks

    @property
    def element(self) -> NodalElement:
        """The element of the highest degree on this grid."""
        return lagrange(self.region.dim, self.order)

    @property
    def halvings(self) -> int:
        """The most halvings that any cell gets."""
        return max(self.refine, len(self.marks.halved) if self.marks else 0)

    @property
    def most_levels(self) -> int:
        """How often the adaptive loop may halve a cube."""
        return MOST_LEVELS[self.region.dim]

    @property
    def finest(self) -> float:
        """The edge of the cells on the boundary, before any marks."""
        return self.h / 2**self.refine

    @property
    def least_thickness(self) -> float:
        """The thinnest wall or gap whose two bands are apart, with a cell between them."""
        return max(2 * self.finest, self.band.traits.clearance * self.epsilon)

    @functools.cached_property
    def too_thin(self) -> list[ThinFeature]:
        """The walls and gaps that the grid does not resolve."""
        return thin_features(self.region, self.least_thickness) if self.has_band else []

    def size(self) -> Size:
        """An estimate of the grid's size, which needs no cell to be built."""
        settings = self.h, self.refine, self.epsilon, self.order, self.stretch.prod()
        size = size_of(self.region.summary, self.band, *settings)
        nodes = size.nodes + (self.marks.count * (2 * self.order) ** size.dim if self.marks else 0)
        return replace(size, nodes=nodes, band_cubes=size.band_cubes if self.has_band else 0.0)

    def labels(self, label: Expr, material_ids: np.ndarray | None) -> np.ndarray | None:
        """The branch of a Piecewise in these materials, or None if only the position tells."""
        if self.materials is None or material_ids is None:
            return None
        return self.materials.labels(label.compute, material_ids)

    def probes(self, given: ArrayLike) -> np.ndarray:
        """A user's point or points as an array. Points outside the shape are refused."""
        return self.region.points_inside(given, ON_BOUNDARY * self.finest)

    def watched(self, given: ArrayLike) -> np.ndarray:
        """Like `probes`, for a run in time. A shape that moves may reach any point later."""
        reach = math.inf if self.region.summary.pose else ON_BOUNDARY * self.finest
        return self.region.points_inside(given, reach)

    def mesh(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The grid's points and cells, or None if the engine is to make them from the lattice."""
        return None

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The signed distance r that decides which cells are built."""
        return self.region.mitred_distance(points)

    def cubes(self) -> np.ndarray:
        """The places of the lattice's cubes that may hold a cell to keep."""
        return self.lattice.cubes(self.distance, -np.inf, self.band.keep * self.epsilon)

    def span(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound on r in each cell."""
        centres, radius = balls(corners)
        r = self.distance(centres)
        return r - radius, r + radius

    def to_refine(self, corners: np.ndarray) -> np.ndarray:
        """For each cell, whether it is bisected."""
        if self.marks is None:
            return self._at_boundary(corners)
        marked = self.marks.wants(corners)
        return marked if self.marks_only else marked | self._at_boundary(corners)

    def _at_boundary(self, corners: np.ndarray) -> np.ndarray:
        """For each cell, whether it is bisected for the boundary's sake."""
        low, high = self.span(corners)
        inner, outer = self.band.refine
        marked = (low < outer * self.epsilon) & (high > inner * self.epsilon)
        if self.focus is not None:
            near, dim = corners[marked], corners.shape[2]
            shares = np.abs(np.linalg.det(near[:, 1:] - near[:, :1])) / self.lattice.spacing.prod()
            gaps = self.focus.query(near.mean(axis=1), distance_upper_bound=6 * self.finest)[0]
            marked[marked] = (shares > 1.01 / 2 ** (dim * (self.refine - 1))) | np.isfinite(gaps)
        return marked

    def to_keep(self, corners: np.ndarray) -> np.ndarray:
        """For each cell, whether it is near enough to the shape to have unknowns."""
        limit = self.band.keep * self.epsilon
        low, high = self.span(corners)
        keep = low + high < 2 * limit
        doubtful = np.flatnonzero(~keep & (low < limit))
        r = self.region.mitred_distance(corners[doubtful].reshape(-1, corners.shape[2]))
        keep[doubtful] = r.reshape(-1, corners.shape[1]).min(axis=1) < limit
        return keep

    def in_band(self, high: np.ndarray) -> np.ndarray:
        """For each cell, whether the method acts there. `high` is the upper bound of `span`."""
        return high > -self.band.depth * self.epsilon

    def rim(self, grid: Grid) -> np.ndarray:
        """For each cell and vertex, whether the facet opposite lies on the shape's boundary."""
        return np.zeros(grid.cells.shape, dtype=bool)

    def check_resolution(self) -> None:
        """Warn of a band, a wall or a gap that is too thin for the cells."""
        if not self.has_band:
            return
        if self.epsilon < 0.4 * self.band.epsilon * self.finest / self.order:
            suggested = self.epsilon / self.band.epsilon * 2**self.refine
            warn(f"epsilon = {self.epsilon:g} is too narrow for the cells; try h = {suggested:.2g}")
        thickness, what = self.region.summary.mean_thickness, "the shape"
        for feature in self.too_thin[:1]:
            kind = "gap" if feature.is_gap else "part of the shape"
            thickness, what = feature.thickness, f"a {kind} near {show(feature.point)}"
        if thickness < self.least_thickness:
            factor = thickness / (2 * self.least_thickness)
            set_by_user = not math.isclose(self.epsilon, self.band.epsilon * self.finest)
            also = f" and epsilon = {self.epsilon * factor:.2g}" if set_by_user else ""
            warn(
                f"{what} is about {thickness:.2g} thick, too thin for the grid to resolve; "
                f"try h = {self.h * factor:.2g}{also}, or "
                f"refine = {self.refine + math.ceil(-math.log2(factor))}; "
                "SharpDDM, where it applies, needs neither"
            )
