"""What an engine is to build: the box, its cells, and which to refine or keep."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import show, warn
from ...geometry.arrays import search_tree
from ...geometry.cutting.simplices import balls
from ...geometry.lattice import Lattice, halves
from ...geometry.materials import Materials
from ...geometry.region import Region
from ...geometry.summary import GeometrySummary
from ...geometry.thickness import ThinFeature, thin_features
from ...transformers import Band
from .grid import Grid
from .marks import Marks
from .memory import Size, size_of

DEFAULT_CUBES = {2: 6_000, 3: 20_000}
"""Cubes inside the shape at the default h: an answer within a per cent, in seconds."""

CELLS_ACROSS = 8
"""Cells that the default h puts across the shape's mean thickness, within `_MOST_THINNING`."""
_MOST_THINNING = {2: 4.0, 3: 1.6}
_MOST_ON_BOUNDARY = 12_000  # cubes, which a default grid may take to resolve a feature

ON_BOUNDARY = 0.01
"""A probe may lie this many of the finest cells outside Ω, so that rounded coordinates do."""


class Memo:
    """What one of two plans on the same cells has made for the other. `order` is the higher."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.made: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self.order,)


@dataclass(frozen=True)
class MeshSpec:
    """A lattice of edge `h`, halved `refine` times in the method's band."""

    region: Region
    lattice: Lattice
    band: Band
    h: float
    refine: int
    order: int
    epsilon: float
    stretch: np.ndarray
    """How many times longer than h the cells are along each axis."""

    focus: Any = None
    """A search tree of points on small features. If given, the last halving is near them alone."""

    marks: Marks | None = field(init=False, default=None)
    """Cubes that are halved for the solution's sake."""

    follows: bool = field(init=False, default=False)
    """Whether the marks alone decide. Then a grid that is joined again is as if new."""

    materials: Materials | None = field(init=False, default=None)
    """If this kind of plan gives each of them its own unknowns, and there are any."""
    memo: Memo | None = field(init=False, default=None)

    @staticmethod
    def honoured(epsilon: float | None) -> float | None:
        """The user's ε, if this kind of plan has a use for one."""
        return epsilon

    @staticmethod
    def default_h(summary: GeometrySummary, order: int) -> float:
        """For a user who gives none."""
        h = (summary.measure / DEFAULT_CUBES[summary.dim]) ** (1 / summary.dim)
        h = min(h, max(summary.mean_thickness / CELLS_ACROSS, h / _MOST_THINNING[summary.dim]))
        return float(f"{h * ((order + 1) / 2 if summary.dim == 3 else 1):.2g}")

    def graded(self, finer: Callable[[int], MeshSpec]) -> MeshSpec:
        """For a grid that is ours to choose: halved further while that resolves small features."""
        spec, summary = self, self.region.summary
        while (
            spec.too_thin and summary.surface / spec.finest ** (summary.dim - 1) < _MOST_ON_BOUNDARY
        ):
            focus = search_tree(np.vstack([feature.points for feature in spec.too_thin]))
            spec = replace(finer(spec.refine + 1), focus=focus)
        return spec

    def graded_at_bends(self, share: float) -> MeshSpec:
        """Also finer at holes and fillets, if this kind can be, for this share of a budget."""
        return self

    def for_flow(self) -> MeshSpec:
        """With `refine` where a flow needs it, if this kind can tell."""
        return self

    def graded_like(self, other: MeshSpec) -> MeshSpec:
        """As one of a row of grids whose errors fall evenly, which starts from `other`."""
        return self

    def _with(self, depth: int, **changes: Any) -> MeshSpec:
        """A copy, for cells that are halved up to `depth` times."""
        other = copy.copy(self)
        vars(other).update(changes, memo=None)
        return other

    def adapted(self, marks: Marks, order: int) -> MeshSpec:
        """With these cubes halved too, for elements of this order."""
        return self._with(len(marks.halved), marks=marks, order=order)

    def lowered(self) -> MeshSpec:
        """For one order less on the same cells. In 3D the two share what is built for either."""
        if self.region.dim == 3:
            vars(self)["memo"] = Memo(self.order)
        other = copy.copy(self)
        vars(other)["order"] = self.order - 1
        return other

    @property
    def cut_order(self) -> int:
        """The order that the rules of cut cells are made for."""
        return self.memo.order if self.memo else self.order

    def shared(self, name: str, make: Callable[[], Any]) -> Any:
        """What `make` gives, unless the plan that it shares its cells with has just made it."""
        if self.memo is None:
            return make()
        if name in self.memo.made:
            return self.memo.made.pop(name)
        self.memo.made[name] = make()
        return self.memo.made[name]

    def following(self, marks: Marks, depth: int) -> MeshSpec:
        """With these cubes halved and no others. They should include `as_marks()`."""
        return self._with(depth, marks=marks, follows=True)

    def as_marks(self) -> Marks:
        """The cubes in which this plan bisects a cell."""
        marks, lattice, dim = Marks(self.lattice), self.lattice, self.region.dim
        places = self.cubes() if self.halvings else np.empty((0, dim))
        for level in range(self.halvings):
            fine = Lattice(lattice.lower, lattice.upper, lattice.counts * 2**level)
            if len(places):
                points, cells = fine.simplices(places)
                chosen = self.to_refine(fine.position(points)[cells]).reshape(len(places), -1)
                places = places[chosen.any(axis=1)]
                marks = marks.plus(np.full(len(places), level), places)
                places = halves(places)
        return marks

    @property
    def halvings(self) -> int:
        """The most that any cell gets."""
        return max(self._own_halvings(), len(self.marks.halved) if self.marks else 0)

    def _own_halvings(self) -> int:
        return self.refine

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The r that decides which cells are built."""
        return self.region.mitred_distance(points)

    @property
    def least_thickness(self) -> float:
        """The bands of two sides must not overlap, and a cell must fit between them."""
        return max(2 * self.finest, self.band.traits.clearance * self.epsilon)

    @functools.cached_property
    def too_thin(self) -> list[ThinFeature]:
        """The walls and gaps that the grid does not resolve."""
        return thin_features(self.region, self.least_thickness)

    def mesh(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Points and cells, or None if an engine is to cut them from the lattice."""
        return None

    @property
    def finest(self) -> float:
        """The edge of the smallest cells."""
        return self.h / 2**self.refine

    def size(self, factor: float = 1.0) -> Size:
        """That of this grid, or of one whose h and ε are `factor` times these."""
        settings = self.h * factor, self.refine, self.epsilon * factor, self.order
        size = size_of(self.region.summary, self.band, *settings, self.stretch.prod())
        more = self.marks.count * (2 * self.order) ** size.dim if self.marks else 0
        return replace(size, nodes=size.nodes + more)

    def probes(self, given: Any) -> np.ndarray:
        """A user's point or points as an array, refused if outside the shape."""
        return self.region.points_inside(given, ON_BOUNDARY * self.finest)

    def watched(self, given: Any) -> np.ndarray:
        """The same for a run, where a shape that moves may come to them later."""
        return (
            self.region.points_inside(given, math.inf)
            if self.region.summary.pose
            else self.probes(given)
        )

    def cubes(self) -> np.ndarray:
        """The lattice's cubes that may hold a cell to keep."""
        limit = self.band.keep * self.epsilon
        return self.lattice.cubes(self.distance, -np.inf, limit)

    def span(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on r in cells given by their corners, cells × (d + 1) × d."""
        centres, radius = balls(corners)
        r = self.distance(centres)
        return r - radius, r + radius

    def to_refine(self, corners: np.ndarray) -> np.ndarray:
        """Which cells are bisected."""
        if self.marks is None:
            return self._at_boundary(corners)
        marked = self.marks.wants(corners)
        return marked if self.follows else marked | self._at_boundary(corners)

    def _at_boundary(self, corners: np.ndarray) -> np.ndarray:
        """Those that reach the band."""
        low, high = self.span(corners)
        inner, outer = self.band.refine
        marked = (low < outer * self.epsilon) & (high > inner * self.epsilon)
        if self.focus is not None:
            own, dim = corners[marked], corners.shape[2]
            shares = np.abs(np.linalg.det(own[:, 1:] - own[:, :1])) / self.lattice.spacing.prod()
            gaps = self.focus.query(own.mean(axis=1), distance_upper_bound=6 * self.finest)[0]
            marked[marked] = (shares > 1.01 / 2 ** (dim * (self.refine - 1))) | np.isfinite(gaps)
        return marked

    def to_keep(self, corners: np.ndarray) -> np.ndarray:
        """Which cells reach far enough in to be solved on."""
        limit = self.band.keep * self.epsilon
        low, high = self.span(corners)
        keep = low + high < 2 * limit
        doubtful = np.flatnonzero(~keep & (low < limit))
        r = self.region.mitred_distance(corners[doubtful].reshape(-1, corners.shape[2]))
        keep[doubtful] = r.reshape(-1, corners.shape[1]).min(axis=1) < limit
        return keep

    def in_band(self, high: np.ndarray) -> np.ndarray:
        """From the highest r in each cell, whether the method acts there."""
        return high > -self.band.depth * self.epsilon

    def rim(self, grid: Grid) -> np.ndarray:
        """For each cell and vertex, whether the facet opposite lies on the shape's boundary."""
        return np.zeros(grid.cells.shape, dtype=bool)

    def check_resolution(self) -> None:
        """Warn of an interface, a wall or a gap that is too thin for the cells."""
        if self.epsilon < 0.4 * self.band.epsilon * self.finest / self.order:
            suggested = self.epsilon / self.band.epsilon * 2**self.refine
            warn(f"epsilon = {self.epsilon:g} is too narrow for the cells; try h = {suggested:.2g}")
        least = self.least_thickness
        thickness, what = self.region.summary.mean_thickness, "the shape"
        for feature in self.too_thin[:1]:
            thickness = feature.thickness
            what = (
                f"a {'gap' if feature.is_gap else 'part of the shape'} near {show(feature.point)}"
            )
        if thickness < least:
            factor = thickness / (2 * least)
            set_by_user = not math.isclose(self.epsilon, self.band.epsilon * self.finest)
            also = f" and epsilon = {self.epsilon * factor:.2g}" if set_by_user else ""
            warn(
                f"{what} is about {thickness:.2g} thick, too thin for the grid to resolve; "
                f"try h = {self.h * factor:.2g}{also}, or "
                f"refine = {self.refine + math.ceil(-math.log2(factor))}; "
                "SharpDDM, where it applies, needs neither"
            )
