"""A form's terms on the true boundary, where Nitsche's method (1971) imposes the conditions.

The facets are split wherever a condition begins or its data jumps, however narrowly.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from ... import threads
from ...conditions import Condition
from ...geometry.cutting import Cut, Cutter
from ...geometry.cutting import simplices as sx
from ...geometry.lattice import Lattice
from ...geometry.pieces import is_face_test
from ...geometry.piecewise import labels_in
from ...geometry.region import Region
from ...symbolic import REGION, Expr, Field, Pointwise, expand, inputs, vector, walk
from ..grid import EmbeddedDiscretisation, Quadrature, lagrange
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.boundary_facets import BoundaryFacets, curved_facets, on_patches
from ..grid.cuts.quadrature import CutQuadrature
from ..grid.quadrature import rings
from .batches import Batch, Integrand
from .form import WeakForm

PENALTY = {False: 2.0, True: 10.0}
"""Nitsche's β over the least that is stable, by `finite_strain`, which may stiffen a body."""

_FACETS = 10_000  # that one thread takes at a time
_STRAIGHT = {2: 1e-6, 3: 5e-3}  # a facet is halved until a switch is this near to linear on it
_MOST_HALVINGS = {2: 24, 3: 8}
_MOST_FACETS = 200_000  # that are halved at once
_SHRINK = 1e-7  # a corner may lie on an earlier switch, so values are read just inside

Values = dict[Expr, np.ndarray]


@dataclass(frozen=True)
class FacetMarkers(sx.Table):
    """For each facet, what decides which conditions hold on it."""

    middles: np.ndarray
    normals: np.ndarray
    walls: np.ndarray
    """The wall of the box that the facet lies on, from 1; or 0."""
    is_own: np.ndarray
    """1 on a face of the shape itself, and 0 where only the box cuts it off."""


def penalty_margin(form: WeakForm) -> float:
    """The form's `PENALTY`. Beside the axis, a facet may sweep twice its cell's circle."""
    return PENALTY[bool(form.model.BT.equation.finite_strain)] * (1 + form.is_axisymmetric)


class MarkedFacets(NamedTuple):
    """Facets on each of which the same conditions hold all over."""

    facets: BoundaryFacets
    markers: FacetMarkers
    values: Values
    """For each row of the markers, the expressions that have been evaluated there."""
    rows: np.ndarray | slice = slice(None)
    """Each facet's row of the markers. The parts of one larger facet share theirs."""


