"""Pickle a Solution whole, with the lambdas and local classes that its Problem may hold."""

from __future__ import annotations

import abc
import copyreg
import io
import sys
from functools import cached_property
from typing import Any

import cloudpickle

from ...problems.watch import ProblemType
from ...symbolic.expansion import deep_recursion


class _Pickler(cloudpickle.Pickler):
    """cloudpickle restores a script's class by writing into the live one, which would undo later
    changes to it. Here a class goes by its name if it has one, and else becomes a new class.
    """

    solution_class: type

    def reducer_override(self, obj: object) -> Any:
        if issubclass(kind := type(obj), self.solution_class):  # whose `__reduce__` leads here
            is_cached = lambda name: isinstance(getattr(kind, name, None), cached_property)
            state = {name: value for name, value in vars(obj).items() if not is_cached(name)}
            state.pop("_shared", None)
            return copyreg.__newobj__, (kind,), state  # type: ignore[attr-defined]
        if not isinstance(obj, type) or obj.__module__ == "builtins":
            return super().reducer_override(obj)
        named: object = sys.modules.get(obj.__module__)
        for name in obj.__qualname__.split("."):
            named = getattr(named, name, None)
        if named is obj:
            return NotImplemented
        if kind not in (type, abc.ABCMeta, ProblemType) or "__slots__" in vars(obj):
            return super().reducer_override(obj)
        hidden = ("__dict__", "__weakref__", "_abc_impl")
        members = {name: value for name, value in vars(obj).items() if name not in hidden}
        empty = obj.__name__, obj.__bases__, {"__module__": obj.__module__}
        return kind, empty, members, None, None, _fill


def _fill(kind: type, members: dict[str, object]) -> None:
    for name, value in members.items():
        setattr(kind, name, value)


def packed(solution: object, solution_class: type) -> bytes:
    """The bytes from which `pickle.loads` makes the solution again, without its caches."""
    pickler = _Pickler(stream := io.BytesIO())
    pickler.solution_class = solution_class
    with deep_recursion():
        pickler.dump(solution)
    return stream.getvalue()
