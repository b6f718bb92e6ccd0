"""Read a user's `boundary`: each key with its conditions, checked."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

from ufl import classes

from ..errors import InputError
from ..geometry import SDF
from ..geometry.faces import Face, as_key
from .equation import Equation
from .keys import by_place, members
from .kinds import BndValue, Condition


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
        for k, place in enumerate(by_place(key)):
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
            yield key, condition if "data" in vars(condition) else condition.of(equation.model)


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
    overlap = not (a.components and b.components and not set(a.components) & set(b.components))
    return overlap and a.where is b.where and None in (a.term, b.term)
