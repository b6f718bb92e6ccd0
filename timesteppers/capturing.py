"""Steps of a problem with shock capturing, whose coefficients are fixed at each step's start."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ..errors import SolveError
from ..solvers.forms.batches import Moment
from ..solvers.forms.form import WeakForm
from ..solvers.limiter import PositivityLimiter
from ..solvers.shocks import ShockSensor
from .stages import Stages, Window


class CapturingStages(Stages):
    """Divides a step as often as the waves need."""

    def _split(self, form: WeakForm) -> None:
        super()._split(form)
        vars(self).pop("_sensor", None)
        self._sensed: tuple = (None, None, None)

    @functools.cached_property
    def _sensor(self) -> ShockSensor:
        return ShockSensor(self.setup, self._form)

    def _data(self, t: float, U: np.ndarray) -> np.ndarray:
        """The sensor's data for a state. That of a step's end serves for the start of the next."""
        if self._sensed[0] != t or self._sensed[1] is not U:
            self._sensed = t, U, self._sensor(t, U)
        return self._sensed[2]

    def _moment(self, t: float, t0: float, start: np.ndarray) -> Moment:
        return Moment(t, t0, start, Z=self._data(t0, start))

    def _limit(self, t: float, U: np.ndarray) -> float:
        """The longest step. An implicit one must keep a shock within its viscosity."""
        Z, is_explicit = self._data(t, U), self._advects_explicitly
        if not (is_explicit and self._form.shocks.is_system) and not self._sensor.has_shock(Z):
            return math.inf
        return self._sensor.longest_step(Z, is_explicit)

    def stable_step(self, t: float, U: np.ndarray) -> float:
        return math.inf if self._limit(t, U) < math.inf else super().stable_step(t, U)

    @functools.cached_property
    def _limited(self) -> Callable[[np.ndarray], np.ndarray]:
        if not self._form.model.BT.equation.positive:
            return lambda U: U
        return PositivityLimiter(self.setup, self.weights[:, 0], self._sensor.is_inner)

    def _attempt(self, t: float, dt: float, U: np.ndarray, window: Window) -> np.ndarray:
        end, limit = t + dt, math.inf
        within = lambda time: float(np.clip(time, *window))
        while t < end:
            self.prepare_for(within(t))
            limit = min(limit, self._limit(within(t), U))
            count = max(math.ceil((end - t) / limit - 1e-6), 1)
            try:
                after = self._limited(super()._attempt(t, (end - t) / count, U, window))
            except SolveError:  # a shock may have formed, with no viscosity to hold it
                crossing = self._sensor.longest_step(self._data(within(t), U), is_explicit=False)
                if (limit := (end - t) / count / 4) < crossing / 4:
                    raise
                continue
            reached = end if count == 1 else t + (end - t) / count
            if (limit := self._limit(within(reached), after)) < (reached - t) / 2:
                continue  # a shock has formed on the way
            t, U, limit = reached, after, math.inf
        return U
