"""`compare`: several methods on one Problem, against a fitted mesh."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..errors import SolveError
from ..problems import Problem
from ..solvers import Solution
from ..symbolic import Expr
from ..timesteppers import Observer, Progress
from ..transformers.diffuse_domain import METHODS, DiffuseDomain
from ..writing import PathLike
from .settings import settings_for, solver_for, stepper_for

Observers = Callable[[str], Sequence[Observer]]


@dataclass
class Outcome:
    """One method's run. If it failed, `failure` says why and there is no solution."""

    method: str
    seconds: float
    solution: Solution | None = None
    history: dict[str, np.ndarray] | None = None
    difference: float | None = None
    """The relative L2 difference from the solution of `Fitted`."""
    failure: str | None = None

    def record(self) -> dict[str, Any]:
        """The numbers, for JSON."""
        names = ("method", "seconds", "difference", "failure")
        dofs = None if self.solution is None else self.solution.dofs
        return {name: getattr(self, name) for name in names} | {"dofs": dofs}


class Comparison(dict[str, Outcome]):
    """The outcomes by method, with `Fitted` last. It prints as a table."""

    def __str__(self) -> str:
        lines = [f"{'method':12}{'unknowns':>10}{'seconds':>10}  difference from Fitted"]
        for name, run in self.items():
            dofs = "" if run.solution is None else run.solution.dofs
            result = f"failed: {run.failure}" if run.failure else f"{run.difference:.2e}"
            lines.append(f"{name:12}{dofs:>10}{run.seconds:10.2f}  {result}")
        return "\n".join(lines)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the solutions side by side, on one colour scale a component."""
        from ..pictures.side_by_side import draw_solutions

        solutions = {name: run.solution for name, run in self.items() if run.solution is not None}
        return draw_solutions(solutions, None if solutions["Fitted"].grid.ranks.rank else path)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()


def compare(
    problem: Problem,
    methods: Sequence[str | Callable[..., type] | DiffuseDomain] | None = None,
    observers: Observers = lambda method: (),
    **settings: Any,
) -> Comparison:
    """Run the `methods`, by default all, and `Fitted`.

    `settings` are those of the command line, over the problem's `defaults`. With `until`, the
    states at that time are compared. `observers(name)` gives those of one method's run.
    """
    settings_for(problem, **settings)
    methods = [methods] if isinstance(methods, str) else methods
    is_flow = problem._family().is_flow
    usual = ("SharpDDM", "NSDDM") if problem._family().has_wall_forces else METHODS
    listed = [*(methods or problem.defaults.get("compare", usual)), "Fitted"]
    every = (settings_for(problem, **settings | {"method": method}) for method in listed)
    by_name = {one["method"].name: one | {"order": one["order"] or 1 + is_flow} for one in every}
    # Fitted goes first: without it there is nothing to compare with.
    reference = _run(problem, by_name.pop("Fitted"), observers)
    if reference.solution is None:
        raise SolveError(f"Fitted failed, so there is nothing to compare with: {reference.failure}")
    runs = Comparison({name: _run(problem, one, observers) for name, one in by_name.items()})
    runs["Fitted"], reference.difference = reference, 0.0
    for run in runs.values():
        if run.solution is not None and run is not reference:
            run.difference = _difference(run.solution, reference.solution)
    return runs


def _run(problem: Problem, settings: dict[str, Any], observers: Observers) -> Outcome:
    started, run = time.perf_counter(), Outcome(settings["method"].name, 0.0)
    try:
        solver = solver_for(problem, settings)
        if (steps := stepper_for(solver, settings)) is None:
            run.solution = solver.solve()
        else:
            run.solution = steps[0].run(steps[1], [Progress(), *observers(run.method)])
            run.history = steps[0].history
    except SolveError as error:
        run.failure = str(error)
    run.seconds = round(time.perf_counter() - started, 3)
    return run


def _difference(solution: Solution, reference: Solution) -> float:
    def squares(x: Expr, U: Expr, DU: Expr) -> list[Expr]:
        return [ufl.inner(V, V) for V in (solution(x) - U, U)]

    difference, size = reference.integrate(squares)
    return float(np.sqrt(difference / (size or 1.0)))
