"""`solve(tolerance)` on cut cells: refine where the errors of the watched quantities are made."""

from __future__ import annotations

import abc
import math
from dataclasses import replace
from typing import cast

import numpy as np

from ...errors import show, warn
from ..equilibrium import SteadySolve
from ..forms.density import Density
from ..grid import MeshSpec
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.features import turn_at
from ..grid.marks import Marks
from ..results.estimate import ROUNDING, Estimate, rms
from ..results.solution import Solution
from ..setup import Setup
from .dual_weighted import DualWeightedResidual
from .loop import CannotRefine, LargestError, Strategy, adapt
from .study import Study
from .two_orders import SAFETY
from .watched import Reading, Watched

_MOST_HIDDEN = 2.0  # times the value beside it, by which an unresolved hole's peak may be higher
_SHARP = 0.3  # radians within the smallest cell that there can be


class GoalOriented(Strategy):
    """Compares each quantity with a rougher solution's. Subclasses say which, and how they mark.

    A quantity that has no limit gets an infinite error, and the others are still delivered.
    """

    spec: MeshSpec
    marks: Marks
    answers_higher: bool
    tight: float
    """Radians within a cell, beyond which both solutions may miss a bend's peak alike."""
    _solve: SteadySolve
    _higher: Solution
    _lower_values: np.ndarray
    """The rougher solution in the space of the `_higher`."""
    _doubts: list[str]

    def __init__(self, given: Setup, watched: Watched) -> None:
        self._given, self._watched, self._study = given, watched, Study()
        self._readings: dict[str, tuple[Reading, Reading]] = {}  # at the lower and higher order
        self._singularities: dict[str, str] = {}  # of the quantities that did not settle
        self._newton_steps = 0

    def run(self) -> Solution:
        """The solution on the first grid that meets the tolerance."""
        adapt(self, self.spec, self._given.check_memory)
        return self.concluded()

    def concluded(self) -> Solution:
        """The solution on the present grid, after the warnings that go with it."""
        study = self._study
        if self.answers_higher and self._solve.finish(self.tolerance):
            study.solution = self._solve.solution()
            for name, reading in self._watched(study.solution).items():
                study.values[name][-1] = reading.value
                study.estimates[name] = replace(study.estimates[name], value=reading.value)
            study.publish()
        study.solution.iterations, study.solution._tolerance = self._newton_steps, self.tolerance
        for doubt in self._doubts:
            warn(doubt)
        for name, estimate in study.estimates.items():
            if self.tolerance < estimate.error < math.inf:
                warn(
                    f"the {name} is known only to {estimate.size}, since the model's triangles "
                    "there are too coarse for smaller cells; solve a smaller part around it"
                )
        return study.solution

    def _record(
        self, answer: Solution, rough: dict[str, Reading], fine: dict[str, Reading]
    ) -> None:
        """Add a grid to the study."""
        self._earlier, self._readings = self._readings, {n: (rough[n], fine[n]) for n in fine}
        smallest = (
            np.abs((space := answer._space).grid.determinant).min() / self.spec.stretch.prod()
        )
        h = (-space.ranks.max(-smallest)) ** (1 / space.dim)
        self._study.record(answer, fine if self.answers_higher else rough, h)

    @abc.abstractmethod
    def _bound(self, name: str, goal: Reading, difference: float) -> float:
        """The answer's relative error in a quantity, from the two solutions' difference in it."""

    def _halvings_at(self, embedding: CutDiscretisation, point: np.ndarray) -> float:
        """How often the cell at a point can be halved and still be cut well. Collective."""
        return math.inf

    def _local_doubts(self) -> np.ndarray:
        """For each cell, by what share its gradient may be off beyond the tolerance, if known."""
        return np.zeros(len(self._higher._space.cells))

    def estimate(self) -> LargestError:
        self._residual = DualWeightedResidual(
            self._solve, self._lower_values, self._watched.weights
        )
        estimates, embedding = self._study.estimates, self._higher._embedding
        assert isinstance(embedding, CutDiscretisation)
        self._halvings_left: dict[str, float] = {}  # at each peak, as the model's triangles allow
        for name, (rough, fine) in self._readings.items():
            estimates[name] = self._estimate(name, rough, fine)
            if fine.peak_of and estimates[name].error < math.inf:
                peak = fine.points[0][0][0, : embedding.space.dim]
                self._halvings_left[name] = self._halvings_at(embedding, peak)
        self._rivals = self._hidden_peaks(self._local_doubts())
        self._find_singular_gradients()
        return self._study.publish()

    def _estimate(self, name: str, rough: Reading, fine: Reading) -> Estimate:
        """One quantity's estimate, from its readings at the lower and the higher order."""
        error, is_near_zero = self._error(name, rough, fine), fine.is_near_zero
        if error > self.tolerance / 2 and self._vanishes(rough, fine):
            error, is_near_zero = max(SAFETY * self._residual.difference, ROUNDING), True
        value, dofs = self._study.values[name][-1], self._study.dofs
        (errors := self._study.errors.setdefault(name, [])).append(error)
        # A flux may diverge so slowly, as where little diffuses, that no grid could tell.
        singularity = fine.singularity if fine.points or error > self.tolerance / 2 else None
        if cause := self._singularities.get(name, singularity):
            return Estimate(value, math.inf, None, False, cause)
        order, back = None, min(len(errors), 4)
        if error < errors[-back] and dofs[-1] > 2 * dofs[-back]:
            growth = (dofs[-1] / dofs[-back]) ** (1 / self.spec.region.dim)
            order = math.log(errors[-back] / error, growth)
        return Estimate(value, error, order, is_near_zero)

    def _error(self, name: str, rough: Reading, fine: Reading) -> float:
        """The relative error of the answer in one quantity."""
        # The samples of a field would miss a narrow error.
        difference = (
            self._residual.difference if fine.is_field else fine.distance(rough) / fine.scale
        )
        goal = fine._replace(points=fine.points + rough.points) if fine.peak_of else fine
        unseen = self._residual.watch(name, goal, difference)
        return max(self._bound(name, goal, difference), unseen, ROUNDING)

    def _vanishes(self, rough: Reading, fine: Reading) -> bool:
        """Whether a quantity is nothing but the error in U, as a rigid motion's stress is.

        Then U is all but exact, and the quantity is rounding or shrinks as the order rises.
        """
        lower, higher = (max(rms(reading.value), reading.usual) for reading in (rough, fine))
        limit = self.tolerance / 100 if 3 * higher < lower else ROUNDING
        return self._residual.difference < limit

    def _open_errors(self) -> dict[str, float]:
        """The errors of the quantities that have a limit, and that smaller cells can improve."""
        return {
            name: estimate.error
            for name, estimate in self._study.estimates.items()
            if estimate.error < math.inf and self._halvings_left.get(name, math.inf) >= 1
        }

    def _hidden_peaks(self, doubts: np.ndarray) -> np.ndarray:
        """This rank's cells that may hide a higher peak than a watched one, and can be halved."""
        higher, space, cells = self._higher, self._higher._space, [np.empty(0, dtype=int)]
        embedding = cast(CutDiscretisation, higher._embedding)
        for name in self._open_errors():
            reading = self._readings[name][1]
            if reading.peak_of and not self._study.estimates[name].is_near_zero:
                density = higher._measure.compiled(higher._quantities()[reading.peak_of], space.m)
                sought = density, float(reading.value), self.tight, doubts
                cells += [_hiding_cells(embedding, higher._values, *sought)]
        levels = self.marks.cubes_of(space.grid.corners(rivals := np.concatenate(cells)))[0]
        return rivals[levels < self.spec.most_levels]

    def _find_singular_gradients(self) -> None:
        """A gradient that does not settle on the smallest possible cells has no limit."""
        space, estimates = self._higher._space, self._study.estimates
        levels = self.marks.cubes_of(space.grid.corners(slice(None)))[0]
        for name, (_, reading) in self._readings.items():
            error, earlier = estimates[name].error, self._study.errors[name][-3:]
            if not self.tolerance < error < math.inf or error < max(earlier) / 2:
                continue
            for points in (points for points, is_gradient in reading.points if is_gradient):
                cells, margins = space.grid.search(points)
                depths = space.ranks.max(levels[cells] * (margins == space.ranks.max(margins)))
                if depths.max() >= self.spec.most_levels - (error > 3 * self.tolerance):
                    place = show(points[depths.argmax(), : space.dim])
                    self._singularities[name] = cause = f"a sharp feature at {place}"
                    estimates[name] = Estimate(estimates[name].value, math.inf, None, False, cause)
                    warn(
                        f"{name} has no limit: the gradient is singular at {place}, as in a sharp "
                        "corner or where a condition changes; read it a little further away"
                    )
                    break

    def _checked(self, marks: Marks, excess: float) -> Marks:
        """The next marks, unless they are no step towards a tolerance that is so far exceeded."""
        if marks.count == self.marks.count and excess > 1:
            for corner in self._residual.slow_corners[:1]:
                raise CannotRefine(
                    f"materials meet in a corner at {show(corner)} that no cells are small "
                    "enough for; model its true rounding or overlap, or give a larger tolerance"
                )
            raise CannotRefine("its cells cannot be halved further; it may be singular")
        del self._residual, self._solve  # they hold the factors
        return marks


