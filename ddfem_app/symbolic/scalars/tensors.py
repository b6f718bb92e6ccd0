"""UFL's tensor algebra on arrays of a tape's numbers. Axes after a tensor's own only broadcast."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from .tape import ZERO, Tape


def stacked(parts: Iterable[Any]) -> np.ndarray:
    """Numbers, or arrays of one shape, along a new first axis."""
    return np.array(list(parts), dtype=object)


class Algebra:
    """A method for each of UFL's compound operators, which takes the ranks and then the arrays."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._plus, self._times, self._over = map(tape.each, (np.add, np.multiply, np.divide))

    def total(self, parts: Iterable[Any]) -> Any:
        """Their sum."""
        return functools.reduce(self._plus, parts)

    def minus(self, a: Any, b: Any) -> Any:
        """a − b."""
        return self._plus(a, self._scaled(-1.0, b))

    def _scaled(self, factor: float, a: Any) -> Any:
        return self._times(self._tape.constant(factor), a)

    def Transposed(self, ranks: list[int], a: Any) -> Any:
        return a.swapaxes(0, 1)

    def Outer(self, ranks: list[int], a: Any, b: Any) -> Any:
        if not ranks[0]:
            return self._times(a, b)
        return stacked(self.Outer([ranks[0] - 1], row, b) for row in a)

    def Inner(self, ranks: list[int], a: Any, b: Any) -> Any:
        products = self._times(a, b)
        return self.total(products.reshape(-1, *products.shape[ranks[0] :]))

    def Dot(self, ranks: list[int], a: Any, b: Any) -> Any:
        if ranks[0] > 1:
            return stacked(self.Dot([ranks[0] - 1], row, b) for row in a)
        return self.total(map(self._times, a, b))

    def Perp(self, ranks: list[int], a: Any) -> Any:
        return stacked([self._scaled(-1.0, a[1]), a[0]])

    def Cross(self, ranks: list[int], a: Any, b: Any) -> Any:
        ahead, behind = [1, 2, 0], [2, 0, 1]
        return self.minus(self._times(a[ahead], b[behind]), self._times(a[behind], b[ahead]))

    def Trace(self, ranks: list[int], a: Any) -> Any:
        return self.total(a[i, i] for i in range(len(a)))

    def Sym(self, ranks: list[int], a: Any) -> Any:
        return self._scaled(0.5, self._plus(a, a.swapaxes(0, 1)))

    def Skew(self, ranks: list[int], a: Any) -> Any:
        return self._scaled(0.5, self.minus(a, a.swapaxes(0, 1)))

    def Deviatoric(self, ranks: list[int], a: Any) -> Any:
        mean, found = self._scaled(1 / len(a), self.Trace(ranks, a)), a.copy()
        for i in range(len(a)):
            found[i, i] = self.minus(a[i, i], mean)
        return found

    def Determinant(self, ranks: list[int], a: Any) -> Any:
        if len(a) == 1:
            return a[0, 0]
        return self.total(self._times(a[0, j], self._cofactor(a, 0, j)) for j in range(len(a)))

    def _cofactor(self, a: Any, i: int, j: int) -> Any:
        if len(a) == 1:
            return self._tape.constant(1.0)
        rows, columns = ([k for k in range(len(a)) if k != own] for own in (i, j))
        minor = self.Determinant([2], a[rows][:, columns])
        return self.minus(ZERO, minor) if (i + j) % 2 else minor

    def Cofactor(self, ranks: list[int], a: Any) -> Any:
        return stacked([self._cofactor(a, i, j) for j in range(len(a))] for i in range(len(a)))

    def Inverse(self, ranks: list[int], a: Any) -> Any:
        return self._over(self.Cofactor(ranks, a).swapaxes(0, 1), self.Determinant(ranks, a))
