"""Refinement for a method with a band, which makes an error too and is halved on every grid."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DDFEMWarning, InputError
from ..geometry.arrays import search_tree
from ..solvers.dual_weighted import DualWeightedResidual, Goal
from ..solvers.engines.engine import load_engine
from ..solvers.equilibrium import SteadySolve
from ..solvers.forms.roughness import resolving, unresolved
from ..solvers.grid import MeshSpec
from ..solvers.grid.marks import Marks
from ..solvers.grid.memory import Size, check_size, size_of
from ..solvers.grid.planning import make_spec
from ..solvers.results.estimate import Estimate, rms
from ..solvers.results.solution import Quantities, Solution, solution_of
from ..solvers.setup import Setup
from ..solvers.solver import Solver
from ..transformers.diffuse_domain import DiffuseDomain
from .study import NO_ROOM, Uniform
from .watched import FIELD

SPARED = 0.25
"""The share of the tolerance that goes to the cells which are left as they are."""

SAFETY = 1.5
"""Their difference from the next order is multiplied by this."""

WORTH = 0.7
"""A graded grid must have under this share of a uniform one's cubes, or the row stays uniform."""

CHEAP = 500_000
"""Unknowns of the next order beyond which it is not solved, and no further cells are spared."""


class Graded(Uniform):
    """A row of grids that halve the band, and all other cells but those whose error is negligible.

    Changes along the row do not show the error of those. The next order does, and it is added.
    """

    def __init__(
        self, solver: Solver, probes: Any, quantities: Quantities | None, tolerance: float
    ) -> None:
        self._next: Setup | None = None
        self._may_grade = solver.order < 3
        self._spared: dict[str, float] = {}
        self._centres = np.empty((0, solver.spec.region.dim))  # of the cubes that are spared
        super().__init__(solver, probes, quantities, tolerance)

    @property
    def estimates(self) -> dict[str, Estimate]:
        found = super().estimates.items()
        return {n: replace(own, error=own.error + self._spared.get(n, 0.0)) for n, own in found}

    def add_grid(self) -> None:
        if (setup := self._next) is None:
            super().add_grid()
            return
        settled = self._settled(setup)
        solution = solution_of(setup, settled.U, settled.steps, settled.time)
        self._record(solution, self._watched(solution), self.h[-1] / 2)

    def _solve(self, solver: Solver) -> Solution:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is finer than the cells of", DDFEMWarning)
            return solver._solve_once()

    def _settled(self, setup: Setup, is_rough: bool = False) -> SteadySolve:
        guess = self.solution._space.carried(self.solution.values, setup.measure.space)
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):  # said before
            return SteadySolve(setup, guess, is_rough)

    def _check(self, size: Size) -> None:
        check_size(size, self.solver.form.m, load_engine(self.solver.engine))

    def is_done(self) -> bool:
        """All three grids may miss data that is narrow."""
        setup, spec = self.solution._setup, self.solution._setup.spec
        return super().is_done() and not unresolved(
            setup.snapshot, spec, spec.refine if self._next else 0
        )

    def prepare_next(self, name: str) -> str | None:
        if reason := self._stalled(name):
            return reason
        worst = self.estimates[name]
        is_far = (
            not self._tolerance < worst.error < self._tolerance * self.ratio ** (worst.order or 0)
        )
        # In 3D the row must start again, from a grid that is too coarse for a thin shape.
        can_start = self.ratio == 2 or self._level == len(self.h) - 2
        try:
            self._check_reach(name)
            if self._next or (is_far and can_start and self._may_grade and self._is_cheap()):
                self._grade()
        except InputError:
            if self._next:
                return NO_ROOM
        return None if self._next else super().prepare_next(name)

    def _is_cheap(self) -> bool:
        """Whether the next order on the last grid has under `CHEAP` unknowns."""
        space = self.solution._space
        return bool(self.dofs[-1] * (1 + 1 / space.order) ** space.dim < CHEAP)

    def _check_reach(self, name: str) -> None:
        """Raise unless at least the band of the last grid to come would fit."""
        spec, more = self.solution._setup.spec, math.log2(self.ratio) * self._grids_to_go(name)
        settings = spec.h, spec.refine + int(more), spec.epsilon / 2 ** int(more), spec.order
        self._check(size_of(spec.region.summary, spec.band, *settings, spec.stretch.prod()))

    def _grade(self) -> None:
        """Plan the next grid, unless a uniform one will do as well."""
        setup, space = self.solution._setup, self.solution._space
        spec, method = setup.spec, DiffuseDomain(setup.method.transformer, setup.spec.epsilon / 2)
        settings = spec.h, spec.order, spec.refine + 1, spec.stretch
        finer = make_spec(MeshSpec, spec.region.summary, method, *settings, self._check)
        marks = Marks(finer.lattice)
        rows = np.column_stack(marks.cubes_of(space.grid.corners(slice(None))))
        errors = None
        shares: np.ndarray = np.zeros(len(rows))
        if not self._next or self._is_cheap():
            shares, errors = self._shares(setup)
        shares[self.solution._embedding.in_band & finer.to_refine(space.grid.corners(...))] = np.inf
        rows, shares = map(np.concatenate, zip(*space.ranks.gather((rows, shares)), strict=True))
        cubes, which = np.unique(rows, axis=0, return_inverse=True)
        shares = np.bincount(which.ravel(), shares)
        centres = finer.lattice.position((cubes[:, 1:] + 0.5) / 2.0 ** cubes[:, :1])
        if errors is None:
            shares[search_tree(self._centres).query(centres)[0] > finer.finest / 4] = np.inf
        order = np.argsort(shares.round(14), kind="stable")
        count = (shares[order].cumsum() <= SPARED * self._tolerance).sum()
        spared, halved = np.split(order, [count])
        growth = (self.dofs[-1] / self.dofs[-2]) ** math.log(2, self.ratio)
        if not self._next and count + 2**space.dim * len(halved) > WORTH * growth * len(cubes):
            self._may_grade = False
            return
        parents = cubes[spared][cubes[spared, 0] > 0]
        marks = marks.plus(cubes[halved, 0], cubes[halved, 1:])
        marks = marks.plus(parents[:, 0] - 1, parents[:, 1:] // 2)
        finer = finer.adapted(marks | resolving(setup.snapshot, finer, finer.refine), spec.order)
        self._check(finer.size())
        if self.ratio != 2:
            self._restart()
        self._next = Setup(setup.snapshot, method, finer, setup.engine)
        self._centres = centres[spared]
        if errors is not None:
            self._spared = {n: min(float(shares[spared].sum()), own) for n, own in errors.items()}

    def _shares(self, setup: Setup) -> tuple[np.ndarray, dict[str, float]]:
        """The quantities' errors against the next order, and each cell's share of their sum."""
        spec = setup.spec.adapted(
            setup.spec.marks or Marks(setup.spec.lattice), setup.spec.order + 1
        )
        self._check(spec.size())
        settled = self._settled(higher := setup.on(spec), is_rough=True)
        better = solution_of(higher, settled.U, settled.steps, settled.time)
        pair, errors = DualWeightedResidual(higher, settled, self._watched.weights), {}
        for name, reading in self._watched(better).items():
            change = rms(np.subtract(reading.value, self.values[name][-1])) / reading.scale
            change = pair.difference if name == FIELD else change
            goal = Goal(reading.points, reading.component, name == FIELD, change)
            errors[name] = max(SAFETY * change, pair.watch(name, goal))
        return pair.indicators(errors), errors

    def _restart(self) -> None:
        """As a row whose grids are halved, from one that is twice as coarse as the last."""
        last, factor = self.solution, 2 * self.h[-1] / self.solver.h
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            before = self.solver.scaled(factor).solve()
        self.ratio, self.h, self.dofs, self.values = 2.0, [], [], {}
        for solution in (before, last):
            self._record(solution, self._watched(solution), solution._embedding.spec.h)
