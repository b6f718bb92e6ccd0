"""The plan for a lattice whose cells the true boundary cuts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from ....geometry.arrays import search_tree
from ....geometry.cutting import Cutter
from ....geometry.cutting.refitting import MOST_HALVINGS
from ....geometry.cutting.simplices import balls, spans
from ....geometry.cutting.solid import TOO_NARROW, Uncuttable
from ....geometry.materials import Materials
from ....geometry.summary import GeometrySummary
from ....geometry.thickness import ThinFeature
from ..memory import Size
from ..mesh_spec import MeshSpec
from .features import Spot, bends, notches

DEFAULT_NODES = {2: 12_000, 3: 22_000}
"""At the default h: an answer within a per cent, in a second or a few."""

CELLS_ACROSS = 3
"""That the default h puts across a thin shape in 2D, if that takes under `_THINNING` times more."""

FOR_FEATURES = {2: 100_000, 3: 60_000}
"""Nodes that may be added at re-entrant corners and edges."""

FOR_BENDS = {2: 30_000, 3: 10_000}
"""Nodes that may be added at holes and fillets, where the gradient peaks."""

AT_NOTCHES = {2: 3, 3: 1}
"""Halvings at re-entrant corners and edges, on a grid that is ours to choose."""

LAYER = 2.0
"""In a flow, a cell is halved if it is within so many of its radii from the boundary."""

_LAYERS = 6  # of smaller cubes that one on the boundary brings with it
_THINNING = 4
_CHORD_HALVINGS = {2: 10, 3: 3}  # that the chords of curves follow
_IN_3D = {
    1: (0.4, 1.0),
    2: (1.0, 1.5),
    3: (7.0, 2.0),
}  # memory of a cut cube and a row, to a band's
_MOST_HALVINGS = 8


@dataclass(frozen=True)
class CutMeshSpec(MeshSpec):
    """A wall, a gap or a layer may be far thinner than a cell."""

    cutter: Cutter = field(init=False)
    notches: tuple[Spot, ...] = field(init=False, default=())
    has_layers: bool = field(init=False, default=False)
    """Whether `refine` is for a flow's boundary layers: thicker, and not along the box's walls."""

    def __post_init__(self) -> None:
        """Raises `Uncuttable`."""
        vars(self)["cutter"] = Cutter(self.region.summary, self.finest)
        vars(self)["_cutters"] = {}  # the last one for smaller cells, shared by all copies
        if self.region.summary.choices:
            vars(self)["materials"] = Materials(self.region.summary, self.finest)
        if self.facet_halvings > MOST_HALVINGS[self.region.dim]:
            raise Uncuttable(TOO_NARROW)

    @property
    def facet_halvings(self) -> int:
        """How often at least a cell is halved to follow a curved formula."""
        diagonal, step = (
            self.finest * math.hypot(*self.stretch),
            self.cutters[0].solid.clearance.step,
        )
        # Where a cell almost touches a curved surface, one facet is too rough for order 3.
        return math.ceil(math.log2(max(diagonal / step, 1 + (self.cut_order == 3))))

    @property
    def cutters(self) -> list[Cutter]:
        """One for each material, or for the whole shape."""
        return self.materials.cutters(self.cutter.depth) if self.materials else [self.cutter]

    @staticmethod
    def honoured(epsilon: float | None) -> None:
        return None

    @staticmethod
    def default_h(summary: GeometrySummary, order: int) -> float:
        dim, longest = summary.dim, (summary.bounds[1] - summary.bounds[0]).max()
        sizes = longest / np.geomspace(6, 1e5, 2000)
        nodes = order**dim * (
            summary.measure / sizes**dim + 0.7 * summary.surface / sizes ** (dim - 1)
        )
        h, least = (
            sizes[nodes.searchsorted(k * DEFAULT_NODES[dim]).clip(max=1999)] for k in (1, _THINNING)
        )
        return float(
            f"{min(h, max(summary.mean_thickness / CELLS_ACROSS, least)) if dim == 2 else h:.2g}"
        )

    def graded(self, finer: Callable[[int], MeshSpec]) -> MeshSpec:
        points, dim = notches(self.region), self.region.dim
        cubes = len(np.unique(points // self.finest, axis=0))
        if not self.refine and 0 < cubes * _LAYERS * 2 * self.order**dim < FOR_FEATURES[dim]:
            vars(self)["notches"] = (Spot(points, 0.0, AT_NOTCHES[dim]),)
        return self

    def graded_at_bends(self, share: float) -> MeshSpec:
        spots, cubes, dim = list(self.notches), 0, self.region.dim
        for more, points in enumerate(islice(bends(self.region, self.cutter), _MOST_HALVINGS), 1):
            cubes += len(points)
            if cubes * (2 * self.order) ** dim > share * FOR_BENDS[dim]:
                break
            spots.append(Spot(points, self.finest / 2**more, more))
        vars(self)["notches"] = tuple(spots)
        return self

    def for_flow(self) -> MeshSpec:
        vars(self)["has_layers"] = True
        return self

    def graded_like(self, other: MeshSpec) -> MeshSpec:
        if isinstance(other, CutMeshSpec):
            vars(self).update(notches=other.notches, _spots=other._spots)
        return self

    def _with(self, depth: int, **changes: Any) -> MeshSpec:
        depth, kept = min(depth, _CHORD_HALVINGS[self.region.dim]), vars(self)["_cutters"]
        if depth not in kept:
            kept.clear()
            kept[depth] = Cutter(self.region.summary, self.finest, depth=depth)
        return super()._with(depth, cutter=kept[depth], _spots=self._spots, **changes)

    @functools.cached_property
    def _spots(self) -> list[tuple[Any, Spot]]:
        """Each with a search tree of its points."""
        return [(search_tree(spot.points), spot) for spot in self.notches]

    @functools.cached_property
    def too_thin(self) -> list[ThinFeature]:
        return []

    def _own_halvings(self) -> int:
        return self.refine + max((spot.halvings for _, spot in self._spots), default=0)

    def size(self, factor: float = 1.0) -> Size:
        size = replace(super().size(factor), band_cubes=0.0)
        if self.marks and self.marks.count:
            rows, lattice = self.marks.table(), self.lattice
            edges = lattice.spacing * 0.5 ** rows[:, :1]
            gaps = np.abs(self.distance(lattice.lower + (rows[:, 1:] + 0.5) * edges))
            more = (gaps < edges.min(axis=1) / 2).sum() * (2 ** (size.dim - 1) - 1)
            size = replace(size, boundary_cubes=size.boundary_cubes + more)
        if size.dim == 2:
            return size
        cube, coupling = _IN_3D[self.order]
        return replace(size, boundary_cubes=cube * size.boundary_cubes, coupling=coupling)

    def distance(self, points: np.ndarray) -> np.ndarray:
        return self.region.summary.distance(points)[0]

    def _at_boundary(self, corners: np.ndarray) -> np.ndarray:
        marked = np.any([cutter.near(corners)[0] for cutter in self.cutters], axis=0)
        dim = corners.shape[2]
        if self.has_layers and self.refine:
            middles, radii = balls(corners)
            marked = np.abs(self.region.distance(middles)) < LAYER * radii
        own = corners[marked]
        done = np.log2(1.01 * self.lattice.spacing.prod() / spans(own)) / dim - self.refine
        wanted = np.zeros(len(own))
        middles, radii = balls(own)
        for tree, spot in self._spots:
            apart = tree.query(middles, distance_upper_bound=spot.reach + 2 * self.finest)[0]
            wanted = np.maximum(wanted, spot.halvings * (apart < spot.reach + 0.6 * radii))
        marked[marked] = done < wanted
        return marked

    def check_resolution(self) -> None:
        """No wall or gap is too thin for cut cells."""
