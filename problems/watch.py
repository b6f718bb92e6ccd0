"""Which attributes of a Problem were read while it was traced, and whether they have changed."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..conditions import Condition
from ..geometry import SDF

_reading: contextvars.ContextVar[tuple[Any, set[str]] | None] = contextvars.ContextVar("reading")
_LARGE = 10_000  # entries of an array in a shape beyond which it is not looked into


def note_read(problem: Any, name: str) -> None:
    """A Problem reports each attribute that is looked up."""
    if (reader := _reading.get(None)) and reader[0] is problem:
        reader[1].add(name)


@contextlib.contextmanager
def reading(problem: Any, names: set[str]) -> Iterator[None]:
    """Add to `names` what is looked up on the problem within the block."""
    token = _reading.set((problem, names))
    try:
        yield
    finally:
        _reading.reset(token)


def states(problem: Any, names: Any) -> dict[str, Any]:
    """For each name, what compares equal as long as that attribute stays as it is."""
    members: dict[str, Any] = {}
    for holder in (*type(problem).__mro__[::-1], problem):
        members.update(vars(holder))
    return {name: _state(members.get(name), 4) for name in names}


@dataclass(frozen=True, eq=False)
class _Itself:
    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def _state(value: Any, depth: int) -> Any:
    if value is None or isinstance(value, str | numbers.Number):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, hash(value.tobytes())
    if not depth:
        return _Itself(value)
    if isinstance(value, Mapping):
        return [(_state(k, 0), _state(entry, depth - 1)) for k, entry in value.items()]
    if isinstance(value, list | tuple):
        return [_state(entry, depth - 1) for entry in value]
    if isinstance(value, SDF):
        return [(_Itself(node), node.epsilon, _sizes(node)) for node in value.nodes()]
    is_ours = type(value).__module__.partition(".")[0] in ("ddfem_app", "ufl", "builtins")
    if isinstance(value, Condition) or (not is_ours and hasattr(value, "__dict__")):
        public = {name: entry for name, entry in vars(value).items() if name[0] != "_"}
        return _Itself(value), _state(public, depth)
    return _Itself(value)


def _sizes(shape: SDF) -> list[Any]:
    """A shape's own numbers, without those that it computes when first asked."""
    is_kept = lambda name: isinstance(getattr(type(shape), name, None), functools.cached_property)
    return [
        _Itself(value) if getattr(value, "size", 0) > _LARGE else _state(value, 0)
        for name, value in vars(shape).items()
        if name[0] != "_" and not is_kept(name)
    ]
