"""What the strategies on boxes share: one solve a grid, which its residuals judge.

The last grid is also compared with its *coarsening*, in which every box of eight leaves is whole.
That shows the errors of all quantities, wherever they are made, for about a fifth of the cost.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..forms.roughness import resolving
from ..grid import MeshSpec
from ..grid.boxes import BoxMeshSpec
from ..grid.boxes.refinement import balanced, with_halved
from ..grid.boxes.space import SplineSpace
from ..grid.boxes.surface import has_own_triangles
from ..grid.cuts import CutMeshSpec
from ..grid.marks import Marks
from ..grid.selection import SharedCells
from ..setup import Options, Setup, share_for_bends
from .loop import Strategy

SAFETY = 1.4
"""The factor on the residuals' estimate, which is about the error itself at re-entrant edges."""

AIM = 0.8
"""The last grid aims at this share of the tolerance. To miss it costs a whole further solve."""

_CURED = 0.75  # the share of the marked cells' error that goes
_MOST_CURED = 0.62  # of the whole error, in one step. To mark more wastes unknowns
_FINE = 2e-3  # a tolerance below which quadratic facets are too rough


class TwoGrids(Strategy):
    """A strategy that starts from a few boxes that are all halved, and cuts each box only once."""

    most_grids = 30
    expects_end = False
    """Whether the last marks were meant to reach the tolerance."""

    def __init__(self, given: Setup, options: Options, tolerance: float) -> None:
        assert isinstance(given.spec, CutMeshSpec)
        self.first, self.tolerance = given, tolerance
        self._shared = given.common.cells if given.common else SharedCells()
        spec = BoxMeshSpec.like(given.spec, options.h and 2 * options.h)
        self.spec: MeshSpec = replace(spec, extra_cut_order=2 * (tolerance < _FINE))
        marks = replace(spec, refine=options.refine and options.refine + 1).as_marks()
        if options.leaves_grid_open and not has_own_triangles(spec.cutters):
            marks |= spec.graded_at_bends(share_for_bends(given.snapshot)).as_marks()
        marks |= resolving(given.snapshot, spec, spec.most_levels).grown(lambda level: 1)
        self.refine(balanced(marks.plus(0, spec.cubes())))

    def refine(self, marks: Marks) -> MeshSpec:
        self.spec = self.spec.with_marks(marks)
        self.marks = cast(Marks, self.spec.marks)
        return self.spec

    def setup_of(self, marks: Marks) -> Setup:
        """The setup on the grid with these marks."""
        self.first.check_memory((spec := self.spec.with_marks(marks)).size())
        return self.first.on(spec, self._shared)

    def dorfler(self, space: SplineSpace, indicators: np.ndarray, excess: float) -> Marks:
        """The marks of a step towards the tolerance, which the error exceeds by this factor.

        The steps that are left are planned to be equal. Cells of the deepest level stay whole, and
        if those alone exceed the tolerance, nothing is added.
        """
        shares = indicators / (indicators.sum() or 1.0)
        is_deepest = space.grid.boxes.levels >= self.spec.most_levels
        if shares[is_deepest].sum() * excess > 1:
            return self.marks
        shares, way = shares * ~is_deepest, math.log(max(excess, 1.0) / AIM)
        steps = math.ceil(way / -math.log(1 - _MOST_CURED))
        way *= 1.0 if steps < 3 else 1.2  # the first grids cost little whatever their size
        theta = np.clip((1 - math.exp(-way / steps)) / _CURED, 0.4, 0.85)
        self.expects_end, order = steps == 1, np.argsort(-shares.round(12), kind="stable")
        chosen = order[shares[order].cumsum() - shares[order] < theta * shares.sum()]
        gains = (shares / shares[chosen].min(initial=1.0)).clip(max=1)
        return with_halved(self.marks, space, chosen, gains)
