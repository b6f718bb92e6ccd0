"""`modes(count, tolerance)` on boxes: refine where the modes leave the largest residuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..algebra.eigen import Eigenpairs, block_size
from ..grid import FunctionSpace, MeshSpec
from ..grid.boxes.embedding import BoxDiscretisation
from ..grid.boxes.space import SplineSpace
from ..grid.marks import Marks
from ..modes import TOLERANCE, Found, Linearised, Sought, eigen_of
from ..results.estimate import ROUNDING
from ..setup import Options, Setup
from .loop import LargestError, adapt
from .residuals import Residuals
from .spectrum import carried, frequency_errors, largest_error, stretch_along_prism
from .two_grids import SAFETY, TwoGrids

SPARE = 6
"""Further modes on the first grids. Those may make one, such as a profile's torsion, several times
too stiff. Its residuals show that, and then it is refined for."""

_LEAST_UNKNOWNS = 20  # for each mode
_TELLING = 0.6  # the share of η² that a refinement must not exceed, to tell its scale
_MOST_FACTOR = 20.0


class SpectrumOnBoxes(TwoGrids):
    """Holds the lowest `count` frequencies to a tolerance.

    The error of an eigenvalue is the energy of its mode's error, which the residuals estimate. They
    are scaled by how the eigenvalue last fell with them, since on long cells they may be too small.
    """

    remedy = "give h to solve on one grid"

    def __init__(self, given: Setup, options: Options, sought: Sought, tolerance: float) -> None:
        width, count, self._sought = given.spec.region.summary.mean_thickness, sought.count, sought
        stretch = stretch_along_prism(given, options, count, width)
        if stretch is not None:
            given = given.on(replace(given.spec, stretch=stretch))
        super().__init__(given, options, tolerance)
        self.refine(self.marks.inner())
        self._spare, self._factors = SPARE, np.full(block_size(count, SPARE), SAFETY)
        self._count, self._shape_error = count, min(TOLERANCE[3], 0.1 * math.sqrt(tolerance))
        self._guess: tuple[Eigenpairs, FunctionSpace] | None = None
        self._earlier: np.ndarray | None = None  # the eigenvalues and their η² on the grid before

    def run(self) -> Found:
        """The modes on the first grid that meets the tolerance."""
        adapt(self, self.spec, self.first.check_memory)
        return Found(self._problem, self._pairs, self._eigen, self._errors, self._state_error)

    def solve(self, spec: MeshSpec) -> None:
        setup = self.setup_of(self.marks)
        while setup.measure.space.count() < _LEAST_UNKNOWNS * len(self._factors):
            self.refine(self._all_halved(setup.measure.space))
            setup = self.setup_of(self.marks)
        self._setup, self._problem = setup, Linearised(setup, self._sought)
        self._eigen = eigen = eigen_of(self._problem)
        guesses = self._guess and carried(*self._guess, setup.measure.space)
        eigen.start(self._count, guesses, self._spare)
        self._pairs = eigen.converged(10 * self._shape_error)
        self._sought.check(self._pairs.values, setup.form.dim)

    def estimate(self) -> LargestError:
        problem, embedding = self._problem, cast(BoxDiscretisation, self._setup.measure.embedding)
        state = problem.U.reshape(-1, problem.form.m)
        residuals = Residuals(problem.form, embedding, state, problem.moment)
        self._state_shares = 0 * residuals.squares
        if problem.is_loaded:
            self._state_shares = SAFETY * residuals.squares / residuals.scale(self.tolerance, False)
        self._state_error = float(self._state_shares.sum())
        if max(self._compare(residuals), self._state_error) <= self.tolerance:
            before, self._pairs = self._pairs.values, self._eigen.complete(10 * self._shape_error)
            if not np.allclose(before, self._pairs.values, rtol=self.tolerance / 10, atol=0):
                self._compare(residuals)  # a mode had been missed
        return largest_error(self._errors, self._state_error, self._sought, embedding.space.count())

    def _compare(self, residuals: Residuals) -> float:
        """Estimate each frequency's relative error. Returns the largest."""
        (values, vectors), m = self._pairs, self._problem.form.m
        modes = vectors.T.reshape(len(values), -1, m)
        if self._sought.use == "buckling":  # the stress stiffness is small within a cell
            self._squares = np.array([residuals.of_change(mode) for mode in modes])
        else:
            inertia = self._problem.mass_form, self._problem.hanging
            self._squares = residuals.of_modes(modes, values, *inertia)
        sums = self._squares.sum(axis=1)
        factors = self._factors[: len(sums)]
        if self._earlier is not None:
            (before, squares), is_telling = self._earlier, sums < _TELLING * self._earlier[1]
            ratios = np.abs(before - values)[is_telling] / (squares - sums)[is_telling]
            # The less of the error the residuals show, the more their share varies between grids.
            factors[is_telling] = SAFETY * ratios.clip(1.0, _MOST_FACTOR) ** 1.15
        self._errors = frequency_errors(values, factors * sums, self._sought, self._eigen)[0]
        if (self.spec.stretch > 1).any():  # long cells hide a part of the error at a clamped end
            asked = self._errors[: self._count]
            asked[:] = asked.clip(min=0.4 * asked.max())
        return float(self._errors.max()) if self._earlier is not None else math.inf

    def _all_halved(self, space: FunctionSpace) -> Marks:
        boxes = cast(SplineSpace, space).grid.boxes
        return self.marks.plus(boxes.levels, boxes.places)

    def mark(self) -> Marks | None:
        largest, space = max(self._errors.max(), self._state_error), self._setup.measure.space
        excess = largest / self.tolerance
        if not (is_first := self._earlier is None) and excess <= 1:
            return None
        sums = self._squares.sum(axis=1)
        weights = self._errors * (self._errors >= min(self.tolerance / 2, largest))
        if not is_first:
            beyond = np.flatnonzero(self._errors > ROUNDING).max(initial=0) + 2 - self._count
            self._spare = int(np.clip(beyond, 1, self._spare))
        kept = slice(block_size(self._count, self._spare))
        values, vectors = self._pairs.values[kept], self._pairs.vectors[:, kept]
        self._guess = Eigenpairs(values, vectors), space
        self._earlier = np.array([values, sums[kept]])
        del self._eigen, self._problem  # they hold the factors and the matrices
        if is_first:
            return self._all_halved(space)
        shares = (weights**2 / sums.clip(min=1e-290)) @ self._squares
        shares += self._state_error * self._state_shares * (self._state_error > self.tolerance / 2)
        return self.dorfler(cast(SplineSpace, space), shares, excess)
