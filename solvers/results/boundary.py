"""Fluxes and integrals over a part of the boundary: a piece, a face, a wall or a condition."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import ufl
from ufl.classes import Coefficient

from ...conditions import Condition, key_name
from ...conditions.keys import members
from ...conditions.weights import added, either
from ...errors import InputError
from ...geometry import SDF
from ...geometry.domain import FaceProjection
from ...geometry.faces import Face, as_key
from ...geometry.pieces import BoundaryPartition, Key, in_tree, on_face
from ...symbolic import Expr, coordinate, evaluate, indicator, rows, space, vector, zero
from ..algebra.system import System
from ..engines.engine import Assembler
from ..forms.batches import Moment
from ..forms.form import WeakForm
from ..forms.interfaces import touching
from ..forms.measure import Measure
from ..forms.surface import BoundaryQuadrature, boundary_quadrature
from ..grid import EmbeddedDiscretisation, MeshSpec
from ..grid.boxes import BoxMeshSpec
from .crossing import crossing, with_moments
from .recovery import GradientRecovery


class BoundarySelection:
    """A user's key, or list of keys, as a weight of 0 or 1 for each row of a form's equations.

    `what` names the result in the error for a key that is none of the problem's.
    """

    def __init__(self, form: WeakForm, spec: MeshSpec, key: object, what: str = "a result") -> None:
        self.form, self._spec, self._BT = form, spec, form.model.BT
        shape, entries = spec.region.shape, self._BT.diffuse + self._BT.on_walls
        self.walls: set[int] = set()
        self.pieces: list[Key] = []
        self._conditions: list[Condition] = []  # as the user made them
        for member in (as_key(shape, member) for member in members(key, shape)):
            is_part = isinstance(member, SDF | str) and in_tree(shape, member)
            if isinstance(member, numbers.Integral) and 1 <= int(member) <= 2 * form.dim:
                self.walls.add(int(member))
            elif isinstance(member, Face) or is_part:
                self.pieces.append(member)
            elif meant := [c._origin for k, c in entries if _names(member, members(k, shape), c)]:
                self._conditions += meant
            else:
                raise InputError(
                    f"{what} is that of a piece of the shape or of a wall, or of one of the "
                    f"problem's own conditions, not of {member!r}"
                )

    @property
    def identity(self) -> Hashable:
        """A value that is equal for equal selections."""
        return frozenset(self.walls), *self.pieces, *self._conditions

    def on_boundary(self) -> list[Expr]:
        """The weights on the true boundary, whose walls are facets like any others."""
        x = self.form.x
        patch, limit = self._BT.exactly(x, self.form.m), self._BT.domain.limit(x)
        walls = [indicator(abs(limit.wall - wall) < 0.5) for wall in sorted(self.walls)]
        pieces = [limit.is_own * self._on_pieces(patch.face.anchor)] if self.pieces else []
        return self._weights([*walls, *pieces], patch.claims)

    def beside(self, side: FaceProjection) -> list[Expr]:
        """The weights of the method's terms for this side of the boundary, wherever those act."""
        if self._spec.band.traits.is_exact:
            return self.on_boundary()
        return self._weights([self._on_pieces(side.anchor)], self._BT.on(side, self.form.m).claims)

    def on_wall(self, wall: int, x: Expr) -> list[Expr]:
        """The weights on a wall of the grid; wall 0 is the rest of a fitted mesh's boundary."""
        domain, walls, in_all_rows = self._BT.domain, self.form.walls, [float(wall in self.walls)]
        if self.pieces and (not wall or domain.has_flush_face):
            flush, anchor = domain.flush(x) if wall else (1.0, domain.faces(x)[0].anchor)
            in_all_rows.append(flush * self._on_pieces(anchor))
        conditions = [condition for _, condition in walls.entries]
        return self._weights(in_all_rows, zip(conditions, walls.weights(wall, x), strict=True))

    def on_facets(self, boundary: BoundaryQuadrature) -> np.ndarray:
        """For each facet, whether it is selected in any row."""
        return boundary.at_middles([vector(self.on_boundary())])[0].max(axis=1, initial=0) > 0.5

    def _weights(
        self, in_all_rows: list[Expr], claims: Iterable[tuple[Condition, list[Expr]]]
    ) -> list[Expr]:
        chosen = [w for c, w in claims if any(c._origin is origin for origin in self._conditions)]
        step = lambda w: float(w > 0) if isinstance(w, float) else indicator(w > 1e-12)
        return [either([*in_all_rows, *(step(w[i]) for w in chosen)]) for i in range(self.form.m)]

    def _on_pieces(self, anchor: Expr) -> Expr:
        return self._BT.domain.tabulate(self._indicator, anchor) if self.pieces else 0.0

    def _indicator(self, shape: SDF, point: Expr) -> Expr:
        epsilon, faces = self._spec.epsilon, [key for key in self.pieces if isinstance(key, Face)]
        parts = BoundaryPartition(shape, [key for key in self.pieces if not isinstance(key, Face)])
        shares = parts.shares(point, epsilon, self._spec.band.traits.sharp)
        weights = [share for share, group in zip(shares, parts.groups, strict=True) if group]
        weights += [on_face(shape, face, point, epsilon) for face in faces]
        return indicator(ufl.gt(added(weights, 0.0), 0.0))


