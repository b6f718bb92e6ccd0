"""Conditions on the walls of the box, which are imposed as on any mesh."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..geometry import SDF
from ..geometry.bounds import wall_names
from ..symbolic import Expr, indicator, predicate, zero
from .kinds import BndFlux_v, BndValue, Condition
from .weights import added, order, plain, resolve, weighted

CUT = 0
"""Stands for the part of a grid's boundary that lies on no wall, where cells were dropped."""


@dataclass(frozen=True, eq=False)
class Fallback:
    """A predicate as a key. It yields to each of the user's keys, and to a higher `level`."""

    holds: Callable[[Expr], Expr]
    level: int

    def __call__(self, x: Expr) -> Expr:
        return self.holds(x)


def key_name(key: Any) -> str:
    """A key of `boundary` as messages and legends call it."""
    if isinstance(key, SDF | str):
        return repr(getattr(key, "name", None) or key)
    if callable(key):
        return "a predicate"
    return f"walls {', '.join(map(str, key))}" if isinstance(key, Collection) else f"wall {key}"


class Walls:
    """The conditions on the box's walls, for m components.

    A predicate wins over a wall with `where`, that over a single wall, and that over a collection.
    """

    def __init__(self, entries: Iterable[tuple[Any, Condition]], m: int, dim: int) -> None:
        self.m = m
        self.entries = list(entries)
        self.numbers = [_numbers(key, dim) for key, _ in self.entries]
        """For each entry its walls, or None for a predicate."""
        self._tests = [predicate("a predicate in boundary", key) for key, _ in self.entries]

    def _rank(self, k: int) -> tuple:
        (key, condition), walls = self.entries[k], self.numbers[k]
        if isinstance(key, Fallback):
            return (0, key.level, 0)
        narrow = condition.where is not None
        return (1, walls is None, narrow, -len(walls or ()), order(self.entries, k))

    def weights(self, wall: int, x: Expr) -> list[list[Expr]]:
        """For each entry and row, 1 where it holds at the point `x` of this wall, else 0."""
        return resolve(self.claims(wall, x))

    def claims(self, wall: int | Expr, x: Expr) -> list[tuple[tuple, Condition, list[Expr]]]:
        """Each entry's rank, condition and reach. A symbolic `wall` is 0 off the walls."""
        claims = []
        for k, (_, condition) in enumerate(self.entries):
            walls = self.numbers[k]
            if isinstance(wall, int):
                here = self._tests[k](x) if walls is None else float(wall in walls)
            elif walls is None:
                here = self._tests[k](x) * indicator(wall > 0.5)
            else:
                here = sum(indicator(abs(wall - number) < 0.5) for number in sorted(walls))
            reach = [plain(here * row) for row in condition.reach(x, self.m)]
            claims.append((self._rank(k), condition, reach))
        return claims

    def values(self, wall: int, t: Expr, x: Expr) -> list[tuple[int, list[Expr], Expr]]:
        """Each value condition's place among the entries, its weights, and its data."""
        weights = self.weights(wall, x)
        return [
            (k, weights[k], condition.data(self.m, t, x))
            for k, (_, condition) in enumerate(self.entries)
            if isinstance(condition, BndValue)
        ]

    def flux(
        self,
        wall: int,
        t: Expr,
        x: Expr,
        U: Expr,
        DU: Expr,
        n: Expr,
        terms: Collection[str] = ("F_c", "F_v"),
    ) -> Expr:
        """(F_v − F_c)·n as the conditions prescribe it on this wall, or some `terms` of it."""
        parts = []
        for (_, condition), weights in zip(self.entries, self.weights(wall, x), strict=True):
            if condition.term in terms:
                viscous = isinstance(condition, BndFlux_v)
                arguments = (self.m, t, x, U, DU, n) if viscous else (self.m, t, x, U, n)
                data = weighted(weights, lambda c=condition, a=arguments: c.data(*a))  # type: ignore[misc]
                parts.append(data if viscous else -data)
        return added(parts, zero(self.m))


def _numbers(key: Any, dim: int) -> set[int] | None:
    if isinstance(key, SDF | str):
        raise InputError(
            f"the condition on {key!r} belongs to a shape; pass the model through a transformer "
            "first, as in CompactDDM(Model, shape)"
        )
    if callable(key):
        return None
    walls = list(key) if isinstance(key, Collection) else [key]
    if not walls or not all(
        isinstance(w, numbers.Integral) and 1 <= int(w) <= 2 * dim for w in walls
    ):
        raise InputError(
            f"unknown boundary key {key!r}; give a shape, a shape's name, a function of x, "
            f"or walls out of {wall_names(range(1, 2 * dim + 1))}"
        )
    return {int(wall) for wall in walls}
