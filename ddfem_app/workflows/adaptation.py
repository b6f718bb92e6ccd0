"""Refinement where the error is made, for a method whose boundary adds no error of its own."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DDFEMWarning, InputError, SolveError, show, warn
from ..geometry.lattice import halves
from ..solvers.dual_weighted import DualWeightedResidual, Goal
from ..solvers.engines.engine import load_engine
from ..solvers.equilibrium import SteadySolve
from ..solvers.forms.roughness import resolving
from ..solvers.grid import FunctionSpace, MeshSpec
from ..solvers.grid.cuts import CutDiscretisation, CutMeshSpec
from ..solvers.grid.cuts.cracks import with_cracks_open
from ..solvers.grid.cuts.features import bends
from ..solvers.grid.marks import MOST_LEVELS, Marks
from ..solvers.grid.memory import check_size
from ..solvers.grid.planning import coarser
from ..solvers.results.estimate import ROUNDING, Estimate, rms
from ..solvers.results.peak import halvings_left, rivals
from ..solvers.results.solution import Quantities, Solution, solution_of
from ..solvers.setup import Setup
from ..solvers.solver import Solver, share_for_bends
from ..writing import PathLike
from .study import Study
from .watched import FIELD, Reading

SAFETY = 2.5
"""The difference from the next order is multiplied by this at least, which has an error too."""

KEPT = 0.7
"""The largest share of the error that the next order is taken to keep, as where a crack ends a
support. Corners of materials, which keep more, have an estimate of their own."""

DRIFT = 0.5
"""And this share of how far the higher order moved since the last grid is added."""

LARGE = 250_000
"""Unknowns at order 3 in 3D, beyond which a default grid is too fine to start from."""

SMALL_HOLES = 15
"""The coarser start is then graded at its bends only if they lie in so few cubes. Those are cheap,
and hold too little energy to be refined for it; long fillets are neither."""

COARSENING = 2.0
"""A default solve starts from cells so many times larger than the solver's own. Two orders on
those cost about as much as one on the solver's, and the higher is about as good."""

AT_SLOW_CORNERS = 24
"""The most halvings in 2D where materials meet in a corner. Cells stay well above rounding."""

MOST_GRIDS = 30
_KEPT_NODES = 0.75  # of those in the cubes that may reach the shape
_FAR = 3.0  # times the tolerance, beyond which a cube may be halved twice at once
_HEAVY = 0.03  # of the whole error; a cube with more, and with 50 times the mean, is halved twice


def _nodes(spec: MeshSpec) -> float:
    """About those of order 3 on its cells, which need not be built for that."""
    return _KEPT_NODES * 27 * (len(spec.cubes()) + 7 * spec.as_marks().count)


def first_setup(solver: Solver, coarsening: float = 1.0) -> Setup:
    """The grid to refine from: the solver's own, or one that is so many times coarser.

    A grid that the user chose stays. One that is large for the next order is coarsened anyway.
    """
    setup, (h, _, refine) = solver._setup, solver._asked
    if h is not None or refine:
        return setup
    spec, dim = setup.spec, setup.spec.region.dim
    if dim == 3 and (unknowns := _nodes(spec) * setup.form.m) > LARGE:
        spec = coarser(spec, min((10 * unknowns / LARGE) ** (1 / 3), 2.5))
        assert isinstance(spec, CutMeshSpec)
        if 0 < len(next(bends(spec.region, spec.cutter), ())) <= SMALL_HOLES:
            spec = spec.graded_at_bends(share_for_bends(setup.snapshot) / 2)
    elif coarsening > 1:
        spec = coarser(spec, coarsening * min(2 / spec.order, 1))
        # In 3D the edges are too many to halve unasked.
        spec = spec.graded(lambda refine: setup.spec) if dim == 2 else spec
        spec = spec.graded_at_bends(share_for_bends(setup.snapshot))
    else:
        return setup
    return Setup(setup.snapshot, setup.method, spec, setup.engine)


def two_orders(first: Setup, marks: Marks, order: int) -> list[Setup]:
    """For this order and the next, with these cubes halved, and those on short cracks."""
    while True:
        spec = first.spec.adapted(marks, order + 1)
        lower, higher = (
            first if not marks.count and other.order == first.spec.order else first.on(other)
            for other in (spec.lowered(), spec)
        )
        check_size(spec.size(), first.form.m, load_engine(first.engine))
        before, marks = marks, with_cracks_open(marks, lower.assembler.embedding)
        if marks.count == before.count:
            return [lower, higher]


