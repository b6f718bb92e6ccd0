"""Where a weak form is integrated: its cells and facets, in batches, for each kind of overlay."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..grid import EmbeddedDiscretisation, Rule, in_batches
from ..grid.cuts import CutDiscretisation
from ..grid.slabs import band_rules
from .batches import Batch, Integrand
from .form import WeakForm
from .ghost import GhostPenalty
from .interfaces import InterfaceCoupling
from .surface import Surface


@dataclass(frozen=True)
class Layout:
    """All of a form but its walls."""

    batches: list[Batch]
    ghost: GhostPenalty | None = None


def _whole(embedding: EmbeddedDiscretisation, chosen: np.ndarray) -> list[tuple]:
    rule = embedding.space.rule
    return [(cells, rule) for cells in in_batches(np.flatnonzero(chosen), len(rule.weights))]


def _batches(
    integrand: Integrand, embedding: EmbeddedDiscretisation, rules: Iterator | list
) -> Iterator[Batch]:
    for cells, rule in rules if integrand.residual.nonzero_anywhere else ():
        yield Batch(integrand, embedding, cells, rule, np.abs(embedding.grid.determinant[cells]))


def _some(rules: list[tuple], is_chosen: Callable[[np.ndarray], np.ndarray]) -> list[tuple]:
    """The chosen cells of each batch, with their own rules."""
    masks = [(cells, rule, is_chosen(cells)) for cells, rule in rules]
    return [(c[k], Rule(rule.points[k], rule.weights[k])) for c, rule, k in masks if k.any()]


def _batches_at_gaps(
    form: WeakForm, embedding: CutDiscretisation, rules: list[tuple]
) -> Iterator[Batch]:
    """These cells read their data on their own side of the gap."""
    domain, dim = form.model.BT.domain, form.dim
    limit, nearest = domain.limit(form.x), domain.nearest(form.x)
    fixed = {limit.phi: 1.0, limit.delta: 0.0, nearest.r: 1.0}
    make = lambda: Integrand(form, form.terms, fixed=fixed, given=[nearest.point])
    for cells, rule in rules:
        points = embedding.kept_from_gaps(cells, embedding.grid.points(cells, rule.points))
        inside = embedding.spec.region.pulled_in(points.reshape(-1, dim), 1e-12 * embedding.spec.h)
        data = {nearest.point: np.moveaxis(inside.reshape(points.shape), 2, 0)}
        sizes = np.abs(embedding.grid.determinant[cells])
        yield Batch(form.kept("at gaps", make), embedding, cells, rule, sizes, data)


@functools.singledispatch
def lay_out(embedding: EmbeddedDiscretisation, form: WeakForm) -> Layout:
    """The deep cells, where the method's terms fold away, and then its band."""
    inner = Integrand.deep_in(form)
    outer = form.kept("band", lambda: Integrand(form, form.terms))
    deep = _batches(inner, embedding, _whole(embedding, ~embedding.in_band))
    owners = form.owners(embedding.spec.region)
    band = band_rules(embedding, np.flatnonzero(embedding.in_band), form.kinks, owners)
    return Layout([*deep, *_batches(outer, embedding, band)])


@lay_out.register
def _on_cuts(embedding: CutDiscretisation, form: WeakForm) -> Layout:
    limit = form.model.BT.domain.limit(form.x)
    inner = outer = Integrand.deep_in(form)
    if inner.reads(form.x):
        fixed = {limit.phi: 1.0, limit.delta: 0.0}
        outer = form.kept("stray", lambda: Integrand(form, form.terms, fixed=fixed))
    cut = embedding.rules_for(degree := inner.degree(embedding))
    rules = lambda kind: [(cells, rule) for cells, rule, strays in cut if strays == kind]
    strays, at_gaps = rules(True), []
    if outer is not inner and math.isinf(degree):  # the data may differ across a gap
        at_gaps = _some(strays, embedding.may_cross_gap)
        strays = _some(strays, lambda cells: ~embedding.may_cross_gap(cells))
    batches = [
        *_batches(inner, embedding, _whole(embedding, embedding.parts.is_whole) + rules(False)),
        *_batches(outer, embedding, strays),
        *_batches_at_gaps(form, embedding, at_gaps),
        *Surface(embedding, form).batches(),
    ]
    if embedding.spec.materials and form.shares:
        batches += form.kept("joint", lambda: InterfaceCoupling(form)).batches(embedding)
    return Layout(
        batches, GhostPenalty(outer, embedding) if inner.residual.nonzero_anywhere else None
    )
