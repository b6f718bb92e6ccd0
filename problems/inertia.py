"""A `mass` that varies or couples the rows, as the `capacity` of an Equation."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, finite
from ..symbolic import ARGUMENTS, Expr, Term, mesh, rows, vector
from ..symbolic.traces import placeholders
from .coefficients import coefficient, numbers_of


def is_diagonal(mass: Any) -> bool:
    """Whether a user's `mass` is meant as one number, or one for each row."""
    is_plain = lambda entry: isinstance(entry, numbers.Real | str) or entry is None
    is_list = isinstance(mass, list | tuple | np.ndarray)
    return all(map(is_plain, mass)) if is_list and np.ndim(mass[:1]) else is_plain(mass)


def _mass(problem: Any, t: Expr, x: Expr, U: Expr) -> Expr:
    m = len(U)
    value = coefficient(problem, "mass", (), (m,), (m, m), t=t, x=x, U=U)
    return value if value.ufl_shape else vector([value] * m)


def rows_with_mass(problem: Any, m: int, dim: int) -> list[float]:
    """For each row of a mass that is not `is_diagonal`, 0 if it is zero as written, and else 1."""
    for number in numbers_of(problem.mass):
        if isinstance(number, numbers.Real) and finite("mass", number) < 0:
            raise InputError(f"mass cannot be negative, but is {number!r}")
    symbols = placeholders(mesh(dim), dim, m)
    x = vector([symbols["x"][0]]) if problem._first_shape()._is_line else symbols["x"]
    mass = _mass(problem, symbols["t"], x, symbols["U"])
    is_zero = lambda *index: isinstance(mass[index], ufl.classes.Zero)
    columns = list(np.ndindex(mass.ufl_shape[1:]))
    return [float(not all(is_zero(i, *j) for j in columns)) for i in range(m)]


def with_mass(problem: Any, capacity: Term | None) -> Term:
    """A family's `capacity`, if it has one, times the problem's mass."""

    def factor(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        mass = _mass(problem, t, x, U)
        return rows(capacity(t, x, U, DU), mass) if capacity else mass

    return Term("mass", factor, ARGUMENTS["S_i"], lambda expr, m, dim: expr)
