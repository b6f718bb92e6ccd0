"""The flux through every condition of a problem, and where its Dirichlet values jump."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...conditions import key_name
from ...errors import show
from ...geometry import SDF
from ...geometry.arrays import search_tree
from ...geometry.cutting import simplices as sx
from ...symbolic import Expr, vector
from ..forms.batches import Moment
from ..forms.contact import pairs_of
from ..forms.density import Density
from ..forms.form import WeakForm
from ..forms.history import Recall
from ..forms.interfaces import in_contact
from ..forms.surface import CutBoundary, Values, penalty_margin
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.boundary_facets import on_patches
from .boundary import BoundarySelection

JUMP = 0.01
"""Two given values that meet jump if they differ by this share of the range of all values."""

AT_JUMP = "a jump in the given values"

_MOST_BODIES = 12  # parts of a shape on which a default condition is followed separately
_INWARD = 1e-6  # the share of a facet by which its corners are moved in, to read its own data
_SLIVER = 0.05  # of a cell's side: the misfit on less of the boundary counts for less
_FACETS = 20_000  # that are evaluated at once

Groups = dict[str, np.ndarray]
"""By name, whether a group holds for each facet and component."""


class Flux(NamedTuple):
    """What leaves through one condition. Each array has an entry for each component."""

    net: np.ndarray
    gross: np.ndarray
    """The integral of the flux's absolute value."""


def _inflow(form: WeakForm, of_fluid: bool) -> Expr:
    """What the form lets in through the boundary. A fluid's first d rows are its traction."""
    state = form.t, form.x, form.U, form.DU
    inflow = form.model.boundary_forces(*state)[0][1]
    if not of_fluid:
        return inflow
    traction = form.model.sources["F_v"](*state)
    return vector([(traction if i < form.dim else inflow)[i] for i in range(form.m)])


