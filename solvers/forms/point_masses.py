"""The inertia of masses that hang on the boundary. Each adds d columns b bᵀ to the mass matrix."""

from __future__ import annotations

import functools
import math

import ufl

from ...conditions.weights import weighted
from ...errors import InputError
from ...problems.loads import PointMass
from .form import WeakForm


def point_masses(form: WeakForm, is_sharp: bool) -> list[WeakForm]:
    """For each mass m and each axis, the form of a force √m on it, whose residual is −b."""
    BT, forms = form.model.BT, []
    if not any(isinstance(c, PointMass) for _, c in BT.diffuse + BT.on_walls):
        return []
    if not is_sharp:
        raise InputError("only SharpDDM has the modes of a solid with a PointMass; use that")
    patch, delta = BT.exactly(form.x, form.m), BT.domain.limit(form.x).delta
    for condition, weights in patch.claims:
        if not isinstance(condition, PointMass):
            continue
        for axis in range(form.dim):
            force = math.sqrt(condition.mass) * ufl.unit_vector(axis, form.dim)
            traction = functools.partial(condition.pushed, patch.face.point, force)
            forms.append(form.with_terms(delta * weighted(weights, traction)))
    return forms
