"""Solve on finer and finer grids: a convergence study, and refinement to a tolerance."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import ufl

from ..errors import DDFEMError, DDFEMWarning, InputError, SolveError, positive, show, whole
from ..solvers.results.estimate import Estimate, estimate, rms
from ..solvers.results.solution import Quantities, Solution
from ..solvers.solver import Solver
from ..writing import PathLike

RATIO = {2: 2.0, 3: 1.5}
"""Each grid's cells are this many times smaller than those before."""

FIELD = "U in L2"
MOST_GRIDS = 9
_SAMPLES = 4000


class Study:
    """Quantities on a row of grids, from two coarser than the solver's own. It prints as a table.

    `h`, `dofs` and each list in `values` have an entry for each grid.
    """

    def __init__(self, solver: Solver, probes: Any, quantities: Quantities | None) -> None:
        self.solver, region = solver, solver.plan.region
        self.ratio = RATIO[region.dim]
        self.best = solver.order + 1 if solver.plan.band.needs.is_exact else 2
        """The order at which U converges if it is smooth."""
        given = probes if len(probes) else np.empty((0, region.dim))
        self._probes = np.atleast_2d(solver.plan.probes(given))
        self._quantities = dict(quantities or {})
        self._points = _scattered(solver)
        self.h: list[float] = []
        self.dofs: list[int] = []
        self.values: dict[str, list[Any]] = {}
        self._usual: dict[str, float] = {}
        self._level = -2
        self.solution: Any = None
        """That of the finest grid so far."""

    def add_grid(self) -> None:
        """Solve on the next grid. A coarser one than the solver's own may be left out."""
        factor, self._level = self.ratio**-self._level, self._level + 1
        if factor > 1:
            try:
                with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
                    solver = self.solver.scaled(factor)
                    solution = None if solver.plan.too_thin else solver.solve()
            except DDFEMError:
                solution = None
            if solution is None:
                self.h, self.dofs, self.values = [], [], {}
                self.add_grid()
                return
        else:
            solution = (self.solver if factor == 1 else self.solver.scaled(factor)).solve()
        self._record(solution)

    def _record(self, solution: Solution) -> None:
        field = solution(self._points)
        usual = np.sqrt(np.mean(field**2, axis=0))
        usual = np.maximum(usual, usual.max() * (1.0 if solution.is_displacement else 1e-6))
        if not self.h:  # components may have very different units
            self._weights = np.where(usual, usual, 1.0)
        found: dict[str, tuple[Any, float]] = {FIELD: (field / self._weights, 0.0)}
        integrals = solution.integrate(lambda x, U, DU: ufl.as_vector([*U, 1.0]))
        for i, name in enumerate(solution.names):
            found[f"integral of {name}"] = integrals[i], usual[i] * integrals[-1]
            for point in self._probes:
                found[f"{name} at {show(point)}"] = _probed(solution, point)[i], usual[i]
        if (energy := solution.energy) is not None:
            found["energy"] = energy, 0.0
        with warnings.catch_warnings():  # the study itself tells whether a peak is resolved
            warnings.filterwarnings("ignore", ".* is probably too low", DDFEMWarning)
            found |= {name: (read(solution), 0.0) for name, read in self._quantities.items()}
        for name, (value, size) in found.items():
            self.values.setdefault(name, []).append(value if np.ndim(value) else float(value))
            self._usual[name] = size
        self.h.append(solution._overlay.plan.h)
        self.dofs.append(solution.dofs)
        self.solution = solution

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each quantity's on the finest grid."""
        rows = self.values.items()
        return {n: estimate(row, self.ratio, self._usual[n], self.best) for n, row in rows}

    def changes(self) -> dict[str, list[float]]:
        """For each quantity, how far each grid moved it, relative to its last value."""
        sizes = {
            n: (self._usual[n] if e.is_near_zero else rms(e.value)) or 1.0
            for n, e in self.estimates.items()
        }
        return {
            n: [rms(d) / sizes[n] for d in np.diff(row, axis=0)] for n, row in self.values.items()
        }

    def __str__(self) -> str:
        numbers = lambda row: [f"{value:.6g}" if not np.ndim(value) else "" for value in row]
        rows = [["h", *numbers(self.h), ""], ["unknowns", *map(str, self.dofs), "estimated error"]]
        rows += [[name, *numbers(self.values[name]), str(e)] for name, e in self.estimates.items()]
        width = max(len(row[0]) for row in rows)
        cells = lambda row: "".join(f"{cell:>14}" for cell in row[1:-1])
        return "\n".join(f"{row[0]:{width}}{cells(row)}  {row[-1]}".rstrip() for row in rows)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the changes from grid to grid against h. Returns the figure."""
        from ..pictures.convergence import draw_convergence

        return draw_convergence(
            self.h[1:], self.changes(), None if self.solver.ranks.rank else path
        )


def _probed(solution: Solution, point: np.ndarray) -> np.ndarray:
    """A probe that the solver's own grid allows just outside must do on finer grids too."""
    return solution._space.at_points(solution.values, point[None])[0][0]


def _scattered(solver: Solver) -> np.ndarray:
    """Points spread evenly over the shape, on which all grids are compared."""
    region = solver.plan.region
    lower, upper = region.bounds
    count = int(min(_SAMPLES * (upper - lower).prod() / region.survey.measure, 1e6))
    points = np.random.default_rng(0).uniform(lower, upper, (count, region.dim))
    return points[region.distance(points) < 0]


def run_study(solver: Solver, grids: int, probes: Any, quantities: Quantities | None) -> Study:
    """The study on so many grids."""
    solver._current()
    study = Study(solver, probes, quantities)
    while len(study.h) < whole("grids", grids, 3):
        study.add_grid()
    return study


def refine_until(
    solver: Solver, tolerance: float, probes: Any, quantities: Quantities | None
) -> Solution:
    """The first solution whose quantities are all within the tolerance."""
    study = Study(solver, probes, quantities)
    if not 1e-7 <= positive("tolerance", tolerance) < 1:
        raise InputError(
            f"tolerance is relative, from 1e-7 to below 1, not {tolerance:g}; 0.01 is 1 %"
        )
    while len(study.h) < 3:
        study.add_grid()
    while True:
        name, worst = max(study.estimates.items(), key=lambda entry: entry[1].error)
        solution = study.solution
        solution.study, solution.estimates = study, study.estimates
        if worst.error <= tolerance:
            return solution
        if not (reason := _hopeless(study, name, tolerance)):
            try:
                study.add_grid()
                continue
            except MemoryError:
                reason = "the next grid ran out of memory; try a higher order, or MPI"
        raise SolveError(
            f"the tolerance {tolerance:g} was not reached: at {solution.dofs} unknowns the "
            f"error in {name} is {worst}, and {reason}",
            solution,
        )


def _hopeless(study: Study, name: str, tolerance: float) -> str | None:
    worst, changes = study.estimates[name], study.changes()[name]
    stalled = worst.order is None and len(changes) > 3 and changes[-1] > max(changes[-4:-1]) / 2
    if stalled or len(study.h) >= MOST_GRIDS:
        return "it does not settle; it may be singular, as the stress at a sharp corner is"
    needed = math.log(worst.error / tolerance, study.ratio) / (study.best + 0.5)
    grids = 1 if worst.order is None else math.ceil(needed)
    if not study.solver.fits(study.h[-1] / study.ratio**grids):
        return "a grid that is fine enough would not fit in memory; try a higher order, or MPI"
    return None