class ConditionFluxes(CutBoundary):
    """The boundary of cut cells at one moment, in named `groups` of facets: one a condition.

    A condition that a family puts wherever no other holds, such as a fluid's no-slip, also gets a
    group for each part of the shape, so that the force on one body is not lost in that on all.
    If U `has_vector`, its first d components have one range.
    """

    def __init__(
        self, embedding: CutDiscretisation, form: WeakForm, moment: Moment, has_vector: bool
    ) -> None:
        super().__init__(embedding, form)
        self._t, self._past, self._has_vector = moment.t, moment.past, has_vector
        self.on_walls: set[str] = set()
        """The groups that lie on walls of the box."""
        self.groups: Groups = {}
        claims = self.patch.claims
        keys = {id(c): key for key, c in form.model.BT.diffuse + form.model.BT.on_walls}
        weights = self.at_middles([vector(row) for _, row in claims]) if claims else []
        pairs = zip((condition for condition, _ in claims), weights, strict=True)
        for condition, weight in sorted(pairs, key=lambda pair: pair[0].is_default):
            holds, key = (weight > 0.5) & self.is_open[:, None], keys[id(condition)]
            parts = [("the other walls" if condition.is_default else key_name(key), holds)]
            if condition.is_default and isinstance(key, SDF):
                parts = [("the rest", holds), *self._bodies(holds)]
            for name, chosen in parts:
                name += f" ({condition}, {len(self.groups) + 1})" * (name in self.groups)
                self.groups[name] = chosen
                self.on_walls |= set() if isinstance(key, SDF | str) else {name}

    def _bodies(self, holds: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """A group's facets on each named part of the shape, and then on each primitive."""
        form, spec = self._form, self._embedding.spec
        parts = [node for node in spec.region.shape.nodes() if node.name or not node.child_sdf]
        parts = sorted(parts, key=lambda part: not part.name)[:_MOST_BODIES]
        if len(parts) == 1 and not parts[0].name:
            return
        weights = [vector(BoundarySelection(form, spec, part).on_boundary()) for part in parts]
        for k, (part, weight) in enumerate(zip(parts, self.at_middles(weights), strict=True), 1):
            name = key_name(part) if part.name else f"{type(part).__name__} {k}"
            yield name, holds & (weight > 0.5)

    def _evaluate(
        self, formula: Expr, facets: np.ndarray, x: np.ndarray, normals: np.ndarray, state: Values
    ) -> np.ndarray:
        """A formula that the form has `kept`, at the points x, each on one of these `facets`."""
        form, spec, cells = self._form, self._embedding.spec, self.facets.cells[facets]
        limit, nearest = form.model.BT.domain.limit(form.x), form.model.BT.domain.nearest(form.x)
        ones, rows = np.ones(len(x)), self._rows[facets]
        known = {form.x: x, form.time: self._t * ones} | self._geometry(rows, x, normals) | state
        known |= {limit.phi: 0 * ones, limit.delta: ones, nearest.r: ones}
        known |= {field: values[rows] for field, values in self._of_anchors([formula]).items()}
        density = form.kept((id(formula), *state), lambda: Density(formula, list(known), spec)).on(
            spec
        )
        if density.needs & {self.patch.face.point, nearest.point}:
            on_boundary = on_patches(self.cutter, self.facets.patches[facets], x)
            known |= self._geometry(rows, on_boundary, normals)
        ids, space = self._embedding.grid.material_ids[cells], self._embedding.space
        recall = Recall(form, spec, x, ids, lambda values: space.in_each_cell(values, cells, x))
        past = lambda what: recall(what, self._past, self._t)
        return density(*known.values(), material_ids=ids, past=past)

    def absent(self) -> set[str]:
        """The groups that have no facet. Collective."""
        counts = self._embedding.space.ranks.sum(np.array([h.sum() for h in self.groups.values()]))
        return {name for name, count in zip(self.groups, counts, strict=True) if not count}

    def fluxes(self, values: np.ndarray, of_fluid: bool) -> dict[str, Flux]:
        """Each group's flux. With `of_fluid`, the first d components are its force. Collective."""
        form, embedding, space = self._form, self._embedding, self._embedding.space
        if not self.groups:
            return {}
        inflow = form.kept(("inflow", of_fluid), lambda: _inflow(form, of_fluid))
        penalty = form.model.BT.domain.limit(form.x).penalty
        used = np.flatnonzero(np.any([holds.any(axis=1) for holds in self.groups.values()], axis=0))
        integrals = np.zeros((2, len(self.facets), form.m))
        for start in range(0, len(used), _FACETS):
            facets = used[start : start + _FACETS]
            quadrature, normals = self.quadrature(facets, space.order, embedding.facet_degree)
            U, DU = space.in_each_cell(values, quadrature.cells, quadrature.points)
            penalties = penalty_margin(form) * embedding.trace_ratios(quadrature.cells)
            known = {form.U: U, form.DU: DU, penalty: penalties}
            owners = facets.repeat(len(quadrature) // len(facets))
            density = self._evaluate(inflow, owners, quadrature.points, normals, known)
            outflows = -(quadrature.weights[:, None] * density).reshape(len(facets), -1, form.m)
            integrals[:, facets] = outflows.sum(axis=1), np.abs(outflows).sum(axis=1)
        totals = [np.where(holds, integrals, 0.0).sum(axis=1) for holds in self.groups.values()]
        totals = space.ranks.sum(np.array(totals))
        return {name: Flux(*total) for name, total in zip(self.groups, totals, strict=True)}

    def misfits(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For each of this rank's cells, the root mean square of F_v·n less what its conditions
        let in. It is zero but for these `cells`, and supports do not count."""
        form, embedding, space = self._form, self._embedding, self._embedding.space
        F_v, n = form.model.BT.equation.terms["F_v"], self.patch.face.n
        make = lambda: F_v(form.t, form.x, form.U, form.DU) * n - _inflow(form, False)
        is_free = self.is_open & (sx.most(self.at_middles([vector(self.patch.touched)])[0]) < 0.5)
        for touching in in_contact(form, embedding):  # its traction is no term of the form
            pairs = pairs_of(form, embedding, touching)
            is_free &= ~np.isin(self.facets.cells, np.append(pairs.rule.cells, pairs.others))
        facets = np.flatnonzero(np.isin(self.facets.cells, cells, kind="table") & is_free)
        if not len(facets):
            return np.zeros(len(space.cells))
        rule, normals = self.facets[facets].rule(1, space.order)
        U, DU = space.in_each_cell(values, rule.cells, rule.points)
        penalties = penalty_margin(form) * embedding.trace_ratios(rule.cells)
        known = {form.U: U, form.DU: DU, form.model.BT.domain.limit(form.x).penalty: penalties}
        owners = facets.repeat(len(rule) // len(facets))
        misfits = self._evaluate(form.kept("misfit", make), owners, rule.points, normals, known)
        summed = lambda column: np.bincount(
            rule.cells, np.abs(rule.weights) * column, len(space.cells)
        )
        least = _SLIVER * space.grid.sizes(slice(None)) ** (form.dim - 1)
        return np.sqrt(
            summed(np.nan_to_num(misfits**2).sum(axis=1) + 1e-200) / (summed(1.0) + least)
        )

    def jumps(self, groups: Groups) -> dict[str, str]:
        """The groups that end where the given values jump, each with that place. Collective.

        The gradient grows as 1/r there. If the jump lies within one group, the flux that enters
        on one side of it leaves on the other. The name "" stands for a jump anywhere.
        """
        points, is_end = self.jump_points(groups)
        ends = {name: points[chosen] for name, chosen in zip(groups, is_end.T, strict=True)}
        ends[""] = points
        return {name: f"{AT_JUMP} at {show(at[0])}" for name, at in ends.items() if len(at)}

    def jump_at_end(self, key: object) -> str | None:
        """The entry of `jumps` for the part of the boundary that a user's key selects."""
        selection = BoundarySelection(self._form, self._embedding.spec, key, "a flux")
        return self.jumps({"key": selection.on_facets(self)[:, None]}).get("key")

    def jump_points(self, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """Where the given values jump, and for each such point and group whether it ends there."""
        form, dim, ranks = self._form, self._form.dim, self._embedding.space.ranks
        none = np.empty((0, dim)), np.empty((0, len(groups)), dtype=bool)
        if not groups:
            return none
        is_given = (self.at_middles([vector(self.patch.omega)])[0] > 0.5) & self.is_open[:, None]
        facets = np.flatnonzero(is_given.any(axis=1))
        corners, owners = self.facets.corners[facets], facets.repeat(dim)
        inside = (corners + _INWARD * (sx.centres(corners)[:, None] - corners)).reshape(-1, dim)
        data, normals = np.empty((0, form.m)), self._marked.markers.normals[self._rows[owners]]
        if len(facets):
            value = form.kept("given value", lambda: self.patch.value(form.t))
            data = self._evaluate(value, owners, inside, normals, {})
        data = np.where(is_given[owners] & np.isfinite(data), data, np.nan)
        largest = lambda table: ranks.max(np.fmax.reduce(table, axis=0, initial=-np.inf))
        ranges = (largest(data) + largest(-data)).clip(min=0)
        ranges[: dim * self._has_vector] = ranges[:dim].max()
        if not ranges.any():
            return none
        members = np.column_stack([holds[owners].any(axis=1) for holds in groups.values()])
        gathered = ranks.gather((corners.reshape(-1, dim), data, members))
        points, data, members = map(np.concatenate, zip(*gathered, strict=True))
        i, j = search_tree(points).query_pairs(self.cutter.rounding, output_type="ndarray").T
        is_jump = (np.abs(data[i] - data[j]) > JUMP * ranges + 1e-9 * np.abs(data[i])).any(axis=1)
        i, j = i[is_jump], j[is_jump]
        return sx.snapped(points[i], self.cutter.rounding), members[i] != members[j]
