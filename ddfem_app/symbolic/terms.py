"""A user's function as checked UFL that can be read at any point, such as P(x)."""

from __future__ import annotations

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl import classes

from ..errors import InputError
from .complex_parts import real
from .expansion import expand, shallow
from .fields import guarded
from .helpers import along, indicator, nothing
from .mistakes import formula
from .nodes import (
    Expr,
    contains,
    inputs,
    is_ours,
    mesh_of,
    rebuilt,
    substitute,
    walk,
    with_operands,
)
from .traces import Trace

ARGUMENTS = {
    "F_c": ("t", "x", "U"),
    "F_v": ("t", "x", "U", "DU"),
    "S_i": ("t", "x", "U", "DU"),
    "S_e": ("t", "x", "U", "DU"),
}
"""The terms of the equation, and what each is a function of."""

Check: TypeAlias = Callable[[Expr, int, int], Expr]
"""`check(expr, m, d)` refuses a user's formula of the wrong shape, and may repair it."""

_MOST_RECENT = 4  # a method reads a term in the same few states again and again


def has(model: object, name: str) -> bool:
    """Whether a model has this term."""
    return getattr(model, name, None) is not None


def as_expression(what: str, value: object) -> Expr:
    """What a user's function returned, as UFL: numbers, arrays and nested lists all do."""
    if isinstance(value, classes.Expr):
        return value
    if isinstance(value, np.ndarray):
        return as_expression(what, value.tolist())
    if isinstance(value, numbers.Real | np.bool_):
        if not np.isfinite(float(value)):
            raise InputError(
                f"{what} is {'NaN' if value != value else value}; give a finite number"
            )
        return ufl.as_ufl(float(value))
    if isinstance(value, numbers.Complex):
        parts = [as_expression(what, part) for part in (value.real, value.imag)]
        return ufl.as_ufl(complex(value)) if value.imag else parts[0]
    if isinstance(value, list | tuple) and value:
        entries = [as_expression(what, entry) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise InputError(f"{what} has entries of different shapes; make them all alike")
        return ufl.as_tensor(entries)
    hint = "is a `return` missing?" if value is None else "give UFL, a number or a list of them"
    raise InputError(f"{what} gives {value!r}, which is no formula; {hint}")


def call(what: str, function: Any, arguments: dict[str, Any]) -> Any:
    """Call `function` with the arguments that it names, or else all. A constant is returned."""
    result = _called(what, function, arguments)
    pairwise = lambda value: shallow(value) if isinstance(value, classes.Expr) else value
    return list(map(pairwise, result)) if isinstance(result, list | tuple) else pairwise(result)


def _called(what: str, function: Any, arguments: dict[str, Any]) -> Any:
    if isinstance(function, classes.Expr) or not callable(function):
        return function
    if hasattr(type(function), "of_arguments"):  # a Piecewise hands them on to its values
        return function.of_arguments(what, arguments)
    if inspect.ismethod(function):
        first = next(iter(inspect.signature(function.__func__).parameters), None)
        if first is None or first in arguments:  # a function in a class body, with no self
            function = function.__func__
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


class Term:
    """A user's `function` of the named `arguments`, out of t, x, U, DU and n.

    It is called once with plain symbols, and its derivatives are expanded before the real
    arguments are put in. So `ufl.grad` of a formula in x is right at any point.
    """

    def __init__(
        self,
        what: str,
        function: Any,
        arguments: Sequence[str],
        check: Check | None = None,
    ) -> None:
        self.what, self._function, self._arguments, self._check = what, function, arguments, check
        self.takes_time = "t" in arguments
        self._traces: dict[Any, Trace] = {}
        self._expanded: dict[Any, tuple[int, Expr]] = {}
        self._recent: dict[tuple[int, ...], tuple[Expr, ...]] = {}
        self._rewrite: Callable[[Expr], Expr] | None = None
        self.origin: Any = function
        """The user's own object."""

    def __getstate__(self) -> dict[str, Any]:
        ours = {key: trace for key, trace in self._traces.items() if key[0] is None}
        return vars(self) | {"_traces": ours, "_expanded": {}, "_recent": {}}

    def renewed(self) -> Term:
        """A Term of the same function that has not called it yet."""
        return Term(self.what, self._function, self._arguments, self._check)

    def trace(self, dim: int, m: int, on: ufl.Mesh | None = None) -> Trace:
        """Call the function now, unless that was done before. `on` is another backend's mesh."""
        if (on, dim, m) not in self._traces:
            function = functools.partial(self._checked, dim=dim, m=m)
            self._traces[on, dim, m] = Trace(self.what, function, self._arguments, on, dim, m)
        return self._traces[on, dim, m]

    def __call__(self, *values: Any, m: int = 1) -> Expr:
        given = dict(zip(self._arguments, map(ufl.as_ufl, values), strict=True))
        dim, m = len(given["x"]), len(given["U"]) if "U" in given else m
        on = None if is_ours(given["x"]) else mesh_of(given["x"])
        trace, t = self.trace(dim, m, on), values[0] if "t" in given else None
        time = float(t) if trace.replay and isinstance(t, numbers.Real) else None
        if self._expanded.get(key := (on, dim, m, time), (None,))[0] != trace.version:
            expr = self._expand(trace.expression(time), trace.symbols)
            expr = guarded(self._rewrite(expr) if self._rewrite else expr)
            self._expanded[key] = trace.version, expr
        expr, symbols = self._expanded[key][1], trace.symbols
        # The arguments are kept with the result, so that their ids stay theirs.
        if not (entry := self._recent.get(ids := (id(expr), *map(id, given.values())))):
            known = {symbols[name]: value for name, value in given.items()}
            turning = _turning(expr, symbols["n"], given.get("n"))
            self._refuse_caveats(turning.values())
            entry = substitute(expr, known | turning), expr, given
            self._recent = dict(list(self._recent.items())[1 - _MOST_RECENT :]) | {ids: entry}
        return entry[0]

    def rewrite_with(self, rewrite: Callable[[Expr], Expr]) -> None:
        """From now on, the expanded formula passes through this function."""
        self._rewrite, self._expanded, self._recent = rewrite, {}, {}

    def _refuse_caveats(self, expressions: Iterable[Expr]) -> None:
        for node in walk(expressions, inputs):
            if caveat := getattr(node, "caveat", None):
                raise InputError(f"{self.what} {caveat}")

    def _checked(self, symbols: dict[str, Any], dim: int, m: int) -> Expr:
        return real(self.what, self.called(symbols, dim, m))

    def called(self, symbols: dict[str, Any], dim: int, m: int) -> Expr:
        """The function's formula in these arguments, checked. It may be complex."""
        with formula(self.what, f"U has shape ({m},) and DU ({m}, {dim}), so a scalar is U[0]"):
            expr = as_expression(self.what, call(self.what, self._function, symbols))
        expr = _counted(expr)
        if self._check:
            expr = self._check(expr, m, dim)
        if expr.ufl_free_indices:
            raise InputError(f"{self.what} has free indices; wrap it in ufl.as_tensor")
        return expr

    def _expand(self, expr: Expr, symbols: dict[str, Expr]) -> Expr:
        expr, has_gradient = expand(expr), "DU" in self._arguments
        highest = symbols["DU" if has_gradient else "U"]
        for node in walk([expr], inputs):
            if isinstance(node, classes.Grad) and node.ufl_operands[0] == highest:
                raise InputError(
                    f"{self.what} differentiates {'DU' if has_gradient else 'U'}; write "
                    "second derivatives as the flux F_v, and higher ones with a further component"
                )
        self._refuse_caveats([expr])
        return expr


def _counted(expr: Expr) -> Expr:
    """`expr` with 1 or 0 for each comparison that stands for a number, as in `5 * (t < 1)`."""
    number = lambda node: indicator(node) if isinstance(node, classes.Condition) else node

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, classes.AndCondition | classes.OrCondition | classes.NotCondition):
            return None
        kept = int(isinstance(node, classes.Conditional))
        return with_operands(node, [*operands[:kept], *map(number, operands[kept:])])

    return number(rebuilt(expr, rule)) if contains(expr, classes.Condition) else expr


