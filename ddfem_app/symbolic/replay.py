"""A term that does plain Python with t, such as `math.cos(t) * x[0]` or `if t < 1`.

No symbol can follow that, so the function is called again at each time. What it gives differs from
time to time in some numbers, and now and then in structure. The form holds each structure once,
with Fields of t in place of the numbers that change, so a step costs one call and no new form.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, SolveError
from .nodes import Expr, Field
from .recipes import Recipe

SEEDS = (0.618, 0.0, 0.0137, 29.3)
"""Times that are tried at once, so that most runs meet nothing new."""

_MOST_BRANCHES = 12  # the form forgets those that were used longest ago
_MOST_TIMES = 64
_tracing = threading.RLock()  # a user's function is called by one thread at a time


class UndefinedAt(SolveError):
    """A user's function fails at some time."""


@dataclass
class _Branch:
    """One structure, and the places of the numbers in it that were seen to change."""

    number: int
    first: Recipe
    varying: list[int]


class Replay:
    """A term whose recipe at a time is `trace(t)`, and the `compute` of its Fields of time."""

    def __init__(self, what: str, trace: Callable[[float], Recipe]) -> None:
        self.what, self.trace = what, trace
        self.version = 0
        """Rises whenever `expression` changes."""
        self.recent: dict[float, Recipe] = {}
        self._branches: dict[Hashable, _Branch] = {}
        failures = []
        for t in SEEDS:
            try:
                self.recent[t] = trace(t)
            except Exception as failure:  # a table need not cover times that no run reaches
                failures.append(failure)
            else:
                self.meet(t)
        if not self.recent:
            raise failures[0]
        self.seeds = dict(self.recent)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_branches": list(self._branches.values())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_branches": {b.first.steps: b for b in state["_branches"]}}

    def at(self, t: float) -> Recipe:
        """The term at this time."""
        with _tracing:
            if t not in self.recent:
                if len(self.recent) > _MOST_TIMES:
                    del self.recent[next(iter(self.recent))]
                try:
                    self.recent[t] = self.trace(t)
                except InputError:
                    raise
                except (ArithmeticError, LookupError, ValueError) as error:
                    raise UndefinedAt(
                        f"{self.what} fails at t = {t:g} ({error}); define it for all times of "
                        "the run"
                    ) from error
            return self.recent[t]

    def meet(self, t: float) -> None:
        """Make `expression` hold at this time."""
        now = self.at(t)
        if (branch := self._branches.pop(now.steps, None)) is None:
            self.version += 1
            branch = _Branch(self.version, now, [])
            if len(self._branches) >= _MOST_BRANCHES:
                del self._branches[next(iter(self._branches))]
        self._branches[now.steps] = branch
        pairs = enumerate(zip(now.numbers, branch.first.numbers, strict=True))
        if new := [k for k, (a, b) in pairs if a != b and k not in branch.varying]:
            self.version += 1
            branch.varying += new

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The branch's number, and then the numbers that change. `meet` must have seen the time."""
        width = 1 + max(len(branch.varying) for branch in self._branches.values())
        times, which = np.unique(points[:, 0], return_inverse=True)
        table = np.full((len(times), width), math.nan)
        for row, t in zip(table, times.tolist(), strict=True):
            try:
                now = self.at(t)
            except SolveError:
                continue
            if branch := self._branches.get(now.steps):
                row[:] = 0.0
                entries = [branch.number, *(now.numbers[k] for k in branch.varying)]
                row[: len(entries)] = entries
        return table[which]

    def expression(self, symbols: Mapping[str, Expr]) -> Expr:
        """The term at the time `symbols["t"]`; NaN where it has a structure that was not met."""
        at = ufl.as_vector([symbols["t"]] * len(symbols["x"]))
        which, result = Field(self, at, ()), None
        for branch in sorted(self._branches.values(), key=lambda branch: branch.number):
            numbers = list(branch.first.numbers)
            for column, k in enumerate(branch.varying, 1):
                numbers[k] = Field(self, at, (), column)
            formula = branch.first.expression(symbols, numbers)
            if result is None:
                if len(self._branches) == 1 and branch.varying:
                    return formula
                result = undefined(formula.ufl_shape)
            result = ufl.conditional(ufl.eq(which, float(branch.number)), formula, result)
        return result


def undefined(shape: tuple[int, ...]) -> Expr:
    """A tensor of NaN."""
    return ufl.as_tensor(np.full(shape, math.nan).tolist()) if shape else ufl.as_ufl(math.nan)
