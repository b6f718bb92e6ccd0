"""`TimeStepper`: the loop that takes steps, keeps the history and calls observers."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError, SolveError, positive, warn
from ..solvers import Solution, Solver
from ..solvers.batches import Moment
from ..solvers.bodies import Bodies
from ..solvers.measure import Measure
from .control import Adaptive, Schedule, landing
from .observers import Every, Observer
from .schemes import Tableau, as_tableau
from .stages import Stages

MOST_HALVINGS = 10

RUNAWAY = (12, 1.5)
"""This many steps in a row that each multiply U by this much, without slowing, are a blow-up."""


class TimeStepper:
    """Steps the solver's problem from `initial(x)` at t = 0.

    `dt` is a number, a list of `(until, dt)` pairs, or `Adaptive`. `scheme` is a `Tableau` or the
    name of one.
    """

    def __init__(self, solver: Solver, dt: Any, scheme: Tableau | str = "imex-euler") -> None:
        if not isinstance(solver, Solver):
            raise InputError(f"TimeStepper takes a Solver, not {solver!r}; write Solver(problem)")
        self.solver, self.scheme = solver, as_tableau(scheme)
        self._control = dt if isinstance(dt, Adaptive) else Schedule(dt)
        self._measure = Measure(solver.grid, solver.form)
        self.bodies = Bodies(self._measure, solver.problem.component_names())
        self._stages = Stages(solver, self.bodies, self.scheme)
        self._weights = self._measure.node_weights()[:, None]
        self.t, self.halvings = 0.0, 0
        self.values = np.empty(0)
        self.proposal = 0.0
        """The next adaptive step, or 0 before the first."""
        self.rows: dict[str, list[Any]] = {}
        """The history as it grows."""
        self.recorders: dict[str, Callable[[Solution], Any]] = {}
        """Further columns of the history."""

    @property
    def history(self) -> dict[str, np.ndarray]:
        """ "t", "dt", "energy", "integral" and "largest" as arrays, with the start as first row."""
        return {name: np.array(column) for name, column in self.rows.items()}

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return max(len(self.rows.get("t", ())) - 1, 0)

    @property
    def factorisations(self) -> int:
        """How often a matrix was factorised."""
        return self._stages.factorisations

    @property
    def solution(self) -> Solution:
        """The last good state."""
        return self._solution(self.values, self.t)

    def _solution(self, U: np.ndarray, t: float) -> Solution:
        nodal = U.reshape(len(self.solver.grid.nodes), -1)
        return Solution(self.solver.problem, self._measure, nodal, time=t)

    def run(self, until: float, observers: Iterable[Any] = ()) -> Solution:
        """Step on to the time `until`. An observer is an `Observer` or a function of a Solution."""
        until = positive("until", until)
        watchers = [o if isinstance(o, Observer) else Every(o) for o in observers]
        watchers.sort(key=lambda observer: observer.saves_state)  # after the files of its step
        for observer in reversed(watchers):
            observer.start(self, until)
        if until < self.t:
            raise InputError(f"the run is already at t = {self.t:g}, past until = {until:g}")
        stop = False
        with _deferred_interrupts() as interrupts:
            try:
                if not self.rows:
                    with self.solver.ranks.together():
                        start = self.solver.initial_values().ravel()
                    self._accept(self._stages.consistent(0.0, start), 0.0, 0.0)
                    stop = self._notify(watchers)
                while self.t < until and not stop:
                    stops = [until, *(observer.next_time(self.t) for observer in watchers)]
                    self._advance(min(stops))
                    stop = self._notify(watchers)
                    if any(self.solver.ranks.gather(bool(interrupts))):
                        raise KeyboardInterrupt
            except (SolveError, KeyboardInterrupt) as error:
                notes = [observer.abandon(self) for observer in reversed(watchers) if self.rows]
                if isinstance(error, SolveError) and self.rows:
                    kept = next(filter(None, notes), "stepper.solution is the last good state")
                    raise SolveError(f"stopped at t = {self.t:g}: {error}; {kept}") from None
                raise
        for observer in watchers:
            observer.finish(self)
        return self.solution

    def _notify(self, watchers: list[Observer]) -> bool:
        answers = [o.observe(self) for o in watchers if o.is_due(self.steps, self.t)]
        return any(self.solver.ranks.gather(any(answer is True for answer in answers)))

    def _advance(self, stop: float) -> None:
        if isinstance(self._control, Adaptive):
            self._adapt(self._control, stop)
            return
        stop = min([stop, *(end for end in self._control.ends if end > self.t)])
        dt, end = landing(self.t, self._control.length(self.t), stop)
        self._accept(self._in_halves(self.t, dt, self.values, 0), end, dt)

    def _in_halves(self, t: float, dt: float, U: np.ndarray, depth: int) -> np.ndarray:
        """A step, or if it fails two of half the length."""
        try:
            return self._stages.step(t, dt, U)
        except SolveError as error:
            if depth == MOST_HALVINGS:
                raise SolveError(f"even with dt = {dt:.2g}, {error}") from None
        U = self._in_halves(t + dt / 2, dt / 2, self._in_halves(t, dt / 2, U, depth + 1), depth + 1)
        self.halvings += 1
        if self.halvings == 1:
            warn(f"the step at t = {t:g} failed and was halved; later ones are only counted")
        return U

    def _adapt(self, control: Adaptive, stop: float) -> None:
        step, order = self._stages.step, self.scheme.order
        proposal, cause = self.proposal or control.first or 1e-3 * (stop - self.t), ""
        for _ in range(25):
            proposal = min(proposal, control.largest)
            dt, end = landing(self.t, proposal, stop)
            if end <= self.t or proposal < 1e-11 * self.t:
                break
            try:
                rough = step(self.t, dt, self.values)
                fine = step(self.t + dt / 2, dt / 2, step(self.t, dt / 2, self.values))
            except SolveError as failure:
                proposal, cause, self.halvings = dt / 2, f", and {failure}", self.halvings + 1
                continue
            # A component that starts from zero has no size yet; let it count as it will be by `stop`.
            floor = np.maximum(
                control.atol / control.rtol,
                self.bodies.sizes(fine) * (self.steps == 0) * 1e-3 * (stop - self.t) / dt,
            )
            error = self.bodies.relative(fine - rough, fine, floor) / (2**order - 1)
            if error <= control.rtol:
                self._accept(fine, end, dt)
                self.proposal = proposal if dt < proposal else dt * control.factor(error, order)
                return
            proposal = dt * control.factor(error, order)
        raise SolveError(
            f"the step has shrunk to {proposal:.2g}{cause}; U probably blows up here, "
            "or starts from zero and needs Adaptive(atol=…)"
        )

    def _accept(self, U: np.ndarray, t: float, dt: float) -> None:
        solution, sharing = self._solution(U, t), self.solver.grid.sharing
        largest = float(
            sharing.ranks.max(np.abs(solution.values[self.bodies.labels >= 0]).max(initial=0))
        )
        _check_growth([*self.rows.get("largest", [])[-RUNAWAY[0] :], largest])
        energy = solution.energy
        if energy is None:
            energy = float(sharing.total(U * self._stages.mass(Moment(t, t, U), U))) / 2
        row = {"t": t, "dt": dt, "energy": energy, "largest": largest}
        row["integral"] = sharing.total(self._weights * solution.values)
        lost = set(self.rows) - set(row) - set(self.recorders)
        if lost:
            raise InputError(f"this run began with {lost.pop()}; give it the same again")
        row |= {name: record(solution) for name, record in self.recorders.items()}
        self.values, self.t = U, t
        for name, value in row.items():
            self.rows.setdefault(name, []).append(value)


def _check_growth(sizes: list[float]) -> None:
    count, factor = RUNAWAY
    ratios = np.divide(sizes[1:], sizes[:-1]) if len(sizes) > count and min(sizes) > 0 else [1.0]
    if not sizes[-1] < 1e100 or (min(ratios) > factor and ratios[-1] > 0.9 * ratios[0]):
        raise SolveError(
            f"U blows up, to {sizes[-1]:.2g}; most likely dt is too long for the explicit terms, "
            "so shorten it or use backward-euler"
        )


@contextlib.contextmanager
def _deferred_interrupts() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the step can end. A second one interrupts at once."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    usual = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
