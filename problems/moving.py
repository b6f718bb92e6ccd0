"""A `domain` that is a function or a method of t."""

import contextlib
import contextvars
import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import InputError
from ..geometry import SDF
from ..geometry.motion import checked

_first: contextvars.ContextVar[tuple[Any, list[SDF]] | None] = contextvars.ContextVar("first")


def shape_function(problem: Any) -> Callable[[float], Any] | None:
    """The domain as a function of t alone, or None if it is none."""
    if isinstance(given := problem.domain, SDF | type) or not callable(given):
        return None
    if inspect.ismethod(given) and given.__self__ is problem:
        count = len(inspect.signature(given.__func__).parameters)
        given = given if count > 1 else given.__func__  # a function in the class body has no self
    try:
        inspect.signature(given).bind(0.0)
    except TypeError:
        raise InputError("domain must be a shape, or take t alone and give one") from None
    return given


def frozen(function: Callable[[float], Any], problem: Any, snapshot: Any) -> Callable[..., Any]:
    """A method reads the problem as it stood, whatever is set later."""
    if inspect.ismethod(function) and function.__self__ is problem:
        return functools.partial(function.__func__, copy.copy(snapshot))
    return function


@contextlib.contextmanager
def stating(problem: Any) -> Iterator[None]:
    """Within the block, its shape at t = 0 is one object, which can serve as a key."""
    token = _first.set((problem, []))
    try:
        yield
    finally:
        _first.reset(token)


def first_shape(problem: Any, function: Callable[[float], Any]) -> SDF:
    """That at t = 0."""
    owner, kept = _first.get(None) or (None, [])
    if owner is not problem:
        return checked(function, 0.0)
    if not kept:
        kept.append(checked(function, 0.0))
    return kept[0]