def _turning(expr: Expr, symbol: Expr, n: Expr | None) -> dict[Expr, Expr]:
    """The values of those gradients of the normal `symbol` that are in `expr`."""
    values = {symbol: n}
    for node in walk([expr], inputs) if n is not None else ():
        if isinstance(node, classes.Grad) and node.ufl_operands[0] in values:
            inner = values[node.ufl_operands[0]]
            is_constant = isinstance(inner, classes.ConstantValue)
            values[node] = classes.Zero(node.ufl_shape) if is_constant else expand(ufl.grad(inner))
    return {node: value for node, value in values.items() if node is not symbol}


def of_shape(what: str, shape: Callable[[int, int], tuple[int, ...]], hint: str) -> Check:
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


def predicate(what: str, function: Any) -> Term:
    """A user's condition on x as 1 or 0. It may give a UFL condition, a number or a bool."""

    def zero_or_one(x: Expr) -> Expr:
        holds = as_expression(what, call(what, function, {"x": x}))
        if not isinstance(holds, classes.Condition):
            if holds.ufl_shape:
                raise InputError(f"{what} must give a condition such as x[0] < 0, not a vector")
            holds = ufl.gt(holds, 0.5)
        return indicator(holds)

    return Term(what, zero_or_one, ("x",))


def at_rest(F_v: Term) -> Term:
    """The part of a flux that is linear in DU where U and DU are zero."""

    def linear(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return along(lambda G: F_v(t, x, nothing(len(U)), G), nothing(*DU.ufl_shape), DU)

    return Term("F_v", linear, ARGUMENTS["F_v"])


def model_terms(model: object) -> dict[str, Term]:
    """The terms that a model has, each checked for its shape."""
    flux = (lambda m, d: (m, d), "a flux has a row for each component and a column for each axis")
    source = (lambda m, d: (m,), "a source has an entry for each component, as in [f]")
    given = {name: getattr(model, name) for name in ARGUMENTS if has(model, name)}
    return {
        name: function
        if isinstance(function, Term)
        else Term(
            name, function, ARGUMENTS[name], of_shape(name, *(flux if "F" in name else source))
        )
        for name, function in given.items()
    }
