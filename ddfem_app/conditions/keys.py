"""Read a user's `boundary`: its keys, each of pieces, faces or walls, and their conditions."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

from ufl import classes

from ..errors import InputError, floats
from ..geometry import SDF
from ..geometry.faces import Face, as_key
from ..geometry.pieces import in_tree
from ..geometry.shapes.booleans import Union
from ..symbolic import Expr
from .equation import Equation
from .kinds import BndValue, Condition

_COLLECTIONS = tuple, list, set, frozenset, range


def gathered(boundary: Any) -> Iterator[tuple[Any, list[Condition]]]:
    """Each key of a `boundary` with its conditions. Bare data is a value.

    A user's conditions outlive a solve, so these are copies that call their functions anew. A key
    that joins pieces and walls comes once for each kind of place, and those share a total.
    """
    if boundary is not None and not isinstance(boundary, Mapping):
        raise InputError(
            f"boundary must be a dict from pieces to conditions, such as {{shape: 0.0}}, not "
            f"{boundary!r}"
        )
    for key, given in (boundary or {}).items():
        several = isinstance(given, list | tuple) and any(map(_is_condition, given))
        conditions = [_as_condition(entry).renewed() for entry in (given if several else [given])]
        for k, place in enumerate(_by_place(key)):
            yield place, [copy.copy(c) for c in conditions] if k else conditions


def listed(equation: Equation) -> Iterator[tuple[Any, Condition]]:
    """Each key of an equation's `boundary` with each of its conditions, checked."""
    entries = list(gathered(equation.boundary))
    check_places(entries)
    for key, conditions in entries:
        for condition in conditions:
            if condition.term and condition.term not in equation.terms:
                raise InputError(
                    f"{condition} on {key!r} prescribes {condition.term}·n, but the problem has "
                    f"no {condition.term}; define it, or use the other kind of flux"
                )
            yield key, condition if condition.is_derived else condition.of(equation.model)


def check_places(entries: Iterable[tuple[Any, list[Condition]]], shape: SDF | None = None) -> None:
    """Refuse a value beside another condition. With the `shape`, names count as what they name."""
    named: dict[str | None, list[SDF]] = {}
    for node in shape.nodes() if shape else ():
        named.setdefault(node.name, []).append(node)

    def places(key: Any) -> list[Hashable]:
        key = as_key(shape, key) if shape else key
        return [(key.shape, key.number)] if isinstance(key, Face) else [*named.get(key, [key])]

    earlier: dict[Hashable, list[Condition]] = {}
    for key, conditions in entries:
        keys = members(key, shape) if isinstance(key, SDF) else [key]
        for place, member in {place: k for k in keys for place in places(k)}.items():
            others = earlier.setdefault(place, [])
            for condition in (c for c in conditions if not c.is_default):
                if any(_contradict(condition, other) for other in others):
                    raise InputError(
                        f"{member!r} has a value and a second condition for the same component; "
                        "tell them apart with components= or where="
                    )
                others.append(condition)


def _as_condition(entry: Any) -> Condition:
    if isinstance(entry, type) and issubclass(entry, Condition):
        if entry.takes_data:
            raise InputError(f"{entry.__name__} needs its data, as in {entry.__name__}(0.0)")
        return entry()  # type: ignore[call-arg]
    return entry if isinstance(entry, Condition) else BndValue(entry)


def _is_condition(entry: Any) -> bool:
    return isinstance(entry, Condition) or (callable(entry) and not isinstance(entry, classes.Expr))


def _contradict(a: Condition, b: Condition) -> bool:
    is_beside = _spares(a, b) or _spares(b, a)
    overlap = not (a.components and b.components and not set(a.components) & set(b.components))
    return overlap and a.where is b.where and None in (a.term, b.term) and not is_beside


def _spares(load: Condition, value: Condition) -> bool:
    """Whether a load is meant for the components that a value leaves free, as on a guided end."""
    if not load.is_load or value.term or not value.components:
        return False
    given = floats(load.g)
    return load.is_normal or (
        given.ndim == 1 and len(given) > max(value.components) and not given[value.components].any()
    )


class KeyGroup(SDF):
    """Several keys on the shape as one. It is an SDF, since that marks a key as being no wall."""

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


def _by_place(key: Any) -> list[Any]:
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
