"""Which of several conditions holds at a point of the boundary, as a weight for each row."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl import classes

from ..geometry import SDF, Domain
from ..geometry.faces import Face, as_key
from ..geometry.pieces import TIE, BoundaryPartition, Key, in_tree, on_face
from ..symbolic import Expr, balanced, coordinate, indicator, zero
from ..symbolic.fields import guarded
from .keys import members
from .kinds import Condition

ON_SHAPE = 0.05
"""A key that is no part of the domain owns the boundary within this many ε of its own."""


def resolve(claims: Sequence[tuple[tuple, Condition, list[Expr]]]) -> list[list[Expr]]:
    """Each claim's weight in each row, from its rank, its condition and its reach.

    A claim yields to one of higher rank, except that the two kinds of flux stand side by side.
    The last entry of a rank is the claim's `order`. A load never yields to another flux for that
    alone, nor that flux to the load.
    """
    kinds = [(condition.term, condition.is_load) for _, condition, _ in claims]
    free = {kind: [1.0] * len(claims[0][2]) for kind in kinds}  # what each kind can still get
    weights: list[list[Expr]] = [[] for _ in claims]

    def take(members: list[int], from_loads: bool) -> None:
        for k, (term, is_load) in itertools.product(members, free):
            adds = None not in (term, kinds[k][0]) and (is_load or kinds[k][1])
            if adds == from_loads and {term, kinds[k][0]} != {"F_c", "F_v"}:
                rests = [1 - taken for taken in claims[k][2]]
                free[term, is_load] = _products(free[term, is_load], rests)

    ranked = sorted(range(len(claims)), key=lambda k: claims[k][0], reverse=True)
    for equals in _runs(ranked, lambda k: claims[k][0][:-1]):
        for tied in _runs(equals, lambda k: claims[k][0]):
            for k in tied:
                weights[k] = _products(claims[k][2], free[kinds[k]])
            take(tied, from_loads=False)
        take(equals, from_loads=True)
    return weights


def _runs(numbers: list[int], key: Callable[[int], tuple]) -> list[list[int]]:
    return [list(run) for _, run in itertools.groupby(numbers, key)]


def _products(first: list[Expr], second: list[Expr]) -> list[Expr]:
    return [plain(a * b) for a, b in zip(first, second, strict=True)]


def added(terms: Sequence[Expr], nothing: Expr) -> Expr:
    """The terms' sum, pairwise: UFL recurses through a chain, which may have hundreds."""
    return balanced(operator.add, terms) if terms else nothing


def order(entries: Sequence[tuple[Any, Condition]], k: int) -> int:
    """What breaks a tie in rank: the later wins, but one key's conditions with one `where` tie."""
    key, condition = entries[k]
    return next(j for j, (a, c) in enumerate(entries) if a is key and c.where is condition.where)


def plain(weight: Expr) -> Expr:
    """A weight as a float where it is constant."""
    return float(weight) if isinstance(weight, classes.ConstantValue) else weight


def is_number(weight: Expr, value: float) -> bool:
    """Whether a weight is this constant."""
    return isinstance(weight, float) and weight == value


def either(weights: Sequence[Expr]) -> Expr:
    """The largest of some weights; the same object if only one of them can count."""
    distinct = list({id(w): w for w in weights if not is_number(w, 0)}.values())
    if any(is_number(weight, 1) for weight in distinct):
        return 1.0
    return balanced(ufl.max_value, distinct) if distinct else 0.0


def weighted(weights: Sequence[Expr], data: Callable[[], Expr]) -> Expr:
    """Each row of `data()` times its weight. Data is not read where it has no weight."""
    if all(is_number(w, 0) for w in weights):
        return zero(len(weights))
    values = data()
    share = lambda w, g: w * g if isinstance(w, float) else ufl.conditional(w > 1e-12, w * g, 0.0)
    return guarded(ufl.as_vector([share(w, values[i]) for i, w in enumerate(weights)]))


