"""Ctrl-C and SIGTERM, held back until a step has ended."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupted(KeyboardInterrupt, SystemExit):
    """A run was stopped. Uncaught, it ends the program with status 130 and no traceback."""

    def __init__(self) -> None:
        SystemExit.__init__(self, 130)


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[list[int]]:
    """The signals received so far. A second one interrupts at once."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    in_main = threading.current_thread() is threading.main_thread()
    usual = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
