"""`View`: how a problem that is complex, or has one dimension, stands for one that is neither."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import ufl

from .complex_parts import parts_of, real
from .helpers import along
from .nodes import Expr
from .terms import Term

T = TypeVar("T")


def _rows(tensor: Expr) -> list[Expr]:
    rest = [slice(None)] * (len(tensor.ufl_shape) - 1)
    return [tensor[(i, *rest)] for i in range(tensor.ufl_shape[0])]


@dataclass(frozen=True)
class View:
    """A complex component is two real ones, side by side. A line is a thin strip along x.

    The terms that it makes take the real, plane symbols, and hand the user's functions their own.
    """

    is_complex: bool = False
    width: float | None = None
    """That of the strip, if the shape has one dimension."""

    def __bool__(self) -> bool:
        return self.is_complex or self.width is not None

    @property
    def depth(self) -> float:
        """What an integral is divided by."""
        return self.width or 1.0

    @property
    def parts(self) -> int:
        """The real components in one of the user's."""
        return 1 + self.is_complex

    def rows(self, given: Iterable[int]) -> list[int]:
        """The real rows of some of the user's."""
        return [self.parts * i + k for i in given for k in range(self.parts)]

    def each(self, entries: Iterable[T]) -> list[T]:
        """An entry for each real row, from one for each of the user's."""
        return [entry for entry in entries for _ in range(self.parts)]

    def names(self, given: Sequence[str]) -> list[str]:
        """Those of the real rows."""
        return (
            [f"{p} {name}" for name in given for p in ("Re", "Im")] if self.is_complex else [*given]
        )

    def joined(self, values: Any, axis: int = -1) -> Any:
        """An array or a UFL tensor with the user's components along an axis; for UFL, the first."""
        if not self.is_complex:
            return values
        if isinstance(values, np.ndarray):
            rows = np.moveaxis(values, axis, 0)
            return np.moveaxis(rows[::2] + 1j * rows[1::2], 0, axis)
        part = lambda k: ufl.as_tensor(_rows(values)[k::2])
        return part(0) + 1j * part(1)

    def along_line(self, values: Any) -> Any:
        """An array or a UFL tensor whose last axis is that of space, as the user has it."""
        if self.width is None or isinstance(values, np.ndarray):
            return values if self.width is None else values[..., :1]
        if len(shape := values.ufl_shape) == 1:
            return ufl.as_vector([values[0]])
        return ufl.as_matrix([[values[i, 0]] for i in range(shape[0])])

    def _called(self, term: Term, symbols: dict[str, Expr], dim: int, m: int) -> Expr:
        own = dict(symbols)
        for name in own.keys() & {"x", "DU", "n"}:
            own[name] = self.along_line(own[name])
        for name in own.keys() & {"U", "DU"}:
            own[name] = self.joined(own[name])
        return term.called(own, dim if self.width is None else 1, m // self.parts)

    def _term(self, term: Term, result: Callable[[Callable[..., Expr], dict], Expr]) -> Term:
        """A Term of `result(call, symbols)`, where `call(symbols)` is the user's formula."""
        other = term.renewed()

        def called(symbols: dict[str, Expr], dim: int, m: int) -> Expr:
            return result(functools.partial(self._called, term, dim=dim, m=m), symbols)

        other.called = called  # type: ignore[method-assign]
        return other

    def _by_rows(self, what: str, expr: Expr) -> Expr:
        if not self.is_complex:
            return expr
        parts = parts_of(what, expr)
        pairs = zip(_rows(parts.re), _rows(parts.imag), strict=True)
        return ufl.as_tensor([row for pair in pairs for row in pair])

    def of_state(self, term: Term) -> Term:
        """A term with an entry for each component, such as a source."""
        return self._term(term, lambda call, symbols: self._by_rows(term.what, call(symbols)))

    def of_flux(self, term: Term) -> Term:
        """A flux. Across a strip it diffuses as it does along, which keeps U the same across."""

        def result(call: Callable[..., Expr], symbols: dict[str, Expr]) -> Expr:
            flux = lambda **changed: real(
                term.what, self._by_rows(term.what, call(symbols | changed))
            )
            if self.width is None:
                return flux()
            across, DU = 0 * (ahead := flux()), symbols.get("DU")
            if DU is not None:
                across = along(lambda G: flux(DU=G), DU, DU * ufl.as_matrix([[0, 0], [1, 0]]))
            return ufl.as_matrix([[ahead[i, 0], across[i, 0]] for i in range(ahead.ufl_shape[0])])

        return self._term(term, result)

    def of_real(self, term: Term, for_each_row: bool = False) -> Term:
        """A term that must be real, such as a predicate; or such a coefficient for each row."""

        def result(call: Callable[..., Expr], symbols: dict[str, Expr]) -> Expr:
            expr = real(term.what, call(symbols))
            return ufl.as_vector(self.each(expr)) if for_each_row else expr

        return self._term(term, result)

    def of_mass(self, term: Term) -> Term:
        """A factor on ∂ₜU for each row, or a matrix. A complex one is a real matrix."""

        def result(call: Callable[..., Expr], symbols: dict[str, Expr]) -> Expr:
            if not self.is_complex:
                return call(symbols)
            parts = parts_of(term.what, given := call(symbols))
            if len(given.ufl_shape) == 1 and parts.im is None:
                return ufl.as_vector(self.each(parts.re))
            re, im = (ufl.diag(p) if len(p.ufl_shape) == 1 else p for p in (parts.re, parts.imag))
            rows, blocks = range(2 * given.ufl_shape[0]), [[re, -im], [im, re]]
            return ufl.as_matrix(
                [[blocks[i % 2][j % 2][i // 2, j // 2] for j in rows] for i in rows]
            )

        return self._term(term, result)

    def of_density(self, term: Term, is_complex: list[bool]) -> Term:
        """An integrand. If it `is_complex`, which is appended when known, its parts come first."""

        def result(call: Callable[..., Expr], symbols: dict[str, Expr]) -> Expr:
            parts = parts_of(term.what, call(symbols))
            is_complex.append(parts.im is not None)
            return ufl.as_tensor(list(parts)) if is_complex[-1] else parts.re

        return self._term(term, result)
