"""Checks on a problem that need its grid, made before the solve or on its result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..conditions import BndValue
from ..errors import InputError, show, warn
from ..geometry.lattice import grid_points
from ..pointwise import Pointwise, evaluate
from ..symbols import Expr, derivative, length, vector
from ..terms import has, model_terms
from ..transformers.scales import normal_diffusivity
from ..walls import Fallback, key_name, wall_names
from .form import WeakForm
from .grid import Grid
from .plan import Plan
from .system import System

MOST_PECLET = 5.0
"""Beyond this cell Péclet number |b| h / 2D, Galerkin's wiggles can swamp the answer."""


def _wall_points(plan: Plan, wall: int) -> np.ndarray:
    """Points of a wall that lie in the shape."""
    lattice, (axis, end) = plan.lattice, divmod(wall - 1, 2)
    counts = np.minimum(
        lattice.counts * 2 ** (plan.refine + 1), {2: 100_000, 3: 300}[plan.region.dim]
    )
    counts[axis] = 1
    points = lattice.lower + (grid_points(counts) + 0.5) / counts * (lattice.upper - lattice.lower)
    points[:, axis] = (lattice.lower, lattice.upper)[end][axis]
    return points[plan.region.distance(points) < 0]


def check_conditions(form: WeakForm, plan: Plan) -> None:
    """Refuse a condition that owns no part of the boundary."""
    BT, m, dim = form.model.BT, form.m, form.dim
    walls = range(1, 2 * dim + 1) if plan.region.box is not None else ()
    on_walls = {wall: points for wall in walls if len(points := _wall_points(plan, wall))}

    def owns(weights: Callable[[Expr], list], points: np.ndarray) -> np.ndarray:
        table = evaluate(lambda x: ufl.as_matrix(weights(x)), points)
        return table.max(axis=(0, 2), initial=0.0) > 0.1

    def inherited(x: Expr) -> list:
        flush, anchor = BT.domain.flush(x)
        return [[flush * w for w in row] for row in BT.ownership.weights(anchor, m)]

    idle = []
    if BT.diffuse:
        claims = lambda x: [w for _, w in BT.on(BT.domain.faces(x)[0], m).claims]
        used = owns(claims, plan.region.cloud[0])
        for points in on_walls.values() if BT.domain.has_flush_face else ():
            used |= owns(inherited, points)
        idle += [entry for entry, busy in zip(BT.diffuse, used, strict=True) if not busy]
    if BT.physical:
        used = np.array([isinstance(key, Fallback) for key, _ in form.walls.entries])
        for wall, points in on_walls.items():
            used |= owns(lambda x, wall=wall: form.walls.weights(wall, x), points)  # type: ignore[misc]
        idle += [entry for entry, busy in zip(form.walls.entries, used, strict=True) if not busy]
    if idle:
        key, condition = idle[0]
        names = ", ".join(BT.domain.omega.names()) or "none"
        reached = wall_names(on_walls) or "none, for lack of a box that cuts it"
        raise InputError(
            f"{condition} on {key_name(key)} "
            "owns no part of the boundary; check its where=, that the piece is neither hidden nor "
            f"smaller than a cell, and that no other key takes it all. Pieces: {names}. "
            f"Walls that the shape reaches: {reached}"
        )


def mean_value(form: WeakForm, plan: Plan, system: System) -> np.ndarray:
    """For each component, the mean of its boundary values, or zero: a first guess for Newton."""
    BT = form.model.BT
    on_walls = (system.values, system.fixed)
    total, count = (system.sharing.total(a.reshape(-1, form.m)) for a in on_walls)
    if any(isinstance(condition, BndValue) for _, condition in BT.diffuse):
        patch = BT.on(BT.domain.faces(form.x)[0], form.m)
        program = Pointwise([patch.value(form.t), vector(patch.omega)], [form.x])
        cloud = plan.region.cloud[0]
        data, share = program({form.x: cloud}, len(cloud))
        total, count = (
            total + np.nan_to_num(data, posinf=0, neginf=0).sum(axis=0),
            count + share.sum(axis=0),
        )
    return total / np.maximum(count, 1.0)


def check_advection(form: WeakForm, grid: Grid, values: np.ndarray) -> None:
    """Warn where advection dominates diffusion on the scale of a cell."""
    original: Any = form.model.original
    terms = type("Terms", (), model_terms(original))
    x, U, DU = form.x, form.U, form.DU
    carried = [derivative(lambda V: terms.F_c(form.t, x, V), U)] if has(terms, "F_c") else []  # type: ignore[attr-defined]
    velocities = [[b[i, :, i] for b in carried] for i in range(form.m)]
    for name in ("S_i", "S_e"):
        if has(terms, name):  # advection written as b·∇u
            slope = derivative(lambda G, name=name: getattr(terms, name)(form.t, x, U, G), DU)  # type: ignore[misc]
            for i in range(form.m):
                velocities[i].append(-slope[i, i, :])
    expressions = []
    for i, parts in enumerate(velocities):
        b = sum(parts, ufl.zero(form.dim))
        if not isinstance(b, ufl.classes.Zero):
            k = normal_diffusivity(terms, form.t, x, U, DU, b / length(b))[i]
            expressions.append(ufl.as_vector([length(b), abs(k)]))
    if not expressions:
        return
    cells = np.flatnonzero(grid.high <= max(grid.high.min(), 0.0))
    centre = np.full((1, grid.dim), 1 / (grid.dim + 1))
    state = [a[:, 0] for a in (grid.points(cells, centre), *grid.in_cells(values, cells, centre))]
    program = Pointwise([ufl.as_tensor(expressions)], [x, U, DU])
    speed, k = program(dict(zip([x, U, DU], state, strict=True)), len(cells))[0].T
    edge = np.abs(grid.determinant[cells]) ** (1 / grid.dim) / grid.order
    peclet = np.where(speed > 1e-100, speed * edge / np.maximum(2 * k, 1e-200), 0.0).max(axis=0)
    worst, place = max(grid.ranks.gather((peclet.max(), show(state[0][peclet.argmax()]))))
    if worst > MOST_PECLET:
        remedy = f"try h = {grid.plan.h * 2 / worst:.2g}" if worst < 1e6 else "add diffusion"
        warn(
            f"advection dominates near {place}, with a cell Péclet number of "
            f"{min(worst, 1e99):.3g}, so the answer may oscillate; {remedy}"
        )
