"""Which integrand of a weak form goes with which quadrature."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..grid import EmbeddedDiscretisation, Quadrature
from ..grid.cuts import CutDiscretisation
from .batches import Batch, Integrand
from .form import WeakForm
from .ghost import GhostPenalty
from .interfaces import InterfaceCoupling
from .surface import CutBoundary


class Layout(NamedTuple):
    """The integrals of a form, apart from those on the box's walls."""

    batches: list[Batch]
    ghost: GhostPenalty | None = None


def _batches(
    inside: Integrand,
    near_boundary: Integrand,
    embedding: EmbeddedDiscretisation,
    quadratures: Iterable[Quadrature],
) -> Iterator[Batch]:
    for quadrature in quadratures:
        integrand = inside if quadrature.is_inside else near_boundary
        if integrand.residual.nonzero_anywhere:
            yield Batch(integrand, embedding, quadrature)


@functools.singledispatch
def lay_out(embedding: EmbeddedDiscretisation, form: WeakForm) -> Layout:
    """A diffuse band has the whole form. Further inside, the method's terms fold away."""
    inside = Integrand.deep_in(form)
    in_band = form.kept("band", lambda: Integrand(form, form.terms))
    quadratures = embedding.quadratures(kinks=form.kinks, owners=form.owners(embedding.spec.region))
    return Layout(list(_batches(inside, in_band, embedding, quadratures)))


@lay_out.register
def _on_cut_cells(embedding: CutDiscretisation, form: WeakForm) -> Layout:
    """The form with φ = 1 and δ = 0 inside, and the other way round on the boundary."""
    limit = form.model.BT.domain.limit(form.x)
    inside = stray = Integrand.deep_in(form)
    if inside.reads(form.x):
        fixed = {limit.phi: 1.0, limit.delta: 0.0}
        stray = form.kept("stray", lambda: Integrand(form, form.terms, fixed=fixed))
    degree, plain, at_gaps = inside.degree(embedding), [], []
    may_jump = stray is not inside and math.isinf(degree)  # then data may differ across a gap
    for quadrature in embedding.quadratures(degree):
        crosses = embedding.may_cross_gap(quadrature.cells)
        if may_jump and not quadrature.is_inside and crosses.any():
            at_gaps.append(_at_gap(form, embedding, quadrature.among(crosses)))
            quadrature = quadrature.among(~crosses)
        plain += [quadrature] if len(quadrature.cells) else []
    batches = [*_batches(inside, stray, embedding, plain), *at_gaps]
    batches += CutBoundary(embedding, form).batches()
    if embedding.spec.materials and form.shares:
        batches += form.kept("joint", lambda: InterfaceCoupling(form)).batches(embedding)
    has_terms = inside.residual.nonzero_anywhere
    return Layout(batches, GhostPenalty(stray, embedding) if has_terms else None)


def _at_gap(form: WeakForm, embedding: CutDiscretisation, quadrature: Quadrature) -> Batch:
    """A batch whose points read their data on their own side of a narrow gap."""
    domain, spec, cells = form.model.BT.domain, embedding.spec, quadrature.cells
    limit, nearest = domain.limit(form.x), domain.nearest(form.x)
    fixed = {limit.phi: 1.0, limit.delta: 0.0, nearest.r: 1.0}
    make = lambda: Integrand(form, form.terms, fixed=fixed, given=[nearest.point])
    points = embedding.kept_from_gaps(cells, embedding.grid.points(cells, quadrature.points))
    inside = spec.region.pulled_in(points.reshape(-1, form.dim), 1e-12 * spec.h)
    data = {nearest.point: np.moveaxis(inside.reshape(points.shape), 2, 0)}
    return Batch(form.kept("at gaps", make), embedding, quadrature, data)
