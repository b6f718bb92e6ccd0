"""Read a user's `boundary`: each key with its conditions, checked."""

from collections.abc import Iterator, Mapping
from typing import Any

from ufl import classes

from ..errors import InputError
from .equation import Equation
from .kinds import BndValue, Condition


def gathered(boundary: Any) -> Iterator[tuple[Any, list[Condition]]]:
    """Each key of a `boundary` with its conditions. Bare data is a value.

    A user's conditions outlive a solve, so these are copies that call their functions anew.
    """
    if not isinstance(boundary or {}, Mapping):
        raise InputError(f"boundary must be a dict from pieces to conditions, not {boundary!r}")
    for key, given in (boundary or {}).items():
        several = isinstance(given, list | tuple) and any(map(_is_condition, given))
        yield key, [_as_condition(entry).renewed() for entry in (given if several else [given])]


def listed(equation: Equation) -> Iterator[tuple[Any, Condition]]:
    """Each key of its `boundary` with each of its conditions, checked."""
    for key, conditions in gathered(equation.boundary):
        for k, condition in enumerate(conditions):
            if condition.term and condition.term not in equation.terms:
                raise InputError(
                    f"{condition} on {key!r} prescribes {condition.term}·n, but the problem has "
                    f"no {condition.term}; define it, or use the other kind of flux"
                )
            if any(_contradict(condition, other) for other in conditions[:k]):
                raise InputError(
                    f"{key!r} has a value and a second condition for the same component; "
                    "tell them apart with components= or where="
                )
            yield key, condition if "data" in vars(condition) else condition.of(equation.model)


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
