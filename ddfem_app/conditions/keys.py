"""Several keys as one: a tuple, a list or a `|` of pieces, faces and walls."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from typing import Any

from ..errors import InputError
from ..geometry import SDF
from ..geometry.faces import Face
from ..geometry.pieces import in_tree
from ..geometry.shapes.booleans import Union
from ..symbolic import Expr

_COLLECTIONS = tuple, list, set, frozenset, range


class KeyGroup(SDF):
    """Several keys on the shape as one. It is an SDF, like the others that are no walls."""

    def __init__(self, keys: Iterable[SDF | str]) -> None:
        super().__init__()
        self.keys = tuple(keys)

    def sdf(self, x: Expr) -> Expr:
        raise InputError(f"the keys {self!r} are no shape")

    def __repr__(self) -> str:
        return " | ".join(getattr(key, "name", None) or str(key) for key in self.keys)


def members(key: Any, shape: SDF | None = None) -> list[Any]:
    """The single keys that `key` consists of.

    A union is taken apart if it joins faces or parts of `shape`, and is no such part itself.
    """

    def is_part(node: SDF) -> bool:
        return isinstance(node, Face) or (shape is not None and in_tree(shape, node))

    parts: Iterable[Any]
    if isinstance(key, KeyGroup):
        parts = key.keys
    elif isinstance(key, _COLLECTIONS) and key:
        parts = sorted(key, key=repr) if isinstance(key, set | frozenset) else key
    elif isinstance(key, Union) and not is_part(key) and any(map(is_part, _joined(key, is_part))):
        parts = _joined(key, is_part)
    else:
        _refuse_faces_within(key)
        return [key]
    return [member for part in parts for member in members(part, shape)]


def _joined(union: SDF, is_part: Callable[[SDF], bool]) -> list[SDF]:
    """The operands of a chain of unions, which ends at parts of the domain."""
    operands, stack = [], list(reversed(union.child_sdf))
    while stack:
        if isinstance(node := stack.pop(), Union) and not is_part(node):
            stack += reversed(node.child_sdf)
        else:
            operands.append(node)
    return operands


def _refuse_faces_within(key: Any) -> None:
    for node in key.nodes() if isinstance(key, SDF) else ():
        if isinstance(node, Face) and node is not key:
            raise InputError(
                f"{node.name} is used in {key!r}, but a face has no inside; join faces with | "
                "or in a tuple, and take a part of one with where="
            )


def by_place(key: Any) -> list[Any]:
    """`key` as one key for all that it has on the shape, one for its walls, and each predicate."""
    given = key if isinstance(key, _COLLECTIONS) else [key]
    if isinstance(key, KeyGroup) or all(isinstance(k, numbers.Integral) for k in given):
        return [key]
    keys = members(key)
    on_shape = [k for k in keys if isinstance(k, SDF | str)]
    places: list[Any] = [KeyGroup(on_shape)] if len(on_shape) > 1 else [*on_shape]
    if walls := tuple(k for k in keys if isinstance(k, numbers.Integral)):
        places.append(walls)
    return places + [k for k in keys if not isinstance(k, SDF | str | numbers.Integral)]
