"""Which integrand of a weak form goes with which quadrature."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import EmbeddedDiscretisation, Quadrature
from ..grid.cuts import CutDiscretisation
from .batches import Batch, Integrand
from .contact import PartContact
from .form import WeakForm
from .ghost import GhostPenalty
from .interfaces import in_contact, interface_batches
from .normal_penalty import NormalPenalty
from .presence import Presence
from .surface import CutBoundary


class Layout(NamedTuple):
    """The integrals of a form, apart from those on the box's walls."""

    batches: list[Batch]
    penalties: list[GhostPenalty | NormalPenalty]
    contacts: Sequence[PartContact] = ()


def _on_surfaces(embedding: EmbeddedDiscretisation, form: WeakForm) -> list:
    presence = Presence.of(embedding, form)
    traces = filter(
        presence.fields_on, presence.traces if form.shares or form.amount is not None else ()
    )
    return [NormalPenalty(form, embedding, trace) for trace in traces]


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
    return Layout(
        list(_batches(inside, in_band, embedding, quadratures)), _on_surfaces(embedding, form)
    )


@lay_out.register
def _on_cut_cells(embedding: CutDiscretisation, form: WeakForm) -> Layout:
    """The form with φ = 1 and δ = 0 inside, and the other way round on the boundary."""
    limit = form.model.BT.domain.limit(form.x)
    inside = outside = Integrand.deep_in(form)
    if inside.reads(form.x):  # then points just outside Ω must not read the data where they are
        fixed = {limit.phi: 1.0, limit.delta: 0.0}
        outside = form.kept("outside", lambda: Integrand(form, form.terms, fixed=fixed))
    degree, plain, moved = inside.degree(embedding), [], list[Batch]()
    is_high = embedding.space.order > 3
    may_jump = math.isinf(degree)  # then data may differ across a gap
    for quadrature in embedding.quadratures(math.inf if form.takes_full_rules else degree):
        if outside is not inside and not quadrature.is_inside:
            chosen = embedding.may_cross_gap(quadrature.cells) & may_jump | is_high
            moved += _read_inside(form, embedding, quadrature.among(chosen), is_high)
            quadrature = quadrature.among(~chosen)
        plain += [quadrature] if len(quadrature.cells) else []
    batches = [*_batches(inside, outside, embedding, plain), *moved]
    batches += CutBoundary(embedding, form).batches()
    if embedding.spec.materials and form.shares:
        batches += interface_batches(form, embedding)
    ghosts = [GhostPenalty(outside, embedding)] if inside.residual.nonzero_anywhere else []
    touching = in_contact(form, embedding) if any(form.shares.get("F_v", ())) else []
    contacts = [PartContact(form, embedding, own) for own in touching]
    return Layout(batches, ghosts + _on_surfaces(embedding, form), contacts)


def _read_inside(
    form: WeakForm, embedding: CutDiscretisation, quadrature: Quadrature, extrapolates: bool
) -> Iterator[Batch]:
    """Batches whose points outside Ω read their data inside, on their own side of a narrow gap.

    The nearest point's data serves up to order 3. Higher orders extrapolate from three points.
    """
    domain, spec, cells = form.model.BT.domain, embedding.spec, quadrature.cells
    if not len(cells):
        return
    limit, nearest = domain.limit(form.x), domain.nearest(form.x)
    fixed = {limit.phi: 1.0, limit.delta: 0.0, nearest.r: 1.0}
    make = lambda: Integrand(form, form.terms, fixed=fixed, given=[nearest.point])

    def pulled_in(points: np.ndarray) -> np.ndarray:
        if (crosses := embedding.may_cross_gap(cells)).any():
            points[crosses] = embedding.kept_from_gaps(cells[crosses], points[crosses])
        inside = spec.region.pulled_in(points.reshape(-1, form.dim), 1e-12 * spec.h)
        return inside.reshape(points.shape)

    points = embedding.grid.points(cells, quadrature.points)
    feet = pulled_in(points.copy())
    for k, factor in enumerate((3.0, -3.0, 1.0) if extrapolates else (1.0,)):
        inside = pulled_in(feet + k * (feet - points)) if k else feet
        data = {nearest.point: np.moveaxis(inside, 2, 0)}
        yield Batch(form.kept("inside", make), embedding, quadrature.times(factor), data)