class BoundaryQuadrature:
    """Facets of the boundary, split so that the same conditions hold all over each."""

    def __init__(
        self, form: WeakForm, region: Region, cutter: Cutter, facets: BoundaryFacets | MarkedFacets
    ):
        self._form, self._region, self.cutter = form, region, cutter
        self.patch = form.model.BT.exactly(form.x, form.m)
        self._nudge = 1e-14 * float(np.abs(cutter.summary.bounds).max())
        self._marked = facets if isinstance(facets, MarkedFacets) else self._split(facets)
        self.facets = self._marked.facets
        self._rows = np.arange(len(self._marked.markers))[self._marked.rows]

    @staticmethod
    def within(
        form: WeakForm, region: Region, lattice: Lattice, cubes: np.ndarray
    ) -> BoundaryQuadrature:
        """The boundary within some cubes of a lattice, whatever the method's own cells are."""
        cutter = Cutter.of_any(region.summary, lattice.spacing.min())
        index, cells = lattice.simplices(cubes)
        facets = curved_facets(Cut(cutter, lattice.position(index)[cells]), 2)[0]
        return BoundaryQuadrature(form, region, cutter, facets)

    def _split(self, facets: BoundaryFacets) -> MarkedFacets:
        return self._with_markers(self._at_switches(facets))

    def _at_switches(self, facets: BoundaryFacets) -> BoundaryFacets:
        """The facets, split where a condition begins or its data jumps."""
        x, region = self._form.x, {REGION: self._region}
        if not (functions := switches_of(self._form, self._region)) or not len(facets):
            return facets
        program, runs = Pointwise(functions, [x]), threads.slices(len(facets), 2 * _FACETS)
        switches = [program.only(slice(k, k + 1)) for k in range(len(functions))]

        def split(run: slice) -> BoundaryFacets:
            part = facets[run]
            for switch in switches:
                read = lambda points, switch=switch: switch({x: points} | region, len(points))[0]
                part = _split_at_zeros(part, self.cutter, read)
            return part

        return BoundaryFacets.joined(threads.each(split, runs))

    def _with_markers(self, facets: BoundaryFacets) -> MarkedFacets:
        form, cutter = self._form, self.cutter
        middles, normals = threads.by_rows(lambda part: part.middles(cutter), [facets], _FACETS)
        walls = np.zeros(len(facets))
        if (box := cutter.summary.box) is not None:
            for axis, end in np.ndindex(form.dim, 2):
                gaps = np.abs(facets.nodes[..., axis] - box[end][axis])
                faces = normals[:, axis] * (2 * end - 1) > 0.9
                walls[faces & (sx.most(gaps) < cutter.touch)] = 2 * axis + end + 1
        is_own = 1.0 * ~cutter.solid.is_wall[facets.patches]
        return MarkedFacets(facets, FacetMarkers(middles, normals, walls, is_own), {})

    @property
    def is_open(self) -> np.ndarray:
        """For each facet, whether it is a real boundary: on no periodic wall, nor on the axis."""
        inner = list(self._form.model.BT.equation.inner_walls)
        return ~np.isin(self._marked.markers.walls, inner)[self._rows]

    @property
    def is_own(self) -> np.ndarray:
        """For each facet, whether it is open, and on the shape itself where no box cuts that."""
        return self.is_open & (self._marked.markers.is_own > 0.5)[self._rows]

    def quadrature(
        self, chosen: np.ndarray, order: int, degree: int | None = None
    ) -> tuple[CutQuadrature, np.ndarray]:
        """Points on these facets, with weights for the whole body, and the normals there."""
        surface, normals = self.facets[chosen].rule(order, degree)
        factors = rings(surface.points) if self._form.is_axisymmetric else 1.0
        return replace(surface, weights=surface.weights * factors), normals

    def _geometry(self, rows: np.ndarray, points: np.ndarray, normals: np.ndarray) -> Values:
        """The domain's Fields at points that have these rows of the markers.

        Data is read just inside, and claims just outside.
        """
        domain, x, markers = self._form.model.BT.domain, self._form.x, self._marked.markers[rows]
        face, limit, inside = self.patch.face, domain.limit(x), points - self._nudge * normals
        return {
            face.n: normals,
            face.point: inside,
            face.anchor: markers.middles + self._nudge * markers.normals,
            domain.nearest(x).point: inside,
            limit.wall: markers.walls,
            limit.is_own: markers.is_own,
        }

    def _at_markers(self, expressions: list[Expr]) -> list[np.ndarray]:
        """Expressions in the geometry alone, for each row of the markers."""
        (_, markers, values, _), x = self._marked, self._form.x
        if new := [expression for expression in expressions if expression not in values]:
            known = self._geometry(np.arange(len(markers)), markers.middles, markers.normals)
            program, known = Pointwise(new, [*known, x]), known | {x: markers.middles}

            def read(rows: slice) -> list[np.ndarray]:
                part = {symbol: column[rows] for symbol, column in known.items()}
                return program(part | {REGION: self._region}, len(part[x]))

            parts = threads.each(read, threads.slices(len(markers), _FACETS))
            values.update(zip(new, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        return [values[expression] for expression in expressions]

    def _of_anchors(self, expressions: Iterable[Expr]) -> Values:
        """The Fields in these that say which conditions hold, for each row of the markers."""
        nodes = walk(expressions, inputs)
        fields = [n for n in nodes if isinstance(n, Field) and n.at is self.patch.face.anchor]
        return dict(zip(fields, self._at_markers(fields), strict=True))

    def at_middles(self, expressions: list[Expr]) -> list[np.ndarray]:
        """Evaluate expressions in the geometry alone at the middle of each facet."""
        return [values[self._marked.rows] for values in self._at_markers(expressions)]

    def claims(self) -> np.ndarray:
        """For each facet and condition, whether that holds there in any row."""
        return self.holding(self.patch.claims)

    def holding(self, claims: list[tuple[Condition, list[Expr]]]) -> np.ndarray:
        """Like `claims`, for any conditions with their weights in each row."""
        if not claims:
            return np.empty((len(self.facets), 0), dtype=bool)
        weights = self.at_middles([vector(row) for _, row in claims])
        return np.column_stack([sx.most(rows) > 0.5 for rows in weights])


class CutBoundary(BoundaryQuadrature):
    """The boundary within a discretisation's cut cells, on which the form is integrated."""

    def __init__(self, embedding: CutDiscretisation, form: WeakForm) -> None:
        self._embedding, BT = embedding, form.model.BT
        if (marked := embedding.split_facets.get(BT)) is None:
            facets = embedding.cut_cells.facets
            marked = facets if (is_outer := facets.ahead < 0).all() else facets[is_outer]
        super().__init__(form, embedding.spec.region, embedding.cutter, marked)
        embedding.split_facets[BT] = self._marked

    def _split(self, facets: BoundaryFacets) -> MarkedFacets:
        """Parts of larger facets share their markers, unless a switch may lie on them."""
        embedding, BT = self._embedding, self._form.model.BT
        if not embedding.parts_of:
            return super()._split(facets)
        whole, known, parents = embedding.parts_of
        if BT not in known:
            parts = self._at_switches(replace(whole, cells=np.arange(len(whole))))
            radii = sx.balls(whole.corners)[1] * bool(switches_of(self._form, self._region))
            # The markers depend on the shape alone, so load cases share them.
            other = next(iter(known.values()))[0] if known else self._with_markers(whole)
            radii = np.where(np.bincount(parts.cells) > 1, np.inf, radii)
            known[BT] = other._replace(values={}), radii
        (marked, radii), parents = known[BT], parents[embedding.cut_cells.facets.ahead < 0]
        if not (
            is_doubtful := radii[parents] > embedding.grid.sizes(slice(None))[facets.cells]
        ).any():
            return marked._replace(facets=facets, rows=parents)
        own = super()._split(facets[is_doubtful])
        rows = np.append(parents[~is_doubtful], len(marked.markers) + np.arange(len(own.markers)))
        markers = FacetMarkers.joined([marked.markers, own.markers])
        return MarkedFacets(
            BoundaryFacets.joined([facets[~is_doubtful], own.facets]), markers, {}, rows
        )

    @property
    def integrand(self) -> Integrand:
        """The form on the boundary."""
        form, domain = self._form, self._form.model.BT.domain
        limit, none = domain.limit(form.x), np.empty((0, form.dim))
        fixed = {limit.phi: 0.0, limit.delta: 1.0, domain.nearest(form.x).r: 1.0}
        given = [*self._geometry(self._rows[:0], none, none), limit.penalty]
        return form.kept("surface", lambda: Integrand(form, form.terms, fixed=fixed, given=given))

    @property
    def has_terms(self) -> np.ndarray:
        """For each facet, whether the form may have a term there. Without a condition, only motion
        or a pressure gives one."""
        BT = self._form.model.BT
        acts = bool(BT.equation.motion or self._form.is_by_parts or self._form.acts_on_all_facets)
        pieces = [BT.on_piece(i, self._form.x) for i in BT.equation.places.on_boundary]
        is_used: Any = acts or self.claims().any(axis=1)
        is_used |= sx.most(self.at_middles([vector(pieces)])[0]) > 0.5 if pieces else False
        return is_used & self.is_open & self.integrand.residual.nonzero_anywhere

    def batches(self, degree: int | None = None) -> Iterator[Batch]:
        """The boundary terms, by a rule of the usual `degree` or another. They keep the normals."""
        form, embedding, domain = self._form, self._embedding, self._form.model.BT.domain
        if not (integrand := self.integrand).residual.nonzero_anywhere:
            return
        limit, used = domain.limit(form.x), np.flatnonzero(self.has_terms)
        used = used[self.facets.cells[used].argsort(kind="stable")]
        reads_point = integrand.reads(self.patch.face.point, domain.nearest(form.x).point)
        penalties, claims = np.zeros(len(embedding.grid.cells)), self._of_anchors(integrand.fields)
        if integrand.reads(limit.penalty):
            cells = self.facets.cells[used]
            penalties[cells] = penalty_margin(form) * embedding.trace_ratios(cells)

        def batches_of(part: np.ndarray) -> list[Batch]:
            facets = self.facets[part]
            surface, normals = facets.rule(embedding.space.order, degree or embedding.facet_degree)
            of_points, points = part.repeat(len(surface) // len(part)), surface.points
            if reads_point:
                points = on_patches(self.cutter, self.facets.patches[of_points], points)
            known = self._geometry(rows := self._rows[of_points], points, normals)
            known[limit.penalty] = penalties[surface.cells]
            known |= {field: values[rows] for field, values in claims.items()}
            known = {field: values for field, values in known.items() if integrand.reads(field)}
            known[self.patch.face.n] = normals

            def batch(quadrature: Quadrature, places: np.ndarray) -> Batch:
                data = {field: values.T.take(places, axis=-1) for field, values in known.items()}
                return Batch(integrand, embedding, quadrature, data)

            return surface.each(embedding.grid, batch)

        parts = [used[rows] for rows in threads.slices(len(used), _FACETS)] if len(used) else []
        yield from itertools.chain(*threads.each(batches_of, parts))


def boundary_quadrature(embedding: EmbeddedDiscretisation, form: WeakForm) -> BoundaryQuadrature:
    """The whole boundary. Unless the cells are cut, every rank has all of it."""
    if isinstance(embedding, CutDiscretisation):
        return CutBoundary(embedding, form)
    region = embedding.spec.region
    lattice = Lattice.around(*region.bounds, embedding.spec.finest)
    return BoundaryQuadrature.within(form, region, lattice, lattice.cubes(region.unbroken, 0, 0))


def switches_of(form: WeakForm, region: Region) -> list[Expr]:
    """The `switches` in a form's conditions."""
    formulas = form.model.BT.formulas(region.shape, 0.0, form.x, form.U, form.DU, form.n)
    return switches(formulas, form.x)


def switches(expressions: Iterable[Expr], x: Expr) -> list[Expr]:
    """The functions of x alone at whose zeros the expressions jump or kink, the innermost first."""
    levels: dict[Expr, None] = {}
    is_plain: dict[int, bool] = {}
    for node in walk(map(expand, expressions), inputs):
        is_symbol = isinstance(node, classes.FormArgument) and not isinstance(node, Field)
        is_plain[id(node)] = not is_symbol and all(is_plain[id(child)] for child in inputs(node))
        parts = node.ufl_operands
        if not is_plain[id(node)] or not parts or isinstance(parts[0], classes.Condition):
            continue
        if isinstance(node, classes.BinaryCondition | classes.MinValue | classes.MaxValue):
            if not any(labels_in([part]) for part in parts):  # facets end with their material
                levels[parts[0] - parts[1]] = None
        elif isinstance(node, classes.Abs) and not node.ufl_shape:
            levels[parts[0]] = None
    beyond_faces = lambda node: () if is_face_test(node) else inputs(node)  # and with their face
    varies = lambda level: any(node is x for node in walk([level], beyond_faces))
    return [level for level in levels if not level.ufl_free_indices and varies(level)]


def _split_at_zeros(
    facets: BoundaryFacets, cutter: Cutter, function: Callable[[np.ndarray], np.ndarray]
) -> BoundaryFacets:
    """Halve the facets until the function is nearly linear on each, and cut them at its zeros."""
    dim, done = facets.nodes.shape[2], []
    weights, whole = lagrange(dim - 1, 2).barycentric_nodes, np.eye(dim)[None, :, 1:]
    local = (weights + _SHRINK * (1 / dim - weights))[:, 1:]
    read = lambda points: np.nan_to_num(function(points), posinf=0, neginf=0)
    for left in reversed(range(_MOST_HALVINGS[dim])):
        points = facets.at(local).reshape(-1, dim)
        points = on_patches(cutter, facets.patches.repeat(len(local)), points)
        values, firsts = read(points).reshape(len(facets), len(local)), points[:: len(local)]
        steps = 10 * cutter.rounding * np.eye(dim)
        noise = np.sum([np.abs(read(firsts + step) - values[:, 0]) for step in steps], axis=0)
        values = sx.snapped(values, noise[:, None])
        bulge = sx.most(np.abs(values - values[:, :dim] @ weights.T))
        low, high = sx.least(values), sx.most(values)
        is_rough = (low < bulge) & (high > -bulge)
        is_rough &= bulge > _STRAIGHT[dim] * (high - low) + 4 * noise
        is_rough &= left > 0 and is_rough.sum() < _MOST_FACETS
        corners = (values[:, :dim] - _SHRINK * sx.centres(values[:, :dim])[:, None]) / (1 - _SHRINK)
        corners = sx.snapped(corners, noise[:, None] + 1e-9 * (high - low)[:, None])
        is_cut = ~is_rough & (sx.least(corners) < 0) & (sx.most(corners) > 0)
        cut, rough = facets[is_cut], facets[is_rough]
        done.append(facets[~is_cut & ~is_rough])
        done.append(cut.parts(*sx.split(whole.repeat(len(cut), 0), corners[is_cut])))
        if not len(facets := rough.parts(*sx.halved(whole.repeat(len(rough), 0)))):
            break
    return BoundaryFacets.joined(done)
