"""The limit load of a solid that collapses, to a tolerance."""

from __future__ import annotations

import numpy as np

from ...errors import SolveError, quietly
from ..equilibrium import loaded
from ..grid import MeshSpec
from ..grid.marks import Marks
from ..results.estimate import Estimate
from ..results.solution import Solution
from ..setup import Options, Setup
from .loop import LargestError, adapt, dorfler
from .on_simplices import COARSENING
from .two_orders import TwoOrders, error_bounds, first_setup

_FURTHEST = 2.0  # times the loads, up to which an order that is too stiff is followed
_BRACKET = 2e-3  # to which the load steps find it


class AtCollapse(TwoOrders):
    """Compares the limit loads of two orders, and halves the cells where the mechanism flows."""

    def __init__(self, given: Setup, options: Options, tolerance: float, near: Solution) -> None:
        super().__init__(
            first_setup(given, options, COARSENING), options.order, max(tolerance, 2 * _BRACKET)
        )
        self._solution = near
        self._earlier: np.ndarray | None = None

    def failure(self) -> SolveError:
        """The error that tells the limit load. Its `solution` is the last state before."""
        adapt(self, self.spec, self.first.check_memory)
        limit, solution = float(self._limits[1]), self._solution
        solution.estimates = {"limit load": Estimate(limit, self._error, None, False)}
        return SolveError(
            f"the solid collapses, at a limit load of {limit:.4g} ± {100 * self._error:.1g} % "
            "times its loads; its `solution` is the last good state",
            solution,
            limit,
        )

    def solve(self, spec: MeshSpec) -> None:
        limits = []
        for setup in self.setups(spec):
            try:
                with quietly():
                    loaded(setup, self._solution, _FURTHEST, is_rough=True)
            except SolveError as error:
                if error.limit_load is None:
                    raise
                self._solution = error.solution
                limits.append(error.limit_load)
            else:
                limits.append(_FURTHEST)
        self._limits = np.array(limits)
        if self._limits[1] == _FURTHEST:
            raise SolveError("the solid collapses on a coarse grid alone; give a smaller h")

    def estimate(self) -> LargestError:
        limits, is_first = self._limits, self._earlier is None
        moves = np.abs(limits - (limits if self._earlier is None else self._earlier))
        self._error = error_bounds(np.ptp(limits), *moves)[not is_first] / limits[1] + _BRACKET
        self._earlier, text = limits, f"{100 * self._error:.2g} %"
        return LargestError(
            "the limit load", self._error, text, self._solution.dofs, self._solution
        )

    def mark(self) -> Marks | None:
        if self._error <= self.tolerance:
            return None
        solution, space = self._solution, self._solution._space
        mechanism = solution._values - solution._past.steps[-1].values
        cells = np.arange(len(space.cells))
        DU = space.in_cells(mechanism, cells, space.rule.points)[1]
        # A uniform flow needs no small cells, so it is the variation of the strain that counts.
        variation = np.linalg.norm(np.ptp(DU + DU.mT, axis=1), axis=(1, 2))
        shares = variation * space.grid.volumes(cells) * solution._embedding.shares
        return dorfler(self.marks, space, shares, max(self._error / self.tolerance, 2.5))
