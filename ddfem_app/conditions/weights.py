"""Which of several conditions holds at a point, as a weight for each row."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl import classes

from ..symbolic import Expr, balanced, zero
from ..symbolic.fields import guarded
from .kinds import Condition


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
