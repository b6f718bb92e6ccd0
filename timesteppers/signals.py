"""What a problem's data does in time, known before a step is taken.

A step only sees its data at a few instants, so it can pass over a pulse, and a run can look steady
before a switch. The parts of the terms that depend on t alone are therefore sampled ahead.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import ufl
from ufl import classes

from ..problems.snapshot import ProblemSnapshot
from ..symbolic import Expr, Pointwise, indicator, inputs, mesh, walk, zero
from ..symbolic.programs import readings
from ..symbolic.replay import Replay
from ..symbolic.traces import Trace, placeholders

SAMPLES = 20_000
"""The number of times in a run at which formulas are sampled."""

CALLS = 1000
"""The same for functions in plain Python, which cost far more."""

NEAR = 1e-12
"""Times that differ by less than this share are one, and data is read this far off a switch."""

_JUMP = 1e-3  # of a signal's range
_EARLIEST = 1e-6  # the share of a run at which plain Python is first sampled
_BULGE = 0.1  # the same, for what a step may pass over

Source = Callable[[np.ndarray], np.ndarray]


def rounded_time(t: float) -> float:
    """t without the rounding that adding steps leaves, so that 200 steps of 0.05 reach 10."""
    return float(f"{t:.14g}")


class Signals:
    """The time-dependent data of `traces` up to `until`. Plain Python is sampled `calls` times."""

    def __init__(self, traces: list[Trace], start: float, until: float, calls: float) -> None:
        self.until = until
        self._tables: list[tuple[np.ndarray, np.ndarray]] = []
        self.switches: list[float] = []
        """The times at which the data jumps or has a kink."""
        for trace in traces:
            marks: set[float] = set()
            if trace.replay:
                source: Source = functools.partial(_replayed, trace.replay, marks)
            elif parts := list(_of_time_alone(trace.expression(), trace.symbols["t"])):
                t = trace.symbols["t"]
                source = functools.partial(_evaluated, Pointwise(parts, [t]), t)
            else:
                continue
            span = start * (1 - 9 * NEAR), until * (1 + 9 * NEAR)
            count = int(min(calls, CALLS)) if trace.replay else SAMPLES
            times = np.linspace(*span, count)
            if trace.replay:  # near 0, where cos t is exactly 1, a formula has another structure
                times[0] = max(times[0], _EARLIEST * until)
            self._scan(source, times, marks, span[0])
        self.switches = sorted({rounded_time(t) for t in self.switches})

    def _scan(self, source: Source, times: np.ndarray, marks: set[float], start: float) -> None:
        values = source(times)
        self._tables.append((times, _scaled(values)[0]))
        jumps = _jumps(source, times, values)
        # A pulse that is narrower than the samples shows beside a kink or a compared number.
        extra = np.outer([*jumps, *sorted(marks)[:1000]], [1 - 3 * NEAR, 1, 1 + 3 * NEAR]).ravel()
        if len(extra := extra[(start < extra) & (extra < times[-1])]):
            times = np.union1d(times, extra)
            jumps = _jumps(source, times, source(times))
        self.switches += jumps

    def next_switch(self, t: float) -> float:
        """The first switch after t, or infinity."""
        later = bisect.bisect_right(self.switches, t * (1 + 10 * NEAR))
        return self.switches[later] if later < len(self.switches) else math.inf

    def is_switch(self, t: float) -> bool:
        """Whether there is a switch at t."""
        return self.next_switch(t * (1 - 20 * NEAR)) <= t * (1 + 10 * NEAR)

    def switch_before(self, t: float, end: float) -> float:
        """The first switch after t if that is before `end`, or else `end`."""
        return switch if (switch := self.next_switch(t)) < end * (1 - 10 * NEAR) else end

    def window(self, t: float, end: float) -> tuple[float, float]:
        """The times at which a step from t to `end` may read data: on its own side of a switch."""
        return (
            t * (1 + NEAR) if self.is_switch(t) else 0.0,
            end * (1 - NEAR) if self.is_switch(end) else math.inf,
        )

    def longest_step(self, t: float, dt: float) -> float:
        """Halve dt until the data at a step's ends and middle tell what lies between."""
        for times, values in self._tables:
            while len(data := values[(t < times) & (times < t + dt)]) > 4:
                knots = [0, len(data) // 2, len(data) - 1]
                seen = [np.interp(np.arange(len(data)), knots, column[knots]) for column in data.T]
                if np.abs(data.T - seen).max() <= _BULGE:
                    break
                dt /= 2
        return dt

    def has_more(self, t: float) -> bool:
        """Whether the data will do more than keep its present pace."""
        for times, values in self._tables:
            now = min(int(np.searchsorted(times, t)), len(times) - 1)
            pace = np.abs(values[max(now, 1)] - values[max(now, 1) - 1])
            expected = 2 * np.outer(np.arange(len(times) - now), pace) + _JUMP
            if (np.abs(values[now:] - values[now]) > expected).any():
                return True
        return self.next_switch(t * (1 - 20 * NEAR)) < self.until  # also one at t itself


def _of_time_alone(expr: Expr, t: Expr) -> Iterator[Expr]:
    """The largest parts that depend on t alone, and the conditions that decide their course."""
    timed = {id(t)}
    other: set[int] = set()
    for node in walk([expr], inputs):
        operands = [id(operand) for operand in inputs(node)]
        is_symbol = isinstance(node, classes.FormArgument | classes.GeometricQuantity)
        if other.intersection(operands) or (is_symbol and node is not t):
            other.add(id(node))
        if timed.intersection(operands):
            timed.add(id(node))
        if id(node) in other:
            parts = (o for o in inputs(node) if id(o) in timed and id(o) not in other)
            yield from filter(_is_plain, parts)
        elif id(node) in timed:
            if isinstance(node, classes.Condition):
                yield indicator(node)
            elif isinstance(node, classes.MinValue | classes.MaxValue):
                yield indicator(ufl.lt(*node.ufl_operands))
            elif isinstance(node, classes.Abs) and _is_plain(node) and not node.ufl_shape:
                yield indicator(ufl.lt(node.ufl_operands[0], 0.0))
    if id(expr) in timed - other:
        yield expr


def _is_plain(node: Expr) -> bool:
    return not isinstance(node, classes.Condition) and not node.ufl_free_indices


def _evaluated(program: Pointwise, t: Expr, times: np.ndarray) -> np.ndarray:
    values = program({t: times}, len(times))
    return np.hstack([value.reshape(len(times), -1) for value in values])


def _noting(name: str) -> Callable[[_Instant, float], bool]:
    def compare(self: _Instant, other: float) -> bool:
        if isinstance(other, int | float):
            self.marks.add(float(other))
        return getattr(float, name)(self, other)

    return compare


class _Instant(float):
    """A time that notes the numbers that it is compared with."""

    marks: set[float]
    __lt__, __le__, __gt__, __ge__ = map(_noting, ("__lt__", "__le__", "__gt__", "__ge__"))


def _replayed(replay: Replay, marks: set[float], times: np.ndarray) -> np.ndarray:
    """For each time, a hash of the formula's structure and then its numbers, padded with zeros."""
    width = 1 + 2 * max(len(recipe.numbers) for recipe in replay.seeds.values())
    table = np.zeros((len(times), width))
    for row, t in zip(table, map(_Instant, times), strict=True):
        t.marks = marks
        try:
            now = replay.trace(t)
        except Exception:  # the run will say so, if it gets there
            row[:] = np.nan
        else:
            numbers = [hash(now.steps) % 97, *now.numbers][:width]
            row[: len(numbers)] = numbers
    return table


def _scaled(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns divided by their ranges, and the ranges. A NaN repeats its neighbour."""
    rows, defined = np.arange(len(values))[:, None], np.isfinite(values)
    filled = np.maximum.accumulate(np.where(defined, rows, defined.argmax(axis=0)), axis=0)
    values = np.nan_to_num(np.take_along_axis(values, filled, axis=0), posinf=0, neginf=0)
    ranges = np.maximum(np.ptp(values, axis=0), 1e-9 * np.abs(values).max(axis=0) + 1e-300)
    return values / ranges, ranges


def _jumps(source: Source, times: np.ndarray, values: np.ndarray) -> list[float]:
    """Bisect each change that is unlike its neighbours. Those that never shrink are jumps."""
    scaled, ranges = _scaled(values)
    least = max(_JUMP, 1 / len(times))  # few samples cannot tell a smaller one from a bend
    changes = np.pad(np.diff(scaled, axis=0), [(1, 1), (0, 0)])
    usual = np.median([changes[:-2], changes[1:-1], changes[2:]], axis=0)
    is_binary = np.isin(values, (0.0, 1.0)).all(axis=0)
    rows, columns = np.nonzero(np.abs(changes[1:-1] - usual * ~is_binary) > least)
    low, high = times[rows], times[rows + 1]
    before, after = values[rows, columns], values[rows + 1, columns]
    with np.errstate(invalid="ignore"):
        for _ in range(60):
            left = np.abs(after - before) > least * ranges[columns] / 2
            low, high, before, after, columns = (
                a[left] for a in (low, high, before, after, columns)
            )
            if not (high - low > 1e-15 * high).any():
                break
            middle = (low + high) / 2
            distinct, which = np.unique(middle, return_inverse=True)
            there = source(distinct)[which, columns]
            early = np.abs(there - before) > np.abs(after - there)
            low, before = np.where(early, low, middle), np.where(early, before, there)
            high, after = np.where(early, middle, high), np.where(early, there, after)
    return high[low > 0].tolist()


class Sources:
    """Tells whether the sources at U = 0 have changed, and so need another check of resolution."""

    def __init__(self, snapshot: ProblemSnapshot) -> None:
        self._snapshot, self._sizes = snapshot, (snapshot.summary.dim, snapshot.model.components)
        self._symbols = placeholders(mesh(self._sizes[0]), *self._sizes)
        self._last: np.ndarray | None = None

    @functools.cached_property
    def _readings(self) -> Pointwise | None:
        """All that the sources compute from t alone, or None if they do so in plain Python."""
        (dim, m), t, x = self._sizes, self._symbols["t"], self._symbols["x"]
        terms = [S for name, S in self._snapshot.equation.terms.items() if name[0] == "S"]
        if any(term.trace(dim, m).replay for term in terms):
            return None
        return readings(Pointwise([S(t, x, zero(m), zero(m, dim)) for S in terms], [t, x]), {t})

    def have_changed(self, t: float) -> bool:
        """Whether the sources at t may differ from those at the time of the last call."""
        if self._readings is None:
            return True
        last, self._last = self._last, self._readings({self._symbols["t"]: t}, 1)[0]
        return last is None or not np.array_equal(last, self._last)
