"""A form's terms on the true boundary, where the facets say what its geometry is."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import threads
from ...geometry.cutting import Cut, Cutter
from ...geometry.cutting.simplices import Table, most
from ...geometry.lattice import Lattice
from ...geometry.region import Region
from ...symbolic import REGION, Expr, Pointwise, vector
from ..grid import EmbeddedDiscretisation, Quadrature
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.boundary_facets import BoundaryFacets, on_patches, skin_of
from ..grid.cuts.quadrature import CutQuadrature
from ..grid.quadrature import rings
from .batches import Batch, Integrand
from .form import WeakForm
from .switches import split_at, switches

PENALTY = {False: 2.0, True: 10.0}
"""β over the least that is stable. At finite strain, the body may be stiffer than at rest."""

_FACETS = 10_000  # that one thread takes at a time


@dataclass(frozen=True)
class FacetMarkers(Table):
    """For each facet, what decides which conditions hold on it."""

    middles: np.ndarray
    normals: np.ndarray
    walls: np.ndarray
    is_own: np.ndarray


def penalty_margin(form: WeakForm) -> float:
    """That of this form. Beside the axis, a facet may sweep twice the circle that its cell does."""
    return PENALTY[bool(form.model.BT.equation.finite_strain)] * (1 + form.is_axisymmetric)


class BoundaryQuadrature:
    """Facets of the boundary, split so that the same conditions hold all over each."""

    def __init__(
        self,
        form: WeakForm,
        region: Region,
        cutter: Cutter,
        skin: BoundaryFacets,
        clues: FacetMarkers | None = None,
    ):
        self._form, self._region, self.cutter = form, region, cutter
        self.patch = form.model.BT.exactly(form.x, form.m)
        self.skin, self.clues = self._split(skin) if clues is None else (skin, clues)
        self._nudge = 1e-14 * float(np.abs(cutter.summary.bounds).max())

    @staticmethod
    def within(
        form: WeakForm, region: Region, lattice: Lattice, cubes: np.ndarray
    ) -> BoundaryQuadrature:
        """That in some cubes of a lattice, whatever the method's own cells are."""
        cutter = Cutter.of_any(region.summary, lattice.spacing.min())
        index, cells = lattice.simplices(cubes)
        return BoundaryQuadrature(
            form, region, cutter, skin_of(Cut(cutter, lattice.position(index)[cells]), 2)[0]
        )

    def _split(self, skin: BoundaryFacets) -> tuple[BoundaryFacets, FacetMarkers]:
        form, cutter = self._form, self.cutter
        formulas = form.model.BT.formulas(self._region.shape, 0.0, form.x, form.U, form.DU, form.n)
        if functions := switches(formulas, form.x):
            skin = split_at(skin, cutter, functions, form.x, self._region)
        middles, normals = threads.by_rows(lambda own: own.middles(cutter), [skin], _FACETS)
        walls = np.zeros(len(skin))
        if (box := cutter.summary.box) is not None:
            for axis, end in np.ndindex(form.dim, 2):
                gaps = np.abs(skin.nodes[..., axis] - box[end][axis])
                faces = normals[:, axis] * (2 * end - 1) > 0.9
                walls[faces & (most(gaps) < cutter.touch)] = 2 * axis + end + 1
        return skin, FacetMarkers(
            middles, normals, walls, 1.0 * ~cutter.solid.is_wall[skin.patches]
        )

    @property
    def is_open(self) -> np.ndarray:
        """For each facet, whether it is a real boundary: on no periodic wall, nor on the axis."""
        return ~np.isin(self.clues.walls, list(self._form.model.BT.equation.inner_walls))

    def quadrature(self, chosen: np.ndarray, order: int) -> tuple[CutQuadrature, np.ndarray]:
        """Points on these facets, with weights for the whole body, and the normals there."""
        cloud, normals = self.skin[chosen].rule(order)
        factors = rings(cloud.points) if self._form.is_axisymmetric else 1.0
        return replace(cloud, weights=cloud.weights * factors), normals

    def _geometry(self, clues: FacetMarkers, points: Any, normals: Any) -> dict[Expr, Any]:
        """The domain's Fields, one row a point. Data is read just inside, claims just outside."""
        domain, x = self._form.model.BT.domain, self._form.x
        face, limit, inside = self.patch.face, domain.limit(x), points - self._nudge * normals
        return {
            face.n: normals,
            face.point: inside,
            face.anchor: clues.middles + self._nudge * clues.normals,
            domain.nearest(x).point: inside,
            limit.wall: clues.walls,
            limit.is_own: clues.is_own,
        }

    def at_middles(self, expressions: list[Expr]) -> list[np.ndarray]:
        """Expressions in the geometry alone, at the middle of each facet."""
        clues, x = self.clues, self._form.x
        known = self._geometry(clues, clues.middles, clues.normals) | {x: clues.middles}
        return Pointwise(expressions, list(known))(known | {REGION: self._region}, len(clues))

    def claims(self) -> np.ndarray:
        """For each facet and condition, whether that holds there in any row."""
        return self.holding(self.patch.claims)

    def holding(self, claims: list[tuple[Any, list[Expr]]]) -> np.ndarray:
        """The same for any conditions with their weights."""
        if not claims:
            return np.empty((len(self.skin), 0), dtype=bool)
        weights = self.at_middles([vector(row) for _, row in claims])
        return np.column_stack([most(own) > 0.5 for own in weights])


