"""Solve on finer and finer grids: a convergence study."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from ..errors import DDFEMError, DDFEMWarning, whole
from ..solvers.results.estimate import Estimate, estimate, rms
from ..solvers.results.solution import Quantities, Solution
from ..solvers.solver import Solver
from ..writing import PathLike
from .watched import Reading, Watched

RATIO = {2: 2.0, 3: 1.5}
"""Each grid's cells are this many times smaller than those before."""

MOST_GRIDS = 9
NO_ROOM = "a grid that is fine enough would not fit in memory; try SharpDDM, or MPI"
_COLUMNS = 5  # the last grids, which a table shows


class Study:
    """Quantities on a row of grids, from two coarser than the solver's own. It prints as a table.

    `h`, `dofs` and each list in `values` have an entry for each grid.
    """

    def __init__(self, solver: Solver, probes: Any, quantities: Quantities | None) -> None:
        self.solver, self.ratio = solver, RATIO[solver.spec.region.dim]
        self.best = solver.order + 1 if solver.spec.band.traits.is_exact else 2
        """The order at which U converges if it is smooth."""
        self._watched = Watched(solver.spec, probes, quantities)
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
                    solution = None if solver.spec.too_thin else solver.solve()
            except DDFEMError:
                solution = None
            if solution is None:
                self.h, self.dofs, self.values = [], [], {}
                self.add_grid()
                return
        else:
            solution = self._solve(self.solver if factor == 1 else self.solver.scaled(factor))
        self._record(solution, self._watched(solution), solution._embedding.spec.h)

    def _solve(self, solver: Solver) -> Solution:
        return solver._solve_once()

    def _record(self, solution: Solution, readings: dict[str, Reading], h: float) -> None:
        for name, reading in readings.items():
            self.values.setdefault(name, []).append(reading.value)
            self._usual[name] = reading.usual
        self.h.append(h)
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

    def _text(self, estimate: Estimate) -> str:
        return str(estimate)

    def __str__(self) -> str:
        numbers = lambda row: [f"{value:.6g}" if not np.ndim(value) else "" for value in row]
        rows = [["h", *numbers(self.h), ""], ["unknowns", *map(str, self.dofs), "estimated error"]]
        rows += [[n, *numbers(self.values[n]), self._text(e)] for n, e in self.estimates.items()]
        width = max(len(row[0]) for row in rows)
        cells = lambda row: "".join(f"{cell:>14}" for cell in row[1:-1][-_COLUMNS:])
        return "\n".join(f"{row[0]:{width}}{cells(row)}  {row[-1]}".rstrip() for row in rows)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the changes from grid to grid against h. Returns the figure."""
        from ..pictures.convergence import draw_convergence

        return draw_convergence(
            self.h[1:], self.changes(), None if self.solver.ranks.rank else path
        )


class Uniform(Study):
    """A study that goes on until a tolerance is met."""

    def __init__(
        self, solver: Solver, probes: Any, quantities: Quantities | None, tolerance: float
    ) -> None:
        super().__init__(solver, probes, quantities)
        self._tolerance = tolerance
        while len(self.h) < 2:
            self.add_grid()

    def is_done(self) -> bool:
        """Whether every estimate is within it."""
        return bool(self.solution.error_estimate <= self._tolerance)

    def _stalled(self, name: str) -> str | None:
        worst, changes = self.estimates[name], self.changes()[name]
        stalled = worst.order is None and len(changes) > 3 and changes[-1] > max(changes[-4:-1]) / 2
        if (stalled and worst.error > self._tolerance) or len(self.h) >= MOST_GRIDS:
            return "it does not settle; it may be singular, as the stress at a sharp corner is"
        return None

    def _grids_to_go(self, name: str) -> int:
        worst = self.estimates[name]
        needed = math.log(worst.error / self._tolerance, self.ratio) / (self.best + 0.5)
        return 1 if worst.order is None else max(math.ceil(needed), 1)

    def prepare_next(self, name: str) -> str | None:
        """Or say why no further grid will help the worst quantity."""
        if reason := self._stalled(name):
            return reason
        if not self.solver.fits(self.h[-1] / self.ratio ** self._grids_to_go(name)):
            return NO_ROOM
        return None


def run_study(solver: Solver, grids: int, probes: Any, quantities: Quantities | None) -> Study:
    """The study on so many grids."""
    solver._current()
    study = Study(solver, probes, quantities)
    while len(study.h) < whole("grids", grids, 3):
        study.add_grid()
    return study
