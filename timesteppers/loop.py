"""The time loop: it takes steps, keeps the history, calls observers and handles interrupts."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import DDFEMError, InputError, SolveError, is_our_module
from ..solvers import Solution
from ..solvers.algebra.components import ConnectedComponents
from .control import seconds
from .observers import Every, Observer, Observers
from .state import RunState


class Interrupted(KeyboardInterrupt, SystemExit):
    """A run was stopped. Uncaught, it ends the program with status 130 and no traceback."""

    def __init__(self) -> None:
        SystemExit.__init__(self, 130)


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[list[int]]:
    """Hold back Ctrl-C and SIGTERM, and yield the list of those received. A second one acts."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    in_main = threading.current_thread() is threading.main_thread()
    usual = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


def largest(bodies: ConnectedComponents, U: np.ndarray) -> float:
    """The largest absolute value of any component in the shape."""
    inside = bodies.readings @ U.reshape(len(bodies.labels), -1)
    return float(bodies.space.ranks.max(np.abs(inside).max(initial=0)))


class Stepper(RunState, ABC):
    """The loop of a run. A subclass says how the run starts and how it takes a step."""

    def _follow(self) -> None:
        """Let a change to the problem take effect."""
        if (setup := self.solver._current()) is self._given:
            return
        moves = setup.snapshot.equation.motion and self._given.snapshot.equation.motion
        if self.rows and setup.spec is not self._given.spec and not moves:
            raise InputError(
                "the domain, box, stretch, components or epsilon changed after the run began, and "
                f"a run keeps its grid; make a new {type(self).__name__}"
            )
        self._adopt(setup)

    @abstractmethod
    def _begin(self) -> None:
        """Accept the first state."""

    @abstractmethod
    def _advance(self, stop: float) -> None:
        """Accept one more state, not beyond `stop`."""

    def _default_energy(self, U: np.ndarray, t: float) -> float:
        """What stands in for the energy of a problem that defines none."""
        return 0.0

    def run(self, until: float, observers: Observers = ()) -> Solution:
        """Step on to the time `until`. An observer is an `Observer` or a function of a Solution."""
        self._until = until = seconds("until", until)
        self._follow()
        given = observers if isinstance(observers, Iterable) else [observers]
        active = [o if isinstance(o, Observer) else Every(o) for o in given]
        active.sort(key=lambda observer: observer.saves_state)  # after the files of its step
        for observer in reversed(active):
            observer.start(self, until)
        if until < self.t:
            raise InputError(f"the run is already at t = {self.t:g}, past until = {until:g}")
        with deferred_interrupts() as interrupts:
            try:
                self._loop(until, active, interrupts)
                for observer in reversed(active):
                    observer.finish(self)
            except (Exception, KeyboardInterrupt) as error:
                # Under MPI, only our own errors are known to have reached every rank.
                is_shared = isinstance(error, DDFEMError | KeyboardInterrupt)
                if not self.rows or not (is_shared or self.solver.ranks.size == 1):
                    raise
                if (ending := self._abandon(active, error)) is error:
                    raise
                raise ending from None
        return self.solution

    def _loop(self, until: float, active: list[Observer], interrupts: list[int]) -> None:
        ranks = self.solver.ranks
        while self.t < until:
            if self.rows:
                self._advance(min([until, *(o.next_time(self.t) for o in active)]))
            else:
                self._begin()
            due = [o for o in active if o.is_due(self.steps, self.t)]
            answers = [observer.observe(self) for observer in due]
            if any(ranks.gather(bool(interrupts))):
                raise KeyboardInterrupt
            if any(ranks.gather(any(answer is True for answer in answers))):
                return
            if any(isinstance(o, Every) or not is_our_module(type(o).__module__) for o in due):
                self._follow()  # a user's own observer may change the problem

    def _abandon(self, active: list[Observer], error: BaseException) -> BaseException:
        """Let the observers save what they can, checkpoints first. Returns the error to raise."""
        if isinstance(error, MemoryError):
            traceback.clear_frames(error.__traceback__)  # they hold the step's matrices
        notes, lost = [], []
        for observer in reversed(active):
            try:
                notes.append(observer.abandon(self))
            except Exception as failure:  # it must neither hide the cause nor stop the others
                lost += [f"no checkpoint was written: {failure}"] * observer.saves_state
        usual = "its `solution`" if isinstance(error, SolveError) else "the stepper's `solution`"
        kept = next(filter(None, [*notes, *lost]), f"{usual} is the last good state")
        place = f"at {self.variable} = {self.t:g}"
        if isinstance(error, SolveError):
            return SolveError(f"stopped {place}: {error}; {kept}", self.solution, error.limit_load)
        if isinstance(error, InputError):
            error.args = (f"stopped {place}: {error}; {kept}",)
            return error
        if not isinstance(error, KeyboardInterrupt):
            error.add_note(f"stopped {place}; {kept}")
            return error
        if self.solver.ranks.rank == 0:
            print(f"interrupted {place}; {kept}", file=sys.stderr)
        return Interrupted()

    def _integral(self, values: np.ndarray) -> np.ndarray:
        return self._measure.integral(values) / self._setup.snapshot.view.depth

    def _accept(self, U: np.ndarray, t: float, dt: float) -> None:
        self._record(U, t, dt, largest(self.bodies, U))

    def _record(self, U: np.ndarray, t: float, dt: float, size: float) -> None:
        solution = self._solution(U, t)
        energy = solution.energy
        row = {
            "t": t,
            "dt": dt,
            "energy": self._default_energy(U, t) if energy is None else energy,
            "integral": self._integral(solution._values),
            "largest": size,
            "dofs": solution.dofs,
        }
        if "probes" in self.memory:
            row["probes"] = solution._where_present(self.memory["probes"])
        if "forces" in self.memory:
            row["forces"] = np.array([solution.force(key) for key in self.memory["forces"]])  # type: ignore[attr-defined]
        self.before, self.values, self.t = self.values if self.rows else U[:0], U, t
        for name, value in row.items():
            self.rows.setdefault(name, []).append(value)
