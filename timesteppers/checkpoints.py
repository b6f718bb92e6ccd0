"""`Checkpoints`: save a run as it goes, and carry on from there."""

from __future__ import annotations

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, warn
from ..files import PathLike, replacing
from . import checkpoint_format as stored
from .observers import Observer

if TYPE_CHECKING:
    from .stepper import TimeStepper


class Checkpoints(Observer):
    """Keeps the two newest states in `folder`: `every` so many steps, at the end, and on a failure.

    With `resume` the run goes on from there. With `every=None` only a failure is saved.
    """

    saves_state = True

    def __init__(self, folder: PathLike, every: int | None = 100, resume: bool = False) -> None:
        super().__init__(1 if every is None else every)
        self._regular, self._resume = every is not None, resume
        self._use(Path(folder))
        self._owner: TimeStepper | None = None
        self._saved = -1

    def _use(self, folder: Path) -> None:
        self.path, self._previous = folder / "checkpoint.npz", folder / "checkpoint.previous.npz"

    def _existing(self) -> list[Path]:
        return [path for path in (self.path, self._previous) if path.exists()]

    def start(self, stepper: TimeStepper, until: float) -> None:
        if self._owner is stepper:
            return
        self._identity, folder = stored.identity(stepper), self.path.parent
        with stepper.solver.ranks.together():
            if self._resume:
                self._restore(stepper)
            elif self._existing() and self._regular:
                raise InputError(
                    f"{folder} holds the checkpoints of an earlier run; "
                    "resume it, delete them, or choose another folder"
                )
            for number in itertools.count(2):  # a failure must not land on another run's files
                if self._resume or not self._existing():
                    break
                self._use(folder.with_name(f"{folder.name}-{number}"))
        self._owner = stepper

    def _restore(self, stepper: TimeStepper) -> None:
        if not self._existing():
            raise InputError(
                f"there is nothing to resume: no checkpoint in {self.path.parent}; "
                "check the folder, or start without resuming"
            )
        for path in self._existing():
            try:
                header, arrays = stored.read(path)
                break
            except stored.Damaged:
                continue
        else:
            raise InputError(
                f"every checkpoint in {self.path.parent} is damaged; start anew elsewhere"
            )
        stored.check_identity(path, header["identity"], self._identity)
        if path != self._existing()[0]:
            warn(
                f"{self.path} is damaged, so the run resumes from the one before, at t = {header['time']:g}"
            )
        self._newest_is_good = path == self.path
        stepper.values = stored.values_on(stepper.solver.grid, arrays).ravel()
        stepper.t, stepper.proposal, stepper.halvings = (
            header[k] for k in ("time", "proposal", "halvings")
        )
        stepper.rows = {
            name[8:]: list(a) for name, a in arrays.items() if name.startswith("history_")
        }
        self._saved = stepper.steps

    _newest_is_good = True

    def is_due(self, step: int, t: float) -> bool:
        return self._regular and super().is_due(step, t)

    def observe(self, stepper: TimeStepper) -> None:
        if self._saved == stepper.steps:
            return
        grid, values = stepper.solver.grid.gathered(stepper.solution.values)
        with stepper.solver.ranks.together():
            if stepper.solver.ranks.rank == 0:
                with replacing(self.path) as draft:
                    arrays = {"nodes": grid.nodes, "cells": grid.cells, "values": values}
                    stored.write(stepper, self._identity, arrays, draft)
                    if self._newest_is_good and self.path.exists():
                        os.replace(self.path, self._previous)
        self._saved, self._newest_is_good = stepper.steps, True

    def finish(self, stepper: TimeStepper) -> None:
        if self._regular or self._resume:
            self.observe(stepper)

    def abandon(self, stepper: TimeStepper) -> str:
        self.observe(stepper)
        return f"the last good state is in {self.path}"
