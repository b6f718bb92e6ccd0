"""The chain rule on a program of scalar operations, which is far quicker than UFL's on tensors."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .tape import ONE, ZERO, Tape

Apply = Callable[..., int]
"""From a function and the numbers of its operands, or floats, to the number of its result."""

Slopes = dict[int, int]
"""By the number of an input, that of the derivative by it. Those that are zero are left out."""


LOGICAL = frozenset([np.logical_and, np.logical_or, np.logical_not])
TESTS = LOGICAL | {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}


@functools.cache
def special(name: str) -> Callable[..., Any]:
    """One of SciPy's functions, which is imported when it is called."""

    def call(*args: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*args)

    return call


def lagged(value: Any) -> Any:
    """The value itself, but with no derivative."""
    return value


def _factors(do: Apply, function: Any, own: int, operands: tuple[int, ...], k: int) -> int:
    """The derivative of the result `own` by its operand k."""
    f, g = operands[0], operands[-1]
    times, over, plus = (functools.partial(do, op) for op in (np.multiply, np.divide, np.add))
    square = lambda a: times(a, a)
    one_less = lambda a: plus(1.0, times(-1.0, square(a)))

    def bessel(sign: float, factor: float) -> int:
        below, above = (do(function, plus(f, step), g) for step in (-1.0, 1.0))
        return times(factor, plus(below, times(sign, above)))

    rules: dict[Any, Callable[[], int]] = {
        np.power: lambda: (
            times(own, do(np.log, f)) if k else times(g, do(np.power, f, plus(g, -1.0)))
        ),
        np.abs: lambda: do(np.sign, f),
        np.sqrt: lambda: over(0.5, own),
        np.exp: lambda: own,
        np.log: lambda: over(1.0, f),
        np.sin: lambda: do(np.cos, f),
        np.cos: lambda: times(-1.0, do(np.sin, f)),
        np.tan: lambda: plus(1.0, square(own)),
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
    """Add to `slopes` those of all that the outputs need. `at_leaf` is None for a function."""
    for number, function, operands, _, _ in tape.steps(outputs):
        if number in slopes:
            continue
        if (found := at_leaf(number)) is None:
            if not any(given := [slopes.get(k, {}) for k in operands]):
                continue
            found = _slopes_of(tape.do, function, number, operands, given)
        slopes[number] = {key: own for key, own in found.items() if own != ZERO}


def _slopes_of(
    do: Apply, function: Any, own: int, operands: tuple[int, ...], given: list[Slopes]
) -> Slopes:
    """Those of the result `own` of an operation, from those of its operands."""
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
        top = summed(do, [(ONE, given[0]), (do(np.multiply, -1.0, own), given[1])])
        return {key: do(np.divide, slope, operands[1]) for key, slope in top.items()}
    used = ((k, slopes) for k, slopes in enumerate(given) if slopes)
    return summed(do, [(_factors(do, function, own, operands, k), slopes) for k, slopes in used])


def summed(do: Apply, terms: list[tuple[int, Slopes]]) -> Slopes:
    """Σ factor · slopes."""
    found: Slopes = {}
    for factor, slopes in terms:
        for key, slope in slopes.items():
            part = slope if factor == ONE else do(np.multiply, factor, slope)
            found[key] = do(np.add, found[key], part) if key in found else part
    return found
