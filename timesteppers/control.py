"""Step size control: fixed schedules, and adaptive steps with the norm of their error."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..errors import InputError, SolveError, positive
from ..solvers.algebra.components import NEGLIGIBLE, ConnectedComponents
from ..solvers.algebra.null_space import IncompatibleFlow
from ..units import TIME, Units
from .signals import rounded_time
from .stages import Steps
from .state import RunState

FixedSteps: TypeAlias = float | Sequence[tuple[float, float]]

VARIED = 3.0
"""A component counts as no larger than this many times its widest departure from its first mean.
Else a temperature in kelvin would be followed far worse than one in degrees."""

LEVEL = 0.01
"""A component counts as at least this share of its size, however little it has varied."""

_TRIES = 2  # shorter steps that leave a tiny component's error as it is, before it counts as noise
_RISE = 100.0  # and how far it must grow to count again
_LEAST_SHARE = 1e-4  # of the tolerance; it bounds the steps at 22 times as many
_NEWTON = 1e-9  # a relative error that the stages' own solves may leave

_HORIZON = 20.0
"""A run counts as at most so many times longer than it has been, since its end may be only a bound,
as with `SteadyState`."""


class Adaptive:
    """Steps whose error, estimated against two half steps, is `rtol` of each component's size.

    Where the equation does not damp errors, as for a wave, steps are shorter, so that the errors of
    a whole run add up to about rtol^(p / (p + 1)) for a scheme of order p > 1.

    `atol` is a size below which a component counts as zero. `first` and `largest` are step lengths.
    """

    def __init__(
        self,
        rtol: float = 1e-3,
        atol: float = 0.0,
        first: float | None = None,
        largest: float | None = None,
    ) -> None:
        self.rtol, self.atol = positive("rtol", rtol), atol and positive("atol", atol)
        self.first = first and positive("the first step", first)
        self.largest = math.inf if largest is None else positive("the largest step", largest)

    def factor(self, error: float, order: int) -> float:
        """The factor for the next step's length. A small gain is not worth a new factorisation."""
        factor = min(max(0.9 * (self.rtol / max(error, 1e-300)) ** (1 / (order + 1)), 0.2), 3.0)
        return 1.0 if error <= self.rtol and factor < 1.3 else factor


def seconds(what: str, given: object) -> float:
    """A positive time, which may be a quantity such as "2 min"."""
    return positive(what, Units().number(what, given, TIME))


class Schedule:
    """Fixed steps: one length, or pairs (until, dt) whose last length also holds beyond its end."""

    def __init__(self, given: FixedSteps) -> None:
        pairs: list | tuple = given if isinstance(given, list | tuple) else [(math.inf, given)]
        if not pairs or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
            raise InputError(
                f"dt is a number, a list of (until, dt) pairs or Adaptive, not {given!r}"
            )
        self.ends = [t if t == math.inf else seconds("a schedule's until", t) for t, _ in pairs]
        self._lengths = [seconds("dt", dt) for _, dt in pairs]
        if self.ends != sorted(set(self.ends)):
            raise InputError(f"the times in a schedule must rise, but they are {self.ends}")

    def length(self, t: float) -> float:
        """The length of the step that starts at t."""
        return self._lengths[sum(t >= end for end in self.ends[:-1])]

    def count(self, until: float) -> float:
        """About how many steps reach `until`."""
        marks = [0.0, *(min(end, until) for end in self.ends[:-1]), until]
        return sum((b - a) / dt for a, b, dt in zip(marks, marks[1:], self._lengths, strict=False))


def shortened(dt: FixedSteps | Adaptive, factor: float, order: int) -> FixedSteps | Adaptive:
    """Steps that are about `factor` times as long, for a scheme of this order."""
    if isinstance(dt, Adaptive):
        other, share = copy.copy(dt), factor ** (order + 1)
        other.rtol, other.atol, other.largest = (
            dt.rtol * share,
            dt.atol * share,
            dt.largest * factor,
        )
        return other
    schedule = Schedule(dt)
    lengths = [factor * length for length in schedule._lengths]
    return (
        list(zip(schedule.ends, lengths, strict=True))
        if isinstance(dt, list | tuple)
        else lengths[0]
    )


