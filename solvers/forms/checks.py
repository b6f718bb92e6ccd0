"""The checks of a problem's conditions, materials and constraints that need its grid."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable

import numpy as np
import ufl

from ...conditions import BndFlux_c, BndValue, BoundaryTerms, Condition, Fallback, key_name
from ...conditions.keys import members
from ...conditions.kinds import Piece, Spread
from ...conditions.weights import is_number
from ...errors import InputError, SolveError, show, warn
from ...geometry import SDF
from ...geometry.arrays import search_tree
from ...geometry.bounds import wall_names
from ...geometry.faces import Face, as_key
from ...geometry.lattice import grid_points
from ...geometry.pieces import in_tree
from ...geometry.piecewise import labels_in
from ...geometry.thickness import SLENDER, thin_features
from ...problems.snapshot import ProblemSnapshot
from ...symbolic import Expr, Pointwise, evaluate, vector, zero
from ...transformers.profile import Cells
from ..grid import EmbeddedDiscretisation, MeshSpec, Quadrature, Rule
from ..grid.cuts import CutMeshSpec
from ..grid.cuts.quadrature import CutQuadrature
from .batches import Batch, Integrand, Moment
from .form import WeakForm
from .surface import BoundaryQuadrature, CutBoundary, boundary_quadrature

_SURE = 4  # samples of the boundary; fewer may lie on the mere edge of a piece
_STIFFEST = 3.0  # a Robin coefficient times ε over the diffusivity, which moves a boundary by ε/3
_NARROWEST = 4.0  # the width of a `where=` in cells, below which too few points fall on it
_STIFFENING = 0.05  # the share by which a slender solid may be too stiff without a warning


def _wall_points(spec: MeshSpec, wall: int) -> np.ndarray:
    """Points of a wall that lie in the shape."""
    lattice, (axis, end) = spec.lattice, divmod(wall - 1, 2)
    most = {2: 100_000, 3: 300}[spec.region.dim]
    counts = np.minimum(lattice.counts * 2 ** (spec.refine + 1), most)
    counts[axis] = 1
    points = lattice.lower + (grid_points(counts) + 0.5) / counts * (lattice.upper - lattice.lower)
    points[:, axis] = (lattice.lower, lattice.upper)[end][axis]
    return points[spec.region.distance(points) < 0]


def on_walls(spec: MeshSpec) -> dict[int, np.ndarray]:
    """Sample points in the shape, on each wall that it reaches."""
    walls = range(1, 2 * spec.region.dim + 1) if spec.region.box is not None else ()
    return {wall: points for wall in walls if len(points := _wall_points(spec, wall))}


def _face_weights(form: WeakForm, x: Expr) -> list[list[Expr]]:
    """The weight of each of the shape's conditions in each row, on the face nearest to x."""
    BT = form.model.BT
    return [weights for _, weights in BT.on(BT.domain.faces(x)[0], form.m).claims]


def _unused_in_band(form: WeakForm, spec: MeshSpec) -> list[tuple[object, Condition]]:
    """The keys and conditions that hold at no sample of the boundary."""
    BT, m = form.model.BT, form.m
    reached = on_walls(spec)

    def owns(weights: Callable[[Expr], list], points: np.ndarray) -> np.ndarray:
        table = evaluate(lambda x: ufl.as_matrix(weights(x)), points, spec.region)
        return table.max(axis=(0, 2), initial=0.0) > 0.1

    def inherited(x: Expr) -> list:
        flush, anchor = BT.domain.flush(x)
        return [[flush * w for w in row] for row in BT.ownership.weights(anchor, m)]

    unused: list[tuple[object, Condition]] = []
    if BT.diffuse:
        used = owns(lambda x: _face_weights(form, x), spec.region.cloud[0])
        for points in reached.values() if BT.domain.has_flush_face else ():
            used |= owns(inherited, points)
        unused += itertools.compress(BT.diffuse, ~used)
    if BT.physical:
        used = np.array([isinstance(key, Fallback) for key, _ in form.walls.entries])
        for wall, points in reached.items():
            used |= owns(lambda x, wall=wall: form.walls.weights(wall, x), points)  # type: ignore[misc]
        unused += itertools.compress(form.walls.entries, ~used)
    return unused


