"""Refinement where the error is made, for a method whose boundary adds no error of its own."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DDFEMWarning, InputError, show, warn
from ..geometry.lattice import halves
from ..solvers.engines.engine import load_engine
from ..solvers.equilibrium import Settled
from ..solvers.forms.roughness import resolving
from ..solvers.grid import Plan, Space
from ..solvers.grid.marks import MOST_LEVELS, Marks
from ..solvers.grid.memory import check_size
from ..solvers.grid.planning import coarser
from ..solvers.pair import Goal, Pair
from ..solvers.results.estimate import ROUNDING, Estimate, rms
from ..solvers.results.solution import Quantities, Solution, solution_of
from ..solvers.setup import Setup
from ..solvers.solver import Solver
from ..writing import PathLike
from .study import Study
from .watched import FIELD, Reading

SAFETY = 2.5
"""The difference from the next order is multiplied by this at least, which has an error too."""

KEPT = 0.85
"""The largest share of the error that the next order is taken to keep, as at a jump in material."""

DRIFT = 0.5
"""And this share of how far the higher order moved since the last grid is added."""

LARGE = 250_000
"""Unknowns at order 3 in 3D, beyond which a default grid is too fine to start from."""

MOST_GRIDS = 30
_KEPT_NODES = 0.75  # of those in the cubes that may reach the shape
_HEAVY = 0.03  # of the whole error; a cube with more, and with 50 times the mean, is halved twice


def _nodes(plan: Plan) -> float:
    """About those of order 3 on its cells, which need not be built for that."""
    return _KEPT_NODES * 27 * (len(plan.cubes()) + 7 * plan.as_marks().count)


def first_setup(solver: Solver) -> Setup:
    """The solver's own grid, unless it was ours to choose and is large for the next order."""
    setup, (h, _, refine) = solver._setup, solver._asked
    if h is not None or refine or setup.plan.region.dim == 2:
        return setup
    unknowns = _nodes(setup.plan) * setup.form.m
    if unknowns < LARGE:
        return setup
    plan = coarser(setup.plan, min((10 * unknowns / LARGE) ** (1 / 3), 2.5))
    return Setup(setup.statement, setup.method, plan, setup.engine)


def two_orders(first: Setup, marks: Marks, order: int) -> list[Setup]:
    """For this order and the next, with these cubes halved."""
    plan = first.plan.adapted(marks, order + 1)
    is_first = lambda own: not marks.count and own.order == first.plan.order
    return [first if is_first(own) else first.on(own) for own in (plan.lowered(), plan)]


def marked(marks: Marks, space: Space, own: np.ndarray, excess: float) -> Marks:
    """Halve the fewest cubes that hold about as much of the error as must go.

    `own` is each cell's share, and `excess` the error over the tolerance.
    """
    rows = np.column_stack(marks.cubes_of(space.grid.corners(slice(None))))
    rows, own = map(np.concatenate, zip(*space.ranks.gather((rows, own)), strict=True))
    cubes, which = np.unique(rows, axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), own) / (own.sum() or 1.0)
    shares[cubes[:, 0] >= MOST_LEVELS[space.dim]] = 0
    order = np.argsort(-shares.round(12), kind="stable")
    wanted = np.clip(1.1 - 1 / excess, 0.3, 0.8 if space.dim == 2 else 0.5) * shares.sum()
    chosen = order[shares[order].cumsum() - shares[order] < wanted]
    heavy = cubes[chosen[(shares[chosen] > max(_HEAVY, 50 / len(cubes))) & (excess > 3)]]
    heavy = heavy[heavy[:, 0] + 1 < MOST_LEVELS[space.dim]]
    marks = marks.plus(cubes[chosen, 0], cubes[chosen, 1:])
    return marks.plus(heavy[:, 0].repeat(2**space.dim) + 1, halves(heavy[:, 1:]))


