"""A form's terms on the true boundary, where the facets say what its geometry is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...geometry.cutting.simplices import Table, most
from ...symbolic import Expr, Pointwise, vector
from ..grid.cuts import CutOverlay
from ..grid.cuts.skin import Skin, on_sheets
from .batches import Batch, Integrand
from .form import WeakForm
from .switches import split_at, switches

PENALTY = {False: 2.0, True: 10.0}
"""β over the least that is stable. At finite strain, the body may be stiffer than at rest."""

_FACETS = 40_000  # whose points are held at once


@dataclass(frozen=True)
class Clues(Table):
    """For each facet, what decides which conditions hold on it."""

    middles: np.ndarray
    normals: np.ndarray
    walls: np.ndarray
    is_own: np.ndarray


class Surface:
    """The boundary's facets, split so that the same conditions hold all over each."""

    def __init__(self, overlay: CutOverlay, form: WeakForm) -> None:
        self._overlay, self._form, BT = overlay, form, form.model.BT
        self.patch = BT.exactly(form.x, form.m)
        if BT not in overlay.skins:
            overlay.skins[BT] = self._split()
        self.skin, self.clues = overlay.skins[BT]
        self._nudge = 1e-14 * float(np.abs(overlay.plan.region.bounds).max())

    def _split(self) -> tuple[Skin, Clues]:
        form, cutter, skin = self._form, self._overlay.cut.cutter, self._overlay.parts.skin
        formulas = form.model.BT.formulas(0.0, form.x, form.U, form.DU, form.n)
        if functions := switches(formulas, form.x):
            skin = split_at(skin, cutter, functions, form.x)
        (middles, normals), walls = skin.middles(cutter), np.zeros(len(skin))
        if (box := cutter.survey.box) is not None:
            for axis, end in np.ndindex(form.dim, 2):
                gaps = np.abs(skin.nodes[..., axis] - box[end][axis])
                faces = normals[:, axis] * (2 * end - 1) > 0.9
                walls[faces & (most(gaps) < cutter.touch)] = 2 * axis + end + 1
        is_own = cutter.solid.parents[skin.sheets] < cutter.solid.own
        return skin, Clues(middles, normals, walls, 1.0 * is_own)

    def _geometry(self, clues: Clues, points: Any, normals: Any, cells: Any) -> dict[Expr, Any]:
        """The domain's Fields, one row a point. Data is read just inside, claims just outside."""
        domain, x = self._form.model.BT.domain, self._form.x
        margin = PENALTY[bool(self._form.model.BT.equation.finite_strain)]
        face, limit, inside = self.patch.face, domain.limit(x), points - self._nudge * normals
        return {
            face.n: normals,
            face.point: inside,
            face.anchor: clues.middles + self._nudge * clues.normals,
            domain.nearest(x).point: inside,
            limit.wall: clues.walls,
            limit.is_own: clues.is_own,
            limit.penalty: margin * self._overlay.trace_ratios[cells],
        }

    def at_middles(self, expressions: list[Expr]) -> list[np.ndarray]:
        """Expressions in the geometry alone, at the middle of each facet."""
        clues, x = self.clues, self._form.x
        known = self._geometry(clues, clues.middles, clues.normals, self.skin.cells) | {
            x: clues.middles
        }
        return Pointwise(expressions, list(known))(known, len(clues))

    def claims(self) -> np.ndarray:
        """For each facet and condition, whether that holds there in any row."""
        return self.holding(self.patch.claims)

    def holding(self, claims: list[tuple[Any, list[Expr]]]) -> np.ndarray:
        """The same for any conditions with their weights."""
        if not claims:
            return np.empty((len(self.skin), 0), dtype=bool)
        weights = self.at_middles([vector(row) for _, row in claims])
        return np.column_stack([most(own) > 0.5 for own in weights])

    def batches(self) -> Iterator[Batch]:
        """Every term on the boundary needs a condition, so other facets are left out."""
        form, overlay, domain = self._form, self._overlay, self._form.model.BT.domain
        limit, none = domain.limit(form.x), np.empty((0, form.dim))
        fixed = {limit.phi: 0.0, limit.delta: 1.0, domain.nearest(form.x).r: 1.0}
        given = list(self._geometry(self.clues[:0], none, none, []))
        integrand = form.kept(
            "surface", lambda: Integrand(form, *form.terms, fixed=fixed, given=given)
        )
        if not integrand.residual.nonzero_anywhere:
            return
        used = np.flatnonzero(self.claims().any(axis=1))
        used = used[self.skin.cells[used].argsort(kind="stable")]
        for part in np.array_split(used, len(used) // _FACETS + 1) if len(used) else ():
            cloud, normals = self.skin[part].rule(overlay.space.order)
            own, points = part.repeat(len(cloud) // len(part)), cloud.points
            if integrand.reads(self.patch.face.point, domain.nearest(form.x).point):
                points = on_sheets(overlay.cut.cutter, self.skin.sheets[own], points)
            known = self._geometry(self.clues[own], points, normals, cloud.cells)
            known = {field: values for field, values in known.items() if integrand.reads(field)}
            for cells, rule, places in cloud.batches(overlay.grid):
                data = {
                    field: np.moveaxis(values[places], (0, 1), (-2, -1))
                    for field, values in known.items()
                }
                yield Batch(
                    integrand, overlay, cells, rule, np.abs(overlay.grid.determinant[cells]), data
                )
