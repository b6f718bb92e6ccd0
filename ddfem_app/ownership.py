"""How much of a point on the diffuse boundary each condition owns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import ufl

from .conditions import Condition, order, plain, resolve
from .geometry.domain import Domain
from .geometry.pieces import Key, Pieces, in_tree
from .symbols import Expr, coordinate, indicator

ON_SHAPE = 0.05
"""A key that is no part of the domain owns the boundary within this many ε of its own."""


class Ownership:
    """The weights ω of `entries`, each a key and a condition. Sharp weights are 0 or 1.

    A key deeper in the shape's tree wins, then a condition with `where`, then the later one.
    """

    def __init__(self, domain: Domain, entries: Sequence[tuple[Key, Condition]], sharp: bool):
        self._domain, self._entries, self._sharp = domain, entries, sharp
        self._in_tree = [in_tree(domain.omega, key) for key, _ in entries]
        self._pieces = Pieces(domain.omega, [key for key, _ in entries])
        self._layout = functools.cache(self._lay_out)

    def weights(self, anchor: Expr, m: int) -> list[list[Expr]]:
        """For each entry and row, its weight at a boundary point; a float if constant."""
        places, varying = self._layout(m, len(anchor))
        table = self._domain.tabulate(varying, anchor) if varying else []
        columns = list(table)
        return [[w if isinstance(w, float) else columns[w] for w in row] for row in places]

    def _lay_out(self, m: int, dim: int) -> tuple[list[list], Callable[[Expr], Expr] | None]:
        """Constants as floats, the other weights as places in one vector, and that vector."""
        firsts: dict[tuple, int] = {}
        places: list[list] = []
        for k, row in enumerate(self.exact(coordinate(dim), m)):
            places.append([])
            for i, weight in enumerate(row):
                # Rows that the same conditions name have equal weights.
                alike = next(j for j in range(m) if self._named(j, m) == self._named(i, m))
                constant = isinstance(weight, float)
                places[k].append(weight if constant else firsts.setdefault((k, alike), len(firsts)))

        def varying(point: Expr) -> Expr:
            weights = self.exact(point, m)
            return ufl.as_vector([weights[k][i] for k, i in firsts])

        return places, varying if firsts else None

    def _named(self, row: int, m: int) -> list[bool]:
        return [row in condition.rows(m) for _, condition in self._entries]

    def exact(self, point: Expr, m: int) -> list[list[Expr]]:
        """The weights as formulas that hold the shape's tree."""
        reaches = [self._reach(k, point, m) for k in range(len(self._entries))]
        by_group = []
        for depths in self._pieces.groups:
            claims = []
            for k, (_, condition) in enumerate(self._entries):
                depth = depths.get(k, -1) if self._in_tree[k] else float("inf")
                rank = (depth, condition.where is not None, order(self._entries, k))
                claims.append((rank, condition, reaches[k] if depth >= 0 else [0.0] * m))
            by_group.append(resolve(claims))
        shares = self._pieces.shares(point, self._domain.epsilon, self._sharp)
        return [
            [_mixed(shares, [group[k][i] for group in by_group]) for i in range(m)]
            for k in range(len(self._entries))
        ]

    def _reach(self, k: int, point: Expr, m: int) -> list[Expr]:
        key, condition = self._entries[k]
        reach = condition.reach(point, m)
        if self._in_tree[k] or isinstance(key, str):
            return reach
        on_key = indicator(abs(key.sdf(point)) < ON_SHAPE * self._domain.epsilon)
        return [plain(on_key * here) for here in reach]


def _mixed(shares: Sequence[Expr], weights: Sequence[Expr]) -> Expr:
    if all(isinstance(w, float) and w == weights[0] for w in weights):
        return weights[0]
    return sum(share * w for share, w in zip(shares, weights, strict=True))
