"""Reads how a Problem's shape moves: as a function of t, at a `speed`, or with unknown numbers."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..geometry import SDF
from ..geometry.free_piece import FreePiece
from ..geometry.motion import Motion, OfNumbers, SpeedLaw
from ..symbolic import Expr, coordinate, evaluate, scalar_term
from .coefficients import coefficient
from .coupling import table_of

FREE = ("speed", "free")
_OF_SPEED = ("t", "x", "U", "DU", "n")


def _parameters(problem: Any, name: str) -> list[str] | None:
    """Those of an attribute that is a function, without `self`. It does not count as read."""
    given = inspect.getattr_static(problem, name, None)
    if not inspect.isroutine(given := getattr(given, "__func__", given)):
        return None
    return [name for name in inspect.signature(given).parameters if name != "self"]


def has_speed(problem: Any) -> bool:
    """Whether `speed` moves the boundary. With no n and no `free`, it is the user's own."""
    is_set = inspect.getattr_static(problem, "speed", None) is not None
    is_key = isinstance(inspect.getattr_static(problem, "free", None), SDF | str)
    return is_set and (is_key or "n" in (_parameters(problem, "speed") or ()))


def warn_of_idle_speed(problem: Any, read: set[str]) -> None:
    """Warn of a `speed` that looks like the boundary's, but that nothing has `read`."""
    names = _parameters(problem, "speed")
    if names is not None and {*names} <= {*_OF_SPEED} and "speed" not in read:
        warn("nothing reads speed; to move the boundary, it must take n too, or `free` must be set")


def of_numbers(problem: Any, function: Callable[..., Any]) -> OfNumbers | None:
    """The law of a `domain` that takes U, or the names of some `scalars`; else None."""
    scalars = [name for key in table_of(problem, "scalars") for name in np.atleast_1d(key).tolist()]
    if not scalars:
        return None
    parameters, names = inspect.signature(function).parameters.values(), list(problem.names or ())
    asked = [p.name for p in parameters if p.default is p.empty]
    if not {"U", *scalars} & {*asked}:
        return None
    if {*asked} - {"t", "U", *scalars} or {*scalars} - {*names}:
        raise InputError(
            "domain may take t, U and any `scalars` by their `names`, and nothing else"
        )
    rows = tuple(map(names.index, scalars))
    start = _initial(problem, len(names))[list(rows)]
    return OfNumbers(function, tuple(asked), tuple(names), rows, tuple(start.tolist()))


def _initial(problem: Any, m: int) -> np.ndarray:
    """U at the origin at the start, before the shape has told its dimension."""
    for dim in (2, 3) if getattr(problem, "initial", None) is not None else ():
        with contextlib.suppress(IndexError, ValueError):
            formula = coefficient(problem, "initial", x=coordinate(dim))
            if formula.ufl_shape in ((), (m,)):
                return evaluate(lambda x, f=formula: f, np.zeros((1, dim)))[0] + np.zeros(m)  # type: ignore[misc]
    return np.zeros(m)


def motion_of(problem: Any, shape: SDF) -> Motion | None:
    """The motion of a shape that is this at first, or None if it stands still."""
    function = problem._shape_function()
    if not has_speed(problem):
        if isinstance(function, OfNumbers):
            return Motion(lambda t: shape, shape, function)
        return function and Motion(function, shape)
    if function:
        raise InputError("with a `speed`, domain is the shape at t = 0, and no function")
    if problem.periodic != () and problem.periodic is not False:
        raise InputError("a boundary with a `speed` takes no periodic box")

    def speed(t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        return coefficient(problem, "speed", t=t, x=x, U=U, DU=DU, n=n)

    piece = FreePiece(shape, getattr(problem, "free", None))
    return Motion(lambda t: shape, shape, SpeedLaw(scalar_term("speed", speed, _OF_SPEED), piece))
