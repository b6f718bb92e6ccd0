"""`CutSimplices`: Lagrange's elements on simplices that the true boundary cuts."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ....errors import InputError
from ....geometry.arrays import by_number, distinct
from ....geometry.cutting import Cut, bending, trimmed
from ....geometry.shapes.triangles.seams import kinds
from ..embedding import OutputMesh
from ..quadrature import Quadrature, Rule, in_batches
from ..slabs import Owners
from ..space import FunctionSpace, joined
from .cut_cells import CutCells
from .embedding import CutDiscretisation
from .ghost import Ghost, ghost_of
from .mesh_spec import CutMeshSpec
from .quadrature import CutQuadrature, mass_matrices, moment_fitted
from .thin_walls import ThinWalls
from .traces import trace_ratios

_THINNEST_LAYER = 1e-4  # of a cell, above order 3
_OUTER = 0.47  # about half, but a plane through a node does not leave that to rounding


class CutSimplices(CutDiscretisation):
    """`cuts` has each material's cut and the mask of its kept cells. `cut_cells` has all."""

    def __init__(
        self,
        spec: CutMeshSpec,
        space: FunctionSpace,
        cuts: Sequence[tuple[Cut, np.ndarray]],
        cut_cells: CutCells,
    ) -> None:
        assert space.grid.finder is not None
        self.cuts, self.finder = cuts, space.grid.finder
        super().__init__(spec, space, cut_cells, self.finder.cutters)
        self.thin_walls = ThinWalls(space, cut_cells)
        if space.order > 3 and spec.materials and self.thin_walls.thinnest < _THINNEST_LAYER:
            raise InputError(
                f"order {space.order} would lose a layer of {self.thin_walls.thinnest:.1g} of a "
                "cell in rounding; use order = 3"
            )
        self._trace_ratios = np.full(len(self.grid.cells), np.nan)

    def __reduce__(self) -> tuple[type, tuple]:
        return CutSimplices, (self.spec, self.space, self.cuts, self.cut_cells)

    @property
    def is_split(self) -> np.ndarray:
        return self.finder.is_split

    def readings(self, chosen: np.ndarray | None = None) -> sparse.csr_array:
        space, (points, facets) = self.space, self.boundary_samples
        is_inside = np.bincount(space.cells[self.is_whole].ravel(), minlength=len(space.nodes)) > 0
        chosen = is_inside if chosen is None else chosen & is_inside
        on_boundary = space.reader(self.cut_cells.facets.cells[facets], points)
        return sparse.vstack([super().readings(chosen), on_boundary], "csr")

    @functools.cached_property
    def output_mesh(self) -> OutputMesh:
        meshes = [self._trimmed(material) for material in range(len(self.cuts))]
        points, cells, distance, ids = joined([mesh[:4] for mesh in meshes])
        reader = sparse.vstack([mesh.reader for mesh in meshes], "csr")
        return OutputMesh(points, cells, distance, ids, reader)

    def _trimmed(self, material: int) -> OutputMesh:
        """One material's cells, clipped to its flat facets and then bent onto the true boundary."""
        space, (cut, kept), region = self.space, self.cuts[material], self.spec.region
        (simplices, cells), size = trimmed(cut, kept), space.element.size
        points = (space.lagrange.barycentric_nodes @ simplices).reshape(-1, space.dim)
        keys = np.floor((points - self.spec.lattice.lower) / (100 * cut.cutter.rounding) + 0.382)
        first, numbers = kinds(keys.astype(int)) if len(keys) else (cells, cells)
        points, cells = points[first], cells[first // size]
        in_grid = (kept.cumsum() - 1)[cells] + (self.grid.material_ids < material).sum()
        near = np.flatnonzero(self.cut_cells.areas[in_grid] > 0)
        if len(near) and not all(patch.is_flat for patch in cut.cutter.solid.patches):
            rows, patches = cut.patches_at(cells[near], points[near])
            rows, once = np.unique(near[rows], return_index=True)
            starts = bending.unflattened(cut.cutter, patches[once], points[rows])
            points[rows] = bending.lifted(cut, cells[rows], patches[once], starts, points[rows])
        is_beyond = (r := region.distance(points)) > cut.cutter.rounding
        points[is_beyond] = region.pulled_in(points[is_beyond], 0.0)
        ids, reader = np.full(len(r), material), space.reader(in_grid, points)
        return OutputMesh(points, numbers.reshape(-1, size), r.clip(max=0), ids, reader)

    def within_shape(self, values: np.ndarray) -> np.ndarray:
        return self.thin_walls.read_inside(values)

    @functools.cached_property
    def _is_outer(self) -> np.ndarray:
        """For each node, whether under half of its ∫ φ² lies in the shape. Collective."""
        space, (cells, rule) = self.space, self._moment_fitted
        excess = (self.is_whole[:, None] - _OUTER) * np.diag(mass_matrices(space.rule, space.order))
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
            yield from self._within_thin_walls
        elif self.grid.dim == 2:
            yield from self.cut_quadratures
        else:
            cells, rule = self._moment_fitted
            for _, material in by_number(self.grid.material_ids[cells]):
                for rows in in_batches(material, len(rule.points)):
                    batch = Rule(rule.points, rule.weights[rows])
                    yield Quadrature.in_cells(self.grid, cells[rows], batch)

    @functools.cached_property
    def cut_quadratures(self) -> list[Quadrature]:
        """The quadratures over the cut cells, with their points in Ω where that is possible."""
        return self._batched(self.cut_cells.quadrature, self.cut_cells.has_outer_points)

    @functools.cached_property
    def _within_thin_walls(self) -> list[Quadrature]:
        """The `cut_quadratures`, with no points outside a thin wall."""
        cut, thin = self.cut_cells, self.thin_walls
        points, outer = cut.quadrature, cut.has_outer_points.copy()
        for material, rows in by_number(self.grid.material_ids[thin.cells]):
            cells, solid = thin.cells[rows], self.finder.cutters[material].solid
            if (inside := thin.quadrature(cells, self.cutter, solid)) is not None:
                points = CutQuadrature.joined([points[~np.isin(points.cells, cells)], inside])
                outer[cells] = False
        return self.cut_quadratures if points is cut.quadrature else self._batched(points, outer)

    def _batched(self, points: CutQuadrature, has_outer: np.ndarray) -> list[Quadrature]:
        """Each batch has one material, and keeps the cells with outer points from the others."""
        is_inside, ids = ~has_outer[points.cells], self.grid.material_ids[points.cells]
        return [
            replace(quadrature, is_inside=inside)
            for inside in (True, False)
            for k in range(len(self.cuts))
            for quadrature, _ in points[(is_inside == inside) & (ids == k)].batches(self.grid)
        ]

    @functools.cached_property
    def _moment_fitted(self) -> tuple[np.ndarray, Rule]:
        """The cut cells in ascending order, and their moment-fitted rule."""
        cut, order, cut_order = self.cut_cells, self.space.order, self.spec.cut_order
        if "moments" not in cut.cache:
            cut.cache["moments"] = cut.quadrature.moment_fitted(self.grid, cut_order)
        cells, rule = cut.cache["moments"]
        return cells, rule if order == cut_order else moment_fitted(rule, order)

    def trace_ratios(self, cells: np.ndarray) -> np.ndarray:
        known = self._trace_ratios
        if len(new := distinct(cells[np.isnan(known[cells])])):
            rules = [self._moment_fitted] if self.space.order > 1 and self.grid.dim == 3 else []
            if self.space.order > 1 and self.grid.dim == 2:  # a fit would have no fewer points
                rules = [(q.cells, q.rule) for q, _ in self.cut_cells.quadrature.batches(self.grid)]
            known[new] = trace_ratios(self.space, self.cut_cells, new, rules)
            known[self.thin_walls.cells] = self.thin_walls.trace_ratios
        return known[cells]

    @functools.cached_property
    def ghost(self) -> Ghost:
        return ghost_of(self.space, self.cut_cells, self.thin_walls)
