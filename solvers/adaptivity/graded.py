"""`solve(tolerance)` with a diffuse method, whose band makes an error and is halved every time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import DDFEMWarning, InputError, quietly
from ...geometry.arrays import search_tree
from ...transformers.diffuse_domain import DiffuseDomain
from ..equilibrium import SteadySolve, solve_once
from ..forms.roughness import resolving, unresolved
from ..grid import MeshSpec
from ..grid.marks import Marks
from ..grid.planning import make_spec
from ..results.estimate import Estimate, rms
from ..setup import USUAL_ORDERS, Setup
from .dual_weighted import DualWeightedResidual
from .loop import sums_by_cube
from .study import Study, Uniform
from .watched import Watched

SPARED = 0.25
"""The share of the tolerance that goes to the cells which are left as they are."""

SAFETY = 1.5
"""The factor on those cells' difference from the next order."""

WORTH = 0.7
"""A graded grid must have under this share of a uniform one's cubes, or the row stays uniform."""

CHEAP = 500_000
"""Unknowns of the next order beyond which it is not solved, and no further cells are spared."""


class Graded(Uniform):
    """Starts as `Uniform`. Then it halves the band and all cells but those of negligible error.

    Changes along the row do not show the error of those spared cells. Dual-weighted residuals
    against the next order do, and that error is added to the estimates.
    """

    def __init__(
        self, given: Setup, scaled: Callable[[float], Setup], watched: Watched, tolerance: float
    ) -> None:
        super().__init__(given, scaled, watched, tolerance)
        self._finer: MeshSpec | None = None  # the next grid, once the row is no longer uniform
        self._may_grade = given.spec.order + 1 in USUAL_ORDERS
        self._spared_errors: dict[str, float] = {}
        self._spared_centres = np.empty((0, given.spec.region.dim))

    def solve(self, spec: MeshSpec) -> None:
        if self._finer is None:
            with warnings.catch_warnings():  # `_is_done` looks at narrow data
                warnings.filterwarnings("ignore", ".* is finer than the cells of", DDFEMWarning)
                return super().solve(spec)
        with quietly():
            solution = SteadySolve(self._setup, self._study.solution).solution()
        return self._study.record(solution, self._watched(solution), self._study.h[-1] / 2)

    def _estimate(self, name: str) -> Estimate:
        of_row = super()._estimate(name)
        return replace(of_row, error=of_row.error + self._spared_errors.get(name, 0.0))

    def _is_done(self) -> bool:
        """Three grids may all miss data that is narrow, so the data must be resolved too."""
        spec, level = self._setup.spec, self._setup.spec.refine if self._finer else 0
        return super()._is_done() and not unresolved(self._setup.snapshot, spec, level)

    def _marks_towards(self, worst: Estimate, grids_to_go: int) -> Marks:
        spec, more = self._setup.spec, int(math.log2(self._ratio) * grids_to_go)
        band = replace(spec, refine=spec.refine + more, epsilon=spec.epsilon / 2**more, marks=None)
        is_near = self.tolerance < worst.error < self.tolerance * self._ratio ** (worst.order or 0)
        # In 3D the row must start again, from a grid that is too coarse for a thin shape.
        can_start = self._ratio == 2 or len(self._study.h) == self._level + 3
        marks = None
        try:
            self._given.check_memory(band.size())  # at least the last grid's band must fit
            if self._finer or (not is_near and can_start and self._may_grade and self._is_cheap()):
                marks = self._graded_marks()
        except InputError:
            if self._finer:
                raise
        return marks or super()._marks_towards(worst, grids_to_go)

    def _is_cheap(self) -> bool:
        """Whether the next order on the last grid has under `CHEAP` unknowns."""
        spec = self._setup.spec
        return self._study.dofs[-1] * (1 + 1 / spec.order) ** spec.region.dim < CHEAP

    def _graded_marks(self) -> Marks | None:
        """The marks of a grid with half the band, or None if a uniform one will do as well."""
        setup, spec, embedding = self._setup, self._setup.spec, self._study.solution._embedding
        method, space = DiffuseDomain(setup.method.transformer, spec.epsilon / 2), embedding.space
        settings = spec.h, spec.order, spec.refine + 1, spec.stretch
        finer = make_spec(MeshSpec, spec.region.summary, method, setup.check_memory, *settings)
        is_estimated = not self._finer or self._is_cheap()
        shares, errors = self._indicators() if is_estimated else (np.zeros(len(space.cells)), {})
        shares[embedding.in_band & finer.to_refine(space.grid.corners(slice(None)))] = np.inf
        cubes, shares = sums_by_cube(marks := Marks(finer.lattice), space, shares)
        centres = finer.lattice.position((cubes[:, 1:] + 0.5) / 2.0 ** cubes[:, :1])
        if not is_estimated:
            shares[search_tree(self._spared_centres).query(centres)[0] > finer.finest / 4] = np.inf
        order = np.argsort(shares.round(14), kind="stable")
        count = (shares[order].cumsum() <= SPARED * self.tolerance).sum()
        spared, halved = np.split(order, [count])
        growth = (self._study.dofs[-1] / self._study.dofs[-2]) ** math.log(2, self._ratio)
        if not self._finer and count + 2**space.dim * len(halved) > WORTH * growth * len(cubes):
            self._may_grade = False
            return None
        stay = cubes[spared][cubes[spared, 0] > 0]
        marks = marks.plus(cubes[halved, 0], cubes[halved, 1:])
        marks = marks.plus(stay[:, 0] - 1, stay[:, 1:] // 2)
        marks |= resolving(setup.snapshot, finer, finer.refine)
        setup.check_memory(finer.with_marks(marks).size())
        if self._ratio != 2:
            self._restart()
        self._finer, self._method, self._spared_centres = finer, method, centres[spared]
        self._spared_errors |= {n: min(float(shares[spared].sum()), e) for n, e in errors.items()}
        return marks

    def _indicators(self) -> tuple[np.ndarray, dict[str, float]]:
        """Each cell's share of the quantities' errors against the next order, and those errors."""
        spec = replace(self._setup.spec, order=self._setup.spec.order + 1)
        self._setup.check_memory(spec.size())
        with quietly():
            higher = SteadySolve(self._setup.on(spec), self._study.solution, is_rough=True)
        residual, errors = DualWeightedResidual(higher, higher.guess, self._watched.weights), {}
        for name, reading in self._watched(higher.solution()).items():
            change = rms(np.subtract(reading.value, self._study.values[name][-1])) / reading.scale
            change = residual.difference if reading.is_field else change
            errors[name] = max(SAFETY * change, residual.watch(name, reading, change))
        return residual.indicators(errors), errors

    def _restart(self) -> None:
        """Begin a row whose grids are halved, from one that is twice as coarse as the last."""
        last = self._study.solution
        with quietly():
            before = solve_once(self._scaled(2 * self._study.h[-1] / self._given.spec.h))
        self._ratio, self._study = 2.0, Study()
        self._record(before)
        self._record(last)

    def refine(self, marks: Marks) -> MeshSpec:
        if self._finer is None:
            return super().refine(marks)
        spec = self._finer.with_marks(marks)
        self._setup = Setup(self._setup.snapshot, self._method, spec, self._setup.engine)
        return spec
