"""The errors and warnings that a user sees. Each message is one line: cause, then remedy."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


class DDFEMError(Exception):
    """The base of every error that ddfem-app raises on purpose."""


class InputError(DDFEMError, ValueError):
    """The shape, problem or settings are wrong. The command line exits with status 2."""


class OutOfReach(InputError):
    """A Solution is read outside its shape."""


class SolveError(DDFEMError, RuntimeError):
    """The input is well formed but no answer was found. The command line exits with status 1."""

    def __init__(self, message: str, solution: Any = None, limit_load: float | None = None) -> None:
        super().__init__(message)
        self.solution = solution
        """The last good state of a run in steps, or None."""
        self.limit_load = limit_load
        """If a solid has collapsed, the share of its loads that it bears."""


class DDFEMWarning(UserWarning):
    """There is an answer, but the user should know something about it."""


def is_our_module(name: str) -> bool:
    """Whether the module is of this package."""
    return name.partition(".")[0] == "ddfem_app"


_logs: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("logs", default=())


@contextlib.contextmanager
def recording(is_apart: bool = False) -> Iterator[list[str]]:
    """List the block's warnings, for a report. If it `is_apart`, no block around it gets them."""
    token = _logs.set((*(() if is_apart else _logs.get()), log := list[str]()))
    try:
        yield log
    finally:
        _logs.reset(token)


@contextlib.contextmanager
def quietly() -> Iterator[list[str]]:
    """List the block's warnings instead of issuing them."""
    with warnings.catch_warnings(action="ignore", category=DDFEMWarning), recording(True) as log:
        yield log


def warn(message: str) -> None:
    """Warn, pointing at the nearest caller outside this package."""
    frame, level = sys._getframe(), 1
    for log in _logs.get():
        log += [message] * (message not in log)
    is_ours = lambda name: is_our_module(name) or name == "contextlib"  # as a decorator
    while frame.f_back and is_ours(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DDFEMWarning, stacklevel=level)


def unknown(kind: str, given: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`."""
    names = list(choices)
    by_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(given).lower(), by_case, n=1)
    hint = f" (did you mean {by_case[close[0]]!r}?)" if close else ""
    listing = f"choose from {', '.join(names)}" if names else "there are none to choose from"
    return InputError(f"unknown {kind} {given!r}{hint}; {listing}")


def counted(count: int, one: str, several: str) -> str:
    """The count with the singular or the plural, as in "3 cells"."""
    return f"{count} {one if count == 1 else several}"


def optional(module: str, extra: str) -> Any:
    """Import a library that comes with one of our extras."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module.partition('.')[0]}; run pip install 'ddfem-app[{extra}]'"
        ) from None


def finite(what: str, value: object) -> float:
    """`value` as a float, or an error that calls it `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}")
    return float(value)


def positive(what: str, value: Any) -> float:
    """`value` as a float greater than zero, or an error that calls it `what`."""
    if finite(what, value) <= 0:
        raise InputError(f"{what} must be positive, not {value!r}; give a number above zero")
    return float(value)


def whole(what: str, value: Any, least: int) -> int:
    """`value` as an int of at least `least`, or an error that calls it `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def floats(value: Any) -> np.ndarray:
    """`value` as an array of floats; an empty one if it cannot be converted."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def coordinates(what: str, value: Any) -> np.ndarray:
    """`value` as two or three finite numbers, or an error that calls it `what`."""
    point = floats(value)
    if point.shape not in ((2,), (3,)) or not np.isfinite(point).all():
        raise InputError(f"{what} must be two or three finite numbers, not {value!r}")
    return point


def show(point: Iterable[float]) -> str:
    """A point as messages print it."""
    return "(" + ", ".join(f"{value + 0.0:.4g}" for value in point) + ")"
