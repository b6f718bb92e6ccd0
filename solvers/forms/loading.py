"""Forms of a solid's loads on cut cells: the loads alone, and the stiffness that they add."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import ufl

from ...conditions import Condition
from ...conditions.weights import weighted
from ...problems.solid import in_plane
from ...problems.supports import Pressure, padded
from ...symbolic import Expr, along, nothing, zero
from ..grid.cuts import CutDiscretisation
from .form import WeakForm
from .surface import CutBoundary

_FLAT = 0.999  # the cosine between the normals of a piece that is flat


def tractions(form: WeakForm) -> Expr:
    """The source that holds the loads on the boundary, at rest."""
    BT, rest = form.model.BT, (nothing(form.m), nothing(form.m, form.dim))
    return BT.domain.limit(form.x).delta * BT.exactly(form.x, form.m).flux_v(form.t, *rest)


def loads_of(form: WeakForm) -> WeakForm:
    """The form whose residual is minus the loads. A given displacement is none."""

    def make() -> WeakForm:
        rest = form.t, form.x, nothing(form.m), nothing(form.m, form.dim)
        sources = (form.model.sources[name](*rest) for name in ("S_i", "S_e"))
        return form.with_terms(sum(sources, tractions(form)))

    return form.kept("loads", make)


def elastic_part(form: WeakForm) -> WeakForm:
    """The form of the elastic stiffness alone, with no supports."""
    hooke, weight = form.model.scales.F_v_linear, form.model.weight(form.x, form.m)
    assert hooke is not None
    flux = lambda: weight * hooke(0.0, form.x, form.U, form.DU)
    return form.kept("elastic", lambda: form.with_terms(zero(form.m), flux()))


def bolt_forms(form: WeakForm, density: Callable[..., Expr]) -> list[WeakForm]:
    """Forms whose residuals add up to the forces of the bolts, one bolt in each row."""

    def make() -> list[WeakForm]:
        point, m = form.model.BT.domain.external_projection(form.x), form.m
        forces = [*form.model.weight(form.x, m) * density(point, form.U, form.DU)]
        return [form.with_terms(-padded(forces[k : k + m], m)) for k in range(0, len(forces), m)]

    return form.kept("bolts", make)


def _following(form: WeakForm, embedding: CutDiscretisation) -> list[Condition]:
    """The pressures that turn with their surface. Collective.

    One on a flat piece keeps its direction. It stands for a force, as on the end of a column.
    """
    boundary, found = CutBoundary(embedding, form), list[Condition]()
    for (condition, _), holds in zip(boundary.patch.claims, boundary.claims().T, strict=True):
        if isinstance(condition, Pressure):
            normals = np.vstack(embedding.space.ranks.gather(boundary.facets.normals[holds]))
            first = np.eye(2)[1:] if form.is_axisymmetric else normals[:1]
            found += [condition] * bool((np.abs(normals @ first.T) < _FLAT).any())
    return found


def stress_stiffness(
    form: WeakForm, embedding: CutDiscretisation, stress: Callable[..., Expr], spinning: Callable
) -> WeakForm:
    """The form of the stiffness that the loads add, in the state U0. Collective.

    That is ∇U σ₀ : ∇v for the 3×3 `stress(x, U, DU)`, and the change in the loads themselves: of a
    pressure that turns, and of the centrifugal force `spinning(t, x, U, DU)`.
    """
    following = _following(form, embedding)

    def make() -> WeakForm:
        BT, (x, U, DU), weight = form.model.BT, form.symbols[:3], form.model.weight(form.x, form.m)
        point, patch = BT.domain.external_projection(x), BT.exactly(x, form.m)
        sigma, radius = stress(point, form.U0, form.DU0), ufl.max_value(x[0], 1e-100)
        hoop = U[0] / radius if form.is_axisymmetric else 0.0
        source = -sigma[2, 2] * hoop / radius * ufl.unit_vector(0, form.m)
        source += along(lambda V: spinning(form.t, point, V, DU), U, U)
        turned = (ufl.tr(DU) + hoop) * patch.face.n - DU.T * patch.face.n
        push = lambda pressure: -pressure.p(form.t, patch.face.point) * turned
        pushes = (
            weighted(w, functools.partial(push, c)) for c, w in patch.claims if c in following
        )
        source = weight * source + BT.domain.limit(x).delta * sum(pushes, zero(form.m))
        return form.with_terms(source, weight * DU * in_plane(sigma, form.dim))

    return form.kept(("stress stiffness", *following), make)
