"""One step whose length is chosen by its error, which two half steps tell."""

import functools
from typing import Any, Protocol

import numpy as np

from ..errors import SolveError
from ..solvers.algebra.bodies import Bodies
from ..solvers.algebra.pressures import Trapped
from .control import Adaptive, landing
from .state import RunState
from .yardstick import Yardstick


class Steps(Protocol):
    """`Stages` on a shape that stands still, and a `Course` on one that moves."""

    def step(self, t: float, dt: float, U: np.ndarray, window: Any = ...) -> np.ndarray:
        """The state at t + dt. Raises `SolveError`."""

    def longest(self, t: float, dt: float) -> float:
        """dt, or as much of it as the shape allows."""

    def bodies_at(self, t: float) -> Bodies:
        """Those that a state at t is on."""

    def carried(self, t: float, U: np.ndarray, end: float) -> np.ndarray:
        """A state at t, on the grid of `end`."""


def adaptive_step(
    run: RunState, steps: Steps, control: Adaptive, order: int, means: np.ndarray, stop: float
) -> tuple[np.ndarray, float, float]:
    """The next state, its time, and the step's length. It leaves the run its next `proposal`."""
    t, signals, cause = run.t, run.signals, ""
    proposal = first = run.proposal or control.first or 1e-3 * (stop - t)
    span, is_fresh = stop - t, run.steps == 0 or signals.is_switch(t)
    stop = signals.switch_before(t, stop)
    step = functools.partial(steps.step, window=signals.window(t, stop))
    yardstick = Yardstick(means, run.memory.get("yardstick"))
    for _ in range(25):
        proposal = min(proposal, control.largest)
        dt, end = landing(t, proposal, stop)
        if (seen := steps.longest(t, signals.longest_step(t, dt))) < dt:
            dt, end = landing(t, proposal := seen, stop)
        if end <= t or proposal < 1e-11 * t:
            break
        try:
            rough = step(t, dt, run.values)
            fine = step(t + dt / 2, dt / 2, step(t, dt / 2, run.values))
        except Trapped:
            raise
        except SolveError as failure:
            proposal, cause, run.halvings = dt / 2, f", and {failure}", run.halvings + 1
            continue
        # What starts from zero has no size yet, so count a share of its size by `stop`.
        bodies, start = steps.bodies_at(t + dt), steps.carried(t, run.values, t + dt)
        starts = is_fresh | (bodies.pooled(start) == 0)
        expected = bodies.pooled(fine - start) * starts * 1e-3 * span / dt
        floor = np.maximum((control.atol + 100 * bodies.noise(fine)) / control.rtol, expected)
        error = yardstick.error(bodies, fine - rough, fine, floor) / (2**order - 1)
        if error <= control.rtol:
            run.proposal = proposal if dt < proposal else dt * control.factor(error, order)
            run.memory["yardstick"] = yardstick.notes()
            return fine, end, dt
        is_spurious = yardstick.finds_noise(control.rtol * (2**order - 1))
        proposal = first if is_spurious else dt * control.factor(error, order)
    raise SolveError(
        f"the step has shrunk to {proposal:.2g}{cause}; U probably blows up here, "
        "or starts from zero and needs Adaptive(atol=…)"
    )
