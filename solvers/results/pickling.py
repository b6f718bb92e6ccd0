"""Pickle a Solution whole, with the lambdas and local classes that its Problem may hold."""

from __future__ import annotations

import abc
import copyreg
import io
import sys
from typing import Any

import cloudpickle

from ...problems.watch import ProblemType
from ...symbolic.expansion import deep_recursion


class _Pickler(cloudpickle.Pickler):
    """cloudpickle restores a script's class by writing into the live one, which would undo later
    changes to it. Here a class goes by its name if it has one, and else becomes a new class.
    """

    def reducer_override(self, obj: Any) -> Any:
        if getattr(type(obj), "_pickles_whole", False):
            return copyreg.__newobj__, (type(obj),), obj.__getstate__()  # type: ignore[attr-defined]
        if not isinstance(obj, type) or obj.__module__ == "builtins":
            return super().reducer_override(obj)
        found: Any = sys.modules.get(obj.__module__)
        for name in obj.__qualname__.split("."):
            found = getattr(found, name, None)
        if found is obj:
            return NotImplemented
        if type(obj) not in (type, abc.ABCMeta, ProblemType) or "__slots__" in vars(obj):
            return super().reducer_override(obj)
        hidden = ("__dict__", "__weakref__", "_abc_impl")
        members = {name: value for name, value in vars(obj).items() if name not in hidden}
        empty = obj.__name__, obj.__bases__, {"__module__": obj.__module__}
        return type(obj), empty, members, None, None, _fill


def _fill(kind: type, members: dict[str, Any]) -> None:
    for name, value in members.items():
        setattr(kind, name, value)


def packed(solution: Any) -> bytes:
    """What `pickle.loads` makes the solution from again."""
    stream = io.BytesIO()
    with deep_recursion():
        _Pickler(stream).dump(solution)
    return stream.getvalue()
