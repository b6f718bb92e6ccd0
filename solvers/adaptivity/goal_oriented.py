"""`solve(tolerance)` on cut cells: refine where the errors of the watched quantities are made."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import DDFEMWarning, SolveError, show, warn
from ..equilibrium import SteadySolve
from ..forms.density import Density
from ..grid import MeshSpec
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.features import turn_at
from ..grid.marks import MOST_LEVELS, Marks
from ..results.estimate import ROUNDING, Estimate, rms
from ..results.solution import Solution
from ..setup import Options, Setup
from .dual_weighted import DualWeightedResidual
from .loop import FAR, CannotRefine, LargestError, adapt, dorfler
from .study import Study
from .two_orders import DRIFT, SAFETY, TwoOrders, error_bounds, first_setup
from .watched import Reading, Watched

COARSENING = 2.0
"""A default solve starts from cells so many times larger than the solver's own. Two orders on
those cost about as much as one on the solver's, and the higher is about as good."""

_MOST_HIDDEN = 2.0  # times the value beside it, by which an unresolved hole's peak may be higher
_TIGHT = 0.9  # radians within a cell, beyond which both orders may miss a bend's peak alike
_SHARP = 0.3  # radians within the smallest cell that there can be
_CELL_TO_SAGITTA = 16.0  # the least ratio at which cells are cut well

AT_SLOW_CORNERS = 24
"""The most halvings in 2D where materials meet in a corner. Cells stay well above rounding."""


class GoalOriented(TwoOrders):
    """Errors are estimated from the two orders, and located by dual-weighted residuals.

    A quantity that has no limit gets an infinite error, and the others are still delivered.
    """

    _higher: Solution

    def __init__(self, given: Setup, options: Options, watched: Watched, tolerance: float) -> None:
        super().__init__(first_setup(given, options, COARSENING), options.order, tolerance)
        self._given, self._watched, self._study = given, watched, Study()
        self._readings: dict[str, tuple[Reading, Reading]] = {}  # at the lower and higher order
        self._singularities: dict[str, str] = {}  # of the quantities that did not settle
        self._newton_steps = 0

    def run(self) -> Solution:
        """The solution on the first grid that meets the tolerance."""
        adapt(self, self.spec, self._given.check_memory)
        study = self._study
        if self.answers_higher and self._solve.finish(self.tolerance):
            study.solution = self._solve.solution()
            for name, reading in self._watched(study.solution).items():
                study.values[name][-1] = reading.value
                study.estimates[name] = replace(study.estimates[name], value=reading.value)
            study.publish()
        study.solution.iterations = self._newton_steps
        for doubt in self._doubts:
            warn(doubt)
        for name, estimate in study.estimates.items():
            if self.tolerance < estimate.error < math.inf:
                warn(
                    f"the {name} is known only to {estimate.size}, since the model's triangles "
                    "there are too coarse for smaller cells; solve a smaller part around it"
                )
        return study.solution

    def solve(self, spec: MeshSpec) -> None:
        try:
            lower = self._solve_both(spec)
        except SolveError:
            if self._study.dofs or spec.h == self._given.spec.h:
                raise
            lower = self._solve_both(self.start_from(self._given))  # Newton may need a finer grid
        rough, fine, space = self._watched(lower), self._watched(self._higher), lower._space
        self._earlier, self._readings = self._readings, {n: (rough[n], fine[n]) for n in fine}
        smallest = np.abs(space.grid.determinant).min() / self._given.spec.stretch.prod()
        h = (-space.ranks.max(-smallest)) ** (1 / space.dim)
        self._study.record(*((self._higher, fine) if self.answers_higher else (lower, rough)), h)
        self._newton_steps += lower.iterations + self._higher.iterations

    def _solve_both(self, spec: MeshSpec) -> Solution:
        """Returns the lower order. Warnings wait for the end, as a coarse grid may cause them."""
        setups = self.setups(spec)
        with _held_back() as self._doubts:
            lower = SteadySolve(setups[0], self._higher if self._study.dofs else None).solution()
        if self._study.dofs:
            del self._higher  # to make room for the next
        with _held_back():
            self._solve = SteadySolve(setups[1], lower, is_rough=True)
            self._higher = self._solve.solution()
        return lower

    def estimate(self) -> LargestError:
        self._residual = DualWeightedResidual(self._solve, self._watched.weights)
        estimates, embedding = self._study.estimates, self._higher._embedding
        assert isinstance(embedding, CutDiscretisation)
        self._halvings_left: dict[str, float] = {}  # at each peak, as the model's triangles allow
        for name, (rough, fine) in self._readings.items():
            estimates[name] = self._estimate(name, rough, fine)
            if fine.peak_of and estimates[name].error < math.inf:
                peak = fine.points[0][0][0, : embedding.space.dim]
                self._halvings_left[name] = _halvings_left(embedding, peak)
        self._rivals = self._hidden_peaks(embedding)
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
        difference, scale, drift = fine.distance(rough), fine.scale, DRIFT
        rough_before, fine_before = self._earlier.get(name, (rough, fine))
        lower_move, higher_move = rough.distance(rough_before), fine.distance(fine_before)
        if fine.is_field:  # its samples would miss a narrow error
            difference, scale, drift = self._residual.difference, 1.0, 0.0
        goal = fine._replace(points=fine.points + rough.points) if fine.peak_of else fine
        unseen = self._residual.watch(name, goal, difference / scale)
        of_lower, of_higher = error_bounds(difference, lower_move, higher_move, drift)
        # It takes three grids to know how much better the higher order is.
        is_higher = self.answers_higher and len(self._study.dofs) > 2
        return max((of_higher if is_higher else of_lower) / scale, unseen, ROUNDING)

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

    def _hidden_peaks(self, embedding: CutDiscretisation) -> np.ndarray:
        """The cubes that may hide a higher peak than a watched one, as rows of level and place."""
        higher, space, cells = self._higher, self._higher._space, [np.empty(0, dtype=int)]
        for name in self._open_errors():
            reading = self._readings[name][1]
            if reading.peak_of and not self._study.estimates[name].is_near_zero:
                density = higher._measure.compiled(higher._quantities()[reading.peak_of], space.m)
                cells.append(_hiding_cells(embedding, higher.values, density, float(reading.value)))
        cubes = np.column_stack(self.marks.cubes_of(space.grid.corners(np.concatenate(cells))))
        cubes = np.vstack(space.ranks.gather(cubes))
        return cubes[cubes[:, 0] < MOST_LEVELS[space.dim]]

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
                if depths.max() >= MOST_LEVELS[space.dim] - (error > 3 * self.tolerance):
                    place = show(points[depths.argmax(), : space.dim])
                    self._singularities[name] = cause = f"a sharp feature at {place}"
                    estimates[name] = Estimate(estimates[name].value, math.inf, None, False, cause)
                    warn(
                        f"{name} has no limit: the gradient is singular at {place}, as in a sharp "
                        "corner or where a condition changes; read it a little further away"
                    )
                    break

    def mark(self) -> Marks | None:
        errors, marks, has_rivals = self._open_errors(), self.marks, len(self._rivals) > 0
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
        marks = marks.plus(self._rivals[:, 0], self._rivals[:, 1:])
        if marks.count == self.marks.count and excess > 1:
            for corner in self._residual.slow_corners[:1]:
                raise CannotRefine(
                    f"materials meet in a corner at {show(corner)} that no cells are small "
                    "enough for; model its true rounding or overlap, or give a larger tolerance"
                )
            raise CannotRefine("its cells cannot be halved further; it may be singular")
        del self._residual, self._solve  # they hold the factors
        return marks

    def _deepest(self) -> int:
        """The most halvings. More than usual need exact faces, and vertices numbered in 63 bits."""
        embedding, dim = self._higher._embedding, self.spec.region.dim
        assert isinstance(embedding, CutDiscretisation)
        has_chords = any(p.mesh and not p.is_flat for p in embedding.cutter.solid.patches)
        if dim == 3 or has_chords or not len(self._residual.slow_corners):
            return MOST_LEVELS[dim]
        return min(AT_SLOW_CORNERS, int(30 - math.log2(self.spec.lattice.counts.prod()) / 2))


