"""A user's function as checked UFL that can be read at any point, such as P(x)."""

from __future__ import annotations

import functools
import inspect
import numbers
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes

from .errors import InputError
from .symbols import Expr, expand, inputs, mesh, mesh_of, space, substitute, walk

ARGUMENTS = {
    "F_c": ("t", "x", "U"),
    "F_v": ("t", "x", "U", "DU"),
    "S_i": ("t", "x", "U", "DU"),
    "S_e": ("t", "x", "U", "DU"),
}
"""The terms of the equation, and what each is a function of."""


def has(model: Any, name: str) -> bool:
    """Whether a model has this term."""
    return getattr(model, name, None) is not None


def as_expression(what: str, value: Any) -> Expr:
    """What a user's function returned, as UFL: numbers, arrays and nested lists all do."""
    if isinstance(value, classes.Expr):
        return value
    if isinstance(value, np.ndarray):
        return as_expression(what, value.tolist())
    if isinstance(value, numbers.Real):
        if not np.isfinite(float(value)):
            raise InputError(
                f"{what} is {'NaN' if value != value else value}; give a finite number"
            )
        return ufl.as_ufl(float(value))
    if isinstance(value, list | tuple) and value:
        entries = [as_expression(what, entry) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise InputError(f"{what} has entries of different shapes; make them all alike")
        return ufl.as_tensor(entries)
    hint = "is a `return` missing?" if value is None else "give UFL, a number or a list of them"
    raise InputError(f"{what} gives {value!r}, which is no formula; {hint}")


def call(what: str, function: Any, arguments: dict[str, Any]) -> Any:
    """Call `function` with all the arguments, or with those that it names. Data is returned."""
    if isinstance(function, classes.Expr) or not callable(function):
        return function
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return function(*arguments.values())
    named = [p.name for p in signature.parameters.values() if p.default is p.empty]
    by_name = {**arguments, "point": arguments.get("x")}  # a Solution's name for it
    if set(named) <= set(by_name):
        return function(*(by_name[name] for name in named))
    try:
        signature.bind(*arguments.values())
    except TypeError:
        raise InputError(
            f"{what} takes ({', '.join(named)}), but must take ({', '.join(arguments)})"
        ) from None
    return function(*arguments.values())


@functools.cache
def _placeholders(on: Any, dim: int, m: int) -> dict[str, Expr]:
    U = classes.Coefficient(space(dim, (m,), on=on))
    t, n = (classes.Coefficient(space(dim, shape, degree=0, on=on)) for shape in ((), (dim,)))
    return {"t": t, "x": ufl.SpatialCoordinate(on), "U": U, "DU": ufl.grad(U), "n": n}


class Term:
    """`function` of the named `arguments`, out of t, x, U, DU and n.

    It is called once with plain symbols, and its derivatives are expanded before the real
    arguments are put in. So `ufl.grad` of a formula in x is right at any point.
    `check(expr, m, d)` refuses a result of the wrong shape, and may repair it.
    """

    def __init__(
        self,
        what: str,
        function: Any,
        arguments: Sequence[str],
        check: Callable[[Expr, int, int], Expr] | None = None,
    ) -> None:
        self.what, self._function, self._arguments, self._check = what, function, arguments, check
        self._traces: dict[Any, Expr] = {}

    def __call__(self, *values: Any, m: int = 1) -> Expr:
        given = dict(zip(self._arguments, values, strict=True))
        dim, m = len(given["x"]), len(given["U"]) if "U" in given else m
        on = mesh_of(given["x"]) or mesh(dim)
        symbols = {name: _placeholders(on, dim, m)[name] for name in given}
        time = given["t"] if isinstance(given.get("t"), numbers.Real) else None
        if (on, m, time) not in self._traces:
            plain = symbols if time is None else {**symbols, "t": time}
            self._traces[on, m, time] = self._trace(plain, m, dim)
        return substitute(
            self._traces[on, m, time], {symbols[name]: ufl.as_ufl(given[name]) for name in given}
        )

    def _trace(self, symbols: dict[str, Expr], m: int, dim: int) -> Expr:
        try:
            expr = as_expression(self.what, call(self.what, self._function, symbols))
        except ValueError as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if not frame.f_globals["__name__"].startswith("ufl."):
                raise
            raise InputError(
                f"{self.what} is no valid formula: {_advice(error, m, dim)}"
            ) from error
        if self._check:
            expr = self._check(expr, m, dim)
        if not isinstance(expr, classes.Condition) and expr.ufl_free_indices:
            raise InputError(f"{self.what} has free indices; wrap it in ufl.as_tensor")
        expr = expand(expr)
        for node in walk([expr], inputs):
            inner = node.ufl_operands[0] if isinstance(node, classes.Grad) else None
            if "U" in symbols and inner == (
                ufl.grad(symbols["U"]) if "DU" in symbols else symbols["U"]
            ):
                raise InputError(
                    f"{self.what} differentiates {'DU' if 'DU' in symbols else 'U'}; write "
                    "second derivatives as the flux F_v, and higher ones with a further component"
                )
        return expr


def _advice(error: ValueError, m: int, dim: int) -> str:
    """UFL's complaint, and what usually cures it."""
    complaint = str(error).partition("\n")[0].rstrip(".")
    if "bool" in complaint:
        return f"{complaint}; use ufl.conditional for if, and ufl.And or ufl.Or to join conditions"
    return f"{complaint}; U has shape ({m},) and DU ({m}, {dim}), so a scalar is U[0]"


def of_shape(what: str, shape: Callable[[int, int], tuple[int, ...]], hint: str) -> Any:
    """A check for `Term` that wants `shape(m, d)`."""

    def check(expr: Expr, m: int, dim: int) -> Expr:
        if expr.ufl_shape != shape(m, dim):
            raise InputError(
                f"{what} has shape {expr.ufl_shape}, but must have shape {shape(m, dim)}; {hint}"
            )
        return expr

    return check


def scalar_term(what: str, function: Any, arguments: Sequence[str]) -> Term:
    """A function that must give one number a point."""
    return Term(what, function, arguments, of_shape(what, lambda m, d: (), "give a scalar"))


def state_term(what: str, function: Any) -> Term:
    """A function of x that gives one value a component. A scalar serves for a single one."""
    check = of_shape(what, lambda m, d: (m,), "give one value for each component")

    def repaired(expr: Expr, m: int, dim: int) -> Expr:
        if not expr.ufl_shape and (m == 1 or isinstance(expr, classes.ConstantValue)):
            expr = ufl.as_vector([expr] * m)
        return check(expr, m, dim)

    return Term(what, function, ("x",), repaired)


def predicate(what: str, function: Any) -> Callable[[Expr], Expr]:
    """A user's condition on x as 1 or 0. It may give a UFL condition, a number or a bool."""

    def zero_or_one(x: Expr) -> Expr:
        holds = as_expression(what, call(what, function, {"x": x}))
        if not isinstance(holds, classes.Condition):
            if holds.ufl_shape:
                raise InputError(f"{what} must give a condition such as x[0] < 0, not a vector")
            holds = ufl.gt(holds, 0.5)
        return ufl.conditional(holds, 1.0, 0.0)

    return Term(what, zero_or_one, ("x",))


def model_terms(model: Any) -> dict[str, Term]:
    """The terms that a model has, each checked for its shape."""
    flux = (lambda m, d: (m, d), "a flux has a row for each component and a column for each axis")
    source = (lambda m, d: (m,), "a source has an entry for each component, as in [f]")
    return {
        name: Term(
            name, getattr(model, name), names, of_shape(name, *(flux if "F" in name else source))
        )
        for name, names in ARGUMENTS.items()
        if has(model, name)
    }
