"""The state of a run, which is what observers see."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..solvers.forms.history import History
from ..solvers.results.solution import Solution, solution_of
from ..solvers.setup import Setup
from ..solvers.solver import Solver
from .signals import Signals


class RunState:
    """The time, the values and the history so far."""

    scheme_name: str
    levels = 0
    """How often the run may halve the solver's cells."""
    variable = "t"
    """What messages and pictures call t."""

    def __init__(self, solver: Solver) -> None:
        if not isinstance(solver, Solver):
            raise InputError(
                f"{type(self).__name__} takes a Solver, not {solver!r}; write Solver(problem)"
            )
        self.solver = solver
        self.t, self.halvings = 0.0, 0
        self.values = np.empty(0)
        self.velocities = np.empty(0)
        """The nodal velocities of a solid with inertia; otherwise empty."""
        self.before = np.empty(0)
        """The values that the last step began with, on the present grid."""
        self.proposal = 0.0
        """The length of the next step, if the run chooses it; 0 before the first."""
        self.rows: dict[str, list[Any]] = {}
        """The history as it grows: a list for each column."""
        self.memory: dict[str, Any] = {}
        """What observers keep across a checkpoint. It must be JSON."""
        self._until, self._past = 0.0, History()
        self._adopt(solver._current())

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "solver" and name in vars(self):
            raise InputError(f"a {type(self).__name__} keeps its solver; make a new one")
        super().__setattr__(name, value)

    def _adopt(self, setup: Setup) -> None:
        """Take the steps to come with this setup of the solver's."""
        self._given = setup
        self._signals: Signals | None = None
        self._stand_on(self._on_run_grid(setup))

    def _on_run_grid(self, given: Setup) -> Setup:
        """The solver's setup, moved to the grid that the run is on."""
        return given

    def _stand_on(self, setup: Setup) -> None:
        self._setup, self.bodies, self._measure = setup, setup.bodies, setup.measure

    def _resume_with(self, scheme: str, memory: dict[str, Any]) -> None:
        """Take a checkpoint's scheme, and what its run chose, where the user has named nothing."""

    def _resume_on(self, halved: np.ndarray, path: dict[str, np.ndarray]) -> None:
        """Take the grid of a checkpoint: its cubes as by `Marks.table`, and its `_path`."""

    def _path(self) -> dict[str, np.ndarray]:
        """The arrays that make the shape, if it follows the solution."""
        return {}

    def _will_move(self) -> bool:
        return False

    @property
    def signals(self) -> Signals:
        """What the problem's data will do before the end of this run."""
        if self._signals is None or self._signals.until != self._until:
            traces = self._setup.snapshot.traces
            self._signals = Signals(traces, self.t, self._until, self._samples())
        return self._signals

    def _samples(self) -> float:
        """The most times at which data in plain Python is worth sampling ahead of this run."""
        return np.inf

    def has_more(self) -> bool:
        """Whether the data or the shape will still do something new in this run."""
        return self._will_move() or self.signals.has_more(self.t)

    @property
    def _has_velocities(self) -> bool:
        return False

    @property
    def _state(self) -> np.ndarray:
        """What a step starts from: the values, and then any velocities."""
        return np.append(self.values, self.velocities) if len(self.velocities) else self.values

    def _values_in(self, state: np.ndarray) -> np.ndarray:
        """A state without its velocities."""
        return state[: len(self.values)] if len(self.velocities) else state

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The arrays "t", "dt", "energy", "integral", "largest" and "dofs", from the start on."""
        joined = self._setup.snapshot.view.joined
        columns = self._columns().items()
        return {n: joined(a) if n in ("integral", "probes") else a for n, a in columns}

    def _columns(self) -> dict[str, np.ndarray]:
        """The history with a complex component as two real ones, as files have it."""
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
        return solution_of(self._setup, U, time=t, past=self._past)
