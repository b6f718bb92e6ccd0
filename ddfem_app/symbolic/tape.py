"""A tape of scalar operations, each on earlier results, and the chain rule on it.

A result is known by its number on the tape. Equal operations are shared and constants are folded
as they are recorded, so a term that is multiplied by zero is never evaluated. Derivatives are taken
in forward mode (Griewank and Walther, Evaluating Derivatives, 2008).
"""

from __future__ import annotations

import functools
import importlib
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

Function: TypeAlias = Callable[..., Any]

Numbers: TypeAlias = Any
"""The number of one result, or an object array of them in the shape of a tensor."""

Operation: TypeAlias = tuple[Any, tuple[int, ...], tuple[Any, ...]]
"""A function, the numbers of its operands, and its further arguments."""

Step: TypeAlias = tuple[int, Any, tuple[int, ...], tuple[Any, ...], Collection[int]]
"""An operation after its number, and the results that it is the last to use."""

ZERO, ONE = 0, 1
"""The numbers of those constants on every tape."""

Slopes: TypeAlias = dict[int, int]
"""The non-zero derivatives of a result: from an input's number to that of the derivative by it."""

LOGICAL = frozenset([np.logical_and, np.logical_or, np.logical_not])
TESTS = LOGICAL | {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}


def supplied(key: Hashable, *index: int) -> None:
    """Marks an operation whose value the caller supplies."""


class Tape:
    """The operations in order. Call `apply` under `np.errstate`, since 1/0 may go unused."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self._numbers: dict[Operation, int] = {}
        for value in (0.0, 1.0):
            self.constant(value)

    def record(self, function: Function | None, operands: tuple[int, ...], *extra: Hashable) -> int:
        """The number of this operation, which is not simplified."""
        operation, count = (function, operands, extra), len(self.operations)
        if (number := self._numbers.setdefault(operation, count)) == count:
            self.operations.append(operation)
        return number

    def constant(self, value: float) -> int:
        """The number of a constant."""
        if (number := self.record(None, (), float(value))) not in self.constants:
            self.constants[number] = np.float64(value)
        return number

    def apply(self, function: Function, *operands: int) -> int:
        """The number of a function's result, which may be a constant or an earlier one."""
        constants, a, b = self.constants, operands[0], operands[-1]
        if function is np.multiply or function is np.add:
            if a > b:
                a, b = operands = b, a
            if a in constants and b in constants:
                return self.constant(function(constants[a], constants[b]))
            if a == ZERO:
                return b if function is np.add else ZERO
            if a == ONE and function is np.multiply:
                return b
        elif a in constants and all(k in constants for k in operands):
            return self.constant(function(*(constants[k] for k in operands)))
        elif function is np.where:
            if a in constants or operands[1] == b:
                return operands[1] if constants.get(a) else b
        elif function is np.divide:
            if a == ZERO or b == ONE:
                return a
        elif function is np.power and constants.get(b) in (1, 2):
            return a if b == ONE else self.apply(np.multiply, a, a)
        return self.record(function, operands)

    def do(self, function: Function, *operands: Any) -> int:
        """`apply`, where a float stands for that constant."""
        numbers = [self.constant(a) if type(a) is float else a for a in operands]
        return self.apply(function, *numbers)

    def each(self, function: Function) -> Callable[..., Numbers]:
        """`apply` for numbers or arrays of them, which broadcast."""
        apply = functools.partial(self.apply, function)
        return lambda *arrays: np.frompyfunc(apply, len(arrays), 1)(*arrays)

    def steps(self, outputs: Iterable[int]) -> list[Step]:
        """The operations that these results need, in order."""
        steps: list[Step] = []
        needed, constants = set(outputs), self.constants
        for number in range(max(needed, default=ZERO), ONE, -1):
            if number in needed and number not in constants:
                function, operands, extra = self.operations[number]
                spent = set(operands) - needed
                needed |= spent
                steps.append((number, function, operands, extra, tuple(spent)))
        return steps[::-1]


def run(steps: Iterable[Step], results: dict[int, Any], values: Mapping[Any, Any]) -> Any:
    """Add each step's result to `results`, and drop those that it is the last to use."""
    with np.errstate(all="ignore"):
        for number, function, operands, extra, spent in steps:
            if function is supplied:
                results[number] = np.asarray(values[extra[0]])[extra[1:]]
            elif len(operands) == 2 and not extra:
                results[number] = function(results[operands[0]], results[operands[1]])
            else:
                results[number] = function(*[results[k] for k in operands], *extra)
            for k in spent:
                del results[k]
    return results


