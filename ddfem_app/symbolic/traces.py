"""Call a user's function once with symbols, and keep what it gave."""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..errors import InputError, SolveError
from .complex_parts import IsComplex
from .expansion import deep_recursion
from .nodes import Expr, Symbol, mesh, space
from .recipes import Recipe, fingerprint, recipe
from .replay import Replay, undefined

_collected: contextvars.ContextVar[list[Trace] | None] = contextvars.ContextVar("traces")


@functools.cache
def placeholders(on: ufl.Mesh | None, dim: int, m: int) -> dict[str, Expr]:
    """t, x, U, DU and n on the mesh `on`."""
    U, n = (Symbol(space(dim, (size,), on=on)) for size in (m, dim))
    t = Symbol(space(dim, (), degree=0, on=on))
    return {"t": t, "x": ufl.SpatialCoordinate(on), "U": U, "DU": ufl.grad(U), "n": n}


@contextlib.contextmanager
def collecting() -> Iterator[list[Trace]]:
    """The traces that are made within the block."""
    traces: list[Trace] = []
    token = _collected.set(traces)
    try:
        yield traces
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def _plain_conditions() -> Iterator[None]:
    """Let `ufl.conditional` and its kin take a bool, which `t < 1` is where t is a number."""

    def lenient(kind: type) -> Callable[..., Expr]:
        known = lambda c: ufl.lt(0.5, float(c)) if isinstance(c, bool | np.bool_) else c
        return lambda *operands: kind(*map(known, operands))

    names = ("Conditional", "AndCondition", "OrCondition", "NotCondition")
    home = vars(ufl.operators)
    home.update({name: lenient(getattr(classes, name)) for name in names})
    try:
        yield
    finally:
        home.update({name: getattr(classes, name) for name in names})


class Trace:
    """The formula that `function(symbols)` gave when the trace was made."""

    def __init__(
        self,
        what: str,
        function: Callable[[dict[str, Any]], Expr],
        arguments: Sequence[str],
        on: ufl.Mesh | None,
        dim: int,
        m: int,
    ) -> None:
        self.what, self._function, self._arguments = what, function, arguments
        self._on, self._sizes = on, (dim, m)
        self.replay: Replay | None = None
        """Set if the function needs t as a number."""
        self._formula: Expr = None
        self._first: Expr = None  # of a replay, the formula at its first seed
        try:
            self._formula = self._call()
        except Exception:
            if "t" not in arguments:
                raise
        if self._formula is None:
            self.replay = Replay(what, self._recipe_at)
            try:
                self._call(t=1e-30)  # a phase such as exp(it) is real at the start alone
            except Exception as error:
                if isinstance(error, IsComplex):
                    raise
        if (collected := _collected.get(None)) is not None:
            collected.append(self)

    def __getstate__(self) -> dict[str, Any]:
        formula = None if self.replay else self._recipe
        return vars(self) | {"_on": None, "_formula": None, "_first": None, "_recipe": formula}

    @property
    def symbols(self) -> dict[str, Expr]:
        """The symbols that the trace is written in."""
        return placeholders(self._on or mesh(self._sizes[0]), *self._sizes)

    @property
    def version(self) -> int:
        """Rises whenever `expression` changes."""
        return self.replay.version if self.replay else 0

    def _call(self, **numbers: float) -> Expr:
        with deep_recursion():
            return self._function({name: self.symbols[name] for name in self._arguments} | numbers)

    def _recipe_at(self, t: float) -> Recipe:
        with _plain_conditions():
            formula = self._call(t=t)
        if self._first is None:
            self._first = formula
        return recipe(formula, self.symbols)

    @functools.cached_property
    def _recipe(self) -> Recipe:
        return recipe(self._formula, self.symbols)

    @functools.cached_property
    def _fingerprint(self) -> int:
        return fingerprint(self._first if self.replay else self._formula)

    def expression(self, time: float | None = None) -> Expr:
        """The formula. A `time` may or may not be put in for the symbol t."""
        if not self.replay:
            if self._formula is None:
                self._formula = self._recipe.expression(self.symbols)
            return self._formula
        if time is not None:
            try:
                return self.replay.at(time).expression(self.symbols)
            except SolveError:  # a run in time may never need t = 0
                return undefined(self.replay.expression(self.symbols).ufl_shape)
        if self._on not in (None, mesh(self._sizes[0])):
            raise InputError(
                f"{self.what} does plain Python with t, which another backend cannot follow; "
                "write it in UFL, or give t as a number"
            )
        return self.replay.expression(self.symbols)

    def is_outdated(self) -> bool:
        """Whether the function gives another formula now, unless it does so at every call."""
        time = {"t": next(iter(self.replay.seeds))} if self.replay else {}
        try:
            with _plain_conditions():
                first = self._call(**time)
                if fingerprint(first) == self._fingerprint:
                    return False
                return fingerprint(first) == fingerprint(self._call(**time))
        except Exception:
            return True
