"""Warnings of conditions and of bending that are finer than a band or than the cells."""

from __future__ import annotations

import numpy as np
import ufl

from ...conditions import key_name
from ...errors import show, warn
from ...geometry.arrays import search_tree
from ...geometry.thickness import SLENDER, thin_features
from ...symbolic import Expr, evaluate, vector, zero
from ...transformers.profile import Cells
from ..grid import MeshSpec
from .form import WeakForm

STIFFEST = 3.0
"""A Robin coefficient times ε, over the diffusivity. A band then misplaces the boundary by ε/3."""

NARROWEST = 4.0
"""The width of a `where=` in cells, below which too few quadrature points fall on it."""

STIFFENING = 0.05
"""The share by which a slender solid may be too stiff without a warning."""


def check_band(form: WeakForm, spec: MeshSpec) -> None:
    """Warn of a condition that a diffuse boundary blurs."""
    if spec.band.traits.cells is Cells.LATTICE and len(spec.region.cloud[0]):
        _check_springs(form, spec)
        _check_patches(form, spec)


def _check_springs(form: WeakForm, spec: MeshSpec) -> None:
    """At U = 0 and t = 0, since no other state is known yet."""
    model, points = form.model, spec.region.cloud[0]
    state = 0.0, zero(form.m), zero(form.m, form.dim)
    if not model.BT.BndFlux_vExt or not model.BT.near(form.x, form.m).springs(*state):
        return

    def sizes(x: Expr) -> Expr:
        patch = model.BT.near(x, form.m)
        own = model.scales.normal_diffusivity(state[0], x, *state[1:], patch.face.n)
        return ufl.as_matrix([patch.springs(*state), own])

    springs, diffusivities = np.moveaxis(evaluate(sizes, points, spec.region), 1, 0)
    is_stiff = (springs * spec.epsilon > STIFFEST * diffusivities) & (diffusivities > 0)
    if is_stiff.any():
        warn(
            f"a flux condition near {show(points[is_stiff.any(axis=1).argmax()])} is so stiff that "
            f"it acts within {(diffusivities[is_stiff] / springs[is_stiff]).min():.2g}, which a "
            f"band of epsilon = {spec.epsilon:.2g} cannot resolve; use SharpDDM, or a value there"
        )


def _check_patches(form: WeakForm, spec: MeshSpec) -> None:
    BT, points = form.model.BT, spec.region.cloud[0]
    for k, (key, condition) in enumerate(BT.diffuse):
        if condition.where is None:
            continue
        weights = lambda x, k=k: vector(BT.on(BT.domain.faces(x)[0], form.m).claims[k][1])
        owns = evaluate(weights, points, spec.region).max(axis=1) > 0.1
        if owns.all() or not owns.any():
            continue
        if search_tree(points[~owns]).query(points[owns])[0].max() < NARROWEST / 2 * spec.finest:
            warn(
                f"{condition} on {key_name(key)} holds on a patch near {show(points[owns][0])} "
                f"that is under {NARROWEST:g} cells wide, too narrow for a band to resolve; "
                f"use SharpDDM, or refine = {spec.refine + 2} or more"
            )
            return


def check_bending(spec: MeshSpec) -> None:
    """Warn of a slender solid that linear elements or the band would stiffen.

    Linear elements add about 3 (h/t)² to the stiffness of a thickness t, and a band 2.4 (ε/t)².
    """
    has_band = spec.band.traits.cells is Cells.LATTICE
    excess = 3 * (spec.order == 1) * spec.finest**2 + 2.4 * has_band * spec.epsilon**2
    thin = thin_features(spec.region, (excess / STIFFENING) ** 0.5, (-1,)) if excess else []
    if walls := [w for w in thin if np.ptp(w.points, axis=0).max() > SLENDER * w.thickness]:
        warn(
            f"the solid is about {walls[0].thickness:.2g} thick near {show(walls[0].point)}, too "
            "thin for this grid to resolve its bending, so it may come out too stiff; "
            "use SharpDDM with order = 2 or 3"
        )