def bounds(difference: float, moved: Any, drifts: bool = True) -> tuple[float, float]:
    """On the errors of two orders, from their difference and how far the last grid moved each.

    If refining moves the higher order nearly as far as the lower, it is little better.
    """
    kept, drift = min(moved[1] / (moved[0] or 1.0), KEPT), DRIFT * moved[1] * drifts
    lower = max(SAFETY, 1.5 / (1 - kept)) * difference + drift
    return lower, max(difference * max(1.0, 1.5 * kept / (1 - kept)), drift)


class Adaptation(Study):
    """A study whose grids follow the solution. `h` is the edge of each one's smallest cells."""

    def __init__(
        self, solver: Solver, probes: Any, quantities: Quantities | None, tolerance: float
    ) -> None:
        super().__init__(solver, probes, quantities)
        self._tolerance, self._first, self._order = (
            tolerance,
            first_setup(solver),
            min(solver.order, 2),
        )
        deepest = MOST_LEVELS[solver.plan.region.dim]
        self._marks = resolving(self._first.statement, self._first.plan, deepest)
        self._better: Any = None
        self._last: tuple[dict[str, Reading], dict[str, Reading]] = {}, {}
        self._estimates: dict[str, Estimate] = {}
        self.errors: dict[str, list[float]] = {}
        """For each quantity, its estimated error on each grid."""

    @property
    def estimates(self) -> dict[str, Estimate]:
        return dict(self._estimates)

    def _text(self, estimate: Estimate) -> str:
        """This estimate needs no order, so the lack of one is nothing to report."""
        return estimate.size if estimate.order is None else str(estimate)

    def _solved(self, setup: Setup, near: Solution | None) -> tuple[Solution, Settled]:
        order = setup.plan.order
        guess = None if near is None else near._space.carried(near.values, setup.measure.space)
        with warnings.catch_warnings():
            if near is not None:  # the first solve has said it
                warnings.simplefilter("ignore", DDFEMWarning)
            settled = Settled(setup, guess, is_rough=order > max(self._order, self.solver.order))
        return solution_of(setup, settled.U, settled.steps, settled.time), settled

    def add_grid(self) -> None:
        """Solve at two orders on the marked grid, and estimate."""
        setups = two_orders(self._first, self._marks, self._order)
        lower = self._solved(setups[0], self._better)[0]
        self._better = None
        better, settled = self._solved(setups[1], lower)
        rough, fine = self._watched(lower), self._watched(better)
        self._pair = pair = Pair(
            better._measure, settled, self._watched.weights, self._first.statement
        )
        smallest = np.abs(lower._space.grid.determinant).min() / self.solver.plan.stretch.prod()
        h = (-lower._space.ranks.max(-smallest)) ** (1 / lower._space.dim)
        self._record(*((better, fine) if self.solver.order == 3 else (lower, rough)), h)
        self._settled, self._of_better = settled, {}
        for name, reading in fine.items():
            difference, scale = rms(np.subtract(reading.value, rough[name].value)), reading.scale
            moved = [
                rms(np.subtract(now[name].value, before.get(name, now[name]).value))
                for now, before in zip((rough, fine), self._last, strict=True)
            ]
            if name == FIELD:  # its samples would miss a narrow error
                difference, scale = pair.difference, 1.0
            goal = Goal(reading.points, reading.component, name == FIELD, difference / scale)
            missed = pair.watch(name, goal)
            whole, left = bounds(difference, moved, drifts=name != FIELD)
            error = max(whole / scale, missed)
            self._of_better[name] = max(left / scale, missed, ROUNDING)
            self._estimate(name, error, reading.is_near_zero)
        self._better, self._last = better, (rough, fine)

    def _estimate(self, name: str, error: float, is_near_zero: bool) -> None:
        errors = self.errors.setdefault(name, [])
        is_lost = name in self._estimates and math.isinf(self._estimates[name].error)
        errors.append(max(error, ROUNDING))
        order, back = None, min(len(errors), 4)
        if errors[-1] < errors[-back] and self.dofs[-1] > 2 * self.dofs[-back] and not is_lost:
            growth = (self.dofs[-1] / self.dofs[-back]) ** (1 / self.solver.plan.region.dim)
            order = math.log(errors[-back] / errors[-1], growth)
        error = math.inf if is_lost else errors[-1]
        self._estimates[name] = Estimate(self.values[name][-1], error, order, is_near_zero)

    def _set_aside(self) -> None:
        """A gradient that does not settle on the smallest cells that there can be has no limit."""
        space = self._better._space
        levels = self._marks.cubes_of(space.grid.corners(slice(None)))[0]
        for name, reading in self._last[1].items():
            own, errors = self._estimates[name], self.errors[name]
            if not self._tolerance < own.error < math.inf or own.error < max(errors[-3:]) / 2:
                continue
            for points in (points for points, is_gradient in reading.points if is_gradient):
                cells, margins = space.grid.search(points)
                depths = space.ranks.max(levels[cells] * (margins == space.ranks.max(margins)))
                if depths.max() >= MOST_LEVELS[space.dim] - 1:
                    self._estimates[name] = Estimate(own.value, math.inf, None, False)
                    warn(
                        f"{name} has no limit: the gradient is singular at "
                        f"{show(points[depths.argmax()])}, as in a sharp corner or where a "
                        "condition changes; read it a little further away"
                    )
                    break

    def _worst(self, errors: dict[str, float] | None = None) -> float:
        """The largest error of a quantity that has a limit."""
        own = self._estimates.items()
        return max(errors[n] if errors else e.error for n, e in own if e.error < math.inf)

    def _offers_better(self) -> bool:
        """In 3D another grid costs much. It takes three to know how good the higher order is."""
        is_free = self.solver._asked[1] is None and self._better._space.dim == 3
        return is_free and len(self.dofs) > 2

    def _take_better(self) -> None:
        """Answer with the higher order, if that is within the tolerance."""
        if not self._offers_better() or self._worst(self._of_better) > self._tolerance:
            return
        (settled := self._settled).finish(self._tolerance)
        self.solution = solution_of(self._better._setup, settled.U, settled.steps, settled.time)
        self.solution.study, self.dofs[-1] = self, self.solution.dofs
        for name, reading in self._watched(self.solution).items():
            self.values[name][-1], own = reading.value, self._estimates[name]
            if own.error < math.inf:
                self.errors[name][-1] = self._of_better[name]
                self._estimates[name] = replace(
                    own, value=reading.value, error=self._of_better[name]
                )

    def is_done(self) -> bool:
        """One grid is not enough, since two orders may agree by chance."""
        self._set_aside()
        if self.solution is not self._better and self._worst() > self._tolerance:
            self._take_better()
        self.solution.estimates = self.estimates
        if is_done := len(self.dofs) > 1 and self.solution.error_estimate <= self._tolerance:
            del self._pair, self._better, self._settled  # the Solution keeps this study
        return bool(is_done)

    def prepare_next(self, name: str) -> str | None:
        space, excess = self._better._space, self._worst() / self._tolerance
        if self._offers_better():
            excess = self._worst(self._of_better) / self._tolerance
        if len(self.dofs) >= MOST_GRIDS:
            return "it does not settle; it may be singular"
        earlier = self._marks
        if self._order == 1 and self.solver._asked[1] is None and excess > 4:
            self._order = 2
        else:
            least = min(self._tolerance / 2, self.solution.error_estimate)
            names = [n for n, own in self._estimates.items() if least <= own.error < math.inf]
            errors = {name: self._estimates[name].error for name in names}
            self._marks = marked(earlier, space, self._pair.indicators(errors), excess)
            if self._marks.count == earlier.count and excess > 1:
                return "the cells that make it cannot be halved further; it may be singular"
        del self._pair, self._settled  # they hold the factors
        plan = self._first.plan.adapted(self._marks, self._order + 1)
        try:
            check_size(plan.size(), space.m, load_engine(self._first.engine))
        except InputError:
            return "a grid that is fine enough would not fit in memory; try MPI"
        return None

    def __getstate__(self) -> dict[str, Any]:
        heavy = "_pair", "_better", "_settled"
        return {name: own for name, own in vars(self).items() if name not in heavy}

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the estimated errors against the unknowns. Returns the figure."""
        from ..pictures.convergence import draw_estimates

        return draw_estimates(self.dofs, self.errors, None if self.solver.ranks.rank else path)
