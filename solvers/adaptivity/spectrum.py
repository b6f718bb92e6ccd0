"""`modes(count, tolerance)`: refine where the modes of two orders differ."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import ufl

from ..algebra.eigen import Davidson, Eigenpairs
from ..grid import FunctionSpace, MeshSpec
from ..grid.marks import Marks
from ..grid.planning import coarser
from ..modes import TOLERANCE, Found, Linearised, Sought, eigen_of
from ..results.estimate import ROUNDING
from ..setup import Options, Setup
from .dual_weighted import cell_indicators
from .loop import LargestError, adapt, dorfler
from .on_simplices import COARSENING
from .two_orders import TwoOrders, error_bounds, first_setup

_SLENDER = 8.0  # times its width, from which a prism's lowest modes vary slowly along it
_MOST_STRETCH = 25.0  # beyond it, the cells at a clamped end are halved too often
_UNSETTLED = 0.02  # of its size, the error that the iteration may leave in a spare eigenvalue


def carried(pairs: Eigenpairs, space: FunctionSpace, other: FunctionSpace) -> np.ndarray:
    """The eigenvectors of `space`, interpolated in the `other`."""
    if space.is_mixed:  # each mode's pressure must come down to its own degree
        modes = (space.carried(column.reshape(-1, space.m), other) for column in pairs.vectors.T)
        return np.column_stack([mode.ravel() for mode in modes])
    values = space.carried(pairs.vectors.reshape(len(space.nodes), -1), other)
    return values.reshape(-1, pairs.vectors.shape[1])


def stretch_along_prism(setup: Setup, options: Options, count: int, h: float) -> np.ndarray | None:
    """Long cells of the width h for a slender prism in 3D, if the grid is ours to choose.

    Torsion needs small cells at the corners of the section all along a profile, and few along it.
    Long cells take a direct solver, which only the embedded engine has at that size.
    """
    from ..engines.embedded.sparse_solvers import STRETCHED

    region, (lower, upper) = setup.spec.region, setup.spec.region.bounds
    is_ours_to_choose = options.leaves_grid_open and setup.snapshot.problem.stretch is None
    if region.dim == 2 or not is_ours_to_choose or setup.engine != "embedded":
        return None
    extents, (points, normals) = upper - lower, region.cloud
    axis, (_, width, length) = extents.argmax(), np.sort(extents)
    # Thin walls will be halved several times, and that shortens their cells too.
    is_thin_walled = region.summary.mean_thickness < width / 4
    cells_along = max(count / 2, 2) if is_thin_walled else max(count + 1, 5)
    factor = min(length / cells_along / h, _MOST_STRETCH)
    is_between_ends = np.abs(points[:, axis] - (lower + upper)[axis] / 2) < 0.45 * length
    is_prism = np.mean(np.abs(normals[is_between_ends, axis]) > 1e-3) < 0.01
    if not is_prism or length < _SLENDER * width or factor < STRETCHED:
        return None
    return np.where(np.arange(3) == axis, factor, 1.0)


def _first_setup(given: Setup, options: Options, sought: Sought) -> Setup:
    """The usual setup to refine from, but with long cells for a slender prism."""
    first = first_setup(given, options, COARSENING if sought.use == "harmonic" else 1.0)
    # Order 2 bends poorly on long cells, and a factor is twice as sensitive as a frequency.
    count = 10 * (sought.count + 1) if sought.use == "buckling" else sought.count
    if (stretch := stretch_along_prism(first, options, count, first.spec.h)) is None:
        return first
    spec = coarser(replace(first.spec, stretch=stretch), 1.0)
    return Setup(first.snapshot, first.method, spec, first.engine)


def frequency_errors(
    values: np.ndarray, errors: np.ndarray, sought: Sought, eigen: Davidson
) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors of the frequencies or factors, and what the eigenvalues' were divided by.

    The error of a spare mode is how far it may lie below the last that was asked for.
    """
    # In a well, such as a fibre's core, what matters is the height above its bottom, the `least`.
    sizes, count = np.minimum(np.abs(values), np.abs(values - eigen.least)), sought.count
    slack = _UNSETTLED * max(sizes.max(), np.ptp(values))
    errors = errors - (np.arange(len(values)) >= count) * (values - values[count - 1] + slack)
    scales = 2 * sizes.clip(min=1e-3 * sizes[: count + (count == 1)].max())
    scales /= 2 if sought.use == "buckling" else 1
    return (errors / scales * (values < eigen.limit)).clip(min=ROUNDING), scales


def largest_error(
    errors: np.ndarray, state_error: float, sought: Sought, dofs: int
) -> LargestError:
    """The largest of the `frequency_errors` and the steady state's, as messages report it."""
    name = f"the {sought.quantity} of mode {min(int(errors.argmax()) + 1, sought.count)}"
    name, error = (name, errors.max()) if errors.max() > state_error else ("energy", state_error)
    return LargestError(name, error, f"{100 * error:.2g} %", dofs)


