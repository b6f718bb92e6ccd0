"""Observers, which watch a run on a schedule, record it, write its files or end it.

One that writes files starts its index from the stepper, so that a run can resume.
"""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeAlias
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, positive, warn, whole
from ..solvers.algebra.components import NEGLIGIBLE
from ..solvers.results.solution import Solution
from ..writing import GrowingFile, PathLike
from .regridding import Regrid
from .signals import rounded_time
from .state import RunState

_ROUNDING = 1e-13  # a step's relative change that is no change
_CALM_STEPS = 2  # one may be the turn of an oscillation


class Observer:
    """Called at the start and then `every` so many steps, or at each multiple of `interval`.

    Steps land exactly on those multiples. A schedule has no state, so it resumes with the run.
    """

    saves_state = False

    def __init__(self, every: int = 1, interval: float | None = None) -> None:
        self.every = whole("every", every, 1)
        self.interval = None if interval is None else positive("interval", interval)

    def next_time(self, t: float) -> float:
        """The first time after t that a step must land on."""
        if self.interval is None:
            return math.inf
        return rounded_time((math.floor(t / self.interval + 1e-9) + 1) * self.interval)

    def is_due(self, step: int, t: float) -> bool:
        """Whether to observe this step."""
        if self.interval is None:
            return step % self.every == 0
        return abs(t / self.interval - round(t / self.interval)) < 1e-9

    def start(self, stepper: RunState, until: float) -> None:
        """Called before the first step of a run."""

    def observe(self, stepper: RunState) -> bool | None:
        """Called at each step that is due. Returning True ends the run."""
        return None

    def finish(self, stepper: RunState) -> None:
        """Called after the last step."""

    def abandon(self, stepper: RunState) -> str | None:
        """Called after a failure or an interrupt. A returned text is added to the error."""
        self.finish(stepper)
        return None


Observers: TypeAlias = Iterable[Observer | Callable[[Solution], object]]


class Every(Observer):
    """Calls `function(solution)`; `solution.time` is the time. If it returns True, the run ends."""

    def __init__(
        self, function: Callable[[Solution], object], every: int = 1, interval: float | None = None
    ) -> None:
        super().__init__(every, interval)
        if not callable(function) or isinstance(function, type):
            hint = "; give that as TimeStepper(regrid=…)" * isinstance(function, Regrid)
            raise InputError(f"an observer is an Observer() or a function, not {function!r}{hint}")
        self._function = function

    def observe(self, stepper: RunState) -> bool:
        answer = self._function(stepper.solution)
        return isinstance(answer, bool | np.bool_) and bool(answer)


class Progress(Observer):
    """A bar on a terminal, with t, dt, the energy, and the unknowns if they change."""

    def start(self, stepper: RunState, until: float) -> None:
        from tqdm import tqdm

        style = "{percentage:3.0f}% {bar:20} {elapsed}<{remaining} {desc}"
        hidden = stepper.solver.ranks.rank > 0
        done = min(stepper.t, until)
        self._bar = tqdm(total=until, initial=done, bar_format=style, disable=hidden or None)

    def observe(self, stepper: RunState) -> None:
        t, dt, energy = (stepper.rows[name][-1] for name in ("t", "dt", "energy"))
        size = f", {stepper.rows['dofs'][-1]:,} unknowns" if stepper.levels else ""
        self._bar.set_description_str(
            f"{stepper.variable} = {t:.4g}, dt = {dt:.2g}, energy = {energy:.6g}{size}", False
        )
        self._bar.update(t - self._bar.n)

    def finish(self, stepper: RunState) -> None:
        self._bar.close()


def _record_from_start(stepper: RunState, column: str, wanted: list) -> None:
    if not stepper.rows:
        stepper.memory[column] = wanted
    elif stepper.memory.get(column) != wanted:
        warn(f"the run began with other {column} or none, and its history keeps to those")


class Probes(Observer):
    """Adds `history["probes"]`, steps × points × m. It is NaN while a moving shape is away."""

    def __init__(self, points: ArrayLike) -> None:
        super().__init__()
        self.points = points

    def start(self, stepper: RunState, until: float) -> None:
        wanted = np.atleast_2d(stepper.solver.spec.watched(self.points)).tolist()
        _record_from_start(stepper, "probes", wanted)