def _hiding_cells(
    embedding: CutDiscretisation, values: np.ndarray, density: Density, peak: float
) -> np.ndarray:
    """This rank's cells on holes and fillets that may hide a value of `density` above `peak`.

    A hole that is small for its cell shows little of its stress, which is up to three times that
    around it. Sharp corners are left out, since no cells would resolve them.
    """
    space, spec, dim = embedding.space, embedding.spec, embedding.space.dim
    facets = embedding.cut_cells.facets[embedding.cut_cells.facets.ahead < 0]
    points, cells = facets.corners.reshape(-1, dim), facets.cells.repeat(dim)
    U, DU = space.in_each_cell(values, cells, points)
    seen = np.nan_to_num(density(points, U, DU, material_ids=space.grid.material_ids[cells]))
    order = np.argsort(-seen, kind="stable")
    order = order[(1 + _MOST_HIDDEN) * seen[order] > peak]
    best = order[np.unique(cells[order], return_index=True)[1]]
    turns = turn_at(spec.region, spec.cutter, points[best], space.grid.sizes(cells[best]))
    may_exceed = seen[best] * (1 + np.minimum(turns**2, _MOST_HIDDEN)) > peak
    tight = cells[best][(turns > _TIGHT) & may_exceed]
    tested = np.isin(cells, tight)
    least = np.full(tested.sum(), spec.h / 2 ** MOST_LEVELS[dim])
    is_sharp = turn_at(spec.region, spec.cutter, points[tested], least) > _SHARP
    at_corners = np.isin(space.cells[tight, : dim + 1], space.cells[cells[tested][is_sharp]])
    return tight[~at_corners.any(axis=1)]


def _halvings_left(embedding: CutDiscretisation, point: np.ndarray) -> float:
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


@contextlib.contextmanager
def _held_back() -> Iterator[list[str]]:
    """List the package's warnings within the block instead of issuing them."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DDFEMWarning)
        yield messages
    for w in caught:
        if w.category is DDFEMWarning:
            messages.append(str(w.message))
        else:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
