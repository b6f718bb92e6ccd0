"""`Checkpoints`: save a run in a folder as it goes, and resume it from there."""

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
from ...solvers.forms.history import History, Step
from ...solvers.grid.boxes import BoxMeshSpec, NotOnBoxes
from ...solvers.grid.marks import Marks
from ...solvers.setup import Setup
from ...writing import PathLike, replacing, sync_folder, writing
from ..observers import Observer
from ..state import RunState
from . import file_format as stored
from .identity import check_identity, identity, motion_at
from .restoring import values_on

SPARE_COST = 0.05
"""The share of a run's time that the spare checkpoints under MPI may take."""

_DIVIDED = "treatment of conditionals"
"""A run whose identity lacks this entry keeps its unknowns: a conditional on x is no material."""

_OWNS = "owns its checkpoints"  # in the memory of a run that has written one


def _standing(stepper: RunState) -> Setup:
    """The setup that identifies a run. A shape that moves is taken at its start."""
    return stepper._given if stepper._given.snapshot.equation.motion else stepper._setup


class Checkpoints(Observer):
    """Keeps the two newest states in `folder`: `every` so many steps, at the end, and on a failure.

    With `resume` the run goes on from there. With `every=None` only a failure is saved.
    mpirun kills its ranks a second after an interrupt, so under MPI a spare is kept up to date.
    """

    saves_state = True
    refuses_other_runs = True
    """Whether regular checkpoints are refused beside another run's, or else move those aside."""

    def __init__(self, folder: PathLike, every: int | None = 100, resume: bool = False) -> None:
        super().__init__(1 if every is None else whole("the steps between checkpoints", every, 1))
        self._regular, self._resume = every is not None, resume
        self._folder = Folder(folder)
        self.path = self._folder.path
        self._owner: RunState | None = None
        self._described: tuple[Setup, str] | None = None
        self._saved, self._spare_due, self._is_parallel = -1, 0.0, False

    def _newest_header(self) -> dict[str, Any]:
        """The header of the newest checkpoint that can be read, or an empty one."""
        for path in self._folder.existing():
            with contextlib.suppress(stored.Damaged):
                return stored.header_of(path)
        return {}

    def written_with(self) -> tuple[str, int, str] | None:
        """The method, the order and the scheme of the newest checkpoint."""
        with contextlib.suppress(LookupError, TypeError, ValueError):
            known = self._newest_header()["identity"]
            return str(known["method"]), int(known["order"][0]), str(known["scheme"])
        return None

    def stored_memory(self) -> dict[str, Any]:
        """The `memory` of the newest checkpoint."""
        memory = self._newest_header().get("memory")
        return memory if isinstance(memory, dict) else {}

    def start(self, stepper: RunState, until: float) -> None:
        if self._owner is stepper:
            return
        if isinstance(stepper.solver.spec, BoxMeshSpec):
            raise NotOnBoxes.of("checkpoints")
        self._saved, self._folder = -1, Folder(self.path.parent)
        self._is_parallel = stepper.solver.ranks.size > 1
        if self._resume and not stepper.rows and (earlier := self.written_with()):
            method, order, scheme = earlier
            stepper.solver._resume_with(
                method, order, _DIVIDED in self._newest_header()["identity"]
            )
            stepper._resume_with(scheme, self.stored_memory())
            if stepper.solver._setup is not stepper._given:
                stepper._adopt(stepper.solver._setup)
        self._identify(stepper)
        if self._resume:
            self._restore(stepper)
        with stepper.solver.ranks.together():
            is_refused = self._regular and self.refuses_other_runs and not self._resume
            if is_refused and self._folder.existing():
                raise InputError(
                    f"{self.path.parent} holds the checkpoints of an earlier run; "
                    "resume it, delete them, or choose another folder"
                )
        self._owner = stepper

    def _identify(self, stepper: RunState) -> None:
        """Renew the run's identity, since its problem and scheme may change as it goes."""
        if self._described != (now := (_standing(stepper), stepper.scheme_name)):
            self._identity, self._described = identity(*now, stepper.levels), now
            if stepper.solver._options.follows_conditionals:
                self._identity[_DIVIDED] = "as materials"

    def _identity_at(self, stepper: RunState, t: float) -> dict[str, Any]:
        return self._identity | motion_at(stepper._given, t)

    def _restore(self, stepper: RunState) -> None:
        ranks = stepper.solver.ranks
        header: dict[str, Any] = {}
        arrays: dict[str, np.ndarray] = {}
        with ranks.together():
            if ranks.rank == 0:
                header, arrays = self._folder.newest(lambda t: self._identity_at(stepper, t))
        field = {name: arrays.pop(name) for name in stored.FIELD if arrays}
        header, arrays = ranks.from_first([(header, arrays)] * ranks.size)
        stepper.t, stepper.proposal = header["time"], header["proposal"]
        path = {n.removeprefix("shape_"): a for n, a in arrays.items() if n.startswith("shape_")}
        stepper._resume_on(arrays["halved"], path)
        self._restore_field(stepper, field, arrays)
        stepper.halvings, stepper.memory = header["halvings"], header["memory"]
        stepper.rows = {
            name.removeprefix("history_"): list(column)
            for name, column in arrays.items()
            if name.startswith("history_")
        }
        self._saved = ranks.gather(-1 if self._folder.spare.exists() else stepper.steps)[0]

    def _restore_field(
        self, stepper: RunState, field: dict[str, np.ndarray], arrays: dict[str, np.ndarray]
    ) -> None:
        """Only rank 0 has the `field`."""
        embedding = stepper.bodies.embedding
        if field:
            field["values"] = np.hstack([field["values"], field["velocities"], field["steps"]])
        table, m, loads = values_on(embedding, field), embedding.space.m, arrays["loads"].tolist()
        values, velocities, *steps = np.hsplit(
            table, [m, *range(table.shape[1] - m * len(loads), table.shape[1] + 1, m)]
        )
        stepper._past = History(
            tuple(map(Step, loads, steps)), tuple(arrays["shortenings"].tolist())
        )
        stepper.values, stepper.velocities = values.ravel(), velocities.ravel()
        if stepper._has_velocities and not velocities.shape[1]:
            stepper.velocities = np.zeros_like(stepper.values)
            warn(
                f"{self.path} is from a version in which a solid had no inertia, so the body goes "
                "on from rest; start anew for its true motion"
            )
        elif not stepper._has_velocities and velocities.shape[1]:
            raise InputError(
                f"{self.path} belongs to another run: its solid has a density; give that, or start "
                "anew in another folder"
            )

    def _is_regular(self, step: int, t: float) -> bool:
        return self._regular and super().is_due(step, t)

    def is_due(self, step: int, t: float) -> bool:
        return self._is_parallel or self._is_regular(step, t)

    def observe(self, stepper: RunState) -> None:
        if not self._is_parallel or self._is_regular(stepper.steps, stepper.t):
            self._save(stepper)
        elif stepper.solver.ranks.gather((started := time.monotonic()) >= self._spare_due)[0]:
            self._write(stepper, is_spare=True)
            self._spare_due = started + (time.monotonic() - started) / SPARE_COST

    def _save(self, stepper: RunState) -> None:
        if self._saved != stepper.steps:
            self._write(stepper, is_spare=False)
            self._saved = stepper.steps

    def _write(self, stepper: RunState, is_spare: bool) -> None:
        self._identify(stepper)
        spec, space = stepper._setup.spec, stepper.bodies.space
        arrays = stored.field_of(space, stepper.values, stepper.velocities, stepper._past)
        known = self._identity_at(stepper, stepper.t)
        state = stepper.t, stepper.proposal, stepper.halvings, stepper.memory, known
        with space.ranks.together():
            if space.ranks.rank == 0:
                arrays |= stored.past_of(stepper._past)
                arrays["halved"] = (spec.marks or Marks(spec.lattice)).table()
                arrays |= {f"shape_{name}": array for name, array in stepper._path().items()}
                arrays |= {f"history_{name}": column for name, column in stepper._columns().items()}
                self._folder.write(dict(zip(stored.STATE, state, strict=True)), arrays, is_spare)

    def finish(self, stepper: RunState) -> None:
        if self._regular or self._resume:
            self._save(stepper)
        with stepper.solver.ranks.together():
            self._folder.drop_spare()

    def abandon(self, stepper: RunState) -> str:
        self._save(stepper)
        return f"the last good state is in {self.path}"


