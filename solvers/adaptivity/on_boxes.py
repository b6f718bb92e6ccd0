"""`solve(tolerance)` on boxes."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ...errors import quietly
from ..equilibrium import SteadySolve
from ..grid import MeshSpec
from ..grid.boxes.embedding import BoxDiscretisation
from ..grid.boxes.refinement import with_halved
from ..grid.boxes.space import SplineSpace
from ..grid.marks import Marks
from ..results.estimate import NEAR_ZERO
from ..results.solution import Solution
from ..setup import Options, Setup
from .goal_oriented import GoalOriented
from .residuals import Residuals
from .two_grids import AIM, SAFETY, TwoGrids
from .watched import Reading, Watched

LEAST_KEPT = 0.25
"""A quantity keeps at least this share of its change from the coarser grid as its error, unless
the energy surely keeps less. The residuals fall faster where thin walls come to be resolved."""

LOCAL, KEPT_LOCALLY = 2.0, 0.8
"""What a quantity changes by beyond so many times the energy's change is made elsewhere, perhaps at
a singular edge with little energy. It keeps as much of that as such an edge does."""

KEPT_BY_GRADIENTS = 0.5
"""The same for a gradient at a point. It converges as h², and so keeps a third."""

AT_POINTS = 2.5
"""A gradient's error at a point may be so many times its mean over a cell."""

IN_COMPONENTS = 4.0
"""The same for a quantity that may read one component of it, which is smaller than the whole."""

_BALANCED = 1e-6  # a flux that changes by less is given by the data
_FREE = 0.2  # of the tolerance. Up to it, caution costs nothing, and the whole change counts
_STALLING = (0.3, 0.5), (1.0, 2.0)
"""By how little η² falls from the coarsening, a further factor on it. That happens beside holes
that are about as small as the boxes, and there it shows only half of the error."""

_NEAR_MISS = 1.2  # tolerances
_MOST_KEPT = 3.0
_RIVALS = 1.3  # times its error, by which a cell may hide a peak, if there is a next grid anyway


def _residuals(solution: Solution) -> Residuals:
    embedding = cast(BoxDiscretisation, solution._embedding)
    return Residuals(solution._form, embedding, solution._values, solution._moment)


