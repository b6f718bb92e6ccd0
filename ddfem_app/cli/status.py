"""How a command speaks and ends: its streams, one line a warning or an error, and its status."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import DDFEMError, DDFEMWarning, InputError
from ..solvers.engines import mpi
from ..timesteppers.loop import Interrupted
from .target import raised_by_user

_FRAGILE = ("strict", "surrogateescape")


def reported(command: Callable[[], None]) -> int:
    """Run a command. The status is 0, 1 for a failed solve, 2 for bad input, or 130 if stopped."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in _FRAGILE:
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has × or ε
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", DDFEMWarning)
            warnings.showwarning = _show_warning
            command()
        return 0
    except Interrupted:  # the stepper has said where
        return 130
    except KeyboardInterrupt:
        report, status = "interrupted", 130
    except DDFEMError as error:
        report, status = _line("error", error), 2 if isinstance(error, InputError) else 1
    except MemoryError as error:
        notes = getattr(error, "__notes__", ())
        parts = ["out of memory", *notes, "use a larger h or less refinement"]
        report, status = _line("error", "; ".join(parts)), 1
    except Exception as error:
        if (frames := raised_by_user(error)) is None:
            raise
        report, status = "".join(traceback.format_exception(type(error), error, frames)).rstrip(), 2
    mpi.fail(lambda: print(report, file=sys.stderr), status)
    return status


def _line(kind: str, message: object) -> str:
    return f"{kind}: {' '.join(str(message).splitlines())}"


def _show_warning(message: object, *args: Any, **options: Any) -> None:
    if mpi.is_first():
        print(_line("warning", message), file=sys.stderr)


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
