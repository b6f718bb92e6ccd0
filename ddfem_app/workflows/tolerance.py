"""`solve(tolerance=…)`: grid after grid, until the estimates are within it."""

from __future__ import annotations

import math
from typing import Any

from ..errors import InputError, SolveError, positive
from ..progress import stage
from ..solvers.results.solution import Quantities, Solution
from ..solvers.solver import Solver
from ..transformers.profile import Cells
from .adaptation import Adaptation
from .grading import Graded
from .spectrum import modes_within
from .study import Uniform

_KINDS: dict[Cells, Any] = {Cells.CUTS: Adaptation, Cells.LATTICE: Graded, Cells.MESH: Uniform}


def _check(tolerance: float) -> None:
    if not 1e-7 <= positive("tolerance", tolerance) < 1:
        raise InputError(
            f"tolerance is relative, from 1e-7 to below 1, not {tolerance:g}; 0.01 is 1 %"
        )


def modes_until(solver: Solver, count: int, tolerance: float) -> list[Solution]:
    """The lowest modes, with their frequencies within the tolerance."""
    _check(tolerance)
    if solver.spec.band.traits.cells is not Cells.CUTS:
        raise InputError(f"the modes of {solver.method.name} take no tolerance; use SharpDDM")
    return modes_within(solver, count, tolerance)


def refine_until(
    solver: Solver, tolerance: float, probes: Any, quantities: Quantities | None
) -> Solution:
    """The first solution whose quantities are all within the tolerance."""
    _check(tolerance)
    study = _KINDS[solver.spec.band.traits.cells](solver, probes, quantities, tolerance)
    study.add_grid()
    while True:
        solution = study.solution
        solution.study, solution.estimates = study, study.estimates
        if study.is_done():
            return study.solution
        finite = {n: own for n, own in solution.estimates.items() if own.error < math.inf}
        name, worst = max(finite.items(), key=lambda entry: entry[1].error)
        state = f"{solution.dofs:,} unknowns, error {100 * worst.error:.2g} %"
        try:
            with stage(state, stays=True):
                if not (reason := study.prepare_next(name)):
                    study.add_grid()
                    continue
        except MemoryError:
            reason = "the next grid ran out of memory; try MPI"
        raise SolveError(
            f"the tolerance {tolerance:g} was not reached: at {solution.dofs} unknowns the "
            f"error in {name} is {worst}, and {reason}",
            solution,
        )
