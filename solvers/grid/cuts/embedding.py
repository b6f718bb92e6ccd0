"""`CutDiscretisation`: how the true boundary cuts a space's cells."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ....errors import show, warn
from ....geometry.arrays import by_number, distinct, dot
from ....geometry.cutting import Cut, Cutter, bending
from ....geometry.cutting.simplices import matches
from ..element import barycentric
from ..embedding import EmbeddedDiscretisation
from ..pieces.finder import BULGE
from ..quadrature import Quadrature, Rule, gauss, in_batches
from ..slabs import Owners
from ..space import FunctionSpace
from .boundary_facets import BoundaryFacets
from .features import turn_at
from .foils import Foils
from .ghost import Ghost, ghost_of
from .mesh_spec import CutMeshSpec
from .moment_fitting import condensed, masses, of_cloud
from .parts import Parts
from .quadrature import CutQuadrature
from .traces import trace_ratios

TIGHT = 0.5
"""Radians. A boundary that turns by more within a cell has its stress 5 % too low, or worse.
Order 3 bears twice as much."""

_OUTER = 0.47  # about half, but a plane through a node does not leave that to rounding


class CutDiscretisation(EmbeddedDiscretisation):
    """Each material's cut comes with the cells of it that the space has. `parts` is for all."""

    spec: CutMeshSpec

    def __init__(
        self,
        spec: CutMeshSpec,
        space: FunctionSpace,
        cuts: list[tuple[Cut, np.ndarray]],
        parts: Parts,
    ) -> None:
        super().__init__(spec, space)
        self.cuts, self.parts = cuts, parts
        self.cutter = Cutter.joined([cut.cutter for cut, _ in cuts])
        self.skins: Any = parts.shared.setdefault("skins", weakref.WeakKeyDictionary())
        """For each set of conditions, the facets as it splits them."""
        self.foils = Foils(space, parts)
        self._trace_ratios = np.full(len(self.grid.cells), np.nan)

    def __reduce__(self) -> tuple[Any, ...]:
        return CutDiscretisation, (self.spec, self.space, self.cuts, self.parts)

    @property
    def shares(self) -> np.ndarray:
        return self.parts.shares.clip(1e-12, 1.0)

    @property
    def is_whole(self) -> np.ndarray:
        return self.parts.is_whole

    @functools.cached_property
    def is_inner(self) -> np.ndarray:
        return np.ones(len(self.grid.cells), dtype=bool)

    def has_material(self) -> np.ndarray:
        return self.is_inner

    @functools.cached_property
    def joints(self) -> tuple[BoundaryFacets, np.ndarray]:
        """The facets between two materials, as the earlier has them, and the later's cells."""
        skin = self.parts.skin[self.parts.skin.partners >= 0]
        return skin, skin.partners

    def links(self) -> np.ndarray:
        skin, others = self.joints
        return self.space.cells[np.column_stack([skin.cells, others]), 0]

    def readings(self, chosen: np.ndarray) -> Any:
        space, skin = self.space, self.parts.skin
        own = np.bincount(space.cells[self.parts.is_whole].ravel(), minlength=len(chosen)) > 0
        on_skin = space.reader(
            skin.cells.repeat(space.dim), skin.nodes[:, : space.dim].reshape(-1, space.dim)
        )
        return sparse.vstack([super().readings(chosen & own), on_skin], "csr")

    def within_shape(self, values: np.ndarray) -> np.ndarray:
        return self.foils.read_inside(values)

    def upwinding(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """It fades out towards the boundary, where an inflow would make the mass negative."""
        depths = barycentric(local) @ self._depths[self.grid.cells[cells], None]
        return (depths[..., 0] / self.space.order).clip(0, super().upwinding(cells, local))

    @functools.cached_property
    def _depths(self) -> np.ndarray:
        return -self.spec.region.beyond(self.grid.vertices)

    def check_peak(self, what: str, points: np.ndarray) -> None:
        """Warn if a gradient is read in a corner or a bend that is tight for the cells there."""
        sizes = self.sizes_at(points)
        turns = turn_at(self.spec.region, self.spec.cutter, points, sizes)
        if (turns > TIGHT * max(self.space.order - 1, 1)).any():
            warn(
                f"the {what} at {show(points[turns.argmax()])} is probably too low, since the "
                f"boundary turns by {np.degrees(turns.max()):.0f}° within a cell there; raise "
                "refine until it settles, which at a sharp corner it never does"
            )

    def is_weak(self, is_held: np.ndarray) -> np.ndarray:
        """Those that lie mostly outside, and all that a penalty on the boundary ties together."""
        is_tied = (self.parts.areas > 0) & is_held[self.space.cells].any(axis=1)
        is_tied[self.joints[0].cells] = is_tied[self.joints[1]] = True
        cells = self.space.cells[is_tied]
        return self._is_outer | (np.bincount(cells.ravel(), minlength=len(is_held)) > 0)

    @functools.cached_property
    def _is_outer(self) -> np.ndarray:
        """Whether under half of the square of each node's function is in the shape. Collective."""
        space, (cells, rule) = self.space, self._moment_fitted
        whole = np.diag(masses(gauss(space.dim, 2 * space.order), space.order))
        excess = (self.parts.is_whole[:, None] - _OUTER) * whole
        excess[cells] += rule.weights @ space.element.values(rule.points) ** 2
        excess *= np.abs(self.grid.determinant)[:, None]
        sums = np.bincount(space.cells.ravel(), excess.ravel(), len(space.nodes))
        return space.sharing.whole(sums) < 0

    def quadratures(
        self,
        degree: float = math.inf,
        precise: bool = False,
        kinks: Sequence[float] = (),
        owners: Owners | None = None,
    ) -> Iterator[Quadrature]:
        """A polynomial in 3D takes moment-fitted weights, at points that may lie outside Ω."""
        yield from self.inner_quadratures(precise)
        if degree > 2 * self.space.order:
            yield from self._within_foils
        elif self.grid.dim == 2:
            yield from self.cut_quadratures
        else:
            cells, rule = self._moment_fitted
            for _, material in by_number(self.grid.layers[cells]):
                for rows in in_batches(material, len(rule.points)):
                    yield Quadrature.in_cells(
                        self.grid, cells[rows], Rule(rule.points, rule.weights[rows])
                    )

    @functools.cached_property
    def cut_quadratures(self) -> list[Quadrature]:
        """The quadratures over the cut cells, with their points in Ω where that is possible."""
        return self._batched(self.parts.cloud, self.parts.strays)

    @functools.cached_property
    def _within_foils(self) -> list[Quadrature]:
        """`cut_quadratures`, with no points outside a foil."""
        cloud, strays, cells = self.parts.cloud, self.parts.strays.copy(), self.foils.cells
        for layer in np.unique(self.grid.layers[cells]).tolist():
            inside = self.foils.rule(layer, self.cutter, self.cuts[layer][0].cutter.solid)
            if inside is not None:
                replaced = cells[self.grid.layers[cells] == layer]
                cloud = CutQuadrature.joined([cloud[~np.isin(cloud.cells, replaced)], inside])
                strays[replaced] = False
        return self.cut_quadratures if cloud is self.parts.cloud else self._batched(cloud, strays)

    def _batched(self, cloud: CutQuadrature, strays: np.ndarray) -> list[Quadrature]:
        """Each batch has one material, and either only points inside or some that stray."""
        strays, layers = strays[cloud.cells], self.grid.layers[cloud.cells]
        return [
            replace(quadrature, is_inside=not kind)
            for kind in (False, True)
            for layer in range(len(self.cuts))
            for quadrature, _ in cloud[(strays == kind) & (layers == layer)].batches(self.grid)
        ]

    @functools.cached_property
    def _moment_fitted(self) -> tuple[np.ndarray, Rule]:
        shared, order = self.parts.shared, self.space.order
        if "condensed" not in shared:
            shared["condensed"] = of_cloud(self.parts.cloud, self.grid, self.spec.cut_order)
        cells, rule = shared["condensed"]
        return cells, rule if order == self.spec.cut_order else condensed(rule, order)

    def may_cross_gap(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, whether its rule may have points beyond a narrow curved gap."""
        assert self.grid.finder is not None
        return self.parts.strays[cells] & self.grid.finder.is_split[cells]

    def kept_from_gaps(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Some points in each of one material's cells, with those beyond a gap moved back.

        Their weights nearly cancel, but only for what runs on smoothly across the gap.
        """
        skin, (count, each, dim), cutter = self.parts.skin, points.shape, self.cutter
        pairs = np.column_stack([skin.cells, skin.patches])[
            skin.is_bent & np.isin(skin.cells, cells)
        ]
        pairs, found = np.unique(pairs, axis=0), points.reshape(-1, dim).copy()
        asked, pair = matches(cells.repeat(each), pairs[:, 0])
        gaps, normals = bending.signed_distances(cutter, pairs[pair, 1], found[asked])
        sizes = np.abs(self.grid.determinant[pairs[pair, 0]]) ** (1 / dim)
        beyond = np.flatnonzero((gaps > 0) & (gaps < 2 * BULGE * sizes))
        solid = self.cuts[self.grid.layers[cells[0]]][0].cutter.solid
        beyond = beyond[dot(solid.nearest(found[asked[beyond]])[1], normals[beyond]) < -0.9]
        found[asked[beyond]] -= (gaps[beyond, None] + cutter.thinnest / 4) * normals[beyond]
        return found.reshape(count, each, dim)

    def trace_ratios(self, cells: np.ndarray) -> np.ndarray:
        """For each of these cells, the least penalty that holds a value there."""
        known = self._trace_ratios
        if len(new := distinct(cells[np.isnan(known[cells])])):
            within = self._moment_fitted if self.space.order > 1 else None
            known[new] = trace_ratios(self.space, self.parts, new, within)
            known[self.foils.cells] = self.foils.trace_ratios
        return known[cells]

    @functools.cached_property
    def ghost(self) -> Ghost:
        """What ties small cuts to their neighbours. Collective."""
        return ghost_of(self.space, self.parts, self.foils)