def marked(
    marks: Marks, space: FunctionSpace, own: np.ndarray, excess: float, deepest: int | None = None
) -> Marks:
    """Halve the fewest cubes that hold about as much of the error as must go.

    `own` is each cell's share, and `excess` the error over the tolerance. None is halved if those
    of the level `deepest`, which must stay whole, exceed the tolerance by themselves.
    """
    deepest = deepest or MOST_LEVELS[space.dim]
    rows = np.column_stack(marks.cubes_of(space.grid.corners(slice(None))))
    rows, own = map(np.concatenate, zip(*space.ranks.gather((rows, own)), strict=True))
    cubes, which = np.unique(rows, axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), own) / (own.sum() or 1.0)
    if shares[cubes[:, 0] >= deepest].sum() * excess > 1:
        return marks
    shares[cubes[:, 0] >= deepest] = 0
    order = np.argsort(-shares.round(12), kind="stable")
    wanted = np.clip(1.1 - 1 / excess, 0.3, 0.8 if space.dim == 2 else 0.5) * shares.sum()
    chosen = order[shares[order].cumsum() - shares[order] < wanted]
    heavy = cubes[chosen[(shares[chosen] > max(_HEAVY, 50 / len(cubes))) & (excess > _FAR)]]
    heavy = heavy[heavy[:, 0] + 1 < deepest]
    marks = marks.plus(cubes[chosen, 0], cubes[chosen, 1:])
    return marks.plus(heavy[:, 0].repeat(2**space.dim) + 1, halves(heavy[:, 1:]))


def bounds(difference: float, moved: Any, drifts: bool = True) -> tuple[float, float]:
    """On the errors of two orders, from their difference and how far the last grid moved each.

    If refining moves the higher order nearly as far as the lower, it is little better. A move
    that is small beside their difference tells nothing of that.
    """
    kept = min(moved[1] / (max(moved[0], difference) or 1.0), KEPT)
    drift = DRIFT * moved[1] * drifts
    lower = max(SAFETY, 1.5 / (1 - kept)) * difference + drift
    return lower, max(difference * max(1.0, 1.5 * kept / (1 - kept)), drift)


