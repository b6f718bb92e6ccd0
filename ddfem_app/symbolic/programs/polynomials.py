"""A program as a sum of products: a fixed array, factors of the time alone, and unknowns."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..nodes import Expr
from ..pointwise import Pointwise
from ..scalars.tape import supplied

_MOST_TERMS = 24  # of one result; with more, evaluating it as it stands is the quicker way


class Monomial(NamedTuple):
    """A product."""

    clock: tuple[tuple[int, int], ...] = ()
    """Results of the program that follow the time alone, each with its kind out of `READINGS`."""
    unknowns: tuple[tuple[int, ...], ...] = ()
    """For each, the index in the symbol that it is a component of."""


Polynomial: TypeAlias = dict[Monomial, Any]

READINGS = (np.float64, np.logical_not, np.reciprocal)
_PLAIN, _NEGATED, _INVERSE = range(3)
_UNIT = Monomial()


class _Other(Exception):
    """It is no such sum."""


def of_clock_alone(program: Pointwise, clock: Collection[Expr]) -> set[int]:
    """The results that follow nothing but these inputs."""
    found: set[int] = set()
    for number, function, operands, extra, _ in program.steps:
        if function is supplied:
            found |= {number} if extra[0] in clock else set()
        elif not extra and all(k in found or k in program.tape.constants for k in operands):
            found.add(number)
    return found


def readings(program: Pointwise, clock: Collection[Expr]) -> Pointwise:
    """The program for all that the rest of this one learns of the time."""
    alone = of_clock_alone(program, clock)
    used = [k for step in program.steps if step[0] not in alone for k in step[2]]
    used += [k for entries in program.entries for k in entries.values()]
    return program.giving(sorted(alone.intersection(used)))


def polynomials(
    program: Pointwise,
    fixed: Mapping[Expr, Any],
    clock: Collection[Expr],
    unknowns: Collection[Expr],
) -> list[dict[tuple[int, ...], Polynomial]] | None:
    """`program.components` as polynomials of degree 2 at most, or None if they are no such."""
    alone = of_clock_alone(program, clock)
    found = {k: {_UNIT: value} for k, value in program.tape.constants.items()}
    try:
        with np.errstate(all="ignore"):
            for number, function, operands, extra, spent in program.steps:
                own = [found[k] for k in operands]
                if number in alone:
                    found[number] = {Monomial(((number, _PLAIN),)): 1.0}
                elif function is supplied and extra[0] in unknowns:
                    found[number] = {Monomial((), (extra[1:],)): 1.0}
                elif function is supplied:
                    if extra[0] not in fixed:
                        return None
                    found[number] = {_UNIT: np.asarray(fixed[extra[0]])[extra[1:]]}
                elif all(map(_is_fixed, own)):
                    found[number] = {_UNIT: function(*(p.get(_UNIT, 0.0) for p in own), *extra)}
                else:
                    found[number] = _combined(function, own, [k in alone for k in operands])
                for k in spent:
                    del found[k]
    except _Other:
        return None
    return [{index: _pruned(found[k]) for index, k in own.items()} for own in program.entries]


def _is_fixed(polynomial: Polynomial) -> bool:
    return all(monomial == _UNIT for monomial in polynomial)


def _pruned(polynomial: Polynomial) -> Polynomial:
    return {monomial: own for monomial, own in polynomial.items() if np.any(own)}


def _combined(function: Any, own: list[Polynomial], is_clock: list[bool]) -> Polynomial:
    read = lambda p, kind: {Monomial(((next(iter(p)).clock[0][0], kind),)): 1.0}
    if function is np.add:
        return _sum(*own)
    if function is np.multiply:
        return _product(*own)
    if function is np.divide and _is_fixed(own[1]):
        return {monomial: c / own[1].get(_UNIT, 0.0) for monomial, c in own[0].items()}
    if function is np.divide and is_clock[1]:
        return _product(own[0], read(own[1], _INVERSE))
    if function is np.where and is_clock[0]:
        return _sum(_product(own[0], own[1]), _product(read(own[0], _NEGATED), own[2]))
    if function is np.where and _is_fixed(own[0]):
        holds, first, second = own[0].get(_UNIT, 0.0), *own[1:]
        pick = lambda key: np.where(holds, first.get(key, 0.0), second.get(key, 0.0))
        return {key: pick(key) for key in first | second}
    raise _Other


def _sum(a: Polynomial, b: Polynomial) -> Polynomial:
    return a | {key: a[key] + own if key in a else own for key, own in b.items()}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    a, b = _pruned(a), _pruned(b)
    is_long = lambda p: len(p) > 1 and any(monomial.unknowns for monomial in p)
    # Multiplied out, (U − 300)² would lose the digits that the difference keeps.
    if (is_long(a) and is_long(b)) or len(a) * len(b) > _MOST_TERMS:
        raise _Other
    found: Polynomial = {}
    for (left, c), (right, d) in itertools.product(a.items(), b.items()):
        clock, unknowns = (tuple(sorted(p + q)) for p, q in zip(left, right, strict=True))
        if len(unknowns) > 2:
            raise _Other
        found = _sum(found, {Monomial(clock, unknowns): c * d})  # type: ignore[arg-type]
    return found
