"""Which of an engine's cells are kept, and the overlay for the space that it builds on them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...geometry.cutting import Cut
from .cuts import CutOverlay, CutPlan
from .cuts.ghost import SMALL
from .cuts.materials import parts_of
from .cuts.parts import Parts
from .overlay import Overlay
from .plan import Plan
from .ranks import Ranks
from .space import Space


class Layer(NamedTuple):
    """Those of the kept cells that one material has."""

    kept: np.ndarray
    leaning: np.ndarray | None = None
    """Those of its own that need their neighbours' nodes, also across ranks."""


class Selection(NamedTuple):
    """The space must be made from the `kept` cells, in their order, and from the `layers`."""

    kept: np.ndarray
    layers: list[Layer]
    overlay: Callable[[Space], Overlay]


@functools.singledispatch
def select(plan: Plan, corners: np.ndarray, ranks: Ranks) -> Selection:
    """Among this rank's cells, which are given by their corners. Collective."""
    kept = plan.to_keep(corners)
    return Selection(kept, [Layer(kept[kept])], functools.partial(Overlay, plan))


@select.register
def _of_cuts(plan: CutPlan, corners: np.ndarray, ranks: Ranks) -> Selection:
    own, selection = plan.shared("cuts", lambda: (corners, _cut(plan, corners, ranks)))
    if own is not corners and not all(ranks.gather(np.array_equal(own, corners))):
        selection = _cut(plan, corners, ranks)
    kept, layers, pairs, whole = selection
    return Selection(kept, layers, lambda space: CutOverlay(plan, space, pairs, whole))


def _cut(plan: CutPlan, corners: np.ndarray, ranks: Ranks) -> tuple[Any, ...]:
    # Where a side of a cell almost touches a curved surface, one facet is too rough for order 3.
    cuts = [Cut(own, corners, ranks.gather, int(plan.cut_order == 3)) for own in plan.cutters]
    found = [(parts.among(own), own) for parts, own in parts_of(plan, cuts, ranks)]
    kept = np.any([own for _, own in found], axis=0)
    layers = [Layer(own[kept], parts.shares < SMALL) for parts, own in found]
    whole = Parts.joined([parts for parts, _ in found], [len(c.solid.sheets) for c in plan.cutters])
    return kept, layers, [(cut, own) for cut, (_, own) in zip(cuts, found, strict=True)], whole
