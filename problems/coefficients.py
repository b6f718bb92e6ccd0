"""A family's coefficients, which users give as numbers, functions or methods."""

from __future__ import annotations

import inspect
import numbers
from typing import Any

from ..errors import InputError, positive
from ..geometry.piecewise import Piecewise
from ..symbolic import ARGUMENTS, Expr, Term, as_expression, call, rows, vector
from .unread import is_taken


def coefficient(problem: Any, name: str, **arguments: Expr) -> Expr:
    """The attribute `name` as UFL. A function may take all the `arguments`, or some by name."""
    value = getattr(problem, name)
    if inspect.ismethod(value) and value.__self__ is problem:
        first = next(iter(inspect.signature(value.__func__).parameters), None)
        if first is None or first in arguments:  # a function in the class body, with no self
            value = value.__func__
    return as_expression(name, call(name, value, arguments))


def numbers_of(given: Any) -> list[Any]:
    """The values of a coefficient that can be checked before it is read."""
    if isinstance(given, Piecewise):
        parts = [*given.values.values(), *[given.default] * (given.default is not None)]
        return [own for part in parts for own in numbers_of(part)]
    return [] if callable(given) else [given]


def wrong_shape(name: str, value: Expr, *wanted: tuple[int, ...]) -> InputError:
    """The error for a coefficient whose shape is none of those `wanted`."""
    shapes = " or ".join(map(str, dict.fromkeys(wanted)))
    count = f", which is {wanted[0][0]} numbers" if list(map(len, wanted)) == [1] else ""
    return InputError(f"{name} has shape {value.ufl_shape}, but must have shape {shapes}{count}")


def diffusive_flux(problem: Any, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
    """From `diffusivity`: a scalar, one entry a component, or a d×d matrix."""
    k = coefficient(problem, "diffusivity", t=t, x=x, U=U, DU=DU)
    m, d = DU.ufl_shape
    if k.ufl_shape in ((), (m,)):
        return rows(k, DU)
    if k.ufl_shape == (d, d):
        return DU * k.T
    raise wrong_shape("diffusivity", k, (), (m,), (d, d))


def rate(problem: Any, name: str, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
    """A source that is given as a scalar, or with one entry a component."""
    value = coefficient(problem, name, t=t, x=x, U=U, DU=DU)
    if value.ufl_shape not in ((), U.ufl_shape):
        raise wrong_shape(name, value, (), U.ufl_shape)
    return value if value.ufl_shape else vector([value] * len(U))


def capacity_of(problem: Any) -> dict[str, Term]:
    """The factor on ∂ₜU, unless it is 1."""
    given = problem.capacity
    if isinstance(given, numbers.Real) and positive("capacity", given) == 1:
        return {}
    if is_taken(problem, "capacity", ("diffusivity", "F_v", "mass", "mass_diagonal")):
        return {}
    factor = lambda t, x, U, DU: rate(problem, "capacity", t, x, U, DU)
    return {"capacity": Term("capacity", factor, ARGUMENTS["S_i"])}
