"""The files in a folder of checkpoints: which is the newest, and whose each is. Rank 0 asks."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...writing import PathLike, replacing, sync_folder, writing
from . import file_format as stored
from .identity import check_identity

_OWNS = "owns its checkpoints"  # in the memory of a run that has written one


class Folder:
    """As one run sees it. The files of another are put aside, never replaced."""

    def __init__(self, folder: PathLike) -> None:
        self.path = Path(folder, "checkpoint.npz")
        self.previous = Path(folder, "checkpoint.previous.npz")
        self.spare = Path(folder, "checkpoint.spare.npz")
        self._own: set[Path] = set()
        self._newest_is_good = True

    def existing(self) -> list[Path]:
        """The newest first."""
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
            self._own, self._newest_is_good = (
                set(paths[:1] if is_alone else paths),
                path != self.previous,
            )
            return header, arrays
        raise InputError(f"every checkpoint in {folder} is damaged; start anew in another folder")

    def write(self, header: dict[str, Any], arrays: dict[str, Any], is_spare: bool) -> None:
        """A spare replaces the last one. Else the newest file becomes the one before."""
        path, others = self.spare if is_spare else self.path, set(self.existing()) - self._own
        if not is_spare:
            header["memory"][_OWNS] = True
        with replacing(path) as draft:
            stored.write(draft, header, arrays)
            if others and (self.spare in others or not is_spare):
                self._put_aside(others)
            if not is_spare and self._newest_is_good and self.path.exists():
                os.replace(self.path, self.previous)
        sync_folder(path.parent)
        self._own.add(path)
        if not is_spare:
            self._own.add(self.previous)
            self._newest_is_good = True
            self.drop_spare()

    def drop_spare(self) -> None:
        """If it is this run's."""
        if self.spare in self._own:
            with writing(self.spare):
                self.spare.unlink(missing_ok=True)

    def _put_aside(self, paths: set[Path]) -> None:
        names = (self.path.with_name(f"earlier-{k}") for k in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        aside.mkdir()
        for path in paths:
            os.replace(path, aside / path.name)
        warn(f"the checkpoints of an earlier run were moved to {aside}")
