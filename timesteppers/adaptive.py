"""One step whose length is chosen by its error, which two half steps tell."""

import functools
from typing import Any, Protocol

import numpy as np

from ..errors import SolveError
from ..solvers.algebra.components import ConnectedComponents
from ..solvers.algebra.pressures import Trapped
from .control import Adaptive, landing
from .error_norm import ErrorNorm, sizes_of
from .stages import Stages
from .state import RunState

_HORIZON = 20.0
"""A run counts as at most so many times longer than it has been, since its end may be only a bound,
as with `SteadyState`."""


class Steps(Protocol):
    """`Stages` on a shape that stands still, and a `MovingDomainStepper` on one that moves."""

    def step(self, t: float, dt: float, U: np.ndarray, window: Any = ...) -> np.ndarray:
        """The state at t + dt. Raises `SolveError`."""

    def longest(self, t: float, dt: float) -> float:
        """dt, or as much of it as the shape allows."""

    def bodies_at(self, t: float) -> ConnectedComponents:
        """Those that a state at t is on."""

    def stages_at(self, t: float) -> Stages:
        """The equations on the grid of that time."""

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
    step = functools.partial(steps.step, window=(window := signals.window(t, stop)))
    yardstick = ErrorNorm(means, run.memory.get("yardstick"))
    for _ in range(25):
        proposal = min(proposal, control.largest)
        dt, end = landing(t, proposal, stop)
        if (seen := steps.longest(t, signals.longest_step(t, dt))) < dt:
            dt, end = landing(t, proposal := seen, stop)
        if end <= t or proposal < 1e-11 * t:
            break
        try:
            rough = run._values_in(step(t, dt, run._state))
            state = step(t + dt / 2, dt / 2, step(t, dt / 2, run._state))
        except Trapped:
            raise
        except SolveError as failure:
            proposal, cause, run.halvings = dt / 2, f", and {failure}", run.halvings + 1
            continue
        fine = run._values_in(state)
        # What starts from zero has no size yet, so count a share of its size by `stop`.
        bodies, start = steps.bodies_at(t + dt), steps.carried(t, run.values, t + dt)
        starts = is_fresh | (sizes_of(bodies, start) == 0)
        expected = sizes_of(bodies, fine - start) * starts * 1e-3 * span / dt
        floor = np.maximum((control.atol + 100 * bodies.noise(fine)) / control.rtol, expected)
        shares = np.ones(len(means))
        if order > 1:  # at order 1, sharing the tolerance would take a hundred times the steps
            rates = steps.stages_at(t + dt).decay_rates(min(end, window[1]), fine, fine - rough)
            states, part = (start, fine, rough), dt / min(run._until, _HORIZON * end)
            shares = yardstick.shares(bodies, states, part, dt * rates, control.rtol, order)
        error = yardstick.error(bodies, fine - rough, fine, floor, shares) / (2**order - 1)
        if error <= control.rtol:
            run.proposal = proposal if dt < proposal else dt * control.factor(error, order)
            run.memory["yardstick"] = yardstick.notes()
            return state, end, dt
        is_spurious = yardstick.finds_noise(control.rtol * (2**order - 1))
        proposal = first if is_spurious else dt * control.factor(error, order)
    raise SolveError(
        f"the step has shrunk to {proposal:.2g}{cause}; U probably blows up here, "
        "or starts from zero and needs Adaptive(atol=…)"
    )
