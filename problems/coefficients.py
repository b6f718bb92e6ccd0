"""A family's coefficients, which users give as numbers, functions or methods."""

from __future__ import annotations

from typing import Any, TypeAlias

from ..errors import InputError
from ..geometry.piecewise import Piecewise
from ..symbolic import Expr, as_expression, call
from .watch import making

Coefficient: TypeAlias = Any
"""Data, a `Piecewise`, or a function. A subclass may put a method in its place."""


def coefficient(problem: object, name: str, *shapes: tuple[int, ...], **arguments: Expr) -> Expr:
    """The attribute `name` as UFL. If `shapes` are given, it must have one of them.

    A function may take all the `arguments`, or some by name.
    """
    with making(name):
        value = as_expression(name, call(name, getattr(problem, name), arguments))
    if shapes and value.ufl_shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        count = f", which is {shapes[0][0]} numbers" if list(map(len, shapes)) == [1] else ""
        raise InputError(f"{name} has shape {value.ufl_shape}, but must have shape {wanted}{count}")
    return value


def numbers_of(given: Coefficient) -> list[Any]:
    """The values of a coefficient that are data, and so can be checked before it is traced."""
    if isinstance(given, Piecewise):
        parts = [*given.values.values(), *[given.default] * (given.default is not None)]
        return [number for part in parts for number in numbers_of(part)]
    return [] if callable(given) else [given]
