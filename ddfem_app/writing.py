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


def sync_folder(folder: Path) -> None:
    """Write its entries to the disk, and its own name: until then a power cut undoes a rename."""
    for path in (folder, folder.resolve().parent):
        with contextlib.suppress(OSError):  # not every system can open or sync a folder
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
