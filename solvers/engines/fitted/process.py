"""Undo what Gmsh's library does to the whole process, behind Python's back."""

from __future__ import annotations

import contextlib
import ctypes
import locale
import os
import signal
from collections.abc import Iterator

_VARIABLES = ("PATH", "PYTHONPATH")  # it appends its own folder to these
_ACTION_BYTES = 512  # more than any system's struct sigaction


@contextlib.contextmanager
def process_kept() -> Iterator[None]:
    """After the block, signals, the environment and the locale are as before.

    Gmsh resets Ctrl-C and SIGPIPE so that they kill the program. `signal.signal` could only put
    them back in the main thread, so this goes to the C library.
    """
    libc = ctypes.CDLL(None) if os.name == "posix" else None
    actions = {}
    for number in map(int, signal.valid_signals() if libc else ()):
        action = ctypes.create_string_buffer(_ACTION_BYTES)
        if libc and libc.sigaction(number, None, action) == 0:
            actions[number] = action
    usual = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        for number, action in actions.items():
            libc.sigaction(number, action, None)  # type: ignore[union-attr]
        locale.setlocale(locale.LC_ALL, usual)
        for name in _VARIABLES:
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)