class Spectrum(TwoOrders):
    """Holds the lowest `count` frequencies to a tolerance. Each mode is its own adjoint."""

    remedy = "give h to solve on one grid"

    def __init__(self, given: Setup, options: Options, sought: Sought, tolerance: float) -> None:
        super().__init__(_first_setup(given, options, sought), options.order, tolerance)
        self._sought, self._count, self._dim = sought, sought.count, given.form.dim
        self._shape_error = min(TOLERANCE[self._dim], 0.1 * math.sqrt(tolerance))
        self._earlier: np.ndarray | None = None  # both orders' eigenvalues on the grid before
        self._guess: tuple[Eigenpairs, FunctionSpace] | None = None

    def run(self) -> Found:
        """The modes on the first grid that meets the tolerance."""
        adapt(self, self.spec, self.first.check_memory)
        is_higher = self.answers_higher or self._sought.use == "harmonic"
        pairs = self._fine if is_higher else self._rough
        return Found(self._problems[is_higher], pairs, self._eigen, self._errors, self._state_error)

    def solve(self, spec: MeshSpec) -> None:
        lower, higher = self.setups(spec)
        self._spaces = coarse, space = lower.measure.space, higher.measure.space
        is_only_guess = self._dim == 3 and self.answers_higher
        self._problems = [Linearised(lower, self._sought)]
        eigen = eigen_of(self._problems[0])
        eigen.start(self._count, self._guess and carried(*self._guess, coarse))
        self._rough = eigen.converged(self._shape_error * (10 if is_only_guess else 1))
        self._sought.check(self._rough.values, self._dim)
        self._problems.append(Linearised(higher, self._sought))
        self._eigen = eigen = eigen_of(self._problems[1])
        eigen.start(self._count, carried(self._rough, coarse, space))
        vectors, self._residuals, changes = eigen.round(self._shape_error)
        self._adjoints = vectors - changes
        self._fine = eigen.converged(self._shape_error) if self._dim == 2 else eigen.pairs()
        self._state_error, self._state_shares = self._of_state()

    def _of_state(self) -> tuple[float, np.ndarray]:
        """The lower order's error in the energy of the steady state, and each cell's share."""
        (rough, fine), (coarse, space) = self._problems, self._spaces
        if not (rough.is_loaded and fine.is_loaded):
            return 0.0, np.zeros(len(space.cells))
        U, lower = fine.U.reshape(-1, space.m), coarse.carried(rough.U.reshape(-1, space.m), space)
        residual = fine.system.residual(lower.ravel()) * ~fine.system.fixed
        measure, hooke = fine.setup.measure, fine.setup.snapshot.equation.F_v_linear
        assert hooke is not None
        # A rigid motion has no energy, so a strain counts as at least the tolerance's share of U.
        least = self.tolerance / float(np.ptp(self.spec.region.bounds, axis=0).max())
        stored = lambda x, U, G: ufl.inner(hooke(0.0, x, U, G), G)
        density = lambda x, U, DU: stored(x, U, DU) + least**2 * stored(x, U, ufl.diag(U))
        energy = float(measure.integrate(U, measure.compiled(density, space.m))) or math.inf
        shares = cell_indicators(space, residual.reshape(U.shape), U - lower) / energy
        return abs(float(space.sharing.total(residual * (U - lower).ravel()))) / energy, shares

    def estimate(self) -> LargestError:
        (coarse, space), eigen = self._spaces, self._eigen
        if self._compare() <= self.tolerance:  # the lower order may have missed a mode
            self._fine = fine = eigen.complete(self._shape_error)
            if self._compare() > self.tolerance:  # so refine where it cannot follow the higher
                lowered = Eigenpairs(fine.values, carried(fine, space, coarse))
                raised = Eigenpairs(fine.values, carried(lowered, coarse, space))
                self._residuals, self._adjoints = eigen.residuals(raised), fine.vectors
        self._sought.check(self._fine.values, self._dim)
        dofs = self._spaces[self.answers_higher].count()
        return largest_error(self._errors, self._state_error, self._sought, dofs)

    def _compare(self) -> float:
        """Estimate each frequency's relative error from the two orders. Returns the largest."""
        rough, fine = self._rough.values, self._fine.values
        now = np.array([rough, fine])
        moves = np.abs(now - (now if self._earlier is None else self._earlier))
        bounds = np.array(list(map(error_bounds, np.abs(rough - fine), *moves)))
        # One grid does not tell how much better the higher order is.
        errors = bounds[:, int(self.answers_higher and self._earlier is not None)]
        self._errors, self._scales = frequency_errors(fine, errors, self._sought, self._eigen)
        return float(self._errors.max())

    def mark(self) -> Marks | None:
        if (excess := max(self._errors.max(), self._state_error) / self.tolerance) <= 1:
            return None
        space = self._spaces[1]
        shares = self._state_shares * (self._state_error > self.tolerance / 2)
        for k in np.flatnonzero(self._errors > self.tolerance / 2):
            columns = (a[:, k].reshape(-1, space.m) for a in (self._residuals, self._adjoints))
            shares += cell_indicators(space, *columns) / self._scales[k]
        self._guess = self._fine, space
        self._earlier = np.array([self._rough.values, self._fine.values])
        del self._eigen  # it holds the factors
        return dorfler(self.marks, space, shares, excess)
