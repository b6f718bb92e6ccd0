"""Observers that write files. Each starts its index from the stepper, so a run can resume."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ...writing import GrowingFile, PathLike
from ..state import RunState
from .observer import Observer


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
        names = stepper.solver.problem.component_names()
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
        from ...pictures.history import draw_history

        self.observe(stepper)
        names, picture = stepper.solver.problem.component_names(), self.path.with_suffix(".png")
        keys = stepper.memory.get("forces", ())
        draw = lambda: draw_history(stepper.history, names, stepper.variable, picture, keys)
        _on_first_rank(stepper, draw)


class _Frames(Observer):
    """A file for each due step and for the last, in a folder beside `path`."""

    _suffixes: tuple[str, ...]

    def __init__(self, path: PathLike, every: int = 1, interval: float | None = None) -> None:
        super().__init__(every, interval)
        self.path = Path(path)

    def start(self, stepper: RunState, until: float) -> None:
        """A run that stopped because a frame could not be written still owes it."""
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
        """Those, and the present one in any case."""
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
        self, path: PathLike, every: int = 1, interval: float | None = None, limits: object = None
    ) -> None:
        from ...pictures.canvas import Film

        super().__init__(path, every, interval)
        self._limits, self._film = limits, Film()

    def observe(self, stepper: RunState) -> None:
        self._due_steps(stepper)
        figure, step = stepper.solution.plot(None, self._limits), stepper.steps
        _on_first_rank(stepper, lambda: self._film.save(figure, self._file(step, ".png")))

    def finish(self, stepper: RunState) -> None:
        from ...pictures.history import write_gif

        if not self.is_due(stepper.steps, stepper.t):
            self.observe(stepper)
        files = [self._file(step, ".png") for step in self._steps(stepper)]
        _on_first_rank(stepper, lambda: write_gif([f for f in files if f.exists()], self.path))
