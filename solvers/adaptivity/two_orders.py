"""What the strategies on cut cells share: each grid is solved at two orders, which are compared."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ..forms.roughness import resolving
from ..grid import MeshSpec
from ..grid.cuts import CutMeshSpec, CutSimplices
from ..grid.cuts.cracks import with_cracks_open
from ..grid.cuts.features import bends
from ..grid.marks import MOST_LEVELS, Marks
from ..grid.planning import coarser
from ..grid.selection import SharedCells
from ..setup import Options, Setup, share_for_bends
from .loop import Strategy

ORDER = 3
"""The higher of the two orders, unless the user names another."""

SAFETY = 2.5
"""The least factor on the difference from the higher order, which has an error of its own."""

KEPT = 0.7
"""The largest share of the error that the higher order is taken to keep, as where a crack ends a
support. Corners of materials, which keep more, have an estimate of their own."""

DRIFT = 0.5
"""This share of how far the higher order has moved since the last grid is added to the error."""

LARGE = 250_000
"""Unknowns of the higher order in 3D, beyond which a default grid is too fine to start from."""

SMALL_HOLES = 15
"""The coarser start is then graded at its bends only if they lie in so few cubes. Small holes are
cheap, and hold too little energy to be refined for it; long fillets are neither."""

_KEPT_NODES = 0.75  # of the nodes in the cubes that may reach the shape


def first_setup(given: Setup, options: Options, coarsening: float = 1.0) -> Setup:
    """The setup to refine from. Its cells are up to `coarsening` times those of the `given` one.

    A grid that the user chose stays. One that is `LARGE` is coarsened in any case.
    """
    spec, dim, share = given.spec, given.spec.region.dim, share_for_bends(given.snapshot)
    if not options.leaves_grid_open:
        return given
    cubes = len(spec.cubes()) + 7 * spec.as_marks().count if dim == 3 else 0
    unknowns = _KEPT_NODES * max(spec.order, ORDER) ** dim * cubes * given.form.m
    if unknowns > LARGE:
        spec = coarser(spec, min((10 * unknowns / LARGE) ** (1 / 3), 2.5))
        if 0 < len(next(bends(spec.region, spec.cutter), ())) <= SMALL_HOLES:
            spec = spec.graded_at_bends(share / 2)
    elif coarsening > 1:
        # The default h of an order above 2 is larger already.
        spec = coarser(spec, max(coarsening * min(2 / spec.order, 1), 1))
        # In 3D the edges are too many to halve unasked.
        spec = (spec.graded_at_notches() if dim == 2 else spec).graded_at_bends(share)
    else:
        return given
    return Setup(given.snapshot, given.method, spec, given.engine, common=given.common)


def error_bounds(
    difference: float, lower_move: float, higher_move: float, drift: float = DRIFT
) -> tuple[float, float]:
    """The errors of both orders, from their difference and how far the last grid moved each.

    If refining moves the higher order nearly as far as the lower, the higher is little better.
    A move that is small beside their difference tells nothing of that.
    """
    kept = min(higher_move / (max(lower_move, difference) or 1.0), KEPT)
    of_lower = max(SAFETY, 1.5 / (1 - kept)) * difference + drift * higher_move
    return of_lower, max(difference * max(1.0, 1.5 * kept / (1 - kept)), drift * higher_move)


class TwoOrders(Strategy):
    """A strategy that solves each grid at the orders p − 1 and p. The loop's spec has the order p.

    The answer is of the order that the user has `named`. That is the higher from `ORDER` on.
    """

    most_grids = 30

    def __init__(self, first: Setup, named: int | None, tolerance: float) -> None:
        answer = named or ORDER
        self.tolerance, self.answers_higher = tolerance, answer >= ORDER
        self._order = answer if self.answers_higher else answer + 1
        self.start_from(first)

    def start_from(self, first: Setup) -> MeshSpec:
        """Begin on this setup's grid, with smaller cells where the problem's data needs them."""
        self.first, self.spec = first, replace(first.spec, order=self._order)
        return self.refine(resolving(first.snapshot, first.spec, MOST_LEVELS[first.form.dim]))

    def refine(self, marks: Marks) -> MeshSpec:
        self.marks, self.spec = marks, self.spec.with_marks(marks)
        return self.spec

    def setups(self, spec: MeshSpec) -> tuple[Setup, Setup]:
        """The lower and the higher order on this grid, which is halved further at short cracks."""
        assert isinstance(spec, CutMeshSpec) and spec.marks
        first, marks = self.first, spec.marks
        first.check_memory(spec.size())
        shared = SharedCells() if spec.region.dim == 3 else None  # in 2D, to cut is cheap

        def setup_of(spec: MeshSpec) -> Setup:
            is_first = spec.order == first.spec.order and not marks.count
            return first if is_first else first.on(spec, shared)

        lower = setup_of(replace(spec, order=spec.order - 1, extra_cut_order=1 if shared else 0))
        opened = with_cracks_open(marks, cast(CutSimplices, lower.assembler.embedding))
        share, cells = lower.measure.presence.share_on_both_sides()
        if share > self.tolerance:
            space = lower.measure.space
            cubes = np.vstack(
                space.ranks.gather(np.column_stack(marks.cubes_of(space.grid.corners(cells))))
            )
            cubes = cubes[cubes[:, 0] < spec.most_levels]
            opened = opened.plus(cubes[:, 0], cubes[:, 1:])
        if opened.count > marks.count:
            return self.setups(spec.with_marks(opened))
        return lower, setup_of(spec)