def landing(t: float, dt: float, stop: float) -> tuple[float, float]:
    """The length and the end of a step of dt from t, shortened so as not to pass `stop`."""
    if t + dt < stop - 1e-6 * dt:
        return dt, rounded_time(t + dt)
    return dt if abs(stop - t - dt) <= 1e-6 * dt else stop - t, stop


def _norms(bodies: ConnectedComponents, vector: np.ndarray) -> np.ndarray:
    """The norm of each component. A flow's velocity is one vector, and so is a displacement."""
    sizes = bodies.field_norms(vector)
    if bodies.are_solid and len(sizes) == bodies.space.dim:
        sizes[:] = np.linalg.norm(sizes)
    return sizes


def _roughness(bodies: ConnectedComponents, vector: np.ndarray) -> np.ndarray:
    """For each component, the share of its mean square that is variance within the cells."""
    space = bodies.space
    values = vector.reshape(-1, space.m)[space.cells[bodies.embedding.has_material()]]
    sums = [values.var(axis=1).sum(axis=0), (values**2).mean(axis=1).sum(axis=0)]
    variance, square = space.ranks.sum(np.array(sums))
    return variance / square.clip(min=1e-290)


class ErrorNorm:
    """The weighted norm of the local error, for the attempts at one step.

    `notes` are those of the step before, and `means` are the components' means at the start.
    """

    def __init__(self, means: np.ndarray, notes: dict[str, list[float]] | None) -> None:
        self._means = means
        self._known = {
            name: np.array((notes or {}).get(name, 0 * means))
            for name in ("size", "spread", "noise")
        }
        self._last, self._failures = np.full(len(means), np.inf), np.zeros(len(means))

    def error(
        self,
        bodies: ConnectedComponents,
        change: np.ndarray,
        U: np.ndarray,
        floor: np.ndarray,
        shares: np.ndarray,
    ) -> float:
        """The largest norm of a component of `change`, over its share of its size or `floor`."""
        known = self._known
        self._sizes = sizes = _norms(bodies, U)
        spreads = _norms(bodies, U.reshape(-1, len(sizes)) - self._means)
        self._peaks = np.maximum(known["size"], sizes), np.maximum(known["spread"], spreads)
        scale = np.maximum(np.clip(VARIED * self._peaks[1], LEVEL * sizes, sizes), floor)
        scale = np.where(bodies.mass > 0, scale, np.maximum(sizes, floor))
        tiny = NEGLIGIBLE * max(sizes.max(), floor.max(), 1e-290)
        is_noise = (sizes <= _RISE * known["noise"]) | (bodies.mass == 0)
        least = np.where(is_noise, tiny, np.minimum(tiny, NEGLIGIBLE * self._peaks[0]))
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = _norms(bodies, change) / (shares * np.maximum(scale, least))
        self._ratios, self._is_tiny = np.nan_to_num(ratios, nan=np.inf), (scale < tiny) & ~is_noise
        return float(self._ratios.max())

    def shares(
        self,
        bodies: ConnectedComponents,
        states: tuple[np.ndarray, np.ndarray, np.ndarray],
        part: float,
        decay: np.ndarray,
        rtol: float,
        order: int,
    ) -> np.ndarray:
        """For each component, the share of `rtol` that a step may use so that errors stay small.

        `states` are the start, the end by two half steps and the end by one. The step is this
        `part` of the run, and the equation takes the share `decay` off an error within it.

        U changes by its own size in about n = rtol^(−1/(order + 1)) steps. The errors that outlast
        a run may add up to those of n steps, however long it is: 1 % by default.
        """
        (start, fine, coarse), steps = states, rtol ** (-1 / (order + 1))
        before, after, change = (
            _norms(bodies, U).clip(min=1e-100) for U in (start, fine, fine - start)
        )
        peak = np.maximum(self._known["size"], before)
        # An error counts against U, so it fades as U grows beyond its peak, and stays as U dies.
        growth = np.log(after / np.where(after > peak, peak, np.maximum(before, after)))
        # Where U passes through zero, its pace tells its amplitude.
        amplitude = np.maximum(np.minimum(steps * change, peak), after)
        shares = steps * (part + (decay + growth).clip(min=0)) * amplitude / after
        # What varies from node to node is far more wrong in space than it is in time.
        shares += _roughness(bodies, fine - coarse) ** bodies.space.order
        return np.minimum(shares.clip(min=max(_LEAST_SHARE, _NEWTON / rtol)), 1.0)

    def finds_noise(self, bar: float) -> bool:
        """After a rejected attempt, whether a tiny component has proved to be rounding noise."""
        stays = self._is_tiny & (self._ratios > np.maximum(bar, self._last / 2))
        self._failures, self._last = (self._failures + 1) * stays, self._ratios
        is_noise = self._failures >= _TRIES
        self._known["noise"] = np.where(is_noise, self._sizes, self._known["noise"])
        return bool(is_noise.any())

    def notes(self) -> dict[str, list[float]]:
        """What the next step needs to know, once an attempt is accepted. It is JSON."""
        known = self._known | dict(zip(("size", "spread"), self._peaks, strict=True))
        return {name: values.tolist() for name, values in known.items()}


