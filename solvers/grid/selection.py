"""Which of an engine's cells are kept, and the overlay for the space that it builds on them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...geometry.cutting import Cut
from .cuts import CutOverlay, CutPlan
from .cuts.ghost import SMALL
from .cuts.parts import Parts
from .overlay import Overlay
from .plan import Plan
from .ranks import Ranks
from .space import Space


class Selection(NamedTuple):
    """The space's cells must be the `kept` ones, in their order."""

    kept: np.ndarray
    overlay: Callable[[Space], Overlay]
    leaning: np.ndarray | None = None
    """Those of the kept cells that need their neighbours' nodes, also across ranks."""


@functools.singledispatch
def select(plan: Plan, corners: np.ndarray, ranks: Ranks) -> Selection:
    """Among this rank's cells, which are given by their corners. Collective."""
    return Selection(plan.to_keep(corners), functools.partial(Overlay, plan))


@select.register
def _of_cuts(plan: CutPlan, corners: np.ndarray, ranks: Ranks) -> Selection:
    # Where a side of a cell almost touches a curved surface, one facet is too rough for order 3.
    cut = Cut(plan.cutter, corners, ranks.gather, halvings=int(plan.order == 3))
    parts = Parts.of(cut, plan.order)
    parts = parts.among(kept := parts.to_keep(plan.h / 2**plan.halvings))
    overlay = lambda space: CutOverlay(plan, space, cut, kept, parts)
    return Selection(kept, overlay, parts.shares < SMALL)