def _names(member: object, keys: Iterable[object], condition: Condition) -> bool:
    """Whether a member is this condition, its class, or one of its `keys`, such as a predicate."""
    if isinstance(member, type):
        return issubclass(member, Condition) and type(condition._origin) is member
    known = [condition._origin, *keys, *(getattr(key, "origin", key) for key in keys)]
    return any(member is other for other in known)


def facets_of(
    selection: BoundarySelection, embedding: EmbeddedDiscretisation
) -> tuple[BoundaryQuadrature, np.ndarray]:
    """The boundary, and for each facet whether it is selected. Collective."""
    chosen = selection.on_facets(boundary := boundary_quadrature(embedding, selection.form))
    if not embedding.space.ranks.any(chosen):
        raise InputError("that key has no part of the boundary; it is hidden or outside the box")
    return boundary, chosen


def boundary_integral(
    selection: BoundarySelection,
    measure: Measure,
    values: np.ndarray,
    recovery: GradientRecovery,
    density: Callable[..., Expr],
    within: BoundarySelection | None = None,
) -> np.ndarray:
    """∮ `density(x, U, DU, n)` over a selection, or its part `within` another. Collective."""
    boundary, chosen = facets_of(selection, measure.embedding)
    chosen = chosen & within.on_facets(boundary) if within else chosen
    m, dim = selection.form.m, selection.form.dim
    symbols = [coordinate(dim), *(Coefficient(space(dim, s)) for s in [(m,), (m, dim), (dim,)])]
    compiled = measure.program(density(*symbols), symbols)
    gradients = recovery if symbols[2] in compiled.needs else lambda x: np.zeros((len(x), m, dim))
    quadrature, normals = boundary.quadrature(chosen, measure.space.order + 1)
    BT, is_there = selection.form.model.BT, np.ones((len(normals), m))
    if surfaces := list(BT.equation.places.surfaces):
        on_pieces = vector(BT.on_pieces(surfaces, selection.form.x, m))
        is_there = boundary.at_middles([on_pieces])[0][chosen]
        is_there = is_there.repeat(len(normals) // max(len(is_there), 1), axis=0)

    def at_points(x: np.ndarray, U: np.ndarray, DU: np.ndarray, **materials: Any) -> np.ndarray:
        if surfaces:
            U, DU = U * is_there, DU * is_there[..., None]
            DU[:, surfaces] -= DU[:, surfaces] @ normals[..., None] * normals[:, None]
        return compiled(x, U, DU, normals, **materials)

    return measure.on_boundary(values, at_points, quadrature, gradients)


def inflow(
    selection: BoundarySelection,
    assembler: Assembler,
    values: np.ndarray,
    moment: Moment,
    is_viscous: bool = False,
    arms: np.ndarray | None = None,
) -> np.ndarray:
    """The consistent flux ∮ (F_v − F_c)·n, or if it `is_viscous` ∮ F_v·n alone. Collective.

    That is the sum of the discrete equations' own boundary terms, so all fluxes balance the sources
    (Carey, Chow and Seager, 1985). For a material with no condition on its boundary, it is what
    enters from the other materials. With the nodes' lever `arms`, its moment in space follows.
    """
    form, embedding, U = selection.form, assembler.embedding, values.ravel()
    sharing, ranks = embedding.space.sharing, embedding.space.ranks

    def system_of(terms: WeakForm, has_ghost: bool = True) -> System:
        system = System(terms, assembler, has_ghost)
        system.moment = moment
        return system

    tested = functools.partial(with_moments, arms, form.dim)
    _refuse_periodic_wall(selection, embedding)
    name = "through", is_viscous, selection.identity
    system = system_of(form.kept(name, lambda: boundary_terms(selection, is_viscous)))
    total = -sharing.total(tested(system.residual(U).reshape(values.shape)))
    if isinstance(embedding.spec, BoxMeshSpec):
        for wall in (
            w for w in selection.walls if (w - 1) // 2 in embedding.spec.region.summary.periodic
        ):
            ramp = form.kept(
                ("ramp", wall), functools.partial(_towards, form, embedding.spec, wall)
            )
            total += sharing.total(system_of(ramp, False).residual(U).reshape(values.shape))
    # Where a wall holds a node, or repeats, the flux is the residual of the node's equation.
    elif ranks.any((shares := _constrained_shares(selection, system, embedding)) > 0):
        held = shares * system_of(form).own_residual(U).reshape(values.shape)
        total += ranks.sum(tested(held).sum(axis=0))
    if inner := _inner_materials(selection, embedding, is_zero=not total.any()):
        pairs = [two for pair in touching(embedding) for two in (pair, pair[::-1])]
        pairs = [(i, j) for i, j in pairs if i in inner and j not in inner]
        total -= crossing(form, assembler, values, moment, pairs, is_viscous, arms)
    return total


def _towards(form: WeakForm, spec: MeshSpec, wall: int) -> WeakForm:
    """The form with each test function times a ramp, from 0 on the opposite wall to 1 on this.

    A spline reaches across a periodic wall, so the residuals of its two sides are not apart.
    """
    assert spec.region.box is not None
    axis, end = divmod(wall - 1, 2)
    start, stop = (float(spec.region.box[k][axis]) for k in (1 - end, end))
    source = (form.x[axis] - start) * form.source - form.flux[:, axis]
    return form.with_terms(source / (stop - start))


def boundary_terms(selection: BoundarySelection, is_viscous: bool) -> WeakForm:
    """The form with only its terms on the selected part of the boundary."""
    form, model = selection.form, selection.form.model
    state = form.t, form.x, form.U, form.DU
    forces = model.boundary_forces(*state)
    if is_viscous:
        gathered = model.gathered(*state) if model.gathered else zero(form.m)
        rest = -model.sources["F_c"](*state) - gathered
    else:
        rest = model.swept(*state) if model.swept else zero(form.m)
    forces[0] = forces[0][0], forces[0][1] + rest
    source = sum((rows(selection.beside(side), force) for side, force in forces), zero(form.m))
    walls = form.viscous if is_viscous else form
    on_walls = lambda wall: rows(selection.on_wall(wall, form.x), walls.wall_flux(wall))
    return form.with_terms(source, on_walls=on_walls)


def _refuse_periodic_wall(selection: BoundarySelection, embedding: EmbeddedDiscretisation) -> None:
    if embedding.spec.region.summary.periodic and not selection.walls:
        boundary, ranks = boundary_quadrature(embedding, selection.form), embedding.space.ranks
        chosen = selection.on_facets(boundary)
        if ranks.any(chosen) and not ranks.any(chosen[boundary.is_open]):
            raise InputError(
                "that key lies on a periodic wall; ask for the wall by its number: 1 and 2 along "
                "x, 3 and 4 along y, 5 and 6 along z"
            )


def _constrained_shares(
    selection: BoundarySelection, system: System, embedding: EmbeddedDiscretisation
) -> np.ndarray:
    """For each node and row, the selected share of the walls that fix it or make it periodic."""
    spec, space = embedding.spec, embedding.space
    selected, holders = space.zeros(), space.zeros()
    for hold in system.holds:
        on_wall = lambda x, wall=hold.wall: vector(selection.on_wall(wall, x))
        weights = evaluate(on_wall, hold.centres, spec.region)[np.arange(len(hold.rows)), hold.rows]
        np.add.at(selected, (hold.nodes, hold.rows), weights > 0.5)
        np.add.at(holders, (hold.nodes, hold.rows), 1)
    shares = space.sharing.whole(selected) / space.sharing.whole(holders).clip(min=1)
    for axis, end in (divmod(wall - 1, 2) for wall in selection.walls):
        if axis in spec.region.summary.periodic:
            place = (spec.lattice.lower, spec.lattice.upper)[end][axis]
            shares += (np.abs(space.nodes[:, [axis]] - place) < 1e-9 * spec.h) & (holders == 0)
    shares[:, list(space.constraints)] = 0.0
    return shares


def _inner_materials(
    selection: BoundarySelection, embedding: EmbeddedDiscretisation, is_zero: bool
) -> set[int]:
    """The materials within those selected parts whose boundary has no condition. Collective.

    If the flux `is_zero`, a part that has no boundary and is no material is refused.
    """
    spec, form, inner = embedding.spec, selection.form, set[int]()
    summary, shape, ranks = spec.region.summary, spec.region.shape, embedding.space.ranks
    parts = [key for key in selection.pieces if not isinstance(key, Face) and key is not shape]
    for key in parts if summary.choices or (is_zero and not summary.pose) else ():
        boundary = boundary_quadrature(embedding, form)
        chosen = BoundarySelection(form, spec, key).on_facets(boundary)
        has_boundary, has_condition = ranks.any(chosen), ranks.any(boundary.claims()[chosen])
        materials = set() if has_condition else _materials_in(key, embedding)
        if is_zero and not materials and not has_boundary:
            raise InputError(
                f"{key_name(key)} has no part of the boundary; for the flux out of an inner part, "
                "make it a key of a Piecewise, and use SharpDDM"
            )
        inner |= materials
    return inner


def _materials_in(key: Key, embedding: EmbeddedDiscretisation) -> set[int]:
    """The materials that make up a part of the shape; none unless it is a key of a Piecewise."""
    spec, shape = embedding.spec, embedding.spec.region.shape
    nodes_of = lambda other: [node for node in shape.nodes() if other is node or other == node.name]
    places = [
        (choice, label)
        for choice in spec.region.summary.choices
        for label, other in enumerate(choice.keys, 1)
        if nodes_of(other) == nodes_of(key)
    ]
    if not places or spec.materials is None:
        return set()
    (choice, label), numbers = places[0], np.arange(len(spec.materials.all))
    # A later key overrides this one, so its materials are placed by their boundaries.
    reaches_in, reaches_out = embedding.sides_reached(lambda x: choice.levels(x)[:, label - 1])
    labels = spec.materials.labels(choice, numbers)
    assert labels is not None
    if ((labels > label) & reaches_in & reaches_out).any():
        raise InputError(
            f"a later key of the Piecewise lies partly within {key_name(key)}, so no joint runs "
            "all around it; put it last"
        )
    return set(numbers[(labels == label) | (labels > label) & ~reaches_out].tolist())
