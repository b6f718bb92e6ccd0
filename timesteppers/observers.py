"""Observers: what watches a run, on a schedule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, positive, warn, whole
from ..solvers import Solution
from ..solvers.solution import ON_BOUNDARY
from .control import tidy

if TYPE_CHECKING:
    from .loop import Stepper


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

    def start(self, stepper: Stepper, until: float) -> None:
        """Before the first step of a run."""

    def observe(self, stepper: Stepper) -> bool | None:
        """Look at the run. True ends it."""
        return None

    def finish(self, stepper: Stepper) -> None:
        """After the last step."""

    def abandon(self, stepper: Stepper) -> str | None:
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
            raise InputError(f"an observer is an Observer() or a function, not {function!r}")
        self._function = function

    def observe(self, stepper: Stepper) -> bool:
        answer = self._function(stepper.solution)
        return isinstance(answer, bool | np.bool_) and bool(answer)


class Progress(Observer):
    """A bar on a terminal, with t, dt and the energy."""

    def start(self, stepper: Stepper, until: float) -> None:
        from tqdm import tqdm

        style = "{percentage:3.0f}% {bar:20} {elapsed}<{remaining} {desc}"
        hidden = stepper.solver.ranks.rank > 0
        self._bar = tqdm(
            total=until, initial=min(stepper.t, until), bar_format=style, disable=hidden or None
        )

    def observe(self, stepper: Stepper) -> None:
        t, dt, energy = (stepper.rows[name][-1] for name in ("t", "dt", "energy"))
        self._bar.set_description_str(
            f"{stepper.variable} = {t:.4g}, dt = {dt:.2g}, energy = {energy:.6g}", False
        )
        self._bar.update(t - self._bar.n)

    def finish(self, stepper: Stepper) -> None:
        self._bar.close()


class Probes(Observer):
    """Adds `history["probes"]`, steps × points × m."""

    def __init__(self, points: Any) -> None:
        super().__init__()
        self.points = points

    def start(self, stepper: Stepper, until: float) -> None:
        plan = stepper.solver.plan
        points = plan.region.points_inside(self.points, ON_BOUNDARY * plan.finest)
        wanted = np.atleast_2d(points).tolist()
        if not stepper.rows:
            stepper.memory["probes"] = wanted
        elif stepper.memory.get("probes") != wanted:
            warn("the run began with other probes or none, and its history keeps to those")


class SteadyState(Observer):
    """Ends the run once no component changes faster than `rate` times its size per unit of time."""

    def __init__(self, rate: float = 1e-6) -> None:
        super().__init__()
        self.rate, self.reached = positive("rate", rate), False

    def start(self, stepper: Stepper, until: float) -> None:
        self._last = stepper.values

    def observe(self, stepper: Stepper) -> bool:
        last, self._last = self._last, stepper.values
        if len(last):
            change = stepper.bodies.relative(stepper.values - last, stepper.values)
            self.reached = bool(change <= self.rate * stepper.rows["dt"][-1])
        return self.reached
