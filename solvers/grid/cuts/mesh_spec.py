"""`CutMeshSpec`: the description of a lattice whose cells the true boundary cuts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ....geometry.arrays import search_tree
from ....geometry.cutting import Cutter
from ....geometry.cutting.refitting import MOST_HALVINGS
from ....geometry.cutting.simplices import balls, spans
from ....geometry.cutting.solid import TOO_NARROW, Uncuttable
from ....geometry.materials import Materials
from ....geometry.region import Region
from ....geometry.summary import GeometrySummary
from ..marks import Marks
from ..memory import Size
from ..mesh_spec import MeshSpec
from .features import bends, notches

if TYPE_CHECKING:
    from scipy.spatial import KDTree

DEFAULT_NODES = {2: 12_000, 3: 22_000}
"""Nodes at the default h: an answer within a per cent, in a second or a few."""

CELLS_ACROSS = 3
"""Cells that the default h puts across a thin shape in 2D, within `_THINNING` times the nodes."""

FOR_NOTCHES = {2: 100_000, 3: 60_000}
"""Nodes that may be added at re-entrant corners and edges."""

FOR_BENDS = {2: 30_000, 3: 10_000}
"""Nodes that may be added at holes and fillets, where the gradient peaks."""

AT_NOTCHES = {2: 3, 3: 1}
"""Halvings at re-entrant corners and edges, on a grid that the user has left open."""

LAYER = 2.0
"""In a flow, a cell is halved if it is within so many of its radii from the boundary."""

_CUBES_A_NOTCH = 12  # the smaller cubes that one cube on a notch brings with it
_THINNING = 4
_CHORD_HALVINGS = {2: 10, 3: 3}  # the most halvings of cells that the chords of curves follow
_AT_BENDS = 8  # the most halvings there


class Spot(NamedTuple):
    """Cells on the boundary within `reach` of the points are halved so many more times."""

    points: KDTree
    reach: float
    halvings: int


class Spots:
    """The spots that `find` yields. They are sought when first needed, which on boxes is never."""

    def __init__(self, find: Callable[[], Iterable[Spot]]) -> None:
        self._found = functools.cache(lambda: tuple(find()))

    def __iter__(self) -> Iterator[Spot]:
        return iter(self._found())

    def __reduce__(self) -> tuple[type, tuple]:
        return tuple, (self._found(),)


@dataclass(frozen=True, eq=False, kw_only=True)
class CutMeshSpec(MeshSpec):
    """The grid of SharpDDM. A wall, a gap or a layer may be far thinner than a cell."""

    cutter: Cutter
    spots: Iterable[Spot] = ()
    extra_cut_order: int = 0
    """By how much `cut_order` exceeds `order`, so that two orders can share their cut cells."""

    has_band = False

    @classmethod
    def create(cls, region: Region, *settings: Any) -> Self:
        """Prepare the shape and its materials for cutting. Raises `Uncuttable`."""
        summary, finest = region.summary, region.resolution
        cutter = Cutter(summary, finest)
        materials = Materials(summary, finest) if summary.choices else None
        spec = replace(cls(region, *settings, cutter=cutter), materials=materials)
        if spec.facet_halvings > MOST_HALVINGS[region.dim]:
            raise Uncuttable(TOO_NARROW)
        return spec

    @staticmethod
    def default_h(summary: GeometrySummary, order: int) -> float:
        dim, longest = summary.dim, (summary.bounds[1] - summary.bounds[0]).max()
        sizes = longest / np.geomspace(6, 1e5, 2000)
        cubes = summary.measure / sizes**dim + 0.7 * summary.surface / sizes ** (dim - 1)
        budgets = np.array([1, _THINNING]) * DEFAULT_NODES[dim]
        h, least = sizes.take((order**dim * cubes).searchsorted(budgets), mode="clip")
        if dim == 2:
            h = min(h, max(summary.mean_thickness / CELLS_ACROSS, least))
        return float(f"{h:.2g}")

    @property
    def cut_order(self) -> int:
        """The order of elements that the quadrature of the cut cells is made for."""
        return self.order + self.extra_cut_order

    @property
    def cutters(self) -> list[Cutter]:
        """A cutter for each material, or one for the whole shape."""
        return self.materials.cutters(self.cutter.depth) if self.materials else [self.cutter]

    @property
    def facet_halvings(self) -> int:
        """How often at least a cell is halved to find the facets of a curved level set."""
        diagonal = self.finest * math.hypot(*self.stretch)
        # Where a cell almost touches a curved surface, one facet is too rough above order 2.
        least = 2 if self.cut_order > 2 else 1
        return math.ceil(math.log2(max(diagonal / self.cutters[0].solid.clearance.step, least)))

    @property
    def halvings(self) -> int:
        at_spots = max((spot.halvings for spot in self.spots), default=0)
        return max(super().halvings, self.refine + at_spots)

    def graded_at_notches(self) -> Self:
        """This grid with smaller cells at re-entrant corners and edges, if those are few."""
        return replace(self, spots=Spots(self._at_notches))

    def _at_notches(self) -> Iterator[Spot]:
        points, dim = notches(self.region), self.region.dim
        cubes = len(np.unique(points // self.finest, axis=0))
        if 0 < cubes * _CUBES_A_NOTCH * self.order**dim < FOR_NOTCHES[dim]:
            yield Spot(search_tree(points), 0.0, AT_NOTCHES[dim])

    def graded_at_bends(self, share: float) -> Self:
        """This grid with smaller cells at holes and fillets, for a `share` of `FOR_BENDS`."""
        return replace(self, spots=Spots(lambda: chain(self.spots, self._at_bends(share))))

    def _at_bends(self, share: float) -> Iterator[Spot]:
        cubes, dim = 0, self.region.dim
        for more, points in enumerate(islice(bends(self.region, self.cutter), _AT_BENDS), 1):
            cubes += len(points)
            if cubes * (2 * self.order) ** dim > share * FOR_BENDS[dim]:
                break
            yield Spot(search_tree(points), self.finest / 2**more, more)

    def with_marks(self, marks: Marks, depth: int = 0) -> Self:
        """Smaller cells need shorter chords for the shape's curves, and so another cutter."""
        depth = min(max(depth, len(marks.halved)), _CHORD_HALVINGS[self.region.dim])
        if (cutter := self.cutter).depth != depth:
            cutter = Cutter(self.region.summary, self.finest, depth=depth)
        return replace(self, marks=marks, cutter=cutter)

    def size(self) -> Size:
        size, lattice = super().size(), self.lattice
        cut_cubes = size.boundary_cubes
        if self.marks and self.marks.count:
            rows = self.marks.table()
            edges = lattice.spacing * 0.5 ** rows[:, :1]
            gaps = np.abs(self.distance(lattice.lower + (rows[:, 1:] + 0.5) * edges))
            cut_cubes += (gaps < edges.min(axis=1) / 2).sum() * (2 ** (size.dim - 1) - 1)
        if size.dim == 2:
            return replace(size, boundary_cubes=cut_cubes)
        # A cut cube's memory, against a band's, is measured as 0.4, 1 and 7 at orders 1, 2 and 3.
        # It grows with the quadrature points, and jumps where `facet_halvings` does.
        weight = ((self.order + 2) / 4) ** 3 * (3.6 if self.order > 2 else 1)
        return replace(size, boundary_cubes=weight * cut_cubes, coupling=(self.order + 1) / 2)

    def distance(self, points: np.ndarray) -> np.ndarray:
        return self.region.summary.distance(points)[0]

    def _at_boundary(self, corners: np.ndarray) -> np.ndarray:
        if self.has_layers and self.refine:
            middles, radii = balls(corners)
            marked = np.abs(self.region.distance(middles)) < LAYER * radii
        else:
            marked = np.any([cutter.near(corners)[0] for cutter in self.cutters], axis=0)
        near, dim = corners[marked], corners.shape[2]
        done = np.log2(1.01 * self.lattice.spacing.prod() / spans(near)) / dim - self.refine
        wanted = np.zeros(len(near))
        middles, radii = balls(near)
        for points, reach, halvings in self.spots:
            apart = points.query(middles, distance_upper_bound=reach + 2 * self.finest)[0]
            wanted = np.maximum(wanted, halvings * (apart < reach + 0.6 * radii))
        marked[marked] = done < wanted
        return marked
