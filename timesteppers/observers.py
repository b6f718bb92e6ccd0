"""Observers: what watches a run, on a schedule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, positive, warn, whole
from ..solvers import Solution
from ..solvers.bodies import NEGLIGIBLE
from ..solvers.solution import ON_BOUNDARY
from .control import tidy

if TYPE_CHECKING:
    from .loop import Stepper

_ROUNDING = 1e-13  # a step's relative change that is no change
_CALM_STEPS = 2  # one may be the turn of an oscillation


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
    """Ends the run once no component has more than `rate` times its size left to change.

    What is left follows from how fast the change dies away, so the unit of time does not matter.
    A run goes on while its data has a switch or a pulse to come.
    """

    def __init__(self, rate: float = 1e-6) -> None:
        super().__init__()
        self.rate, self.reached = positive("rate", rate), False

    def start(self, stepper: Stepper, until: float) -> None:
        self._last, self.reached = stepper.values, False
        self._peak: Any = 0.0
        self._pace: tuple[float, Any] | None = None
        self._calm = 0

    def observe(self, stepper: Stepper) -> bool:
        last, self._last = self._last, stepper.values
        sizes = stepper.bodies.sizes(stepper.values)
        self._peak = np.maximum(self._peak, sizes)
        if not len(last):
            return False
        # What dies away altogether is measured against a share of what it once was.
        scale = np.maximum(sizes, NEGLIGIBLE * np.maximum(self._peak, sizes.max()))
        dt, change = stepper.rows["dt"][-1], stepper.bodies.sizes(stepper.values - last)
        before, self._pace = self._pace, (dt, change / dt)
        left = np.where(change <= _ROUNDING * scale, 0.0, np.inf)
        if before is not None:
            with np.errstate(all="ignore"):
                life = (dt + before[0]) / 2 / np.log(before[1] * dt / change)
            left = np.where(life > 0, np.minimum(left, change * np.maximum(life / dt, 1)), left)
        self._calm = self._calm + 1 if (left <= self.rate * scale).all() else 0
        self.reached = self._calm >= _CALM_STEPS and not stepper.signals.has_more(stepper.t)
        return self.reached
