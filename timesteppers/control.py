"""How long the next step is."""

from __future__ import annotations

import math
from typing import Any

from ..errors import InputError, positive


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
        """What to multiply the step by. A small gain is not worth a new factorisation."""
        factor = min(max(0.9 * (self.rtol / max(error, 1e-300)) ** (1 / (order + 1)), 0.2), 3.0)
        return 1.0 if error <= self.rtol and factor < 1.3 else factor


class Schedule:
    """Fixed steps: one length, or pairs (until, dt) whose last length also holds beyond its end."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, list | tuple):
            self.ends, self._lengths = [math.inf], [positive("dt", given)]
            return
        if not given or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
        ):
            raise InputError(
                f"dt is a number, a list of (until, dt) pairs or Adaptive, not {given!r}"
            )
        self.ends = [
            end if end == math.inf else positive("a schedule's until", end) for end, _ in given
        ]
        self._lengths = [positive("dt", dt) for _, dt in given]
        if self.ends != sorted(set(self.ends)):
            raise InputError(f"the times in a schedule must rise, but they are {self.ends}")

    def length(self, t: float) -> float:
        """The step that starts at t."""
        return self._lengths[sum(t >= end for end in self.ends[:-1])]

    def count(self, until: float) -> float:
        """About how many steps reach `until`."""
        marks = [0.0, *(min(end, until) for end in self.ends[:-1]), until]
        return sum((b - a) / dt for a, b, dt in zip(marks, marks[1:], self._lengths, strict=False))


def tidy(t: float) -> float:
    """t without the rounding that adding steps leaves, so that 200 steps of 0.05 reach 10."""
    return float(f"{t:.14g}")


def landing(t: float, dt: float, stop: float) -> tuple[float, float]:
    """The length and the end of a step of dt from t that must not pass `stop`."""
    if t + dt < stop - 1e-6 * dt:
        return dt, tidy(t + dt)
    return dt if abs(stop - t - dt) <= 1e-6 * dt else stop - t, stop
