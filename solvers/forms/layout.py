"""Where a weak form is integrated: its cells and facets, in batches, for each kind of overlay."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..grid import Overlay, in_batches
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
    cut = overlay.rules_for(inner.degree(overlay))
    rules = lambda kind: [(cells, rule) for cells, rule, strays in cut if strays == kind]
    batches = [
        *_batches(inner, overlay, _whole(overlay, overlay.parts.is_whole) + rules(False)),
        *_batches(outer, overlay, rules(True)),
        *Surface(overlay, form).batches(),
    ]
    if overlay.plan.materials and form.shares:
        batches += form.kept("joint", lambda: Joint(form)).batches(overlay)
    return Layout(
        batches, GhostPenalty(outer, overlay) if inner.residual.nonzero_anywhere else None
    )