class Folder:
    """One run's checkpoints, as rank 0 sees them. Another run's are moved aside, never replaced."""

    def __init__(self, folder: PathLike) -> None:
        self.path = Path(folder, "checkpoint.npz")
        self.previous = Path(folder, "checkpoint.previous.npz")
        self.spare = Path(folder, "checkpoint.spare.npz")
        self._ours: set[Path] = set()
        self._newest_is_good = True

    def existing(self) -> list[Path]:
        """The checkpoint files that exist, the newest first."""
        return [path for path in (self.spare, self.path, self.previous) if path.exists()]

    def newest(
        self, identity: Callable[[float], dict[str, Any]]
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The header and the arrays to resume from. The files are this run's from now on."""
        folder, paths = self.path.parent, self.existing()
        if not paths:
            raise InputError(
                f"there is nothing to resume: no checkpoint in {folder}; "
                "check the folder, or start without resuming"
            )
        for path in paths:
            try:
                header, arrays = stored.read(path)
            except stored.Damaged:
                continue
            check_identity(path, header["identity"], identity(header["time"]))
            if path != paths[0]:
                warn(
                    f"{paths[0]} is damaged, so the run resumes from the one before, "
                    f"at t = {header['time']:g}"
                )
            is_alone = path == self.spare and not header["memory"].get(_OWNS)
            self._ours = set(paths[:1] if is_alone else paths)
            self._newest_is_good = path != self.previous
            return header, arrays
        raise InputError(f"every checkpoint in {folder} is damaged; start anew in another folder")

    def write(self, header: dict[str, Any], arrays: dict[str, Any], is_spare: bool) -> None:
        """Write a checkpoint. A spare replaces the last spare; else the newest becomes previous."""
        path, others = self.spare if is_spare else self.path, set(self.existing()) - self._ours
        if not is_spare:
            header["memory"][_OWNS] = True
        with replacing(path) as draft:
            stored.write(draft, header, arrays)
            if others and (self.spare in others or not is_spare):
                self._put_aside(others)
            if not is_spare and self._newest_is_good and self.path.exists():
                os.replace(self.path, self.previous)
        sync_folder(path.parent)
        self._ours.add(path)
        if not is_spare:
            self._ours.add(self.previous)
            self._newest_is_good = True
            self.drop_spare()

    def drop_spare(self) -> None:
        """Delete the spare checkpoint, if it is this run's."""
        if self.spare in self._ours:
            with writing(self.spare):
                self.spare.unlink(missing_ok=True)

    def _put_aside(self, paths: set[Path]) -> None:
        names = (self.path.with_name(f"earlier-{k}") for k in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        aside.mkdir()
        for path in paths:
            os.replace(path, aside / path.name)
        warn(f"the checkpoints of an earlier run were moved to {aside}")
