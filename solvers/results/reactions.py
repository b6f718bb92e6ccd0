"""The force that acts on a body through a piece of its boundary."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import ufl

from ...errors import InputError
from ...geometry import SDF
from ...geometry.pieces import Pieces, in_tree
from ...symbolic import Expr, evaluate, indicator, zero
from ..algebra.system import System
from ..engines.engine import Discretisation
from ..forms.batches import Moment
from ..forms.form import WeakForm


def boundary_force(
    form: WeakForm, discretisation: Discretisation, values: np.ndarray, t: float, key: Any
) -> np.ndarray:
    """The sum of the equations' own boundary terms there, so that all forces balance exactly."""
    model, x, plan = form.model, form.x, discretisation.overlay.plan
    domain, is_wall = model.BT.domain, isinstance(key, numbers.Integral)
    if not (
        1 <= key <= 2 * form.dim
        if is_wall
        else isinstance(key, SDF | str) and in_tree(domain.omega, key)
    ):
        raise InputError(f"a reaction is that of a piece of the shape or of a wall, not of {key!r}")
    pieces = Pieces(domain.omega, [] if is_wall else [key])

    def owns(point: Expr) -> Expr:
        shares = pieces.shares(point, plan.epsilon, plan.band.needs.sharp)
        own = sum((s for s, group in zip(shares, pieces.groups, strict=True) if group), 0.0)
        return indicator(ufl.gt(own, 0.0))

    def on_wall(wall: int) -> Expr:
        if is_wall:
            return ufl.as_ufl(float(wall == key))
        if wall and not domain.has_flush_face:
            return ufl.as_ufl(0.0)
        flush, anchor = domain.flush(x) if wall else (1.0, domain.faces(x)[0].anchor)
        return flush * domain.tabulate(owns, anchor)

    forces = model.boundary_forces(form.t, x, form.U, form.DU)
    part = form.part({})
    share = lambda face: domain.tabulate(owns, face.anchor)
    if plan.band.needs.is_exact:  # its walls are facets like any others
        limit = domain.limit(x)
        wall = indicator(abs(limit.wall - int(key)) < 0.5) if is_wall else None
        share = lambda face: wall if is_wall else limit.is_own * domain.tabulate(owns, face.anchor)
    part.source = sum((share(face) * force for face, force in forces), zero(form.m))
    part.wall_flux = lambda wall: on_wall(wall) * form.wall_flux(wall)  # type: ignore[method-assign]
    spread = System(part, discretisation)
    spread.moment = Moment(t, t)
    nodal = -spread.residual(values.ravel()).reshape(values.shape)
    held, sharing = np.zeros_like(values), spread.sharing
    for hold in spread.holds:
        own = evaluate(lambda x, wall=hold.wall: on_wall(wall), hold.centres) > 0.5  # type: ignore[misc]
        held[hold.nodes[own], hold.rows[own]] = 1
    if sharing.total(held := sharing.whole(held) > 0).any():
        whole = System(form, discretisation)
        whole.moment = spread.moment
        nodal += held * whole.residual(values.ravel()).reshape(values.shape)
    return sharing.total(nodal)