def _unused_on_facets(
    form: WeakForm, spec: CutMeshSpec, embedding: Callable
) -> list[tuple[object, Condition]]:
    """The keys and conditions that hold on no facet of the cut cells."""
    BT = form.model.BT
    claims = BT.exactly(form.x, form.m).claims
    if all(any(is_number(weight, 1) for weight in weights) for _, weights in claims):
        return []
    if spec.region.dim == 3 and not BT.on_walls:  # samples spare a grid that may never be used
        sampled = lambda x: ufl.as_matrix(_face_weights(form, x))
        counts = lambda x: (evaluate(sampled, x, spec.region).max(axis=2) > 0.5).sum(axis=0)
        # However small a model's face is, it has a triangle.
        mesh, is_seen = (solid := spec.cutter.solid).patches[0].mesh, np.zeros(1, dtype=bool)
        if mesh and solid.count == 1 and (is_seen := counts(mesh.facets.mean(axis=1)) > 0).all():
            return []
        if (is_seen | (counts(spec.region.cloud[0]) >= _SURE)).all():
            return []
    # A face that a wall's condition takes over is no mistake, so the shape's claims come first.
    claims = BT.on(BT.domain.faces(form.x)[0], form.m).claims + claims[len(BT.diffuse) :]
    cut, entries = embedding(), BT.diffuse + BT.on_walls
    used = cut.space.ranks.max(1.0 * CutBoundary(cut, form).holding(claims).any(axis=0))
    return list(itertools.compress(entries, used == 0))


def check_conditions(form: WeakForm, spec: MeshSpec, embedding: Callable) -> None:
    """Refuse a condition that owns no part of the boundary. `embedding()` builds the grid."""
    if isinstance(spec, CutMeshSpec):
        unused = _unused_on_facets(form, spec, embedding)
    else:
        unused = _unused_in_band(form, spec)
    for key, condition in (entry for entry in unused if not entry[1].is_default):
        names = ", ".join(form.model.BT.domain.omega.names()) or "none"
        reached = wall_names(on_walls(spec)) or "none, for lack of a box that cuts it"
        raise InputError(
            f"{condition} on {key_name(key)} "
            "owns no part of the boundary; check its where=, that the piece is neither hidden nor "
            f"smaller than a cell, and that no other key takes it all. Pieces: {names}. "
            f"Walls that the shape reaches: {reached}"
        )
    _check_values_act(form)
    if spec.region.summary.periodic and (entries := form.model.BT.diffuse):
        boundary = boundary_quadrature(embedding(), form)
        claims = boundary.claims()[:, : len(entries)]
        counts = np.array([claims.sum(axis=0), claims[boundary.is_open].sum(axis=0)])
        anywhere, outside = embedding().space.ranks.sum(counts) > 0
        is_given = [not condition.is_default for _, condition in entries]
        for key, condition in itertools.compress(entries, anywhere & ~outside & is_given):
            raise InputError(
                f"{condition} on {key_name(key)} lies on a periodic wall, which takes no "
                "condition; remove it"
            )


def check_keys(BT: BoundaryTerms, shape: SDF, t: float) -> None:
    """Refuse a later shape that has lost a piece with a condition."""
    first = BT.domain.first
    for key, condition in ((k, c) for keys, c in BT.diffuse for k in members(keys, first)):
        piece = as_key(first, key)
        piece = piece.shape if isinstance(piece, Face) else piece
        if key is first or not in_tree(first, piece):
            continue
        if not (shape.search(piece) if isinstance(piece, str) else in_tree(shape, piece)):
            raise InputError(
                f"{condition} holds on {key_name(key)}, which the shape at t = {t:g} lacks; "
                "give that piece a name, the same at all times"
            )


def _check_values_act(form: WeakForm) -> None:
    """Refuse a value that the equation needs but has no flux for; warn of one that it does not."""
    BT = form.model.BT
    values = [(key, c) for key, c in BT.diffuse if isinstance(c, BndValue)]
    if not values:
        return
    coupling = BT.coupling(form.x, form.m)
    for key, condition in values:
        beside = {i for other, c in values if other is key for i in c.rows(form.m)}
        # A wave's velocity follows from the value that acts through its row.
        implied = {coupling.holder(i) for i in beside}
        for i in sorted(set(condition.rows(form.m)) - implied):
            if coupling.holder(i) is None and not coupling.viscous[sorted(beside), i].any():
                rows = ", ".join(map(str, np.flatnonzero(coupling.viscous[:, i])))
                cause = (
                    f"{condition} on {key_name(key)} has no effect on component {i}, which does "
                    "not diffuse or flow by itself, so nothing carries a value into it"
                )
                if rows:
                    raise InputError(
                        f"{cause}; its gradient is in the flux of row {rows}, so give that "
                        "component a value too"
                    )
                if _is_transported(form, i):
                    raise InputError(f"{cause}; write its transport as F_c, not as a source")
                warn(f"{cause}; leave it out with components=")


