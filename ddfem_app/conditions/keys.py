"""Several keys as one: a tuple, a list or a `|` of pieces, faces and walls."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

from ..errors import InputError
from ..geometry import SDF
from ..geometry.faces import Face
from ..geometry.pieces import in_tree
from ..geometry.shapes.booleans import Union
from ..symbolic import Expr

COLLECTIONS = tuple, list, set, frozenset, range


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
    is_part = lambda node: isinstance(node, Face) or (shape is not None and in_tree(shape, node))
    if isinstance(key, KeyGroup):
        parts = list(key.keys)
    elif isinstance(key, COLLECTIONS) and key:
        parts = sorted(key, key=repr) if isinstance(key, set | frozenset) else list(key)
    elif isinstance(key, Union) and not is_part(key) and any(map(is_part, _joined(key, is_part))):
        parts = _joined(key, is_part)
    else:
        for face in key.nodes() if isinstance(key, SDF) and not isinstance(key, Face) else ():
            if isinstance(face, Face):
                raise InputError(
                    f"{face.name} is used in {key!r}, but a face has no inside; join faces with | "
                    "or in a tuple, and take a part of one with where="
                )
        return [key]
    return [member for part in parts for member in members(part, shape)]


def _joined(union: SDF, is_part: Any) -> list[SDF]:
    """The operands of a chain of unions, which ends at parts of the domain."""
    found, stack = [], list(reversed(union.child_sdf))
    while stack:
        if isinstance(node := stack.pop(), Union) and not is_part(node):
            stack += reversed(node.child_sdf)
        else:
            found.append(node)
    return found


def by_place(key: Any) -> list[Any]:
    """`key` as one key for all that it has on the shape, one for its walls, and each predicate."""
    if isinstance(key, KeyGroup) or all(isinstance(k, numbers.Integral) for k in _listed(key)):
        return [key]
    keys = members(key)
    on_shape = [k for k in keys if isinstance(k, SDF | str)]
    walls = tuple(k for k in keys if isinstance(k, numbers.Integral))
    others = [k for k in keys if not isinstance(k, SDF | str | numbers.Integral)]
    return [
        *([KeyGroup(on_shape)] if len(on_shape) > 1 else on_shape),
        *[walls][: len(walls)],
        *others,
    ]


def _listed(key: Any) -> Iterable[Any]:
    return key if isinstance(key, COLLECTIONS) else [key]
