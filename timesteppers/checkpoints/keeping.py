"""`Checkpoints`: save a run as it goes, and carry on from there."""

from __future__ import annotations

import contextlib
import itertools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn, whole
from ...solvers.grid.marks import Marks
from ...writing import PathLike, replacing, sync_folder, writing
from ..observers.observer import Observer
from ..state import RunState
from . import file_format as stored
from .identity import check_identity, identity

SPARE_COST = 0.05
"""The share of a run's time that the spare checkpoints under MPI may take."""

_OWNS = "owns its checkpoints"  # in the memory of a run that has written one


class Checkpoints(Observer):
    """Keeps the two newest states in `folder`: `every` so many steps, at the end, and on a failure.

    With `resume` the run goes on from there. With `every=None` only a failure is saved.
    mpirun kills its ranks a second after an interrupt, so under MPI a spare is kept up to date.
    """

    saves_state = True

    def __init__(self, folder: PathLike, every: int | None = 100, resume: bool = False) -> None:
        super().__init__(1 if every is None else whole("the steps between checkpoints", every, 1))
        self._regular, self._resume = every is not None, resume
        self.path = Path(folder, "checkpoint.npz")
        self._previous = Path(folder, "checkpoint.previous.npz")
        self._spare = Path(folder, "checkpoint.spare.npz")
        self._spare_due, self._owns_spare, self._is_parallel = 0.0, False, False
        self._owner: RunState | None = None
        self._described: tuple[Any, str] | None = None
        self._saved, self._owns_rest = -1, False
        self._newest_is_good = True

    def _existing(self) -> list[Path]:
        return [path for path in (self._spare, self.path, self._previous) if path.exists()]

    def written_with(self) -> tuple[str, int] | None:
        """The method and the order of the newest checkpoint that can be read."""
        for path in self._existing():
            with contextlib.suppress(
                stored.Damaged, InputError, LookupError, TypeError, ValueError
            ):
                known = stored.header_of(path)["identity"]
                return str(known["method"]), int(known["order"][0])
        return None

    def start(self, stepper: RunState, until: float) -> None:
        if self._owner is stepper:
            return
        self._saved, self._owns_rest, self._owns_spare = -1, False, False
        self._is_parallel = stepper.solver.ranks.size > 1
        if self._resume and not stepper.rows and (earlier := self.written_with()):
            stepper.solver._resume_with(*earlier)
            if stepper.solver._setup is not stepper._given:
                stepper._adopt(stepper.solver._setup)
        self._identify(stepper)
        if self._resume:
            self._restore(stepper)
        with stepper.solver.ranks.together():
            if not self._resume and self._existing() and self._regular:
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
            self._newest_is_good, self._owns_spare = path != self._previous, True
            if path != self._existing()[0]:
                warn(
                    f"{self._existing()[0]} is damaged, so the run resumes from the one before, "
                    f"at t = {header['time']:g}"
                )
            if path == self._spare and not header["memory"].get(_OWNS):
                self._put_aside([own for own in self._existing() if own != path])
            return header, arrays
        raise InputError(f"every checkpoint in {folder} is damaged; start anew in another folder")

    def _restore(self, stepper: RunState) -> None:
        ranks, header, arrays = stepper.solver.ranks, {}, {}  # type: ignore[var-annotated]
        with ranks.together():
            if ranks.rank == 0:
                header, arrays = self._newest()
        field = {name: arrays.pop(name) for name in stored.FIELD if arrays}
        header, arrays = ranks.from_first([(header, arrays)] * ranks.size)
        stepper._resume_on(arrays["halved"])
        stepper.values = stored.values_on(stepper.bodies.overlay, field).ravel()
        stepper.t, stepper.proposal = header["time"], header["proposal"]
        stepper.halvings, stepper.memory = header["halvings"], header["memory"]
        stepper.rows = {
            name.removeprefix("history_"): list(column)
            for name, column in arrays.items()
            if name.startswith("history_")
        }
        self._saved = ranks.gather(-1 if self._spare.exists() else stepper.steps)[0]
        self._owns_rest = True

    def _is_regular(self, step: int, t: float) -> bool:
        return self._regular and super().is_due(step, t)

    def is_due(self, step: int, t: float) -> bool:
        return self._is_parallel or self._is_regular(step, t)

    def observe(self, stepper: RunState) -> None:
        if not self._is_parallel or self._is_regular(stepper.steps, stepper.t):
            self._save(stepper)
        elif stepper.solver.ranks.gather((started := time.monotonic()) >= self._spare_due)[0]:
            self._write(stepper, self._spare, self._claim_spare)
            self._spare_due = started + (time.monotonic() - started) / SPARE_COST

    def _save(self, stepper: RunState) -> None:
        if self._saved != stepper.steps:
            stepper.memory[_OWNS] = True
            self._write(stepper, self.path, self._make_room)
            self._saved, self._newest_is_good, self._owns_rest = stepper.steps, True, True
            self._drop_spare(stepper)

    def _write(self, stepper: RunState, path: Path, prepare: Callable[[], None]) -> None:
        self._identify(stepper)
        plan, space = stepper._setup.plan, stepper.bodies.space
        arrays = stored.field_of(space, stepper.values.reshape(-1, space.m))
        with space.ranks.together():
            if space.ranks.rank:
                return
            state = stepper.t, stepper.proposal, stepper.halvings, stepper.memory, self._identity
            arrays["halved"] = (plan.marks or Marks(plan.lattice)).table()
            arrays |= {f"history_{name}": column for name, column in stepper.history.items()}
            with replacing(path) as draft:
                stored.write(draft, dict(zip(stored.STATE, state, strict=True)), arrays)
                prepare()
            sync_folder(path.parent)

    def _others(self) -> list[Path]:
        """The files that are not this run's."""
        is_own = lambda path: self._owns_spare if path == self._spare else self._owns_rest
        return [path for path in self._existing() if not is_own(path)]

    def _claim_spare(self) -> None:
        if self._spare in self._others():
            self._put_aside(self._others())
        self._owns_spare = True

    def _drop_spare(self, stepper: RunState) -> None:
        with stepper.solver.ranks.together(), writing(self._spare):
            if self._owns_spare:
                self._spare.unlink(missing_ok=True)

    def _make_room(self) -> None:
        """The newest file becomes the one before. Those of another run are put aside."""
        self._put_aside(self._others())
        if self._newest_is_good and self.path.exists():
            os.replace(self.path, self._previous)

    def _put_aside(self, paths: list[Path]) -> None:
        if paths:
            names = (self.path.with_name(f"earlier-{k}") for k in itertools.count(1))
            aside = next(name for name in names if not name.exists())
            with writing(aside):
                aside.mkdir()
                for path in paths:
                    os.replace(path, aside / path.name)
            warn(f"the checkpoints of an earlier run were moved to {aside}")

    def finish(self, stepper: RunState) -> None:
        if self._regular or self._resume:
            self._save(stepper)
        self._drop_spare(stepper)

    def abandon(self, stepper: RunState) -> str:
        self._save(stepper)
        return f"the last good state is in {self.path}"
