"""`Checkpoints`: save a run as it goes, and carry on from there."""

from __future__ import annotations

import contextlib
import time
from typing import Any

import numpy as np

from ...errors import InputError, warn, whole
from ...solvers.grid.marks import Marks
from ...solvers.setup import Setup
from ...writing import PathLike
from ..observers.observer import Observer
from ..state import RunState
from . import file_format as stored
from .folder import Folder
from .identity import identity, motion_at
from .restoring import values_on

SPARE_COST = 0.05
"""The share of a run's time that the spare checkpoints under MPI may take."""

_DIVIDED = "treatment of conditionals"
"""A run whose identity lacks this entry keeps its unknowns: a conditional on x is no material."""


def _standing(stepper: RunState) -> Setup:
    """What a run is known by. A shape that moves is taken at its start."""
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
        self._described: tuple[Any, str] | None = None
        self._saved, self._spare_due, self._is_parallel = -1, 0.0, False

    def _newest_header(self) -> dict[str, Any]:
        """That of the newest checkpoint that can be read, or else nothing."""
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
        """A run's problem and scheme may change as it goes."""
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
        stepper._resume_on(arrays["halved"])
        self._restore_field(stepper, field)
        stepper.halvings, stepper.memory = header["halvings"], header["memory"]
        stepper.rows = {
            name.removeprefix("history_"): list(column)
            for name, column in arrays.items()
            if name.startswith("history_")
        }
        self._saved = ranks.gather(-1 if self._folder.spare.exists() else stepper.steps)[0]

    def _restore_field(self, stepper: RunState, field: dict[str, np.ndarray]) -> None:
        """Only rank 0 has the `field`."""
        embedding = stepper.bodies.embedding
        if field:
            field["values"] = np.hstack([field["values"], field["velocities"]])
        values, velocities = np.hsplit(values_on(embedding, field), [embedding.space.m])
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
        arrays = stored.field_of(space, stepper.values, stepper.velocities)
        known = self._identity_at(stepper, stepper.t)
        state = stepper.t, stepper.proposal, stepper.halvings, stepper.memory, known
        with space.ranks.together():
            if space.ranks.rank == 0:
                arrays["halved"] = (spec.marks or Marks(spec.lattice)).table()
                arrays |= {f"history_{name}": column for name, column in stepper.history.items()}
                self._folder.write(dict(zip(stored.STATE, state, strict=True)), arrays, is_spare)

    def finish(self, stepper: RunState) -> None:
        if self._regular or self._resume:
            self._save(stepper)
        with stepper.solver.ranks.together():
            self._folder.drop_spare()

    def abandon(self, stepper: RunState) -> str:
        self._save(stepper)
        return f"the last good state is in {self.path}"