def _is_transported(form: WeakForm, i: int) -> bool:
    """Whether the source of row i reads the gradient of component i."""
    terms, (t, x, U) = form.model.BT.equation.terms, (form.t, form.x, form.U)
    sources = [terms[name](t, x, U, form.DU) for name in ("S_i", "S_e") if name in terms]
    slopes = Pointwise(sources, form.symbols, by=[form.DU]).entries[len(sources) :]
    return any(index[:2] == (i, i) for entries in slopes for index in entries)


def check_materials(snapshot: ProblemSnapshot, spec: MeshSpec, method: str) -> None:
    """Check a Piecewise for a method whose cells mix materials. Cut cells check it as they cut."""
    region, choices = spec.region, () if spec.materials else snapshot.summary.choices
    for choice in (choice for choice in choices if choice.is_whole):
        points = np.random.default_rng(0).uniform(*region.bounds, (20_000, region.dim))
        points = points[region.distance(points) < 0]
        if (gaps := choice.levels(points).min(axis=1)).max(initial=0) > 0.01 * spec.finest:
            raise choice.uncovered(points[gaps.argmax()])
    if choices and (F_v := snapshot.equation.terms.get("F_v")):
        flux = F_v.trace(region.dim, snapshot.model.components).expression()
        if labels_in([flux]):
            warn(
                f"{method} does not follow the edges of a Piecewise, so it is only of first order "
                "there and misses a thin layer; use SharpDDM"
            )


def spreads_of(form: WeakForm) -> list[Spread]:
    """Those of a form's conditions, each once."""
    BT = form.model.BT
    return list(dict.fromkeys(c.spread for _, c in BT.diffuse + BT.on_walls if c.spread))


def spread_totals(form: WeakForm, embedding: EmbeddedDiscretisation) -> None:
    """Measure the piece of each condition that has a `Spread`. Collective.

    That is done on the first grid, or for a shape that moves, on the first of each time.
    """
    spreads = spreads_of(form)
    time = pose.time if (pose := embedding.spec.region.summary.pose) else None
    if all(time in spread.known for spread in spreads):
        return
    boundary = boundary_quadrature(embedding, form)
    for spread in spreads:
        spread.known[time] = spread.measure(piece_of(spread, boundary, embedding)[1])


def piece_of(
    spread: Spread, boundary: BoundaryQuadrature, embedding: EmbeddedDiscretisation
) -> tuple[CutQuadrature, Piece]:
    """The quadrature over the facets on which the conditions of a spread hold."""
    is_spread, space = [c.spread is spread for c, _ in boundary.patch.claims], embedding.space
    holds = boundary.claims()[:, is_spread].any(axis=1)
    degree = getattr(embedding, "facet_degree", None)  # the form's own, for an exact total
    rule, normals = boundary.quadrature(holds & boundary.is_open, space.order, degree)
    summed = space.ranks.sum if isinstance(boundary, CutBoundary) else np.asarray
    return rule, Piece(rule.points, rule.weights, normals, summed, space.ranks.max)


def check_band(form: WeakForm, spec: MeshSpec) -> None:
    """Warn of a condition that a diffuse boundary blurs."""
    if spec.band.traits.cells is Cells.LATTICE and len(spec.region.cloud[0]):
        _check_springs(form, spec)
        _check_patches(form, spec)


def _check_springs(form: WeakForm, spec: MeshSpec) -> None:
    """Warn of a stiff Robin condition, at U = 0 and t = 0, since no other state is known yet."""
    model, points = form.model, spec.region.cloud[0]
    state = 0.0, zero(form.m), zero(form.m, form.dim)
    if not model.BT.BndFlux_vExt or not model.BT.near(form.x, form.m).springs(*state):
        return

    def sizes(x: Expr) -> Expr:
        patch = model.BT.near(x, form.m)
        diffusivity = model.scales.normal_diffusivity(state[0], x, *state[1:], patch.face.n)
        return ufl.as_matrix([patch.springs(*state), diffusivity])

    springs, diffusivities = np.moveaxis(evaluate(sizes, points, spec.region), 1, 0)
    is_stiff = (springs * spec.epsilon > _STIFFEST * diffusivities) & (diffusivities > 0)
    if is_stiff.any():
        warn(
            f"a flux condition near {show(points[is_stiff.any(axis=1).argmax()])} is so stiff that "
            f"it acts within {(diffusivities[is_stiff] / springs[is_stiff]).min():.2g}, which a "
            f"band of epsilon = {spec.epsilon:.2g} cannot resolve; use SharpDDM, or a value there"
        )