class OnBoxes(GoalOriented, TwoGrids):
    """Refines for the energy norm until that is within the tolerance, and then for the quantities.

    A quantity's error is taken to fall with the residuals, from a coarser grid to this one. That
    grid is the one before, or in the end the coarsening.
    """

    answers_higher = True
    tight = 0.35
    _residuals: Residuals
    _kept: tuple[Solution, dict[str, Reading], float] | None = None
    """A coarsening. After a near miss in the energy it serves the next grid too."""

    def __init__(self, given: Setup, options: Options, watched: Watched, tolerance: float) -> None:
        TwoGrids.__init__(self, given, options, tolerance)
        GoalOriented.__init__(self, given, watched)

    def solve(self, spec: MeshSpec) -> None:
        setup = self.setup_of(self.marks)
        if self._study.dofs:
            lower, rough = self._higher, {name: both[1] for name, both in self._readings.items()}
            before = self._residuals.squares.sum()
            del self._residuals
            if self.expects_end and not self._kept:  # now, its matrix is not beside the large one
                self._kept = self._coarsening(lower)
        else:
            lower, rough, before = self._coarsening(None)
        with quietly():
            self._solve = SteadySolve(setup, lower, is_rough=True)
            self._higher, self._lower_values = self._solve.solution(), self._solve.guess
        self._newton_steps += self._higher.iterations
        self._residuals, fine = _residuals(self._higher), self._watched(self._higher)
        self._scale = self._residuals.scale(self.tolerance, with_boundary="energy" not in fine)
        # Where the given values jump, the energy is infinite.
        share = self._residuals.squares.sum() / self._scale * (not self._watched.has_jumps)
        self._in_energy = SAFETY * share
        self._compare(before)
        steady = (n for n, r in fine.items() if n == "energy" or not (r.is_like_energy or r.points))
        bounds = (
            self._bound(n, fine[n], fine[n].distance(rough[n]) / fine[n].scale) for n in steady
        )
        self._foreseen = max(self._in_energy, min(0.9 * max(bounds), 3 * self._in_energy))
        self._is_near = self._in_energy <= self.tolerance
        if self._is_near and self._study.dofs:
            lower, rough, before = self._kept = self._kept or self._coarsening(self._higher)
            self._lower_values = lower._space.carried(lower._values, self._higher._space)
            self._compare(before)
        if self._is_near:
            self._in_energy *= np.interp(self._fall, *_STALLING)
            self._is_near = self._in_energy <= self.tolerance
            self._foreseen = max(self._foreseen, self._in_energy)
        self._record(self._higher, rough, fine)

    def concluded(self) -> Solution:
        (solution := super().concluded())._shared = self._shared
        return solution

    def _compare(self, before: float) -> None:
        """Note how far η² has fallen from `before`, and how much the energy has changed."""
        self._fall = min(self._residuals.squares.sum() / (before or math.inf), 0.99)
        change = self._higher._values - self._lower_values
        self._change = self._residuals.energy(change) / self._scale

    def _coarsening(self, near: Solution | None) -> tuple[Solution, dict[str, Reading], float]:
        """Its solution, its readings and its η². Its warnings wait for the end."""
        with quietly() as doubts:
            solve = SteadySolve(self.setup_of(self.marks.inner()), near, is_rough=True)
            lower = solve.solution()
        if not solve.is_rough:
            self._doubts = doubts
        del solve  # it holds the factors
        self._newton_steps += lower.iterations
        found = lower, self._watched(lower), _residuals(lower).squares.sum()
        cast(Setup, lower._setup).release()
        return found

    def _bound(self, name: str, goal: Reading, difference: float) -> float:
        if not goal.points:
            return self._of_whole(name, goal, difference)
        # At a point two grids may agree by chance, so the residuals there count too.
        residuals, search = self._residuals, self._higher._space.grid.search
        points, of_gradient = max(goal.points, key=lambda read: read[1])
        if goal.peak_of:  # no cell hides a peak that is higher by more than the tolerance
            local = AT_POINTS * residuals.local_errors[search(points)[0]].max()
            return max(KEPT_BY_GRADIENTS * difference, local, self.tolerance)
        if of_gradient:
            local = IN_COMPONENTS * residuals.local_errors[residuals.around(points)].max()
            return max(KEPT_BY_GRADIENTS * difference, local)
        points = np.vstack([points[:, : self.spec.region.dim] for points, _ in goal.points])
        values = self._higher._space.at_points(self._higher._values, points)[0]
        usual = self._watched.weights.max()
        size = usual if (largest := np.abs(values).max()) < NEAR_ZERO * usual else largest
        local = residuals.error_in(residuals.around(points)) / size
        return max(self._of_whole(name, goal, difference), local)

    def _of_whole(self, name: str, goal: Reading, difference: float) -> float:
        """The error that the quantity's change from the coarser grid shows."""
        kept = lambda fall: min(SAFETY * fall / (1 - fall), _MOST_KEPT)
        if name == "energy":
            return max(self._in_energy, kept(self._fall) * difference)
        shared = min(difference, LOCAL * self._change * (not self._watched.has_jumps))
        least = min(LEAST_KEPT, self._in_energy / (self._change or math.inf))
        # The rest of a field's change is that of its interpolation, which falls as h^(p + 1).
        exponent = (self.spec.order + 1) / (2 * self.spec.order)
        rest = max(kept(self._fall**exponent), LEAST_KEPT if goal.is_field else KEPT_LOCALLY)
        # A flux may be the energy, and stay put on two grids that both miss many small holes.
        unseen = self._in_energy * (goal.is_like_energy and difference > _BALANCED)
        error = max(kept(self._fall), least) * shared + rest * (difference - shared)
        return max(error, unseen, min(difference, _FREE * self.tolerance))

    def _local_doubts(self, margin: float = 1.0) -> np.ndarray:
        errors = margin * AT_POINTS * self._residuals.local_errors
        # Beside the edge of a support, smaller cells would only raise a peak that has no limit.
        is_sought = self._is_near & ~self._residuals.is_beside_support
        return (errors - self.tolerance).clip(min=0) * is_sought

    def mark(self) -> Marks | None:
        errors = self._open_errors() if self._is_near else {"energy": self._foreseen}
        excess = max(*errors.values(), self._in_energy) / self.tolerance
        if excess <= 1 and not len(self._rivals):
            self._kept = None
            return None
        marks, space = self.marks, cast(SplineSpace, self._higher._space)
        # The other quantities' errors would not fall against the same coarsening.
        others = max((error for name, error in errors.items() if name != "energy"), default=0.0)
        if excess >= _NEAR_MISS or len(self._rivals) or others > AIM * self.tolerance:
            self._kept = None
        if excess > 1:
            marks = self.dorfler(space, self._indicators(errors), excess)
        rivals = np.append(self._hidden_peaks(self._local_doubts(_RIVALS)), self._at_points(errors))
        marks = with_halved(marks, space, rivals, np.zeros(len(space.cells)))
        marks = self._checked(marks, excess)
        cast(Setup, self._higher._setup).release()
        return marks

    def _at_points(self, errors: dict[str, float]) -> np.ndarray:
        """The cells around the points where these quantities read a gradient that is too rough."""
        space, residuals = cast(SplineSpace, self._higher._space), self._residuals
        goals = [self._readings[name][1] for name in errors if self._is_near]
        read = [x for goal in goals for x, is_DU in goal.points if is_DU and not goal.peak_of]
        cells = np.concatenate([np.empty(0, dtype=int), *map(residuals.around, read)])
        is_rough = IN_COMPONENTS * residuals.local_errors[cells] > AIM * self.tolerance
        return cells[is_rough & (space.grid.boxes.levels[cells] < self.spec.most_levels)]

    def _indicators(self, errors: dict[str, float]) -> np.ndarray:
        """η², or for other quantities than the energy η of U times η of their adjoint."""
        squares = self._residuals.squares
        if not self._is_near:
            return squares
        errors = {name: error for name, error in errors.items() if error > self.tolerance}
        adjoint, _, others, missed = self._residual.adjoint(errors)
        weighted = np.sqrt(squares * self._residuals.of_change(adjoint)) if others else squares
        # The adjoint of a point is singular there, however well the cell has U already.
        weighted = weighted * (self._residuals.local_errors / (2 * self.tolerance)).clip(max=1) ** 2
        share = lambda indicators: indicators / (indicators.sum() or 1.0)
        plain = [error for name, error in errors.items() if not self._readings[name][1].points]
        in_energy = max(plain, default=0.0) * (not self._watched.has_jumps)
        return missed + in_energy * share(squares) + max(errors.values()) * share(weighted)