class Forces(Observer):
    """Adds `history["forces"]` of a flow, steps × keys × d. A key is a piece's name or a wall."""

    def __init__(self, *keys: str | int) -> None:
        super().__init__()
        if not keys or not all(isinstance(key, str | int) for key in keys):
            raise InputError(f"Forces takes the names of pieces, or walls, not {keys!r}")
        self.keys = list(keys)

    def start(self, stepper: RunState, until: float) -> None:
        if not stepper.solver.problem._family().has_wall_forces:
            raise InputError("Forces is for a Stokes or a NavierStokes; use flux in an observer")
        _record_from_start(stepper, "forces", self.keys)


class SteadyState(Observer):
    """Ends the run once no component has more than `rate` times its size left to change.

    What is left follows from how fast the change dies away, so the unit of time does not matter.
    A run goes on while its data has a switch or a pulse to come, or its shape will move.
    """

    def __init__(self, rate: float = 1e-6) -> None:
        super().__init__()
        self.rate, self.reached = positive("rate", rate), False

    def start(self, stepper: RunState, until: float) -> None:
        self.reached = False
        self._peak: np.ndarray | float = 0.0
        self._pace: tuple[float, np.ndarray] | None = None
        self._calm = 0

    def observe(self, stepper: RunState) -> bool:
        last, sizes = stepper.before, stepper.bodies.norms(stepper.values)
        self._peak = np.maximum(self._peak, sizes)
        if not len(last):
            return False
        # What dies away altogether is measured against a share of what it once was.
        scale = np.maximum(sizes, NEGLIGIBLE * np.maximum(self._peak, sizes.max()))
        dt, change = stepper.rows["dt"][-1], stepper.bodies.norms(stepper.values - last)
        before, self._pace = self._pace, (dt, change / dt)
        left = np.where(change <= _ROUNDING * scale, 0.0, np.inf)
        if before is not None:
            with np.errstate(all="ignore"):
                life = (dt + before[0]) / 2 / np.log(before[1] * dt / change)
            left = np.where(life > 0, np.minimum(left, change * np.maximum(life / dt, 1)), left)
        self._calm = self._calm + 1 if (left <= self.rate * scale).all() else 0
        self.reached = self._calm >= _CALM_STEPS and not stepper.has_more()
        return self.reached


def _on_first_rank(stepper: RunState, write: Callable[[], object]) -> None:
    with stepper.solver.ranks.together():
        if stepper.solver.ranks.rank == 0:
            write()


class HistoryFiles(Observer):
    """The history as CSV, and at the end a plot of it beside that file."""

    def __init__(self, path: PathLike, every: int = 50) -> None:
        super().__init__(every)
        self.path = Path(path)

    def start(self, stepper: RunState, until: float) -> None:
        self._table: GrowingFile | None = None
        self._rows_written = 0

    def observe(self, stepper: RunState) -> None:
        history = {
            name: np.array(rows[self._rows_written :]) for name, rows in stepper.rows.items()
        }
        if not len(history["t"]):
            return
        names = stepper._setup.snapshot.names
        # Names never lead a cell, so a spreadsheet cannot take one for a formula.
        header = ["t", "dt", "energy", *(f"integral of {name}" for name in names)]
        columns = [history[name] for name in ("t", "dt", "energy", "integral")]
        for k, probe in enumerate(history.get("probes", np.empty((0, 0, 0))).swapaxes(0, 1), 1):
            header += [f"probe {k}: {name}" for name in names]
            columns.append(probe)
        for k, key in enumerate(stepper.memory.get("forces", ())):
            header += [f"force on {key}: {axis}" for axis in "xyz"[: history["forces"].shape[2]]]
            columns.append(history["forces"][:, k])
        if stepper.levels:
            header, columns = [*header, "unknowns"], [*columns, history["dofs"]]
        rows = np.column_stack(columns).tolist()
        table = [["" if math.isnan(value) else value for value in row] for row in rows]
        _on_first_rank(stepper, lambda: self._write(header, table))
        self._rows_written += len(table)

    def _write(self, header: list[str], table: list[list]) -> None:
        csv.writer(text := io.StringIO()).writerows(table if self._table else [header, *table])
        if self._table:
            self._table.add(text.getvalue())
        else:
            self._table = GrowingFile(self.path, text.getvalue())

    def finish(self, stepper: RunState) -> None:
        from ..pictures.graphs import draw_history

        self.observe(stepper)
        names, picture = stepper._setup.snapshot.names, self.path.with_suffix(".png")
        keys = stepper.memory.get("forces", ())
        draw = lambda: draw_history(stepper._columns(), names, stepper.variable, picture, keys)
        _on_first_rank(stepper, draw)


