"""Checks on a problem that need its grid."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ...conditions import BndValue, BoundaryTerms, Condition, Fallback, key_name
from ...conditions.keys import members
from ...conditions.weights import is_number
from ...errors import InputError, warn
from ...geometry import SDF
from ...geometry.bounds import wall_names
from ...geometry.faces import Face, as_key
from ...geometry.lattice import grid_points
from ...geometry.pieces import in_tree
from ...geometry.piecewise import labels_in
from ...problems.snapshot import ProblemSnapshot
from ...symbolic import Expr, Pointwise, evaluate
from ..grid import EmbeddedDiscretisation, MeshSpec
from ..grid.cuts import CutMeshSpec
from .form import WeakForm
from .surface import Surface, rim_of

_SURE = 4  # samples of the boundary; fewer may lie on the mere edge of a piece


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
    """Those of each wall that the shape reaches."""
    walls = range(1, 2 * spec.region.dim + 1) if spec.region.box is not None else ()
    return {wall: points for wall in walls if len(points := _wall_points(spec, wall))}


@functools.singledispatch
def _idle(
    spec: MeshSpec, form: WeakForm, embedding: Callable[[], Any]
) -> list[tuple[Any, Condition]]:
    """The conditions that hold at no sample of the boundary."""
    BT, m = form.model.BT, form.m
    reached = on_walls(spec)

    def owns(weights: Callable[[Expr], list], points: np.ndarray) -> np.ndarray:
        table = evaluate(lambda x: ufl.as_matrix(weights(x)), points, spec.region)
        return table.max(axis=(0, 2), initial=0.0) > 0.1

    def inherited(x: Expr) -> list:
        flush, anchor = BT.domain.flush(x)
        return [[flush * w for w in row] for row in BT.ownership.weights(anchor, m)]

    idle = []
    if BT.diffuse:
        claims = lambda x: [w for _, w in BT.on(BT.domain.faces(x)[0], m).claims]
        used = owns(claims, spec.region.cloud[0])
        for points in reached.values() if BT.domain.has_flush_face else ():
            used |= owns(inherited, points)
        idle += [entry for entry, busy in zip(BT.diffuse, used, strict=True) if not busy]
    if BT.physical:
        used = np.array([isinstance(key, Fallback) for key, _ in form.walls.entries])
        for wall, points in reached.items():
            used |= owns(lambda x, wall=wall: form.walls.weights(wall, x), points)  # type: ignore[misc]
        idle += [entry for entry, busy in zip(form.walls.entries, used, strict=True) if not busy]
    return idle


@_idle.register
def _(
    spec: CutMeshSpec, form: WeakForm, embedding: Callable[[], Any]
) -> list[tuple[Any, Condition]]:
    BT = form.model.BT
    claims = BT.exactly(form.x, form.m).claims
    if all(any(is_number(weight, 1) for weight in weights) for _, weights in claims):
        return []
    if spec.region.dim == 3 and not BT.on_walls:  # samples spare a grid that may never be used
        weights = lambda x: ufl.as_matrix(
            [w for _, w in BT.on(BT.domain.faces(x)[0], form.m).claims]
        )
        points = spec.region.cloud[0]
        if (evaluate(weights, points, spec.region).max(axis=2) > 0.5).sum(axis=0).min() >= _SURE:
            return []
    own = embedding()
    # A face that a wall's condition takes over is no mistake, so the shape's claims come first.
    claims = BT.on(BT.domain.faces(form.x)[0], form.m).claims + claims[len(BT.diffuse) :]
    used = own.space.ranks.max(1.0 * Surface(own, form).holding(claims).any(axis=0))
    return [entry for entry, busy in zip(BT.diffuse + BT.on_walls, used, strict=True) if not busy]


def check_conditions(form: WeakForm, spec: MeshSpec, embedding: Callable[[], Any]) -> None:
    """Refuse a condition that owns no part of the boundary. `embedding()` builds the grid."""
    if idle := [entry for entry in _idle(spec, form, embedding) if not entry[1].is_default]:
        key, condition = idle[0]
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
        rim = rim_of(embedding(), form)
        claims = rim.claims()[:, : len(entries)]
        counts = np.array([claims.sum(axis=0), claims[rim.is_open].sum(axis=0)])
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
        own = as_key(first, key)
        own = own.shape if isinstance(own, Face) else own
        if key is first or not in_tree(first, own):
            continue
        if not (shape.search(own) if isinstance(own, str) else in_tree(shape, own)):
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
    """For a method whose cells do not keep to one material. The others find out as they cut."""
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


def spread_totals(form: WeakForm, embedding: EmbeddedDiscretisation) -> None:
    """Measure the piece of each condition whose data is a total. Collective.

    That is done on the first grid, or for a shape that moves, on the first of each time.
    """
    BT = form.model.BT
    spreads = dict.fromkeys(c.spread for _, c in BT.diffuse + BT.on_walls if c.spread)
    time = pose.time if (pose := embedding.spec.region.summary.pose) else None
    if all(time in spread.areas for spread in spreads):
        return
    rim, space = rim_of(embedding, form), embedding.space
    claimed = rim.claims()
    for spread in spreads:
        holds = claimed[:, [c.spread is spread for c, _ in rim.patch.claims]].any(axis=1)
        area = rim.quadrature(holds & rim.is_open, space.order)[0].weights.sum()
        spread.areas[time] = space.ranks.sum(area) if isinstance(rim, Surface) else area
