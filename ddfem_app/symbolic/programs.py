"""What is derived from a `Pointwise` program: a quicker one, its poles, its polynomial form."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .nodes import Expr
from .pointwise import Pointwise, at_points
from .tape import ZERO, Function, Step, run, supplied

_BISECTIONS = 24
_GROWTH = 1e3  # a term that is this much larger where its denominator vanishes has a pole there
_TRIED = 64  # points for each denominator
_MOST_TERMS = 24  # of one polynomial; with more, the program itself is quicker


class Partial:
    """The partial evaluation of a program: a function of the inputs that are not in `fixed`.

    What depends on the fixed inputs alone is computed once. Where that is zero at every point, as
    a stabilisation often is, all that it multiplies is dropped.
    """

    def __init__(self, program: Pointwise, fixed: Mapping[Expr, Any]) -> None:
        self._known: dict[int, Any] = dict(program.tape.constants)
        same: dict[int, int] = {}
        steps = []
        with np.errstate(all="ignore"):
            for number, function, operands, extra, _ in program.steps:
                operands = tuple(same.get(k, k) for k in operands)
                if function is supplied and extra[0] in fixed:
                    self._known[number] = np.asarray(fixed[extra[0]])[extra[1:]]
                elif function is not supplied and all(k in self._known for k in operands):
                    self._known[number] = function(*(self._known[k] for k in operands), *extra)
                elif (shortcut := self._shortcut(function, operands)) is not None:
                    same[number] = shortcut
                else:
                    steps.append((number, function, operands, extra))
                is_table = function is at_points  # its columns are yet to be read
                if number in self._known and not is_table and not np.any(self._known[number]):
                    same[number] = ZERO
        self._outputs = [
            {i: number for i, k in output.items() if (number := same.get(k, k)) != ZERO}
            for output in program.entries
        ]
        needed = {k for output in self._outputs for k in output.values()}
        self._steps: list[Step] = []
        for number, function, operands, extra in reversed(steps):
            if number in needed:
                self._steps.append((number, function, operands, extra, set(operands) - needed))
                needed.update(operands)
        self._steps.reverse()
        self._known = {k: value for k, value in self._known.items() if k in needed}
        self.needs = {step[3][0] for step in self._steps if step[1] is supplied}
        self.constant = {id(value) for value in self._known.values()}
        """The ids of the arrays that every call gives alike."""
        self.arrays = sum(np.ndim(value) > 0 for value in self._known.values())

    def _shortcut(self, function: Function, operands: tuple[int, ...]) -> int | None:
        """The earlier result that this operation only repeats, if there is one."""
        if function is np.where and operands[0] in self._known:
            holds = self._known[operands[0]]
            return operands[1] if np.all(holds) else None if np.any(holds) else operands[2]
        if ZERO not in operands:
            return None
        if function is np.add:
            return operands[operands[0] == ZERO]
        vanishes = function is np.multiply or (function is np.divide and operands[0] == ZERO)
        return ZERO if vanishes else None

    def components(self, values: Mapping[Expr, Any]) -> list[dict[tuple[int, ...], Any]]:
        """See `Pointwise.components`."""
        results = run(self._steps, dict(self._known), values)
        return [{index: results[k] for index, k in output.items()} for output in self._outputs]


def denominators(program: Pointwise, keys: Collection[Expr]) -> Pointwise | None:
    """The program for those factors of denominators that follow `keys` and may change sign."""
    moving: set[int] = set()
    stack, factors = [], set()
    for number, function, operands, extra, _ in program.steps:
        if (function is supplied and extra[0] in keys) or moving.intersection(operands):
            moving.add(number)
        if function is np.divide:
            stack.append(operands[1])
        elif function is np.power and program.tape.constants.get(operands[1], 0) < 0:
            stack.append(operands[0])
    while stack:
        function, operands, _ = program.tape.operations[number := stack.pop()]
        if number not in moving or function in (np.sqrt, np.exp, np.maximum, np.cosh):
            continue
        if function in (np.multiply, np.abs, np.power):
            stack += set(operands[: 1 if function is np.power else 2])
        else:
            factors.add(number)
    return program.giving(sorted(factors)) if factors else None


def crosses_pole(
    terms: Pointwise, below: Pointwise, ends: list[dict[Expr, Any]], counts: np.ndarray
) -> bool:
    """Whether the `terms` have a pole between two states, at a root of a denominator in `below`.

    The states `ends` have values for cells × points, and `counts` says which of those matter.
    Beyond the pole of a law such as u/(K + u) lie roots that no process reaches.
    """

    def at(program: Pointwise, state: dict[Expr, Any], shape: int | tuple[int, ...]) -> np.ndarray:
        entries = [entry for part in program.components(state) for entry in part.values()]
        return np.array([np.broadcast_to(entry, shape) for entry in entries])

    first, last = (np.sign(at(below, state, counts.shape)) for state in ends)
    for k, flips in enumerate((first * last < 0) & counts):
        if not flips.any():
            continue
        c, q = (index[:: len(index) // _TRIED + 1] for index in np.nonzero(flips))
        a, b = (
            {n: np.broadcast_to(s[n], n.ufl_shape + counts.shape)[..., c, q] for n in terms.needs}
            for s in ends
        )
        between = lambda share, a=a, b=b: {n: a[n] + share * (b[n] - a[n]) for n in a}
        share = np.zeros(len(c))
        for step in 0.5 ** np.arange(1, _BISECTIONS):
            share += step * (np.sign(at(below, between(share + step), len(c))[k]) == first[k, c, q])
        near, *usual = (np.abs(at(terms, s, len(c))) for s in (between(share), a, b))
        if (near > _GROWTH * np.maximum(*usual)).any():
            return True
    return False


class Monomial(NamedTuple):
    """A product of factors of time and of unknowns."""

    clock: tuple[tuple[int, int], ...] = ()
    """Results of the program that follow the time alone, each with its kind out of `READINGS`."""
    unknowns: tuple[tuple[int, ...], ...] = ()
    """For each, the index in the symbol that it is a component of."""


Polynomial: TypeAlias = dict[Monomial, Any]

READINGS = (np.float64, np.logical_not, np.reciprocal)
_PLAIN, _NEGATED, _INVERSE = range(3)
_UNIT = Monomial()


class _NotPolynomial(Exception):
    """A result is no polynomial of degree 2 at most."""


def _of_clock_alone(program: Pointwise, clock: Collection[Expr]) -> set[int]:
    """The results that follow nothing but these inputs."""
    alone: set[int] = set()
    for number, function, operands, extra, _ in program.steps:
        if function is supplied:
            alone |= {number} if extra[0] in clock else set()
        elif not extra and all(k in alone or k in program.tape.constants for k in operands):
            alone.add(number)
    return alone


def readings(program: Pointwise, clock: Collection[Expr]) -> Pointwise:
    """The program for all that the rest of this one learns of the time."""
    alone = _of_clock_alone(program, clock)
    used = [k for step in program.steps if step[0] not in alone for k in step[2]]
    used += [k for entries in program.entries for k in entries.values()]
    return program.giving(sorted(alone.intersection(used)))


def polynomials(
    program: Pointwise,
    fixed: Mapping[Expr, Any],
    clock: Collection[Expr],
    unknowns: Collection[Expr],
) -> list[dict[tuple[int, ...], Polynomial]] | None:
    """`program.components` as polynomials of degree 2 at most, or None if one is not."""
    alone = _of_clock_alone(program, clock)
    results = {k: {_UNIT: value} for k, value in program.tape.constants.items()}
    try:
        with np.errstate(all="ignore"):
            for number, function, operands, extra, spent in program.steps:
                parts = [results[k] for k in operands]
                if number in alone:
                    results[number] = {Monomial(((number, _PLAIN),)): 1.0}
                elif function is supplied and extra[0] in unknowns:
                    results[number] = {Monomial((), (extra[1:],)): 1.0}
                elif function is supplied:
                    if extra[0] not in fixed:
                        return None
                    results[number] = {_UNIT: np.asarray(fixed[extra[0]])[extra[1:]]}
                elif all(map(_is_fixed, parts)):
                    results[number] = {_UNIT: function(*(p.get(_UNIT, 0.0) for p in parts), *extra)}
                else:
                    results[number] = _combined(function, parts, [k in alone for k in operands])
                for k in spent:
                    del results[k]
    except _NotPolynomial:
        return None
    return [{index: _pruned(results[k]) for index, k in row.items()} for row in program.entries]


def _is_fixed(polynomial: Polynomial) -> bool:
    return all(monomial == _UNIT for monomial in polynomial)


def _pruned(polynomial: Polynomial) -> Polynomial:
    return {monomial: c for monomial, c in polynomial.items() if np.any(c)}


def _combined(function: Function, parts: list[Polynomial], is_clock: list[bool]) -> Polynomial:
    read = lambda p, kind: {Monomial(((next(iter(p)).clock[0][0], kind),)): 1.0}
    if function is np.add:
        return _sum(*parts)
    if function is np.multiply:
        return _product(*parts)
    if function is np.divide and _is_fixed(parts[1]):
        return {monomial: c / parts[1].get(_UNIT, 0.0) for monomial, c in parts[0].items()}
    if function is np.divide and is_clock[1]:
        return _product(parts[0], read(parts[1], _INVERSE))
    if function is np.where and is_clock[0]:
        return _sum(_product(parts[0], parts[1]), _product(read(parts[0], _NEGATED), parts[2]))
    if function is np.where and _is_fixed(parts[0]):
        holds, first, second = parts[0].get(_UNIT, 0.0), *parts[1:]
        pick = lambda key: np.where(holds, first.get(key, 0.0), second.get(key, 0.0))
        return {key: pick(key) for key in first | second}
    raise _NotPolynomial


def _sum(a: Polynomial, b: Polynomial) -> Polynomial:
    return a | {key: a[key] + c if key in a else c for key, c in b.items()}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    a, b = _pruned(a), _pruned(b)
    is_long = lambda p: len(p) > 1 and any(monomial.unknowns for monomial in p)
    # Multiplied out, (U − 300)² would lose the digits that the difference keeps.
    if (is_long(a) and is_long(b)) or len(a) * len(b) > _MOST_TERMS:
        raise _NotPolynomial
    product: Polynomial = {}
    for (left, c), (right, d) in itertools.product(a.items(), b.items()):
        clock, unknowns = (tuple(sorted(p + q)) for p, q in zip(left, right, strict=True))
        if len(unknowns) > 2:
            raise _NotPolynomial
        product = _sum(product, {Monomial(clock, unknowns): c * d})  # type: ignore[arg-type]
    return product
