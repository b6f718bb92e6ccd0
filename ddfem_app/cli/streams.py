"""Keeping standard output clear for `--json`."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def only_json() -> Iterator[None]:
    """Send all that Python, C code or a child process prints to standard error."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        gc.collect()  # a grid may print as it is freed
        sys.stdout.flush()
        with contextlib.suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def close_output() -> None:
    """Send whatever libraries print while the process exits to standard error."""
    sys.stdout.flush()
    os.dup2(2, 1)