class Surface(BoundaryQuadrature):
    """That of an overlay's own cut cells, on which the form is integrated."""

    def __init__(self, embedding: CutDiscretisation, form: WeakForm) -> None:
        self._embedding, BT, skin = embedding, form.model.BT, embedding.parts.skin
        facets = embedding.skins.get(BT) or [skin[skin.ahead < 0]]
        super().__init__(form, embedding.spec.region, embedding.cutter, *facets)
        embedding.skins[BT] = self.skin, self.clues

    def batches(self) -> Iterator[Batch]:
        """A facet with no condition is left out, unless it moves or a pressure acts on it."""
        form, embedding, domain = self._form, self._embedding, self._form.model.BT.domain
        limit, none = domain.limit(form.x), np.empty((0, form.dim))
        fixed = {limit.phi: 0.0, limit.delta: 1.0, domain.nearest(form.x).r: 1.0}
        given = [*self._geometry(self.clues[:0], none, none), limit.penalty]
        integrand = form.kept(
            "surface", lambda: Integrand(form, form.terms, fixed=fixed, given=given)
        )
        if not integrand.residual.nonzero_anywhere:
            return
        acts = bool(form.model.BT.equation.motion or form.is_by_parts)
        used = np.flatnonzero((acts or self.claims().any(axis=1)) & self.is_open)
        used = used[self.skin.cells[used].argsort(kind="stable")]
        reads_point = integrand.reads(self.patch.face.point, domain.nearest(form.x).point)
        penalties = np.zeros(len(embedding.grid.cells))
        if integrand.reads(limit.penalty):
            cells = self.skin.cells[used]
            penalties[cells] = penalty_margin(form) * embedding.trace_ratios(cells)

        def made(part: np.ndarray) -> list[Batch]:
            cloud, normals = self.skin[part].rule(embedding.space.order)
            own, points = part.repeat(len(cloud) // len(part)), cloud.points
            if reads_point:
                points = on_patches(self.cutter, self.skin.patches[own], points)
            known = self._geometry(self.clues[own], points, normals)
            known[limit.penalty] = penalties[cloud.cells]
            known = {field: values for field, values in known.items() if integrand.reads(field)}

            def batch(quadrature: Quadrature, places: np.ndarray) -> Batch:
                data = {field: values.T.take(places, axis=-1) for field, values in known.items()}
                return Batch(integrand, embedding, quadrature, data)

            return cloud.each(embedding.grid, batch)

        parts = [used[own] for own in threads.slices(len(used), _FACETS)] if len(used) else []
        yield from itertools.chain(*threads.each(made, parts))


def rim_of(embedding: EmbeddedDiscretisation, form: WeakForm) -> BoundaryQuadrature:
    """The whole boundary. Unless the cells are cut, every rank has all of it."""
    if isinstance(embedding, CutDiscretisation):
        return Surface(embedding, form)
    region = embedding.spec.region
    lattice = Lattice.around(*region.bounds, embedding.spec.finest)
    return BoundaryQuadrature.within(form, region, lattice, lattice.cubes(region.unbroken, 0, 0))