def adaptive_step(
    run: RunState, steps: Steps, control: Adaptive, order: int, means: np.ndarray, stop: float
) -> tuple[np.ndarray, float, float]:
    """Take one step, with its local error estimated by step doubling (Richardson extrapolation).

    Returns the next state, its time and the step's length, and sets the run's next `proposal`.
    """
    t, signals, cause = run.t, run.signals, ""
    proposal = first = run.proposal or control.first or 1e-3 * (stop - t)
    span, is_fresh = stop - t, run.steps == 0 or signals.is_switch(t)
    stop = signals.switch_before(t, stop)
    step = functools.partial(steps.step, window=(window := signals.window(t, stop)))
    norm = ErrorNorm(means, run.memory.get("yardstick"))
    for _ in range(25):
        proposal = min(proposal, control.largest)
        dt, end = landing(t, proposal, stop)
        if (allowed := steps.longest(t, signals.longest_step(t, dt))) < dt:
            dt, end = landing(t, proposal := allowed, stop)
        if end <= t or proposal < 1e-11 * t:
            break
        try:
            coarse = run._values_in(step(t, dt, run._state))
            state = step(t + dt / 2, dt / 2, step(t, dt / 2, run._state))
        except IncompatibleFlow:
            raise
        except SolveError as failure:
            proposal, cause, run.halvings = dt / 2, f", and {failure}", run.halvings + 1
            continue
        fine = run._values_in(state)
        # What starts from zero has no size yet, so count a share of its size by `stop`.
        bodies, start = steps.bodies_at(t + dt), steps.carried(t, run.values, t + dt)
        starts = is_fresh | (_norms(bodies, start) == 0)
        expected = _norms(bodies, fine - start) * starts * 1e-3 * span / dt
        floor = np.maximum((control.atol + 100 * bodies.noise(fine)) / control.rtol, expected)
        shares = np.ones(len(means))
        if order > 1:  # at order 1, sharing the tolerance would take a hundred times the steps
            rates = steps.stages_at(t + dt).decay_rates(min(end, window[1]), fine, fine - coarse)
            states, part = (start, fine, coarse), dt / min(run._until, _HORIZON * end)
            shares = norm.shares(bodies, states, part, dt * rates, control.rtol, order)
        error = norm.error(bodies, fine - coarse, fine, floor, shares) / (2**order - 1)
        if error <= control.rtol:
            run.proposal = proposal if dt < proposal else dt * control.factor(error, order)
            run.memory["yardstick"] = norm.notes()
            return state, end, dt
        is_spurious = norm.finds_noise(control.rtol * (2**order - 1))
        proposal = first if is_spurious else dt * control.factor(error, order)
    raise SolveError(
        f"the step has shrunk to {proposal:.2g}{cause}; U probably blows up here, "
        "or starts from zero and needs Adaptive(atol=…)"
    )
