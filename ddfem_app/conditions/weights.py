"""Which of several conditions holds at a point, as a weight for each row."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl import classes

from ..symbolic import Expr, zero
from .kinds import Condition


def resolve(claims: Sequence[tuple[Any, Condition, list[Expr]]]) -> list[list[Expr]]:
    """Each claim's weight in each row, from its rank, its condition and its reach.

    A claim yields to one of higher rank, except that the two kinds of flux stand side by side.
    Fluxes of equal rank add up.
    """
    weights = []
    for rank, condition, reach in claims:
        own = list(reach)
        for other_rank, other, other_reach in claims:
            if other_rank > rank and {condition.term, other.term} != {"F_c", "F_v"}:
                own = [plain(w * (1 - taken)) for w, taken in zip(own, other_reach, strict=True)]
        weights.append(own)
    return weights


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
    own = list({id(w): w for w in weights if not is_number(w, 0)}.values())
    if any(is_number(weight, 1) for weight in own):
        return 1.0
    return functools.reduce(ufl.max_value, own) if own else 0.0


def weighted(weights: Sequence[Expr], data: Callable[[], Expr]) -> Expr:
    """Each row of `data()` times its weight. Data is not read where it has no weight."""
    if all(is_number(w, 0) for w in weights):
        return zero(len(weights))
    values = data()
    guarded = lambda w, g: w * g if isinstance(w, float) else ufl.conditional(w > 1e-12, w * g, 0.0)
    return ufl.as_vector([guarded(w, values[i]) for i, w in enumerate(weights)])