class _Frames(Observer):
    """A file for each due step and for the last, in a folder beside `path`."""

    _suffixes: tuple[str, ...]

    def __init__(self, path: PathLike, every: int = 1, interval: float | None = None) -> None:
        super().__init__(every, interval)
        self.path = Path(path)

    def start(self, stepper: RunState, until: float) -> None:
        """Write the present frame, if an earlier run stopped because it could not."""
        written = any(self._file(stepper.steps, suffix).exists() for suffix in self._suffixes)
        is_owed = bool(stepper.rows) and self.is_due(stepper.steps, stepper.t) and not written
        if any(stepper.solver.ranks.gather(is_owed)):
            self.observe(stepper)

    def _file(self, step: int, suffix: str) -> Path:
        return self.path.with_name(f"{self.path.stem}-frames") / f"{step:06d}{suffix}"

    def _due_steps(self, stepper: RunState) -> list[int]:
        """The steps that were due so far, with the present one if it is."""
        due = stepper.memory.setdefault(f"frames of {self.path.name}", [])
        if self.is_due(stepper.steps, stepper.t) and stepper.steps not in due[-1:]:
            due.append(stepper.steps)
        return due

    def _steps(self, stepper: RunState) -> list[int]:
        """The steps that were due so far, and the present one in any case."""
        return sorted({*self._due_steps(stepper), stepper.steps})


class VTKSeries(_Frames):
    """VTK files, and the `.pvd` at `path` that ParaView plays them from."""

    _suffixes = (".vtu", ".pvtu")

    def start(self, stepper: RunState, until: float) -> None:
        self._index: GrowingFile | None = None
        self._listed = -1
        super().start(stepper, until)

    def observe(self, stepper: RunState) -> None:
        if self._listed != stepper.steps:
            self._due_steps(stepper)  # first, so that a checkpoint knows of a frame that fails
            stepper.solution.save(self._file(stepper.steps, ".vtu"))
            _on_first_rank(stepper, lambda: self._list(stepper))
            self._listed = stepper.steps

    def finish(self, stepper: RunState) -> None:
        self.observe(stepper)

    def _list(self, stepper: RunState) -> None:
        """Add the present frame to the index. The first call of a run lists the earlier ones."""
        if self._index:
            self._index.add(self._entry(stepper, stepper.steps))
            return
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1"><Collection>\n'
        entries = "".join(self._entry(stepper, step) for step in self._steps(stepper))
        self._index = GrowingFile(self.path, head + entries, "</Collection></VTKFile>\n")

    def _entry(self, stepper: RunState, step: int) -> str:
        # A run may resume on another number of ranks, so either kind of file may be there.
        files = [f for suffix in self._suffixes if (f := self._file(step, suffix)).exists()]
        if not files:
            return ""
        newest = max(files, key=lambda file: file.stat().st_mtime)
        name = quoteattr(newest.relative_to(self.path.parent).as_posix())
        return f'<DataSet timestep="{float(stepper.rows["t"][step])!r}" file={name}/>\n'


class Animation(_Frames):
    """An animated GIF. `limits`, one (low, high) a component, fixes the colour scales."""

    _suffixes = (".png",)

    def __init__(
        self,
        path: PathLike,
        every: int = 1,
        interval: float | None = None,
        limits: Sequence | None = None,
    ) -> None:
        from ..pictures.canvas import Film

        super().__init__(path, every, interval)
        self._limits, self._film = limits, Film()

    def observe(self, stepper: RunState) -> None:
        self._due_steps(stepper)
        figure, step = stepper.solution.plot(None, self._limits), stepper.steps
        _on_first_rank(stepper, lambda: self._film.save(figure, self._file(step, ".png")))

    def finish(self, stepper: RunState) -> None:
        from ..pictures.graphs import write_gif

        if not self.is_due(stepper.steps, stepper.t):
            self.observe(stepper)
        files = [self._file(step, ".png") for step in self._steps(stepper)]
        _on_first_rank(stepper, lambda: write_gif([f for f in files if f.exists()], self.path))