@functools.cache
def special(name: str) -> Function:
    """One of SciPy's special functions, which is imported only when it is called."""
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def lagged(value: np.ndarray) -> np.ndarray:
    """The value itself, but with no derivative."""
    return value


def _partial(
    do: Function, function: Function, result: int, operands: tuple[int, ...], k: int
) -> int:
    """The derivative of an elementary function's `result` by its operand k."""
    f, g = operands[0], operands[-1]
    times, over, plus = (functools.partial(do, op) for op in (np.multiply, np.divide, np.add))
    square = lambda a: times(a, a)
    one_less = lambda a: plus(1.0, times(-1.0, square(a)))

    def bessel(sign: float, factor: float) -> int:
        below, above = (do(function, plus(f, step), g) for step in (-1.0, 1.0))
        return times(factor, plus(below, times(sign, above)))

    rules: dict[Function, Callable[[], int]] = {
        np.power: lambda: (
            times(result, do(np.log, f)) if k else times(g, do(np.power, f, plus(g, -1.0)))
        ),
        np.abs: lambda: do(np.sign, f),
        np.sqrt: lambda: over(0.5, result),
        np.exp: lambda: result,
        np.log: lambda: over(1.0, f),
        np.sin: lambda: do(np.cos, f),
        np.cos: lambda: times(-1.0, do(np.sin, f)),
        np.tan: lambda: plus(1.0, square(result)),
        np.sinh: lambda: do(np.cosh, f),
        np.cosh: lambda: do(np.sinh, f),
        np.tanh: lambda: square(over(1.0, do(np.cosh, f))),
        np.arcsin: lambda: over(1.0, do(np.sqrt, one_less(f))),
        np.arccos: lambda: over(-1.0, do(np.sqrt, one_less(f))),
        np.arctan: lambda: over(1.0, plus(1.0, square(f))),
        np.arctan2: lambda: over(times(-1.0, f) if k else g, plus(square(f), square(g))),
        special("erf"): lambda: times(2 / math.sqrt(math.pi), do(np.exp, times(-1.0, square(f)))),
        special("jv"): lambda: bessel(-1.0, 0.5),
        special("yv"): lambda: bessel(-1.0, 0.5),
        special("iv"): lambda: bessel(1.0, 0.5),
        special("kv"): lambda: bessel(1.0, -0.5),
    }
    return rules[function]()


def carry(
    tape: Tape,
    outputs: Iterable[int],
    slopes: dict[int, Slopes],
    at_leaf: Callable[[int], Slopes | None],
) -> None:
    """Add to `slopes` the derivatives of the outputs, and of all results that lead to them.

    `at_leaf(number)` gives the derivatives of an input, and None for any other result.
    """
    for number, function, operands, _, _ in tape.steps(outputs):
        if number in slopes:
            continue
        if (derivatives := at_leaf(number)) is None:
            if not any(given := [slopes.get(k, {}) for k in operands]):
                continue
            derivatives = _chain_rule(tape.do, function, number, operands, given)
        slopes[number] = {key: k for key, k in derivatives.items() if k != ZERO}


def _chain_rule(
    do: Function, function: Function, result: int, operands: tuple[int, ...], given: list[Slopes]
) -> Slopes:
    """The derivatives of an operation's `result`, from the `given` ones of its operands."""
    if function is np.add:
        return summed(do, [(ONE, slopes) for slopes in given])
    if function is np.multiply:
        return summed(do, list(zip(operands[::-1], given, strict=True)))
    if function is np.where or function is np.maximum or function is np.minimum:
        first, second = given[-2:]
        test = np.greater if function is np.maximum else np.less
        holds = operands[0] if function is np.where else do(test, *operands)
        pick = lambda key: do(np.where, holds, first.get(key, ZERO), second.get(key, ZERO))
        return {key: pick(key) for key in first | second}
    if function is np.sign or function is lagged or function in TESTS:
        return {}
    if function is np.divide:
        top = summed(do, [(ONE, given[0]), (do(np.multiply, -1.0, result), given[1])])
        return {key: do(np.divide, slope, operands[1]) for key, slope in top.items()}
    used = ((k, slopes) for k, slopes in enumerate(given) if slopes)
    return summed(do, [(_partial(do, function, result, operands, k), slopes) for k, slopes in used])


def summed(do: Function, terms: list[tuple[int, Slopes]]) -> Slopes:
    """Σ factor · slopes."""
    total: Slopes = {}
    for factor, slopes in terms:
        for key, slope in slopes.items():
            part = slope if factor == ONE else do(np.multiply, factor, slope)
            total[key] = do(np.add, total[key], part) if key in total else part
    return total
