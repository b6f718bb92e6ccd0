"""Observers: what watches a run, on a schedule."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, positive, whole
from ...solvers.results.solution import Solution
from ..control import tidy
from ..regridding import Regrid
from ..state import RunState


class Observer:
    """Called at the start and then `every` so many steps, or at each multiple of `interval`.

    Steps land exactly on those multiples. A schedule has no state, so it resumes with the run.
    """

    saves_state = False

    def __init__(self, every: int = 1, interval: float | None = None) -> None:
        self.every = whole("every", every, 1)
        self.interval = None if interval is None else positive("interval", interval)

    def next_time(self, t: float) -> float:
        """The first time after t that a step must land on."""
        if self.interval is None:
            return math.inf
        return tidy((math.floor(t / self.interval + 1e-9) + 1) * self.interval)

    def is_due(self, step: int, t: float) -> bool:
        """Whether to observe this step."""
        if self.interval is None:
            return step % self.every == 0
        return abs(t / self.interval - round(t / self.interval)) < 1e-9

    def start(self, stepper: RunState, until: float) -> None:
        """Before the first step of a run."""

    def observe(self, stepper: RunState) -> bool | None:
        """Look at the run. True ends it."""
        return None

    def finish(self, stepper: RunState) -> None:
        """After the last step."""

    def abandon(self, stepper: RunState) -> str | None:
        """After a failure or an interrupt. What it returns is added to the error."""
        self.finish(stepper)
        return None


class Every(Observer):
    """Calls `function(solution)`; `solution.time` is the time. If it returns True, the run ends."""

    def __init__(
        self, function: Callable[[Solution], Any], every: int = 1, interval: float | None = None
    ) -> None:
        super().__init__(every, interval)
        if not callable(function) or isinstance(function, type):
            hint = "; give that as TimeStepper(regrid=…)" * isinstance(function, Regrid)
            raise InputError(f"an observer is an Observer() or a function, not {function!r}{hint}")
        self._function = function

    def observe(self, stepper: RunState) -> bool:
        answer = self._function(stepper.solution)
        return isinstance(answer, bool | np.bool_) and bool(answer)
