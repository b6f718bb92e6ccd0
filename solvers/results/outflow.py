"""A layer that the cells do not resolve, where a flow leaves through a boundary held to a value."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...conditions import BndValue, Walls
from ...errors import show
from ...symbolic import REGION, Expr, Pointwise, vector
from ..forms.checks import on_walls
from ..forms.form import WeakForm
from ..setup import Setup

PECLET = 2.0
"""A layer is too thin if the nodes are further apart than this many times its D/|b|."""

JUMP = 0.1
"""The share of a component's range that it must take up, to be worth a warning."""

_MOST_POINTS = 2000


def _held(setup: Setup, form: WeakForm) -> Iterator[tuple[np.ndarray, np.ndarray, Expr, Expr]]:
    """Points of the boundary, their normals, and for each value there its rows and its data."""
    BT, spec = form.model.BT, setup.spec
    if any(isinstance(condition, BndValue) for _, condition in BT.diffuse):
        patch = BT.on(BT.domain.faces(form.x)[0], form.m)
        yield *spec.region.cloud, vector(patch.omega), patch.value(form.t)
    walls = Walls(BT.on_walls, form.m, form.dim)
    for wall, points in on_walls(spec).items() if walls.entries else ():
        normals = np.eye(form.dim)[(wall - 1) // 2] * (-1.0) ** wall + 0 * points
        yield from ((points, normals, *own) for own in form.wall_values(wall, walls))


def thin_layer(setup: Setup, U: np.ndarray, t: float | None, finest: float) -> str | None:
    """A warning of one. It shows as a value that is far from what arrives. Collective."""
    form = setup.form if t is None else setup.timed_form()
    if not form.streamlines.drifts:
        return None
    space, region, values = setup.measure.space, setup.spec.region, U.reshape(-1, form.m)
    reach, rows = (
        max(2 * finest, 2 * setup.spec.epsilon * (not setup.spec.band.traits.is_exact)),
        [],
    )
    pose = region.summary.pose
    for points, normals, weights, data in _held(setup, form):
        own = np.arange(0, len(points), len(points) // _MOST_POINTS + 1)
        own = own[region.beyond(points[own] - 3 * reach * normals[own]) < 0]
        x, n = points[own], normals[own]
        (near, DU), (far, _), (farther, _) = (
            space.at_points(values, x - k * reach * n) for k in (1, 2, 3)
        )
        doubts = 3 * np.abs(near - 2 * far + farther)  # of a straight line, where U is curved
        state: dict[Expr, Any] = {form.x: x, form.time: t or 0.0, form.t0: t or 0.0, REGION: region}
        state |= {form.U: near, form.U0: near, form.DU: DU, form.DU0: DU}
        if space.constraints:  # a fluid that sticks to a wall does not leave through it
            shares, given = Pointwise([weights, data], list(state))(state, len(x))
            state[form.U] = state[form.U0] = np.where(shares > 0.5, given, near)
            if not ((state[form.U][:, : form.dim] * n).sum(axis=1) > 0).any():
                continue
        for i, drift in form.streamlines.drifts.items():
            program = Pointwise([weights[i], data[i], *drift], list(state))
            lead = pose.speeds(x) * setup.snapshot.mass[i] if pose else 0.0
            with np.errstate(all="ignore"):
                share, value, b, D = program(state, len(x))
                speed, jump = (
                    (b * n).sum(axis=1) - lead,
                    np.abs(value - (2 * near - far)[:, i]) - doubts[:, i],
                )
            is_thin = (share > 0.5) & (speed * finest / space.order > PECLET * D) & (D > 0)
            if (is_thin := is_thin & np.isfinite(jump)).any():
                k = np.flatnonzero(is_thin)[jump[is_thin].argmax()]
                inside = setup.bodies.readings @ values[:, i]
                ends = [space.ranks.max((s * inside).max(initial=s * value[k])) for s in (1, -1)]
                rows.append(
                    (jump[k] / (sum(ends) + 1e-9 * abs(ends[0]) or 1), D[k] / speed[k], *x[k])
                )
    if not rows or (worst := max(rows))[0] < JUMP:
        return None
    place = np.where(np.abs(worst[2:]) < 1e-9 * finest, 0.0, worst[2:])
    return (
        f"a layer at the outflow near {show(place)} is finer than the cells, at about "
        f"{worst[1]:.2g} thick, so U beside it may be far off; let the flow leave with no value, "
        f"or use {'solve(tolerance=0.01)' if t is None else 'Regrid with more levels'}"
    )
