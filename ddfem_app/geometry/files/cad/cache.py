"""Tessellations on disk, by a hash of the file and of the code that reads it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import os
import platform
from pathlib import Path

from ....errors import InputError
from ....writing import replacing
from .process import converted

MOST_BYTES = 2**28
"""Beyond this size, the entries that have been unused for longest are deleted."""


def tessellated(data: bytes, kind: str) -> bytes:
    """Return `converted(data, kind)`, from the cache if that has a sound copy."""
    if (folder := _folder()) is None:
        return converted(data, kind)
    key = _digest(_reader_version(), kind.encode(), data)
    entry = folder / f"{key.hex()}.tessellation"
    with contextlib.suppress(OSError):
        stored = entry.read_bytes()
        if stored.startswith(_digest(key, result := stored[len(key) :])):
            with contextlib.suppress(OSError):
                os.utime(entry)
            return result
    if len(result := converted(data, kind)) < MOST_BYTES / 2:
        with contextlib.suppress(OSError, InputError):
            with replacing(entry) as draft:
                draft.write_bytes(_digest(key, result) + result)
            _trim(folder)
    return result


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


def _folder() -> Path | None:
    """The cache's folder, unless it is turned off, cannot be made, or is open to other users."""
    if (chosen := os.environ.get("DDFEM_CACHE", "")).lower() == "off":
        return None
    base = os.environ.get("XDG_CACHE_HOME", "")
    try:
        default = Path(base if os.path.isabs(base) else "~/.cache", "ddfem-app")
        folder = Path(chosen or default, "tessellations").expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second is for a user without a home
        return None
    is_shared = os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o077)
    return None if is_shared else folder


@functools.cache
def _reader_version() -> bytes:
    """A hash of the kernel's source and of its libraries as installed, without importing those."""
    marks: list[object] = [platform.machine()]
    for module, package in ("OCP", "ocp"), ("igl", "igl"), ("numpy", "numpy"), ("scipy", "scipy"):
        if (spec := importlib.util.find_spec(module)) and spec.origin:
            versions = sorted(Path(spec.origin).parents[1].glob(f"*{package}*-info"))
            marks += [spec.origin, os.path.getmtime(spec.origin), versions]
    sources = sorted(Path(__file__).with_name("kernel").glob("*.py"))
    return _digest(repr(marks).encode(), *map(Path.read_bytes, sources))


def _trim(folder: Path) -> None:
    entries, total = {path: path.stat() for path in folder.glob("*.tessellation")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        if (total := total + entries[path].st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
