"""Steps on a shape that follows the solution."""

from __future__ import annotations

import math

from ..errors import InputError
from ..geometry.distance import Distance
from ..geometry.motion import Motion
from ..solvers import Solution
from ..solvers.setup import Setup
from .fronts import Arrays, Path, first_path, stored_path
from .moving import MovingDomainStepper
from .schemes import Tableau

_MISS = 0.01  # of the finest cell: how far a step's path may stray
_GROWTH = 3.0  # from one step to the next, since the rate comes from the earlier
_FIRST = 1 / 27  # the share of the first step that is taken with no rate


class FreeBoundaryStepper(MovingDomainStepper):
    """Before each step it plans the shape's path, which the stages then take as given."""

    def __init__(self, first: Setup, scheme: Tableau) -> None:
        super().__init__(first, scheme)
        self._given = self.motion
        self._settled: Path | None = None  # the path that has led to the state that is held
        self._path: Path | None = None
        self._measured: Path | None = None

    def _follow(self, path: Path) -> None:
        self._path, self._setups = path, []
        self.motion = Motion(path.shape, self._given.first)

    def setup_at(self, t: float, step: float | None = None) -> Setup:
        try:
            return super().setup_at(t, step)
        except InputError as error:
            if "shape is empty" not in str(error):
                raise
            raise InputError(f"the shape has vanished by t = {t:g}; end the run before") from None

    def look_at(self, solution: Solution) -> None:
        """Measure how the shape goes on from the state that the next step starts from."""
        assert self._given.law is not None
        settled = self._settled or first_path(self._given.law, self._first.spec)
        self._measured = settled.after(solution)
        self._most = math.inf
        if span := self._measured.time - settled.time:
            room = _MISS * self._first.spec.finest / max(self._measured.miss, 1e-300)
            self._most = span * min(max(room ** (1 / 3), 1 / _GROWTH), _GROWTH)

    def longest(self, t: float, dt: float) -> float:
        assert self._measured is not None
        dt /= math.ceil(dt / self._most - 1e-6) or 1
        self._follow(self._measured.for_step(dt))
        allowed = super().longest(t, dt) * (1.0 if t else _FIRST)
        if allowed < dt:
            self._follow(self._measured.for_step(allowed))
        return allowed

    def _distance_at(self, t: float) -> Distance:
        """A new path does not start just where the last has ended."""
        assert self._path is not None
        return Distance(self._path.shape(t), self._first.form.dim)

    def settle(self) -> None:
        self._settled = self._path

    def arrays(self) -> Arrays:
        return self._settled.arrays() if self._settled else {}

    def resume(self, arrays: Arrays) -> None:
        if arrays and self._given.law:
            self._follow(stored_path(self._given.law, arrays))
            self.settle()
