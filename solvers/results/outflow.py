"""Detect a boundary layer that the cells miss, where a flow leaves through a Dirichlet boundary."""

from __future__ import annotations

from collections.abc import Iterator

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
"""The share of a component's range that a layer must take up, to be worth a warning."""

_MOST_POINTS = 2000


def _dirichlet(setup: Setup, form: WeakForm) -> Iterator[tuple[np.ndarray, np.ndarray, Expr, Expr]]:
    """Points of the boundary, their normals, and a Dirichlet condition's weights and data."""
    BT, spec = form.model.BT, setup.spec
    if any(isinstance(condition, BndValue) for _, condition in BT.diffuse):
        patch = BT.on(BT.domain.faces(form.x)[0], form.m)
        yield *spec.region.cloud, vector(patch.omega), patch.value(form.t)
    walls = Walls(BT.on_walls, form.m, form.dim)
    for wall, points in on_walls(spec).items() if walls.entries else ():
        normals = np.eye(form.dim)[(wall - 1) // 2] * (-1.0) ** wall + 0 * points
        yield from ((points, normals, *condition) for condition in form.wall_values(wall, walls))


def thin_layer(setup: Setup, U: np.ndarray, t: float | None, finest: float) -> str | None:
    """A warning of such a layer, where U from upstream is far from the given value. Collective."""
    form = setup.form if t is None else setup.timed_form()
    if not form.streamlines.drifts:
        return None
    space, region, values = setup.measure.space, setup.spec.region, U.reshape(-1, form.m)
    reach, layers = 2 * max(finest, setup.measure.embedding.band_width), []
    for points, normals, weights, data in _dirichlet(setup, form):
        used = np.arange(0, len(points), len(points) // _MOST_POINTS + 1)
        used = used[region.beyond(points[used] - 3 * reach * normals[used]) < 0]
        x, n = points[used], normals[used]
        inward = [space.at_points(values, x - k * reach * n) for k in (1, 2, 3)]
        (near, DU), (far, _), (farther, _) = inward
        # U is extrapolated along a straight line, which is in doubt where U is curved.
        upstream, doubts = 2 * near - far, 3 * np.abs(near - 2 * far + farther)
        state = {form.x: x, form.time: t or 0.0, form.t0: t or 0.0, REGION: region}
        state |= {form.U: near, form.U0: near, form.DU: DU, form.DU0: DU}
        if space.constraints:  # a fluid that sticks to a wall does not leave through it
            shares, given = Pointwise([weights, data], list(state))(state, len(x))
            state[form.U] = state[form.U0] = on_boundary = np.where(shares > 0.5, given, near)
            if not ((on_boundary[:, : form.dim] * n).sum(axis=1) > 0).any():
                continue
        for i, drift in form.streamlines.drifts.items():
            program = Pointwise([weights[i], data[i], *drift], list(state))
            lead = pose.speeds(x) * setup.snapshot.mass[i] if (pose := region.summary.pose) else 0.0
            with np.errstate(all="ignore"):
                share, value, b, D = program(state, len(x))
                speed = (b * n).sum(axis=1) - lead
                jump = np.abs(value - upstream[:, i]) - doubts[:, i]
            is_thin = (share > 0.5) & (speed * finest / space.order > PECLET * D) & (D > 0)
            if (is_thin := is_thin & np.isfinite(jump)).any():
                k = np.flatnonzero(is_thin)[jump[is_thin].argmax()]
                ends = np.append(setup.bodies.extremes(values)[:, i], value[k])
                extent = np.ptp(ends) + 1e-9 * abs(ends.max()) or 1
                layers.append((jump[k] / extent, D[k] / speed[k], *x[k]))
    if not layers or (worst := max(layers))[0] < JUMP:
        return None
    place = np.where(np.abs(worst[2:]) < 1e-9 * finest, 0.0, worst[2:])
    return (
        f"a layer at the outflow near {show(place)} is finer than the cells, at about "
        f"{worst[1]:.2g} thick, so U beside it may be far off; let the flow leave with no value, "
        f"or use {'solve(tolerance=0.01)' if t is None else 'Regrid with more levels'}"
    )
