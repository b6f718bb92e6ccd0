"""`solve(tolerance)` on cut cells with shocks, at which a higher order is no better."""

from __future__ import annotations

import contextlib

import numpy as np

from ...errors import DDFEMError, quietly
from ..equilibrium import SteadySolve
from ..grid import MeshSpec
from ..grid.marks import MOST_LEVELS, Marks
from ..results.estimate import Estimate
from ..shocks import ShockSensor
from .loop import CannotRefine, adapt, sums_by_cube
from .study import Study, Uniform

_SPARED = 0.03  # the share of the indicators' sum in the cubes that are left whole
_COARSER = (4.0, 2.0)  # times the solver's own cells: the first grids that are tried


class AtShocks(Uniform):
    """Halves all cubes but those where the residual is negligible. The estimate is Richardson's."""

    remedy = "try MPI"

    def run(self) -> Study:
        self._ratio, self._first = 2.0, None
        for factor in _COARSER:
            with contextlib.suppress(DDFEMError), quietly():
                self._first = SteadySolve(setup := self._scaled(factor)).solution()
                self._setup = setup
                break
        self.most_grids = MOST_LEVELS[self._setup.spec.region.dim]
        adapt(self, self._setup.spec, self._given.check_memory)
        return self._study

    def solve(self, spec: MeshSpec) -> None:
        near = self._study.solution if self._study.h else None
        solution, self._first = self._first or SteadySolve(self._setup, near).solution(), None
        self._sensor = sensor = ShockSensor(self._setup, self._setup.form)
        self._has_shock = sensor.has_shock(sensor(0.0, solution._values))
        h = spec.h / 2 ** len(self._study.h)
        self._study.record(solution, self._watched(solution), h)

    def mark(self) -> Marks | None:
        return self._marks() if len(self._study.h) < self._least_grids else super().mark()

    def _marks_towards(self, worst: Estimate, grids_to_go: int) -> Marks:
        return self._marks()

    def _marks(self) -> Marks:
        setup, solution = self._setup, self._study.solution
        marks = setup.spec.marks or setup.spec.as_marks()  # type: ignore[attr-defined]
        indicators = self._sensor.indicators(solution._values)
        cubes, shares = sums_by_cube(marks, solution._space, indicators)
        order = np.argsort(shares.round(14), kind="stable")
        halved = cubes[order[shares[order].cumsum() >= _SPARED * shares.sum()]]
        if not len(halved := halved[halved[:, 0] < MOST_LEVELS[solution._space.dim]]):
            raise CannotRefine("its cells cannot be halved further")
        return marks.plus(halved[:, 0], halved[:, 1:])

    def refine(self, marks: Marks) -> MeshSpec:
        self._setup = self._setup.on(self._setup.spec.with_marks(marks))
        return self._setup.spec
