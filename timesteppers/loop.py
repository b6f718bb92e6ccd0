"""The loop that takes steps, keeps the history and calls observers."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError, SolveError, positive
from ..solvers import Solution, Solver
from ..solvers.bodies import Bodies
from .interrupts import Interrupted, deferred_interrupts
from .observers import Every, Observer


class Stepper(ABC):
    """The state of a run. A subclass says how it starts and how it takes a step."""

    scheme_name: str
    variable = "t"
    """What messages and pictures call t."""

    def __init__(self, solver: Solver) -> None:
        if not isinstance(solver, Solver):
            raise InputError(
                f"{type(self).__name__} takes a Solver, not {solver!r}; write Solver(problem)"
            )
        self.solver = solver
        self._measure = solver.measure
        self.bodies = Bodies(self._measure, solver.problem.component_names())
        self.t, self.halvings = 0.0, 0
        self.values = np.empty(0)
        self.proposal = 0.0
        """The next step where the run chooses it, or 0 before the first."""
        self.rows: dict[str, list[Any]] = {}
        """The history as it grows."""
        self.memory: dict[str, Any] = {}
        """What observers keep across a checkpoint. It must be JSON."""

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The arrays "t", "dt", "energy", "integral" and "largest", with the start as first row."""
        return {name: np.array(column) for name, column in self.rows.items()}

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return max(len(self.rows.get("t", ())) - 1, 0)

    @property
    def solution(self) -> Solution:
        """The last good state."""
        if not self.rows:
            raise InputError("the run has not started; call run first")
        return self._solution(self.values, self.t)

    def _solution(self, U: np.ndarray, t: float) -> Solution:
        return self.solver.solution(U, time=t)

    @abstractmethod
    def _begin(self) -> None:
        """Accept the first state."""

    @abstractmethod
    def _advance(self, stop: float) -> None:
        """Accept one more state, not beyond `stop`."""

    def _default_energy(self, U: np.ndarray, t: float) -> float:
        """What stands in for the energy of a problem that defines none."""
        return 0.0

    def run(self, until: float, observers: Iterable[Any] = ()) -> Solution:
        """Step on to the time `until`. An observer is an `Observer` or a function of a Solution."""
        until = positive("until", until)
        given = observers if isinstance(observers, Iterable) else [observers]
        watchers = [o if isinstance(o, Observer) else Every(o) for o in given]
        watchers.sort(key=lambda observer: observer.saves_state)  # after the files of its step
        for observer in reversed(watchers):
            observer.start(self, until)
        if until < self.t:
            raise InputError(f"the run is already at t = {self.t:g}, past until = {until:g}")
        with deferred_interrupts() as interrupts:
            try:
                self._loop(until, watchers, interrupts)
            except (SolveError, KeyboardInterrupt) as error:
                if not self.rows:
                    raise
                raise self._abandon(watchers, error) from None
        for observer in reversed(watchers):
            observer.finish(self)
        return self.solution

    def _loop(self, until: float, watchers: list[Observer], interrupts: list[int]) -> None:
        ranks = self.solver.ranks
        while self.t < until:
            if self.rows:
                self._advance(min([until, *(o.next_time(self.t) for o in watchers)]))
            else:
                self._begin()
            answers = [o.observe(self) for o in watchers if o.is_due(self.steps, self.t)]
            if any(ranks.gather(bool(interrupts))):
                raise KeyboardInterrupt
            if any(ranks.gather(any(answer is True for answer in answers))):
                return

    def _abandon(self, watchers: list[Observer], error: BaseException) -> BaseException:
        notes = [observer.abandon(self) for observer in reversed(watchers)]
        kept = next(filter(None, notes), "its `solution` is the last good state")
        place = f"at {self.variable} = {self.t:g}"
        if isinstance(error, SolveError):
            return SolveError(f"stopped {place}: {error}; {kept}", self.solution)
        if self.solver.ranks.rank == 0:
            print(f"interrupted {place}; {kept}", file=sys.stderr)
        return Interrupted()

    def _integral(self, values: np.ndarray) -> np.ndarray:
        return self._measure.integral(values)

    def _largest(self, U: np.ndarray) -> float:
        inside = U.reshape(len(self.bodies.labels), -1)[self.bodies.labels >= 0]
        return float(self.solver.ranks.max(np.abs(inside).max(initial=0)))

    def _accept(self, U: np.ndarray, t: float, dt: float) -> None:
        solution = self._solution(U, t)
        energy = solution.energy
        row = {
            "t": t,
            "dt": dt,
            "energy": self._default_energy(U, t) if energy is None else energy,
            "integral": self._integral(solution.values),
            "largest": self._largest(U),
        }
        if "probes" in self.memory:
            row["probes"] = solution(self.memory["probes"])
        self.values, self.t = U, t
        for name, value in row.items():
            self.rows.setdefault(name, []).append(value)