def _check_patches(form: WeakForm, spec: MeshSpec) -> None:
    """Warn of a `where=` that is only a few cells wide."""
    BT, points = form.model.BT, spec.region.cloud[0]
    for k, (key, condition) in enumerate(BT.diffuse):
        if condition.where is None:
            continue
        weights = lambda x, k=k: vector(_face_weights(form, x)[k])
        owns = evaluate(weights, points, spec.region).max(axis=1) > 0.1
        if owns.all() or not owns.any():
            continue
        if search_tree(points[~owns]).query(points[owns])[0].max() < _NARROWEST / 2 * spec.finest:
            warn(
                f"{condition} on {key_name(key)} holds on a patch near {show(points[owns][0])} "
                f"that is under {_NARROWEST:g} cells wide, too narrow for a band to resolve; "
                f"use SharpDDM, or refine = {spec.refine + 2} or more"
            )
            return


def check_bending(spec: MeshSpec) -> None:
    """Warn of a slender solid that linear elements or the band would stiffen.

    Linear elements add about 3 (h/t)² to the stiffness of a thickness t, and a band 2.4 (ε/t)².
    """
    has_band = spec.band.traits.cells is Cells.LATTICE
    excess = 3 * (spec.order == 1) * spec.finest**2 + 2.4 * has_band * spec.epsilon**2
    thin = thin_features(spec.region, (excess / _STIFFENING) ** 0.5, (-1,)) if excess else []
    if walls := [w for w in thin if np.ptp(w.points, axis=0).max() > SLENDER * w.thickness]:
        warn(
            f"the solid is about {walls[0].thickness:.2g} thick near {show(walls[0].point)}, too "
            "thin for this grid to resolve its bending, so it may come out too stiff; "
            "use SharpDDM with order = 2 or 3"
        )


def _orders(form: WeakForm, embedding: EmbeddedDiscretisation) -> dict[tuple[int, int], set[int]]:
    """For each row and component, the orders of the derivatives that it has of that one."""
    cells = np.flatnonzero(embedding.is_inner)[:1]
    middle = Rule(np.full((1, form.dim), 1 / (form.dim + 1)), np.ones(1))
    integrand = Integrand.deep_in(form)
    with contextlib.suppress(SolveError):
        batch = Batch(integrand, embedding, Quadrature.in_cells(embedding.grid, cells, middle))
        tangent = batch.coefficients(embedding.space.zeros() + 0.3, True, Moment()).tangent
        return {pair: {(a > 0) + (b > 0) for a, b, _ in terms} for pair, terms in tangent.items()}
    return {}


def saddle_doubt(
    snapshot: ProblemSnapshot, form: WeakForm, embedding: EmbeddedDiscretisation, is_steady: bool
) -> str | None:
    """A warning of a constraint that is written by hand, such as an unstable pressure; or None."""
    BT, names, orders = form.model.BT, snapshot.names, _orders(form, embedding)
    for j in BT.constraints:
        has_flux = any(isinstance(c, BndFlux_c) and c.g for _, c in BT.diffuse + BT.on_walls)
        if BT.coupling(form.x, form.m).convects[j] and not has_flux:
            return (
                f"the constraint in row {j} is written as F_c, which no value lets through the "
                "boundary; write it as a source, such as DU[0, 0] + DU[1, 1]"
            )
        if not is_steady and snapshot.problem.mass is None and snapshot.mass[j]:
            return f"{names[j]} has a mass of 1, so its row is no constraint; set its mass to 0"
    for j, i in itertools.permutations(range(form.m), 2):
        diagonal = orders.get((j, j), set())
        is_tied = orders.get((i, j)) == orders.get((j, i)) == {1}
        is_bare = not diagonal or (diagonal == {0} and 2 in orders.get((i, i), ()))
        is_held = j in embedding.space.components.lower or (snapshot.mass[j] and not is_steady)
        if is_tied and is_bare and orders.get((i, i)) and not is_held:
            return (
                f"{names[j]} acts like a pressure, and with the same degree as {names[i]} that "
                f"pair is unstable, so the answer may be noise; set lower_order = [{j}]"
            )
    return None
