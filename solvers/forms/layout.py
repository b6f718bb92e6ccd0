"""Where a weak form is integrated: its cells and facets, in batches, for each kind of overlay."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..grid import Overlay, Rule, in_batches
from ..grid.cuts import CutOverlay
from ..grid.slabs import band_rules
from .batches import Batch, Integrand
from .form import WeakForm
from .ghost import GhostPenalty
from .joints import Joint
from .surface import Surface


@dataclass(frozen=True)
class Layout:
    """All of a form but its walls."""

    batches: list[Batch]
    ghost: GhostPenalty | None = None


def _whole(overlay: Overlay, chosen: np.ndarray) -> list[tuple]:
    rule = overlay.space.rules.deep
    return [(cells, rule) for cells in in_batches(np.flatnonzero(chosen), len(rule.weights))]


def _batches(integrand: Integrand, overlay: Overlay, rules: Iterator | list) -> Iterator[Batch]:
    for cells, rule in rules if integrand.residual.nonzero_anywhere else ():
        yield Batch(integrand, overlay, cells, rule, np.abs(overlay.grid.determinant[cells]))


def _some(rules: list[tuple], is_chosen: Callable[[np.ndarray], np.ndarray]) -> list[tuple]:
    """The chosen cells of each batch, with their own rules."""
    masks = [(cells, rule, is_chosen(cells)) for cells, rule in rules]
    return [(c[k], Rule(rule.points[k], rule.weights[k])) for c, rule, k in masks if k.any()]


def _batches_at_gaps(form: WeakForm, overlay: CutOverlay, rules: list[tuple]) -> Iterator[Batch]:
    """These cells read their data on their own side of the gap."""
    domain, dim = form.model.BT.domain, form.dim
    limit, nearest = domain.limit(form.x), domain.nearest(form.x)
    fixed = {limit.phi: 1.0, limit.delta: 0.0, nearest.r: 1.0}
    make = lambda: Integrand(form, form.terms, fixed=fixed, given=[nearest.point])
    for cells, rule in rules:
        points = overlay.kept_from_gaps(cells, overlay.grid.points(cells, rule.points))
        inside = overlay.plan.region.pulled_in(points.reshape(-1, dim), 1e-12 * overlay.plan.h)
        data = {nearest.point: np.moveaxis(inside.reshape(points.shape), 2, 0)}
        sizes = np.abs(overlay.grid.determinant[cells])
        yield Batch(form.kept("at gaps", make), overlay, cells, rule, sizes, data)


@functools.singledispatch
def lay_out(overlay: Overlay, form: WeakForm) -> Layout:
    """The deep cells, where the method's terms fold away, and then its band."""
    inner = Integrand.deep_in(form)
    outer = form.kept("band", lambda: Integrand(form, form.terms))
    deep = _batches(inner, overlay, _whole(overlay, ~overlay.in_band))
    band = band_rules(overlay, np.flatnonzero(overlay.in_band), form.kinks, form.owners)
    return Layout([*deep, *_batches(outer, overlay, band)])


@lay_out.register
def _on_cuts(overlay: CutOverlay, form: WeakForm) -> Layout:
    limit = form.model.BT.domain.limit(form.x)
    inner = outer = Integrand.deep_in(form)
    if inner.reads(form.x):
        fixed = {limit.phi: 1.0, limit.delta: 0.0}
        outer = form.kept("stray", lambda: Integrand(form, form.terms, fixed=fixed))
    cut = overlay.rules_for(degree := inner.degree(overlay))
    rules = lambda kind: [(cells, rule) for cells, rule, strays in cut if strays == kind]
    strays, at_gaps = rules(True), []
    if outer is not inner and math.isinf(degree):  # the data may differ across a gap
        at_gaps = _some(strays, overlay.may_cross_gap)
        strays = _some(strays, lambda cells: ~overlay.may_cross_gap(cells))
    batches = [
        *_batches(inner, overlay, _whole(overlay, overlay.parts.is_whole) + rules(False)),
        *_batches(outer, overlay, strays),
        *_batches_at_gaps(form, overlay, at_gaps),
        *Surface(overlay, form).batches(),
    ]
    if overlay.plan.materials and form.shares:
        batches += form.kept("joint", lambda: Joint(form)).batches(overlay)
    return Layout(
        batches, GhostPenalty(outer, overlay) if inner.residual.nonzero_anywhere else None
    )