def _hiding_cells(
    embedding: CutDiscretisation,
    values: np.ndarray,
    density: Density,
    peak: float,
    tight_turn: float,
    doubts: np.ndarray,
) -> np.ndarray:
    """This rank's cells on holes and fillets that may hide a value of `density` above `peak`.

    A hole that is small for its cell shows little of its stress, which is up to three times that
    around it. Other cells have `doubts`. Sharp corners are left out, since no cells resolve them.
    """
    space, spec = embedding.space, embedding.spec
    facets, (points, rows) = embedding.cut_cells.facets, embedding.boundary_samples
    points, cells = points[is_outer := facets.ahead[rows] < 0], facets.cells[rows[is_outer]]
    U, DU = space.in_each_cell(values, cells, points)
    seen = np.nan_to_num(density(points, U, DU, material_ids=space.grid.material_ids[cells]))
    order = np.argsort(-seen, kind="stable")
    order = order[(1 + _MOST_HIDDEN) * seen[order] > peak]
    best = order[np.unique(cells[order], return_index=True)[1]]
    turns = turn_at(spec.region, spec.cutter, points[best], space.grid.sizes(cells[best]))
    may_exceed = seen[best] * (1 + np.minimum(turns**2, _MOST_HIDDEN)) > peak
    is_doubtful = (doubts[cells[best]] > 0) & (seen[best] * (1 + doubts[cells[best]]) > peak)
    tight = cells[best][((turns > tight_turn) & may_exceed) | is_doubtful]
    tested = np.isin(cells, tight)
    least = np.full(tested.sum(), spec.h / 2**spec.most_levels)
    is_sharp = turn_at(spec.region, spec.cutter, points[tested], least) > _SHARP
    at_corners = np.isin(
        space.cells[tight, : space.element.vertex_count], space.cells[cells[tested][is_sharp]]
    )
    return tight[~at_corners.any(axis=1)]
