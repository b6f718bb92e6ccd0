"""`Study`, the record of the watched quantities on a row of grids, and uniform refinement."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ...errors import DDFEMError, quietly
from ...units import LENGTH
from ...writing import PathLike
from ..equilibrium import solve_once
from ..grid import MeshSpec
from ..grid.marks import Marks
from ..results.estimate import Estimate, Norm, richardson
from ..results.solution import Solution
from ..setup import Setup
from .loop import UNSETTLED, CannotRefine, LargestError, Strategy, adapt
from .watched import Reading, Watched

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RATIO = {2: 2.0, 3: 1.5}
"""Each uniform grid's cells are this many times smaller than those before."""

MOST_GRIDS = 9
_COLUMNS = 5  # the last grids, which a table shows


class Study:
    """Quantities on a row of grids. It prints as a table.

    `h`, `dofs` and each list in `values` have an entry for each grid. `solution` and `estimates`
    are those of the last. On grids that follow the solution, `h` is that of the smallest cells.
    """

    def __init__(self) -> None:
        self.h: list[float] = []
        self.dofs: list[int] = []
        self.values: dict[str, list[float | np.ndarray]] = {}
        self.usual: dict[str, float] = {}
        self.estimates: dict[str, Estimate] = {}
        self.norms: dict[str, Norm] = {}
        self._units: dict[str, str] = {}
        self.errors: dict[str, list[float]] = {}
        """Each quantity's estimated error on each grid, if the grids follow the solution."""

    def record(self, solution: Solution, readings: dict[str, Reading], h: float) -> None:
        """Add a grid."""
        for name, reading in readings.items():
            self.values.setdefault(name, []).append(reading.value)
            self.usual[name], self.norms[name] = reading.usual, reading.norm
            self._units[name] = solution._units.name(reading.dimension)
        self._units["h"] = solution._units.name(LENGTH)
        self.h.append(h)
        self.dofs.append(solution.dofs)
        self.solution = solution

    def publish(self) -> LargestError:
        """Give the last solution this study and its estimates. Returns the largest finite error."""
        # A cycle of references would keep the grid until the collector next runs.
        self.solution._study, self.solution.estimates = self.ending_in(None), dict(self.estimates)
        errors = {n: e.error for n, e in self.estimates.items() if e.error < math.inf}
        name = max(errors, key=errors.__getitem__)
        text = self._text(self.estimates[name])
        return LargestError(name, errors[name], text, self.solution.dofs, self.solution)

    def ending_in(self, solution: Solution | None) -> Study:
        """The same record, with this `solution`."""
        (study := copy.copy(self)).solution = cast(Solution, solution)
        return study

    def changes(self, name: str) -> list[float]:
        """How far each grid moved a quantity, relative to its last value."""
        last, norm = self.estimates[name], self.norms[name]
        size = (self.usual[name] if last.is_near_zero else norm(last.value)) or 1.0
        return [norm(change) / size for change in np.diff(np.array(self.values[name]), axis=0)]

    def _text(self, estimate: Estimate) -> str:
        """An adaptive solve's estimates need no order, so the lack of one is nothing to report."""
        return estimate.size if self.errors and estimate.order is None else str(estimate)

    def table(self) -> list[list[str]]:
        """The rows of text for the last few grids, from h and the unknowns on."""
        numbers = lambda row: [f"{v:.6g}" if not np.ndim(v) else "" for v in row[-_COLUMNS:]]
        label = lambda name: f"{name} ({self._units[name]})" if self._units.get(name) else name
        rows = [[label("h"), *numbers(self.h), ""]]
        rows += [["unknowns", *map(str, self.dofs[-_COLUMNS:]), "estimated error"]]
        return rows + [
            [label(n), *numbers(self.values[n]), self._text(e)] for n, e in self.estimates.items()
        ]

    def __str__(self) -> str:
        width = max(len(row[0]) for row in self.table())
        cells = lambda row: "".join(f"{cell:>14}" for cell in row[1:-1])
        return "\n".join(
            f"{row[0]:{width}}{cells(row)}  {row[-1]}".rstrip() for row in self.table()
        )

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the changes between grids against h, or `errors` against `dofs`, as a figure."""
        from ...pictures.graphs import draw_convergence, draw_estimates

        path = None if self.solution._space.ranks.rank else path
        if self.errors:
            return draw_estimates(self.dofs, self.errors, path)
        return draw_convergence(self.h[1:], {n: self.changes(n) for n in self.values}, path)


class Uniform(Strategy):
    """Shrinks all cells and ε alike, and estimates errors by Richardson's extrapolation.

    `scaled(factor)` sets the problem up with `factor` times the h and ε of the `given` setup.
    The row has at least so many `grids`, and goes on until it meets the `tolerance`.
    """

    remedy = "try SharpDDM, or MPI"

    def __init__(
        self,
        given: Setup,
        scaled: Callable[[float], Setup],
        watched: Watched,
        tolerance: float = math.inf,
        grids: int = 3,
    ) -> None:
        self._given, self._scaled, self._watched = given, scaled, watched
        self.tolerance, self._least_grids = tolerance, grids
        self._setup, self._level, self._study = given, 0, Study()
        self._has_shock = given.form.shocks.is_hyperbolic
        self._ratio = RATIO[given.spec.region.dim]
        self._best_order = given.spec.order + 1 if given.spec.band.traits.is_exact else 2

    def run(self) -> Study:
        """The study. It starts two grids coarser than the given one, if those resolve the shape."""
        for factor in (self._ratio**2, self._ratio):
            solution = None
            with contextlib.suppress(DDFEMError), quietly():
                setup = self._scaled(factor)
                solution = None if setup.spec.too_thin else solve_once(setup)
            if solution is None:
                self._study = Study()
            else:
                self._record(solution)
        self.most_grids = max(MOST_GRIDS, self._least_grids) - len(self._study.h)
        adapt(self, self._given.spec, self._given.check_memory)
        return self._study

    def _record(self, solution: Solution) -> None:
        self._study.record(solution, self._watched(solution), solution._embedding.spec.h)

    def solve(self, spec: MeshSpec) -> None:
        """`refine` has set the problem up on this spec, since its `prepare` depends on h too."""
        self._record(solve_once(self._setup))

    def estimate(self) -> LargestError | None:
        if len(self._study.h) < self._least_grids:
            return None
        self._study.estimates = {name: self._estimate(name) for name in self._study.values}
        self._largest = self._study.publish()
        return self._largest

    def _estimate(self, name: str) -> Estimate:
        values, usual = self._study.values[name], self._study.usual[name]
        return richardson(
            values, self._ratio, usual, self._best_order, self._study.norms[name], self._has_shock
        )

    def mark(self) -> Marks | None:
        if len(self._study.h) < self._least_grids:
            return Marks(self._setup.spec.lattice)
        if self._is_done():
            return None
        name = self._largest.quantity
        worst, changes = self._study.estimates[name], self._study.changes(name)
        is_stalled = len(changes) > 3 and changes[-1] > max(changes[-4:-1]) / 2
        if is_stalled and worst.order is None and worst.error > self.tolerance:
            raise CannotRefine(UNSETTLED)
        needed = math.log(worst.error / self.tolerance, self._ratio) / (self._best_order + 0.5)
        return self._marks_towards(worst, 1 if worst.order is None else max(math.ceil(needed), 1))

    def _is_done(self) -> bool:
        return self._largest.error <= self.tolerance

    def _marks_towards(self, worst: Estimate, grids_to_go: int) -> Marks:
        """No cube is singled out. Raises `TooLarge` at once if the last grid would not fit."""
        spec, factor = self._setup.spec, self._ratio**-grids_to_go
        last = replace(spec, h=spec.h * factor, epsilon=spec.epsilon * factor)
        self._given.check_memory(last.size())
        return Marks(spec.lattice)

    def refine(self, marks: Marks) -> MeshSpec:
        self._level += 1
        self._setup = self._scaled(self._ratio**-self._level)
        return self._setup.spec
