"""A line on the terminal that says what a long solve is doing."""

import contextlib
import sys
import threading
from collections.abc import Iterator

DELAY = 1.5
"""Seconds before the line appears."""

_current = threading.local()

interruptions: list[str] = []
"""What any thread is doing that holds all the work up. The latest is shown instead of a stage."""


@contextlib.contextmanager
def stage(name: str, stays: bool = False) -> Iterator[None]:
    """Name a part of the work. If it `stays`, it is shown before the names of its own parts.

    Outside `stages`, this does nothing.
    """
    names = getattr(_current, "names", [])
    kept = names[-1].rpartition(": ")[:2] if names else ()
    names.append("".join(kept) + name + ": " * stays)
    try:
        yield
    finally:
        names.pop()


@contextlib.contextmanager
def stages(name: str) -> Iterator[None]:
    """Like `stage`, and show the innermost one with the time taken until the block ends."""
    if hasattr(_current, "names") or not getattr(sys.stderr, "isatty", bool)():
        with stage(name):
            yield
        return
    _current.names, done = [name], threading.Event()
    painter = threading.Thread(target=_paint, args=(_current.names, done), daemon=True)
    painter.start()
    try:
        yield
    finally:
        del _current.names
        done.set()
        painter.join()


def _paint(names: list[str], done: threading.Event) -> None:
    if done.wait(DELAY):
        return
    from tqdm import tqdm

    with tqdm(desc=names[-1], bar_format="{desc}", leave=False) as line:
        while not done.wait(0.1):
            name = [*names, *interruptions][-1]
            line.set_description_str(f"{DELAY + line.format_dict['elapsed']:3.0f} s  {name}")
