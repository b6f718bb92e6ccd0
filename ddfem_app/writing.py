"""Writing files so that a failure leaves the earlier file whole."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from .errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; choose another place"
        ) from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft beside `path` that takes its place once the block has ended without an error."""
    target = Path(path)
    draft = target.parent / f".draft-{uuid.uuid4().hex}{target.suffix}"
    try:
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def sync_file(path: Path) -> None:
    """Write a file, or a folder's entries, to the disk."""
    with contextlib.suppress(OSError):  # not every system can open or sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sync_folder(folder: Path) -> None:
    """Write a folder's entries and its name to the disk; until then a power cut undoes a rename."""
    sync_file(folder)
    sync_file(folder.resolve().parent)


class GrowingFile:
    """A text file that gains lines before a fixed `ending`, without being written anew.

    It is whole after each call, also after one that fails.
    """

    def __init__(self, path: PathLike, text: str, ending: str = "") -> None:
        self._path, self._ending, self._length = path, ending.encode(), len(text.encode())
        with replacing(path) as draft:
            draft.write_bytes(text.encode() + self._ending)

    def add(self, text: str) -> None:
        """Append text before the ending."""
        with writing(self._path):
            try:
                self._end_with(text.encode())
            except OSError:
                self._end_with(b"")  # which needs no more room
                raise
        self._length += len(text.encode())

    def _end_with(self, data: bytes) -> None:
        with open(self._path, "r+b") as file:
            file.seek(self._length)
            file.write(data + self._ending)
            file.truncate()
