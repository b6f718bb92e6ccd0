"""The process that runs OpenCASCADE. It takes most of a second to start, so it is used again."""

from __future__ import annotations

import atexit
import contextlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from ....errors import InputError

SECONDS = 120, 20
"""That reading may take: at least, and more for each megabyte."""

NEEDED_NEXT = ["scipy.interpolate", "scipy.sparse.csgraph", "scipy.spatial"]
"""Modules that load while a file is read. A program adds those that it is sure to use."""

_idle: list[subprocess.Popen] = []  # a thread takes one out, so no two threads share a process


class _Crash(InputError):
    """The process ended without a result."""


def converted(data: bytes, kind: str) -> bytes:
    """Return a file's tessellation, as `kernel.converting` writes it."""
    # A used process may have ended for a reason of its own, so only a new one's crash counts.
    with contextlib.suppress(IndexError, _Crash):
        return _converted_by(_idle.pop(), data, kind)
    paths = os.pathsep.join([str(Path(__file__).parent), *filter(None, sys.path)])
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "kernel"],
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    return _converted_by(child, data, kind)


def _converted_by(child: subprocess.Popen, data: bytes, kind: str) -> bytes:
    """Only a process that succeeds is kept, since a bad file may have corrupted its memory."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as on_failure:
        on_failure.callback(_stop, child)
        Path(folder, "given").write_bytes(data)
        _ask(child, kind, folder, SECONDS[0] + SECONDS[1] * len(data) / 1e6)
        result = Path(folder, "result").read_bytes()
        if result.startswith(b'{"refusal"'):
            raise InputError(json.loads(result)["refusal"])
        on_failure.pop_all()
    _idle.append(child)
    return result


def _ask(child: Any, kind: str, folder: str, seconds: float) -> None:
    """Send a request, and wait for its echo among whatever else the process prints."""
    request, last = json.dumps([kind, folder, seconds]).encode() + b"\n", ""
    deadline = time.monotonic() + seconds
    with contextlib.suppress(BrokenPipeError):
        if child.poll() is None:
            os.write(child.stdin.fileno(), request)
    (timer := threading.Timer(seconds, child.kill)).start()
    try:
        for name in NEEDED_NEXT:
            importlib.import_module(name)
        for line in child.stderr:
            if line.strip() == request.strip():
                return
            last = line.decode(errors="replace").strip()[:120] or last
    finally:
        timer.cancel()
        timer.join()
    if time.monotonic() >= deadline:
        raise InputError(f"reading it takes over {seconds:.0f} s; simplify it")
    if last.startswith(("ImportError", "ModuleNotFoundError")):
        raise _Crash(f"OpenCASCADE does not start ({last}); run make cad")
    raise _Crash(f"it is damaged or no {kind} ({last or 'a crash'}); export it again")


def _stop(child: subprocess.Popen) -> None:
    with child:
        child.kill()


@atexit.register
def stop_idle() -> None:
    """End the waiting processes. After a fork this only closes the pipes to the parent's."""
    while _idle:
        _stop(_idle.pop())  # `Popen` signals no process that it cannot wait for


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=stop_idle)
