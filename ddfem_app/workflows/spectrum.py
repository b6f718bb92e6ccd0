"""Modes to a tolerance: two orders on each grid, which is halved where they differ."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError, SolveError
from ..progress import stage
from ..solvers.algebra.eigen import Pairs
from ..solvers.engines.engine import load_engine
from ..solvers.forms.roughness import resolving
from ..solvers.grid import Space
from ..solvers.grid.marks import MOST_LEVELS
from ..solvers.grid.memory import check_size
from ..solvers.modes import TOLERANCE, eigen_of, solutions_of
from ..solvers.results.estimate import ROUNDING, Estimate
from ..solvers.results.indicators import indicators
from ..solvers.results.solution import Solution
from ..solvers.solver import Solver
from .adaptation import MOST_GRIDS, bounds, first_setup, marked, two_orders


def _carried(pairs: Pairs, space: Space, other: Space) -> np.ndarray:
    values = space.carried(pairs.vectors.reshape(len(space.nodes), -1), other)
    return values.reshape(-1, pairs.vectors.shape[1])


def modes_within(solver: Solver, count: int, tolerance: float) -> list[Solution]:
    """With each frequency within the tolerance. Of the higher order, unless one was named."""
    first, asked, dim = first_setup(solver), solver._asked[1], solver.plan.region.dim
    marks = resolving(first.statement, first.plan, MOST_LEVELS[dim])
    order, shape_error = min(asked or 2, 2), min(TOLERANCE[dim], 0.1 * math.sqrt(tolerance))
    last: tuple[Pairs, Space] | None = None
    before, is_higher, errors = None, asked in (None, 3), np.full(count, np.inf)
    for _ in range(MOST_GRIDS):
        lower, higher = two_orders(first, marks, order)
        try:
            check_size(higher.plan.size(), first.form.m, load_engine(first.engine))
        except InputError:
            break
        coarse, space = lower.measure.space, higher.measure.space
        (eigen := eigen_of(lower)).start(count, last and _carried(*last, coarse))
        rough = eigen.converged(shape_error if dim == 2 or not is_higher else 10 * shape_error)
        (eigen := eigen_of(higher)).start(count, _carried(rough, coarse, space))
        vectors, residuals, changes = eigen.round(shape_error)
        fine = eigen.converged(shape_error) if dim == 2 else eigen.pairs()
        now = np.array([rough.values[:count], fine.values[:count]])
        moved = np.abs(now - (now if before is None else before))
        scales = 2 * np.abs(now[1]).clip(min=1e-3 * np.abs(now[1]).max())  # of the frequency
        found = np.array(
            [bounds(*own) for own in zip(np.abs(now[0] - now[1]), moved.T, strict=True)]
        )
        # One grid does not tell how much better the higher order is.
        errors = (found[:, int(is_higher and before is not None)] / scales).clip(min=ROUNDING)
        if errors.max() <= tolerance:
            own = (higher, eigen.converged(shape_error)) if is_higher else (lower, rough)
            modes = solutions_of(*own, count)
            for mode, value, error in zip(modes, own[1].values, errors.tolist(), strict=False):
                frequency = math.sqrt(abs(value)) / (2 * math.pi)
                mode.estimates = {"frequency": Estimate(frequency, error, None, False)}
            return modes
        with stage(
            f"{coarse.sharing.count() * space.m:,} unknowns, error {100 * errors.max():.2g} %", True
        ):
            shares = np.zeros(len(space.cells))
            for k in np.flatnonzero(errors > tolerance / 2):
                columns = (a[:, k].reshape(-1, space.m) for a in (residuals, vectors - changes))
                shares += indicators(space, *columns) / scales[k]
            marks = marked(marks, space, shares, errors.max() / tolerance)
        last, before = (fine, space), now
        del eigen  # it holds the factors
    raise SolveError(
        f"the tolerance {tolerance:g} was not reached: the error in the frequency of mode "
        f"{errors.argmax() + 1} is {100 * errors.max():.2g} % on the finest grid that fits in "
        "memory; give h to solve on one grid"
    )
