"""`run(until, tolerance=…)`: Richardson's estimate, along a row of grids and a row of steps.

Each pair of a grid and a step is a whole run. The grid or the step is refined, whichever makes
more of the largest error, until the sum of the two is within the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import DDFEMError, SolveError, quietly
from ..progress import stage
from ..solvers import Solution
from ..solvers.adaptivity.watched import Points, Reading, Watched
from ..solvers.grid.memory import TooLarge
from ..solvers.results.estimate import Estimate, richardson
from ..solvers.results.solution import Quantities

MOST_GRIDS, MOST_STEPS = 7, 12
"""The most refinements of each beyond the user's."""

_RETRIES = 3  # of coarse runs that fail, which are then left out

Level = tuple[int, int]
"""How often the grid and the step are refined. A negative number stands for a coarser one."""


class Refinement:
    """Finds the level of a run. `make(level)` gives its stepper, and grids differ by `ratio`."""

    def __init__(
        self,
        make: Callable[[Level], Any],
        until: float,
        ratio: float,
        probes: Points,
        quantities: Quantities | None,
    ) -> None:
        self._make, self._until, self._ratio = make, until, ratio
        self._asked = probes, quantities
        self._watched: Watched | None = None
        self._readings: dict[Level, dict[str, Reading]] = {}
        self._running: Level = (0, 0)

    def _read(self, level: Level) -> dict[str, Reading]:
        if level not in self._readings:
            self._running = level
            with quietly() as doubts, stage("estimating the error of the run"):
                solution: Solution = (stepper := self._make(level)).run(self._until)
                self._watched = self._watched or Watched(solution._embedding.spec, *self._asked)
                self._readings[level] = self._watched(solution)
            if solution._embedding.spec.region.summary.pose:
                self._readings[level]["measure"] = Reading(solution.measure)
            self._last = stepper, doubts
        return self._readings[level]

    def _estimates(self, grid: int, step: int) -> dict[str, Estimate]:
        coarser = [(grid - 2, step), (grid - 1, step), (grid, step - 2), (grid, step - 1)]
        *rows, own = map(self._read, [*coarser, (grid, step)])
        stepper, estimates = self._last[0], {}
        # A shock is of first order, and so is a part of the gradient that a `speed` reads.
        motion = (form := stepper.solver._setup.form).model.BT.equation.motion
        is_slow = form.shocks.is_hyperbolic or bool(motion and motion.law)
        for name, reading in own.items():
            if reading.singularity:
                estimates[name] = Estimate(
                    reading.value, math.inf, None, False, reading.singularity
                )
            elif all(name in row for row in rows):
                values = [row[name].value for row in rows]
                order = stepper.solver.order + 1
                space, time = (
                    richardson(
                        [*coarse, reading.value],
                        ratio,
                        reading.usual,
                        best,
                        reading.norm,
                        is_slow,
                    )
                    for coarse, ratio, best in (
                        (values[:2], self._ratio, order),
                        (values[2:], 2, stepper.scheme.order),
                    )
                )
                parts = {"in_space": space.error, "in_time": time.error}
                estimates[name] = replace(space, error=space.error + time.error, **parts)  # type: ignore[arg-type]
        return estimates

    def reach(
        self, tolerance: float, grid: int, step: int
    ) -> tuple[Level, Any, list[str], dict[str, Estimate]]:
        """From this level on, the first that will do, with its stepper, warnings and estimates."""
        best, retries, state = None, 0, ""
        while True:
            try:
                estimates = self._estimates(grid, step)
            except (TooLarge, MemoryError):
                obstacle = "a grid that is fine enough would not fit in memory"
                break
            except DDFEMError:
                if self._running == (grid, step) or (retries := retries + 1) > _RETRIES:
                    raise
                grid, step = (grid + 1, step) if self._running[0] < grid else (grid, step + 1)
                continue
            limited = [name for name, estimate in estimates.items() if estimate.error < math.inf]
            worst = estimates[name := max(limited, key=lambda name: estimates[name].error)]
            if worst.error <= tolerance:
                return (grid, step), *self._last, estimates
            best, state = self._last[0].solution, f"the error in {name} is {worst.size}, and "
            best.estimates = estimates
            grid, step = (grid + 1, step) if worst.in_space > worst.in_time else (grid, step + 1)  # type: ignore[operator]
            if grid > MOST_GRIDS or step > MOST_STEPS:
                obstacle = "it does not settle; the run may be chaotic, or the quantity singular"
                break
        raise SolveError(f"the tolerance {tolerance:g} was not reached: {state}{obstacle}", best)
