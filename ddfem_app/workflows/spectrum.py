"""Modes to a tolerance: two orders on each grid, which is halved where they differ."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..errors import InputError, SolveError
from ..progress import stage
from ..solvers.algebra.eigen import Pairs
from ..solvers.engines.embedded.sparse_solvers import STRETCHED
from ..solvers.engines.engine import load_engine
from ..solvers.forms.roughness import resolving
from ..solvers.grid import FunctionSpace
from ..solvers.grid.marks import MOST_LEVELS
from ..solvers.grid.memory import check_size
from ..solvers.grid.planning import coarser, make_spec
from ..solvers.modes import TOLERANCE, eigen_of, solutions_of
from ..solvers.results.estimate import ROUNDING, Estimate
from ..solvers.results.indicators import indicators
from ..solvers.results.solution import Solution
from ..solvers.setup import Setup
from ..solvers.solver import Solver
from .adaptation import MOST_GRIDS, bounds, first_setup, marked, two_orders

_SLENDER = 8.0  # times its width, from which a prism's lowest modes vary slowly along it
_MOST_STRETCH = 25.0  # beyond it, the cells at a clamped end are halved too often
_UNSETTLED = 0.02  # of its size, the error that the iteration may leave in a spare eigenvalue


def _carried(pairs: Pairs, space: FunctionSpace, other: FunctionSpace) -> np.ndarray:
    if space.lower:  # each mode's pressure must come down to its own degree
        modes = (space.carried(column.reshape(-1, space.m), other) for column in pairs.vectors.T)
        return np.column_stack([mode.ravel() for mode in modes])
    values = space.carried(pairs.vectors.reshape(len(space.nodes), -1), other)
    return values.reshape(-1, pairs.vectors.shape[1])


def _first_grid(solver: Solver, count: int) -> Setup:
    """That of any adaptive solve, but for a slender prism in 3D with cells that are long too.

    Torsion needs small cells at the corners of the section all along a profile, and few along it.
    Long cells take a direct solver, which only the embedded engine has at that size.
    """
    first, (h, _, refine) = first_setup(solver), solver._asked
    spec, (lower, upper) = first.spec, first.spec.region.bounds
    is_ours_to_choose = h is None and not refine and first.snapshot.problem.stretch is None
    if spec.region.dim == 2 or not is_ours_to_choose or first.engine != "embedded":
        return first
    extents, (points, normals) = upper - lower, spec.region.cloud
    axis, (_, width, length) = extents.argmax(), np.sort(extents)
    # Thin walls will be halved several times, and that shortens their cells too.
    is_thin_walled = spec.region.summary.mean_thickness < width / 4
    cells_along = max(count / 2, 2) if is_thin_walled else max(count + 1, 5)
    factor = min(length / cells_along / spec.h, _MOST_STRETCH)
    is_between_ends = np.abs(points[:, axis] - (lower + upper)[axis] / 2) < 0.45 * length
    is_prism = np.mean(np.abs(normals[is_between_ends, axis]) > 1e-3) < 0.01
    if not is_prism or length < _SLENDER * width or factor < STRETCHED:
        return first
    settings = spec.h, spec.order, 0, np.where(np.arange(3) == axis, factor, 1.0)
    long = make_spec(type(spec), spec.region.summary, first.method, *settings, lambda size: None)
    return Setup(first.snapshot, first.method, coarser(long, 1.0), first.engine)


def _errors(
    count: int, least: float, rough: Pairs, before: np.ndarray | None, is_higher: bool, fine: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """The relative error of each frequency, and the change of its eigenvalue that counts as 100 %.

    `before` has both orders' eigenvalues on the last grid, and none can be below `least`. The error
    of a spare mode is how far it may lie below the last that was asked for.
    """
    now = np.array([rough.values, fine.values])
    moved = np.abs(now - (now if before is None else before))
    found = np.array([bounds(*own) for own in zip(np.abs(now[0] - now[1]), moved.T, strict=True)])
    # One grid does not tell how much better the higher order is.
    errors = found[:, int(is_higher and before is not None)]
    # In a well, such as a fibre's core, what matters is the height above its bottom.
    sizes = np.minimum(np.abs(fine.values), np.abs(fine.values - least))
    slack = _UNSETTLED * max(sizes.max(), np.ptp(fine.values))
    errors[count:] -= fine.values[count:] - fine.values[count - 1] + slack
    scales = 2 * sizes.clip(min=1e-3 * sizes[: count + (count == 1)].max())
    return (errors / scales).clip(min=ROUNDING), scales


def modes_within(solver: Solver, count: int, tolerance: float) -> list[Solution]:
    """With each frequency within the tolerance. Of the higher order, unless one was named."""
    first, asked, dim = _first_grid(solver, count), solver._asked[1], solver.spec.region.dim
    marks = resolving(first.snapshot, first.spec, MOST_LEVELS[dim])
    order, shape_error = min(asked or 2, 2), min(TOLERANCE[dim], 0.1 * math.sqrt(tolerance))
    last: tuple[Pairs, FunctionSpace] | None = None
    before, is_higher, errors = None, asked in (None, 3), np.full(count, np.inf)
    for _ in range(MOST_GRIDS):
        lower, higher = two_orders(first, marks, order)
        try:
            check_size(higher.spec.size(), first.form.m, load_engine(first.engine))
        except InputError:
            break
        coarse, space = lower.measure.space, higher.measure.space
        (eigen := eigen_of(lower)).start(count, last and _carried(*last, coarse))
        rough = eigen.converged(shape_error if dim == 2 or not is_higher else 10 * shape_error)
        (eigen := eigen_of(higher)).start(count, _carried(rough, coarse, space))
        vectors, residuals, changes = eigen.round(shape_error)
        improved = vectors - changes
        fine = eigen.converged(shape_error) if dim == 2 else eigen.pairs()
        judge = functools.partial(_errors, count, eigen.least, rough, before, is_higher)
        errors, scales = judge(fine)
        if errors.max() <= tolerance:  # the higher order may have a mode that the lower lacks
            errors, scales = judge(fine := eigen.complete(shape_error))
            if errors.max() > tolerance:  # so refine where the lower order cannot follow its modes
                lowered = Pairs(fine.values, _carried(fine, space, coarse))
                residuals = eigen.residuals(Pairs(fine.values, _carried(lowered, coarse, space)))
                improved = fine.vectors
        if errors.max() <= tolerance:
            own = (higher, fine) if is_higher else (lower, rough)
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
                columns = (a[:, k].reshape(-1, space.m) for a in (residuals, improved))
                shares += indicators(space, *columns) / scales[k]
            marks = marked(marks, space, shares, errors.max() / tolerance)
        last, before = (fine, space), np.array([rough.values, fine.values])
        del eigen  # it holds the factors
    raise SolveError(
        f"the tolerance {tolerance:g} was not reached: the error in the frequency of mode "
        f"{min(errors.argmax() + 1, count)} is {100 * errors.max():.2g} % on the finest grid "
        "that fits in memory; give h to solve on one grid"
    )
