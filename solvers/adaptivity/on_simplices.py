"""`solve(tolerance)` on cut simplices."""

from __future__ import annotations

import math

import numpy as np

from ...errors import SolveError, quietly
from ..equilibrium import SteadySolve
from ..grid import MeshSpec
from ..grid.cuts import CutDiscretisation
from ..grid.marks import MOST_LEVELS, Marks
from ..results.solution import Solution
from ..setup import Options, Setup
from .goal_oriented import GoalOriented
from .loop import FAR, dorfler
from .two_orders import DRIFT, TwoOrders, error_bounds, first_setup
from .watched import Reading, Watched

COARSENING = 2.0
"""A default solve starts from cells so many times larger than the solver's own. Two orders on
those cost about as much as one on the solver's, and the higher is about as good."""

_CELL_TO_SAGITTA = 16.0  # the least ratio at which cells are cut well

AT_SLOW_CORNERS = 24
"""The most halvings in 2D where materials meet in a corner. Cells stay well above rounding."""


class OnSimplices(GoalOriented, TwoOrders):
    """Errors are estimated from the two orders, and located by dual-weighted residuals."""

    tight = 0.9

    def __init__(self, given: Setup, options: Options, watched: Watched, tolerance: float) -> None:
        TwoOrders.__init__(self, first_setup(given, options, COARSENING), options.order, tolerance)
        GoalOriented.__init__(self, given, watched)

    def solve(self, spec: MeshSpec) -> None:
        try:
            lower = self._solve_both(spec)
        except SolveError as error:
            if error.limit_load or self._study.dofs or spec.h == self._given.spec.h:
                raise
            lower = self._solve_both(self.start_from(self._given))  # Newton may need a finer grid
        answer = self._higher if self.answers_higher else lower
        self._record(answer, self._watched(lower), self._watched(self._higher))
        self._newton_steps += lower.iterations + self._higher.iterations

    def _solve_both(self, spec: MeshSpec) -> Solution:
        """Returns the lower order. Warnings wait for the end, as a coarse grid may cause them."""
        setups = self.setups(spec)
        with quietly() as self._doubts:
            near = self._higher if self._study.dofs else None
            lower = SteadySolve(setups[0], near, is_rough=near is None).solution()
            del near
        if self._study.dofs:
            del self._higher  # to make room for the next
        with quietly():
            self._solve = SteadySolve(setups[1], lower, is_rough=True)
            self._higher, self._lower_values = self._solve.solution(), self._solve.guess
        return lower

    def _bound(self, name: str, goal: Reading, difference: float) -> float:
        (rough, fine), before = self._readings[name], self._earlier.get(name, self._readings[name])
        scale, drift = (1.0, 0.0) if fine.is_field else (fine.scale, DRIFT)
        moves = rough.distance(before[0]) / scale, fine.distance(before[1]) / scale
        # It takes three grids to know how much better the higher order is.
        is_higher = self.answers_higher and len(self._study.dofs) > 2
        return error_bounds(difference, *moves, drift)[is_higher]

    def mark(self) -> Marks | None:
        errors, marks, has_rivals = (
            self._open_errors(),
            self.marks,
            self._higher._space.ranks.any(self._rivals >= 0),
        )
        excess = (largest := max(errors.values())) / self.tolerance
        # On the first grid the orders may agree by chance, above all at single points.
        reads_points = any(fine.points for _, fine in self._readings.values())
        is_confirmed = len(self._study.dofs) > 1 or (excess <= 0.5 and not reads_points)
        if excess <= 1 and is_confirmed and not has_rivals:
            return None
        errors = {n: e for n, e in errors.items() if e >= min(self.tolerance / 2, largest)}
        if any(self._halvings_left.get(name, math.inf) < 2 for name in errors):
            excess = min(excess, FAR)
        if excess > 1 or not has_rivals:
            indicators = self._residual.indicators(errors)
            marks = dorfler(marks, self._higher._space, indicators, excess, self._deepest())
        space = self._higher._space
        cubes = np.column_stack(marks.cubes_of(space.grid.corners(self._rivals)))
        cubes = np.vstack(space.ranks.gather(cubes))
        return self._checked(marks.plus(cubes[:, 0], cubes[:, 1:]), excess)

    def _deepest(self) -> int:
        """The most halvings. More than usual need exact faces, and vertices numbered in 63 bits."""
        embedding, dim = self._higher._embedding, self.spec.region.dim
        assert isinstance(embedding, CutDiscretisation)
        has_chords = any(p.mesh and not p.is_flat for p in embedding.cutter.solid.patches)
        if dim == 3 or has_chords or not len(self._residual.slow_corners):
            return MOST_LEVELS[dim]
        return min(AT_SLOW_CORNERS, int(30 - math.log2(self.spec.lattice.counts.prod()) / 2))

    def _halvings_at(self, embedding: CutDiscretisation, point: np.ndarray) -> float:
        """How often the cell at a point can be halved and still be cut well. Collective.

        A CAD model is cut by its triangles, which are then bent onto the true faces. Where two
        curved faces meet, cells that are little larger than that bend make the stress noisy and the
        matrix ill conditioned.
        """
        size, facets = float(embedding.sizes_at(point[None])[0]), embedding.cut_cells.facets
        is_near = np.linalg.norm(facets.nodes - point, axis=2) < 2 * size
        near, curved = facets.nodes[is_near], facets.patches[is_near.any(axis=1) & facets.is_bent]
        if len(set().union(*embedding.space.ranks.gather(set(curved.tolist())))) < 2:
            return math.inf
        patches = embedding.cutter.solid.patches
        meshes = [p.mesh for p in patches if p.mesh and p.mesh.cad and not p.is_flat and len(near)]
        gaps = np.min([np.abs(mesh.level(near)[0]) for mesh in meshes], axis=0) if meshes else 0.0
        sagitta = embedding.space.ranks.max(float(np.max(gaps)))
        return math.log2(size / (_CELL_TO_SAGITTA * sagitta)) if sagitta else math.inf
