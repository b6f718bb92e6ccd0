"""`CutDiscretisation`: a function space whose cells the true boundary cuts, as in CutFEM."""

from __future__ import annotations

import abc
import functools
import weakref
from collections.abc import Callable, MutableMapping

import numpy as np

from ....errors import show, warn
from ....geometry.arrays import dot
from ....geometry.cutting import Cutter, bending
from ....geometry.cutting.simplices import matches
from ..element import barycentric
from ..embedding import EmbeddedDiscretisation
from ..pieces.finder import BULGE
from ..space import FunctionSpace
from .boundary_facets import BoundaryFacets
from .cut_cells import CutCells
from .features import turn_at
from .ghost import Ghost
from .mesh_spec import CutMeshSpec

TIGHT = 0.5
"""Radians. A boundary that turns by more within a cell has its stress 5 % too low, or worse.
Order 3 bears twice as much."""


class CutDiscretisation(EmbeddedDiscretisation, abc.ABC):
    """A function space on cut cells, with their quadratures and their stabilisation.

    Subclasses serve simplices and boxes. There is one of the `cutters` for each material.
    """

    spec: CutMeshSpec
    band_width = 0.0
    facet_degree: int | None = None
    """The degree of the rule on the facets, if it is not that of Lagrange's elements."""
    parts_of: tuple[BoundaryFacets, MutableMapping, np.ndarray] | None = None
    """If the facets are parts of larger ones: those, their `split_facets`, and each parent."""

    def __init__(
        self, spec: CutMeshSpec, space: FunctionSpace, cut_cells: CutCells, cutters: list[Cutter]
    ) -> None:
        super().__init__(spec, space)
        self.cut_cells, self.cutters, self.cutter = cut_cells, cutters, Cutter.joined(cutters)
        self.split_facets = cut_cells.cache.setdefault("facets", weakref.WeakKeyDictionary())
        """For each set of boundary conditions, the facets as it splits them, and their markers."""

    @property
    def shares(self) -> np.ndarray:
        return self.cut_cells.shares.clip(1e-12, 1.0)

    @property
    def is_whole(self) -> np.ndarray:
        return self.cut_cells.is_whole

    @functools.cached_property
    def is_inner(self) -> np.ndarray:
        return np.ones(len(self.grid.cells), dtype=bool)

    def has_material(self) -> np.ndarray:
        return self.is_inner

    @functools.cached_property
    def interfaces(self) -> BoundaryFacets:
        """The facets between two materials, as the one with the lower number has them."""
        return self.cut_cells.facets[self.cut_cells.facets.neighbours >= 0]

    def links(self) -> np.ndarray:
        pairs = np.column_stack([self.interfaces.cells, self.interfaces.neighbours])
        return self.space.cells[pairs, 0]

    def sides_reached(self, level: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        facets, furthest = self.cut_cells.facets, np.zeros((len(self.cutters), 2))
        levels = level(facets.middles(self.cutter)[0])
        np.maximum.at(furthest, self.grid.material_ids[facets.cells], np.outer(levels, [-1, 1]))
        return self.cutter.touch < self.space.ranks.max(furthest).T

    def upwinding(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The length fades towards the boundary, where an inflow would make the mass negative."""
        depths = barycentric(local) @ self._depths[self.grid.cells[cells], None]
        return (depths[..., 0] / self.space.order).clip(0, super().upwinding(cells, local))

    @functools.cached_property
    def _depths(self) -> np.ndarray:
        return -self.spec.region.beyond(self.grid.vertices)

    def check_peak(self, what: str, points: np.ndarray) -> None:
        turns = turn_at(self.spec.region, self.spec.cutter, points, self.sizes_at(points))
        if (turns > TIGHT * max(self.space.order - 1, 1)).any():
            warn(
                f"the {what} at {show(points[turns.argmax()])} is probably too low, since the "
                f"boundary turns by {np.degrees(turns.max()):.0f}° within a cell there; raise "
                "refine until it settles, which at a sharp corner it never does"
            )

    @functools.cached_property
    def boundary_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Points all over the boundary and the interfaces, and the facet of each."""
        facets, dim = self.cut_cells.facets, self.grid.dim
        return facets.corners.reshape(-1, dim), np.arange(len(facets)).repeat(dim)

    def may_cross_gap(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, whether its rule may have points beyond a narrow curved gap."""
        return self.cut_cells.has_outer_points[cells] & self.is_split[cells]

    def kept_from_gaps(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Move points (cells × q × d) of one material's cells back from beyond a narrow gap.

        The weights of such points nearly cancel, but only for data that is smooth across the gap.
        """
        facets, (_, each, dim), cutter = self.cut_cells.facets, points.shape, self.cutter
        is_chosen = facets.is_bent & np.isin(facets.cells, cells)
        pairs = np.unique(np.column_stack([facets.cells, facets.patches])[is_chosen], axis=0)
        point, pair = matches(cells.repeat(each), pairs[:, 0])
        moved = points.reshape(-1, dim).copy()
        gaps, normals = bending.signed_distances(cutter, pairs[pair, 1], moved[point])
        beyond = np.flatnonzero((gaps > 0) & (gaps < 2 * BULGE * self.grid.sizes(pairs[pair, 0])))
        solid = self.cutters[self.grid.material_ids[cells[0]]].solid
        beyond = beyond[dot(solid.nearest(moved[point[beyond]])[1], normals[beyond]) < -0.9]
        moved[point[beyond]] -= (gaps[beyond, None] + cutter.thinnest / 4) * normals[beyond]
        return moved.reshape(points.shape)

    def is_weak(self, is_held: np.ndarray) -> np.ndarray:
        """The nodes whose functions lie mostly outside, and all that Nitsche's penalty couples."""
        is_tied = (self.cut_cells.areas > 0) & is_held[self.space.cells].any(axis=1)
        is_tied[self.interfaces.cells] = is_tied[self.interfaces.neighbours] = True
        cells = self.space.cells[is_tied]
        return self._is_outer | (np.bincount(cells.ravel(), minlength=len(is_held)) > 0)

    @property
    @abc.abstractmethod
    def _is_outer(self) -> np.ndarray:
        """For each node, whether so much of its function lies outside that no smoother helps."""

    @property
    @abc.abstractmethod
    def is_split(self) -> np.ndarray:
        """For each cell, whether some of its nodes have copies for another piece."""

    @abc.abstractmethod
    def trace_ratios(self, cells: np.ndarray) -> np.ndarray:
        """For each of these cells, the least penalty for which Nitsche's method is stable."""

    @property
    @abc.abstractmethod
    def ghost(self) -> Ghost:
        """The geometric part of the ghost penalty. Collective."""
