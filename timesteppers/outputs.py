"""Observers that write files. Each rebuilds its index from the history, so a resumed run adds on."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import TYPE_CHECKING
from xml.sax.saxutils import quoteattr

import numpy as np

from ..files import PathLike, replacing
from .observers import Observer

if TYPE_CHECKING:
    from .stepper import TimeStepper


class HistoryFiles(Observer):
    """The history as CSV, and at the end a plot of it beside that file."""

    def __init__(self, path: PathLike, every: int = 50) -> None:
        super().__init__(every)
        self.path = Path(path)

    def observe(self, stepper: TimeStepper) -> None:
        history, names = stepper.history, stepper.solver.problem.component_names()
        # Names never lead a cell, so a spreadsheet cannot take one for a formula.
        header = ["t", "dt", "energy", *(f"integral of {name}" for name in names)]
        columns = [history[name] for name in ("t", "dt", "energy", "integral")]
        for k, probe in enumerate(history.get("probes", np.empty((0, 0, 0))).swapaxes(0, 1), 1):
            header += [f"probe {k}: {name}" for name in names]
            columns.append(probe)
        with stepper.solver.ranks.together():
            if stepper.solver.ranks.rank == 0:
                with (
                    replacing(self.path) as draft,
                    draft.open("w", encoding="utf-8", newline="") as file,
                ):
                    csv.writer(file).writerows([header, *np.column_stack(columns).tolist()])

    def finish(self, stepper: TimeStepper) -> None:
        from ..pictures.history import draw_history

        self.observe(stepper)
        with stepper.solver.ranks.together():
            if stepper.solver.ranks.rank == 0:
                names = stepper.solver.problem.component_names()
                draw_history(stepper.history, names, self.path.with_suffix(".png"))


class _Frames(Observer):
    """A file for each due step and for the last, in a folder beside `path`."""

    def __init__(self, path: PathLike, every: int = 1, interval: float | None = None) -> None:
        super().__init__(every, interval)
        self.path = Path(path)

    def _file(self, step: int, suffix: str) -> Path:
        return self.path.with_name(f"{self.path.stem}-frames") / f"{step:06d}{suffix}"

    def _steps(self, stepper: TimeStepper) -> list[int]:
        return [
            k for k, t in enumerate(stepper.rows["t"]) if self.is_due(k, t) or k == stepper.steps
        ]


class VTKSeries(_Frames):
    """VTK files, and the `.pvd` at `path` that ParaView plays them from."""

    def observe(self, stepper: TimeStepper) -> None:
        stepper.solution.save(self._file(stepper.steps, ".vtu"))
        with stepper.solver.ranks.together():
            if stepper.solver.ranks.rank == 0:
                self._write_index(stepper)

    def finish(self, stepper: TimeStepper) -> None:
        self.observe(stepper)

    def _write_index(self, stepper: TimeStepper) -> None:
        lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1"><Collection>']
        for step in self._steps(stepper):
            # A run may resume on another number of ranks, so either kind of file may be there.
            files = [f for suffix in (".vtu", ".pvtu") if (f := self._file(step, suffix)).exists()]
            if files:
                name = (
                    max(files, key=lambda f: f.stat().st_mtime)
                    .relative_to(self.path.parent)
                    .as_posix()
                )
                lines.append(
                    f'<DataSet timestep="{float(stepper.rows["t"][step])!r}" file={quoteattr(name)}/>'
                )
        with replacing(self.path) as draft:
            draft.write_text("\n".join([*lines, "</Collection></VTKFile>\n"]), encoding="utf-8")


class Animation(_Frames):
    """An animated GIF. `limits` is one (low, high) a component; without it each frame has its own."""

    def __init__(
        self, path: PathLike, every: int = 1, interval: float | None = None, limits: object = None
    ) -> None:
        super().__init__(path, every, interval)
        self._limits = limits

    def observe(self, stepper: TimeStepper) -> None:
        stepper.solution.plot(self._file(stepper.steps, ".png"), self._limits)

    def finish(self, stepper: TimeStepper) -> None:
        from ..pictures.history import write_gif

        if not self.is_due(stepper.steps, stepper.t):
            self.observe(stepper)
        with stepper.solver.ranks.together():
            files = [self._file(step, ".png") for step in self._steps(stepper)]
            if stepper.solver.ranks.rank == 0:
                write_gif([file for file in files if file.exists()], self.path)
