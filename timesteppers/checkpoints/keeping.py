"""`Checkpoints`: save a run as it goes, and carry on from there."""

from __future__ import annotations

import contextlib
import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn, whole
from ...solvers.grid.marks import Marks
from ...writing import PathLike, replacing, sync_folder
from ..observers.observer import Observer
from ..state import RunState
from . import file_format as stored
from .identity import check_identity, identity


class Checkpoints(Observer):
    """Keeps the two newest states in `folder`: `every` so many steps, at the end, and on a failure.

    With `resume` the run goes on from there. With `every=None` only a failure is saved.
    """

    saves_state = True

    def __init__(self, folder: PathLike, every: int | None = 100, resume: bool = False) -> None:
        super().__init__(1 if every is None else whole("the steps between checkpoints", every, 1))
        self._regular, self._resume = every is not None, resume
        self.path = Path(folder, "checkpoint.npz")
        self._previous = Path(folder, "checkpoint.previous.npz")
        self._owner: RunState | None = None
        self._described: tuple[Any, str] | None = None
        self._saved = -1
        self._newest_is_good = True

    def _existing(self) -> list[Path]:
        return [path for path in (self.path, self._previous) if path.exists()]

    def written_with(self) -> tuple[str, int] | None:
        """The method and the order of the newest checkpoint that can be read."""
        for path in self._existing():
            with contextlib.suppress(
                stored.Damaged, InputError, LookupError, TypeError, ValueError
            ):
                known = stored.read(path)[0]["identity"]
                return str(known["method"]), int(known["order"][0])
        return None

    def start(self, stepper: RunState, until: float) -> None:
        if self._owner is stepper:
            return
        self._saved = -1
        if self._resume and not stepper.rows and (earlier := self.written_with()):
            stepper.solver._resume_with(*earlier)
            if stepper.solver._setup is not stepper._setup:
                stepper._adopt(stepper.solver._setup)
        self._identify(stepper)
        with stepper.solver.ranks.together():
            if self._resume:
                self._restore(stepper, *self._newest())
            elif self._existing() and self._regular:
                raise InputError(
                    f"{self.path.parent} holds the checkpoints of an earlier run; "
                    "resume it, delete them, or choose another folder"
                )
        self._owner = stepper

    def _identify(self, stepper: RunState) -> None:
        """A run's problem and scheme may change as it goes."""
        if self._described != (now := (stepper._setup, stepper.scheme_name)):
            self._identity, self._described = identity(*now, stepper.levels), now

    def _newest(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        folder = self.path.parent
        if not self._existing():
            raise InputError(
                f"there is nothing to resume: no checkpoint in {folder}; "
                "check the folder, or start without resuming"
            )
        for path in self._existing():
            try:
                header, arrays = stored.read(path)
            except stored.Damaged:
                continue
            check_identity(path, header["identity"], self._identity)
            self._newest_is_good = path == self.path
            if path != self._existing()[0]:
                warn(
                    f"{self.path} is damaged, so the run resumes from the one before, "
                    f"at t = {header['time']:g}"
                )
            return header, arrays
        raise InputError(f"every checkpoint in {folder} is damaged; start anew in another folder")

    def _restore(
        self, stepper: RunState, header: dict[str, Any], arrays: dict[str, np.ndarray]
    ) -> None:
        stepper.values = stored.values_on(stepper.bodies.overlay, arrays).ravel()
        stepper.t, stepper.proposal = header["time"], header["proposal"]
        stepper.halvings, stepper.memory = header["halvings"], header["memory"]
        stepper.rows = {
            name.removeprefix("history_"): list(column)
            for name, column in arrays.items()
            if name.startswith("history_")
        }
        self._saved = stepper.steps

    def is_due(self, step: int, t: float) -> bool:
        return self._regular and super().is_due(step, t)

    def observe(self, stepper: RunState) -> None:
        if self._saved == stepper.steps:
            return
        self._identify(stepper)
        plan = stepper._setup.plan
        space, values = stepper.bodies.space.gathered(stepper.solution.values)
        state = stepper.t, stepper.proposal, stepper.halvings, stepper.memory, self._identity
        arrays = {"nodes": space.nodes, "cells": space.cells, "values": values}
        arrays["halved"] = (plan.marks or Marks(plan.lattice)).table()
        arrays |= {f"history_{name}": column for name, column in stepper.history.items()}
        with stepper.solver.ranks.together():
            if stepper.solver.ranks.rank == 0:
                with replacing(self.path) as draft:
                    stored.write(draft, dict(zip(stored.STATE, state, strict=True)), arrays)
                    self._make_room()
                sync_folder(self.path.parent)
        self._saved, self._newest_is_good = stepper.steps, True

    def _make_room(self) -> None:
        """The newest file becomes the one before. Those of another run are put aside."""
        if self._saved < 0 and self._existing():
            names = (self.path.with_name(f"earlier-{k}") for k in itertools.count(1))
            aside = next(name for name in names if not name.exists())
            aside.mkdir()
            for path in self._existing():
                os.replace(path, aside / path.name)
            warn(f"the checkpoints of an earlier run were moved to {aside}")
        elif self._newest_is_good and self.path.exists():
            os.replace(self.path, self._previous)

    def finish(self, stepper: RunState) -> None:
        if self._regular or self._resume:
            self.observe(stepper)

    def abandon(self, stepper: RunState) -> str:
        self.observe(stepper)
        return f"the last good state is in {self.path}"
