"""The folder of a run's results, which gets all of the run's files or none."""

from __future__ import annotations

import contextlib
import itertools
import json
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..solvers.grid import Ranks
from ..timesteppers import Checkpoints
from ..timesteppers.loop import deferred_interrupts
from ..writing import sync_file, sync_folder, writing

RECORD = "settings.json"
"""It lists a run's files. It is the last to arrive and the first to leave."""

RUN = "run"
"""The key of a run's identifier, in its record and in its checkpoints' memory."""


class OutputFolder:
    """A run writes into `draft`, whose files move to `path` once they are all there.

    The earlier results then move to `earlier-1`, `earlier-2`, …, unless the run `replaces` them.
    Other files in the folder stay as they are. Only rank 0 moves or deletes anything.
    """

    def __init__(self, path: Path, ranks: Ranks, resumes: bool, replaces: bool) -> None:
        self.path, self.ranks, self.replaces = path, ranks, replaces
        self.checkpoints = path / "checkpoints"
        self.run: str = ranks.gather(self._stored_run() if resumes else uuid.uuid4().hex[:12])[0]
        """The same for a run and for all that resume it; empty if its checkpoint has none."""
        self.draft = self.checkpoints / f"unfinished-{self.run}"
        self.earlier: Path | None = None
        """Where the earlier results went."""

    def _stored_run(self) -> str:
        run = str(Checkpoints(self.checkpoints).stored_memory().get(RUN, ""))
        return run if run.isalnum() else ""

    def final(self, file: Path) -> Path:
        """Where a file of the draft will be."""
        return self.path / file.relative_to(self.draft)

    @contextlib.contextmanager
    def whole(self) -> Iterator[None]:
        """The block writes the draft. If it fails, the draft stays only for a checkpoint's sake."""
        is_first, places = self.ranks.rank == 0, (self.draft, *self.draft.parents)
        missing = [place for place in places if not place.exists()]
        try:
            with self.ranks.together(), writing(self.path):  # find out before the solve
                if is_first and missing:
                    self.draft.mkdir(parents=True)
                    self.draft.rmdir()
                    _prune(missing)
            yield
        except BaseException:
            is_resumable = Checkpoints(self.checkpoints).written_with() is not None
            if is_first and not (is_resumable and self._stored_run() == self.run):
                shutil.rmtree(self.draft, ignore_errors=True)
                _prune(missing)
            raise
        self.ranks.gather(None)  # every rank has written its part
        with deferred_interrupts(), self.ranks.together():
            if is_first:
                self._publish()

    def recall_frames(self) -> None:
        """A finished run that goes on starts its draft from the frames that it has published."""
        with self.ranks.together(), writing(self.draft):
            if self.ranks.rank > 0 or self.draft.exists():
                return
            earlier = sorted(self.path.glob("earlier-*"), key=lambda p: (len(p.name), p.name))
            places = self.path, *earlier[::-1]
            folders = (folder for folder in places if _record(folder).get(RUN, "") == self.run)
            copy = self.draft.with_suffix(".copy")
            try:
                for frames in next(folders, self.draft).glob("*-frames"):
                    shutil.copytree(frames, copy / frames.name, dirs_exist_ok=True)
                if copy.exists():
                    copy.rename(self.draft)
            finally:
                shutil.rmtree(copy, ignore_errors=True)

    def _publish(self) -> None:
        new = sorted((f.name for f in self.draft.iterdir()), key=lambda name: name == RECORD)
        recorded = _recorded_names(self.path)
        old = [name for name in {*recorded, *new} if (self.path / name).exists()]
        old.sort(key=lambda name: name != RECORD)
        aside, done = self.path, []
        try:
            for file in self.draft.rglob("*") if self.replaces and old else ():
                sync_file(file)  # or a power cut could leave neither run
            aside = _new_folder(self.path) if old else aside
            moves = [(self.path / name, aside / name) for name in old]
            for source, target in moves + [(self.draft / name, self.path / name) for name in new]:
                shutil.move(source, target)
                done.append((target, source))
        except OSError as error:
            with contextlib.suppress(OSError):
                for source, target in reversed(done):
                    shutil.move(source, target)
            _prune([aside])
            raise InputError(
                f"cannot write {self.path}: {error.strerror or error}; "
                f"the results are in {self.draft}"
            ) from None
        sync_folder(self.path)
        with writing(aside):
            for name in recorded.intersection(old) if self.replaces else ():
                (shutil.rmtree if (aside / name).is_dir() else Path.unlink)(aside / name)
        _prune([self.draft, self.checkpoints, aside])
        self.earlier = aside if old and aside.exists() else None


def _record(folder: Path) -> dict[str, Any]:
    """Return the record of the run whose results are in the folder, or an empty one."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        record = json.loads((folder / RECORD).read_text())
        if {"version", "target", "files"} <= set(record):
            return dict(record)
    return {}


def _recorded_names(folder: Path) -> set[str]:
    """The files that the folder's record lists, with their frames and their ranks' pieces."""
    record, names = _record(folder), set()
    for file in map(Path, record.get("files", ())):
        names.add(file.name)
        if file.suffix in (".pvd", ".gif"):
            names.add(f"{file.stem}-frames")
        elif file.suffix == ".pvtu":
            names |= {f"{file.stem}_{rank}.vtu" for rank in range(record.get("ranks", 1))}
    return names & {entry.name for entry in folder.iterdir()}


def _new_folder(parent: Path) -> Path:
    names = (parent / f"earlier-{number}" for number in itertools.count(1))
    (folder := next(name for name in names if not name.exists())).mkdir()
    return folder


def _prune(folders: list[Path]) -> None:
    """Delete the folders that are empty, in turn."""
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()