class Adaptation(Study):
    """A study whose grids follow the solution. `h` is the edge of each one's smallest cells.

    Each grid is solved at two orders. The answer is the higher, unless the user named the lower.
    """

    def __init__(
        self, solver: Solver, probes: Any, quantities: Quantities | None, tolerance: float
    ) -> None:
        super().__init__(solver, probes, quantities)
        self._tolerance, self._order = tolerance, min(solver.order, 2)
        self._answers_higher = solver._asked[1] in (None, 3)
        self._start_from(first_setup(solver, COARSENING))
        self._better: Any = None
        self._last: tuple[dict[str, Reading], dict[str, Reading]] = {}, {}
        self._estimates: dict[str, Estimate] = {}
        self._unsettled: dict[str, str] = {}  # quantities with no limit, each with the place
        self._doubts: list[str] = []
        self._newton_steps = 0
        self.errors: dict[str, list[float]] = {}
        """For each quantity, its estimated error on each grid."""

    def _start_from(self, first: Setup) -> None:
        self._first = first
        self._marks = resolving(first.snapshot, first.spec, MOST_LEVELS[first.spec.region.dim])

    @property
    def estimates(self) -> dict[str, Estimate]:
        return dict(self._estimates)

    def _text(self, estimate: Estimate) -> str:
        """This estimate needs no order, so the lack of one is nothing to report."""
        return estimate.size if estimate.order is None else str(estimate)

    def _solved(self, setup: Setup, near: Solution | None) -> tuple[Solution, SteadySolve]:
        guess = None if near is None else near._space.carried(near.values, setup.measure.space)
        settled = SteadySolve(setup, guess, is_rough=setup.spec.order > self._order)
        return solution_of(setup, settled.U, settled.steps, settled.time), settled

    def _solve_both(self) -> tuple[Solution, Solution]:
        """At the two orders. Warnings wait for the end, since a coarse grid may be their cause."""
        setups = two_orders(self._first, self._marks, self._order)
        with _held_back() as self._doubts:
            lower = self._solved(setups[0], self._better)[0]
        self._better = None
        with _held_back():
            better, self._settled = self._solved(setups[1], lower)
        return lower, better

    def add_grid(self) -> None:
        """Solve at two orders on the marked grid, and estimate."""
        try:
            lower, better = self._solve_both()
        except SolveError:
            if self.dofs or self._first.spec.h == self.solver.spec.h:
                raise
            self._start_from(self.solver._setup)  # Newton's method may need the finer grid
            lower, better = self._solve_both()
        rough, fine = self._watched(lower), self._watched(better)
        assert better._setup is not None
        self._pair = DualWeightedResidual(better._setup, self._settled, self._watched.weights)
        smallest = np.abs(lower._space.grid.determinant).min() / self.solver.spec.stretch.prod()
        h = (-lower._space.ranks.max(-smallest)) ** (1 / lower._space.dim)
        self._record(*((better, fine) if self._answers_higher else (lower, rough)), h)
        self._newton_steps += lower.iterations + better.iterations
        for name in fine:
            self._estimate(name, rough[name], fine[name])
        self._better, self._last = better, (rough, fine)
        assert isinstance(embedding := better._embedding, CutDiscretisation)
        self._halvings_left = {
            name: halvings_left(embedding, reading.points[0][0][0, : better._space.dim])
            for name, reading in fine.items()
            if reading.peak_of and self._estimates[name].error < math.inf
        }
        self._rivals = self._hidden_peaks()

    def _open(self) -> dict[str, float]:
        """The errors of those quantities that have a limit, and that smaller cells can improve."""
        return {
            name: estimate.error
            for name, estimate in self._estimates.items()
            if estimate.error < math.inf and self._halvings_left.get(name, math.inf) >= 1
        }

    def _hidden_peaks(self) -> np.ndarray:
        """The cubes that may hide a higher peak than one that is watched: level, then place."""
        better, cells = self._better, [np.empty(0, dtype=int)]
        for name, reading in self._last[1].items():
            estimate = self._estimates[name]
            if reading.peak_of and name in self._open() and not estimate.is_near_zero:
                density = better._measure.compiled(better._named(reading.peak_of), better._space.m)
                cells.append(rivals(better._embedding, better.values, density, reading.value))
        corners = better._space.grid.corners(np.concatenate(cells))
        cubes = np.vstack(
            better._space.ranks.gather(np.column_stack(self._marks.cubes_of(corners)))
        )
        return cubes[cubes[:, 0] < MOST_LEVELS[better._space.dim]]

    def _error(self, name: str, rough: Reading, fine: Reading) -> float:
        """The relative error of the answer in one quantity, from its readings at both orders."""
        difference, scale = rms(np.subtract(fine.value, rough.value)), fine.scale
        moved = [
            rms(np.subtract(now.value, before.get(name, now).value))
            for now, before in zip((rough, fine), self._last, strict=True)
        ]
        if name == FIELD:  # its samples would miss a narrow error
            difference, scale = self._pair.difference, 1.0
        goal = Goal(
            fine.points + rough.points * bool(fine.peak_of),
            fine.component,
            name == FIELD,
            difference / scale,
        )
        missed = self._pair.watch(name, goal)
        of_lower, of_higher = bounds(difference, moved, drifts=name != FIELD)
        # It takes three grids to know how much better the higher order is.
        is_higher = self._answers_higher and len(self.dofs) > 2
        return max((of_higher if is_higher else of_lower) / scale, missed, ROUNDING)

    def _vanishes(self, rough: Reading, fine: Reading) -> bool:
        """Whether a quantity is nothing but the error in U, as a rigid motion's stress is.

        Then U is all but exact, and the quantity is rounding or shrinks as the order rises.
        """
        lower, higher = (max(rms(reading.value), reading.usual) for reading in (rough, fine))
        return self._pair.difference < (self._tolerance / 100 if 3 * higher < lower else ROUNDING)

    def _estimate(self, name: str, rough: Reading, fine: Reading) -> None:
        error, is_near_zero = self._error(name, rough, fine), fine.is_near_zero
        if error > self._tolerance / 2 and self._vanishes(rough, fine):
            error, is_near_zero = max(SAFETY * self._pair.difference, ROUNDING), True
        (errors := self.errors.setdefault(name, [])).append(error)
        order, back = None, min(len(errors), 4)
        if errors[-1] < errors[-back] and self.dofs[-1] > 2 * self.dofs[-back]:
            growth = (self.dofs[-1] / self.dofs[-back]) ** (1 / self.solver.spec.region.dim)
            order = math.log(errors[-back] / errors[-1], growth)
        # A flux may diverge so slowly, as where little diffuses, that no grid could tell.
        is_singular = fine.singularity and (fine.points or error > self._tolerance / 2)
        if cause := self._unsettled.get(name, fine.singularity if is_singular else None):
            self._estimates[name] = Estimate(self.values[name][-1], math.inf, None, False, cause)
        else:
            self._estimates[name] = Estimate(self.values[name][-1], error, order, is_near_zero)

    def _set_aside(self) -> None:
        """A gradient that does not settle on the smallest cells that there can be has no limit."""
        space = self._better._space
        levels = self._marks.cubes_of(space.grid.corners(slice(None)))[0]
        for name, reading in self._last[1].items():
            estimate, errors = self._estimates[name], self.errors[name]
            error = estimate.error
            if not self._tolerance < error < math.inf or error < max(errors[-3:]) / 2:
                continue
            for points in (points for points, is_gradient in reading.points if is_gradient):
                cells, margins = space.grid.search(points)
                depths = space.ranks.max(levels[cells] * (margins == space.ranks.max(margins)))
                if depths.max() >= MOST_LEVELS[space.dim] - (error > 3 * self._tolerance):
                    place = show(points[depths.argmax(), : space.dim])
                    self._unsettled[name] = cause = f"a sharp feature at {place}"
                    self._estimates[name] = Estimate(estimate.value, math.inf, None, False, cause)
                    warn(
                        f"{name} has no limit: the gradient is singular at {place}, as in a sharp "
                        "corner or where a condition changes; read it a little further away"
                    )
                    break

    def _worst(self) -> float:
        """The largest error that is still open."""
        return max(self._open().values())

    def _is_confirmed(self) -> bool:
        """Whether the orders cannot agree by chance. At single points, one grid does not tell."""
        reads_points = any(reading.points for reading in self._last[1].values())
        return len(self.dofs) > 1 or (self._worst() <= self._tolerance / 2 and not reads_points)

    def is_done(self) -> bool:
        """Whether every quantity that has a limit is within the tolerance."""
        self._set_aside()
        self.solution.estimates = self.estimates
        if self._worst() > self._tolerance or len(self._rivals) or not self._is_confirmed():
            return False
        if self._answers_higher:
            self._finish_higher()
        self.solution.iterations = self._newton_steps
        for doubt in self._doubts:
            warn(doubt)
        for name, estimate in self._estimates.items():
            if self._tolerance < estimate.error < math.inf:
                warn(
                    f"the {name} is known only to {estimate.size}, since the model's triangles "
                    "there are too coarse for smaller cells; solve a smaller part around it"
                )
        del self._pair, self._better, self._settled  # the Solution keeps this study
        return True

    def _finish_higher(self) -> None:
        """An iterative solver has taken the higher order only as far as the estimate needs."""
        settled, steps = self._settled, self._settled.steps
        settled.finish(self._tolerance)
        if settled.steps == steps:
            return
        self.solution = solution_of(self._better._setup, settled.U, settled.steps, settled.time)
        for name, reading in self._watched(self.solution).items():
            self.values[name][-1] = reading.value
            self._estimates[name] = replace(self._estimates[name], value=reading.value)
        self.solution.study, self.solution.estimates = self, self.estimates

    def _deepest(self) -> int:
        """The most halvings. More than usual need exact faces, and vertices numbered in 63 bits."""
        spec, dim = self._first.spec, self._first.spec.region.dim
        assert isinstance(spec, CutMeshSpec)
        patches = (patch for cutter in spec.cutters for patch in cutter.solid.patches)
        has_chords = any(patch.mesh and not patch.is_flat for patch in patches)
        if dim == 3 or has_chords or not len(self._pair.slow_corners):
            return MOST_LEVELS[dim]
        return min(AT_SLOW_CORNERS, int(30 - math.log2(spec.lattice.counts.prod()) / 2))

    def prepare_next(self, name: str) -> str | None:
        space, earlier, worst = self._better._space, self._marks, self._worst()
        if len(self.dofs) >= MOST_GRIDS:
            return "it does not settle; it may be singular"
        least, excess = min(self._tolerance / 2, worst), worst / self._tolerance
        errors = {n: e for n, e in self._open().items() if least <= e}
        shares = self._pair.indicators(errors)
        if any(self._halvings_left.get(name, math.inf) < 2 for name in errors):
            excess = min(excess, _FAR)
        if excess > 1 or not len(self._rivals):
            self._marks = marked(earlier, space, shares, excess, self._deepest())
        self._marks = self._marks.plus(self._rivals[:, 0], self._rivals[:, 1:])
        if self._marks.count == earlier.count and excess > 1:
            if len(corners := self._pair.slow_corners):
                return (
                    f"materials meet in a corner at {show(corners[0])} that no cells are small "
                    "enough for; model its true rounding or overlap, or give a larger tolerance"
                )
            return "the cells that make it cannot be halved further; it may be singular"
        del self._pair, self._settled  # they hold the factors
        spec = self._first.spec.adapted(self._marks, self._order + 1)
        try:
            check_size(spec.size(), space.m, load_engine(self._first.engine))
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


@contextlib.contextmanager
def _held_back() -> Iterator[list[str]]:
    """Our own warnings within the block, which are listed instead of issued."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DDFEMWarning)
        yield messages
    for w in caught:
        if w.category is DDFEMWarning:
            messages.append(str(w.message))
        else:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