class Ownership:
    """The weights ω of `entries`, each a key and a condition. Sharp weights are 0 or 1.

    A face wins, then a key deeper in the tree, then a condition with `where`. Among equals loads
    add up, and else the later wins. Each member of a group of keys has its own rank.
    """

    def __init__(self, domain: Domain, entries: Sequence[tuple[Key, Condition]], sharp: bool):
        self._first = first = domain.first
        self._domain, self._entries, self._sharp = domain, entries, sharp
        self._members = [
            (k, as_key(first, member))
            for k, (key, _) in enumerate(entries)
            for member in members(key, first)
        ]
        """Each single key, after the number of its entry."""
        self._in_tree = [in_tree(first, key) for _, key in self._members]
        self._layout = functools.cache(self._lay_out)
        self._lead_of = functools.cache(self._lead)
        self._pieces_of = functools.lru_cache(1)(self._divided)
        self._on_face = functools.lru_cache(max(64, 2 * len(self._members)))(on_face)

    def _divided(self, omega: SDF) -> BoundaryPartition:
        return BoundaryPartition(
            omega, [omega if key is self._first else key for _, key in self._members]
        )

    def weights(self, anchor: Expr, m: int) -> list[list[Expr]]:
        """For each entry and row, its weight at a boundary point; a float if constant."""
        places, varying = self._layout(m, len(anchor))
        table = self._domain.tabulate(varying, anchor) if varying else []
        columns = list(table)
        return [[w if isinstance(w, float) else columns[w] for w in row] for row in places]

    def _lay_out(self, m: int, dim: int) -> tuple[list[list], Callable[..., Expr] | None]:
        """The weights, as floats or as indices into one vector, and that vector's function."""
        # Rows that the same conditions name have equal weights.
        named = [[i in condition.rows(m) for _, condition in self._entries] for i in range(m)]
        alike = [named.index(row) for row in named]
        exact = functools.lru_cache(1)(lambda omega, point: self.exact(omega, point, m))
        firsts: dict[tuple, int] = {}
        places: list[list] = []
        for k, row in enumerate(exact(self._domain.omega, coordinate(dim))):
            places.append([])
            for i, weight in enumerate(row):
                constant = isinstance(weight, float)
                places[k].append(
                    weight if constant else firsts.setdefault((k, alike[i]), len(firsts))
                )

        def varying(omega: SDF, point: Expr) -> Expr:
            weights = exact(omega, point)
            return ufl.as_vector([weights[k][i] for k, i in firsts])

        return places, varying if firsts else None

    def exact(self, omega: SDF, point: Expr, m: int) -> list[list[Expr]]:
        """The weights as formulas that hold the shape's tree."""
        entries, pieces = self._entries, self._pieces_of(omega)
        reaches = [self._reach(omega, j, point, m) for j in range(len(self._members))]
        ties = [(c.where is not None, order(entries, k)) for k, (_, c) in enumerate(entries)]
        foreign = {j: float("inf") for j, is_part in enumerate(self._in_tree) if not is_part}
        by_group = []
        for group in pieces.groups:
            depths = {**group, **foreign}
            owners = [self._members[j][0] for j in depths]
            claims = [
                ((depth, *ties[k]), entries[k][1], reaches[j])
                for k, (j, depth) in zip(owners, depths.items(), strict=True)
            ]
            by_entry: dict[int, list[list[Expr]]] = {}
            for k, weights in zip(owners, resolve(claims), strict=True):
                by_entry.setdefault(k, []).append(weights)
            by_group.append({k: _in_any(weights) for k, weights in by_entry.items()})
        shares = pieces.shares(point, self._domain.epsilon, self._sharp)
        return [
            [
                _mixed(shares, [group[k][i] if k in group else 0.0 for group in by_group])
                for i in range(m)
            ]
            for k in range(len(entries))
        ]

    def reach(self, omega: SDF, k: int, point: Expr, m: int) -> list[Expr]:
        """For each row, whether entry k applies at a point of its piece, whatever else does."""
        numbers = [j for j, (entry, _) in enumerate(self._members) if entry == k]
        return _in_any([self._reach(omega, j, point, m) for j in numbers])

    def _reach(self, omega: SDF, member: int, point: Expr, m: int) -> list[Expr]:
        k, key = self._members[member]
        reach = self._entries[k][1].reach(point, m)
        if self._in_tree[member] or isinstance(key, str):
            return reach
        epsilon = self._domain.epsilon
        if isinstance(key, Face):
            on_key = self._on_face(omega, key, point, epsilon)
        else:
            on_key = indicator(abs(key.sdf(point)) < ON_SHAPE * epsilon)
            on_key *= indicator(self._domain.tabulate(self._lead_of(key), point) > 0.0)
        return [plain(on_key * here) for here in reach]

    def _lead(self, key: SDF) -> Callable[[SDF, Expr], Expr]:
        """A function of a boundary point that is negative if another face is nearer to the key.

        That is so in a strip around the face that the key lies on, and behind a thin wall.
        """

        def lead(omega: SDF, point: Expr) -> Expr:
            nearest = abs(omega.sdf(key.boundary_projection(point)))
            return nearest - abs(key.sdf(point)) / 2 + TIE * self._domain.epsilon

        return lead


def _in_any(weights: list[list[Expr]]) -> list[Expr]:
    """Row by row, the largest of the weights that the members of one key have."""
    return [either(row) for row in zip(*weights, strict=True)]


def _mixed(shares: Sequence[Expr], weights: Sequence[Expr]) -> Expr:
    if all(isinstance(w, float) and w == weights[0] for w in weights):
        return weights[0]
    terms = [share * w for share, w in zip(shares, weights, strict=True) if not is_number(w, 0)]
    return balanced(operator.add, terms)
