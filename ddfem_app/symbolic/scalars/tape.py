"""A list of scalar operations, each on earlier ones, which are known by their numbers.

Equal operations are shared and constants are folded on the way, so a term that is multiplied by
zero is never evaluated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

Operation: TypeAlias = tuple[Any, tuple[int, ...], tuple[Any, ...]]
"""A function, the numbers of its operands, and its further arguments."""

Step: TypeAlias = tuple[int, Any, tuple[int, ...], tuple[Any, ...], Iterable[int]]
"""An operation after its number, and the results that it is the last to use."""

ZERO, ONE = 0, 1
"""The numbers of those constants on every tape."""


def supplied(key: Any, *index: int) -> None:
    """Marks an operation whose value the caller supplies."""


class Tape:
    """Call `apply` under `np.errstate`, since a constant such as 1/0 is no mistake yet."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self._numbers: dict[Operation, int] = {}
        for value in (0.0, 1.0):
            self.constant(value)

    def record(self, function: Any, operands: tuple[int, ...], *extra: Any) -> int:
        """The number of this operation, as it stands."""
        operation, count = (function, operands, extra), len(self.operations)
        if (number := self._numbers.setdefault(operation, count)) == count:
            self.operations.append(operation)
        return number

    def constant(self, value: Any) -> int:
        """The number of a constant."""
        if (number := self.record(None, (), float(value))) not in self.constants:
            self.constants[number] = np.float64(value)
        return number

    def apply(self, function: Any, *operands: int) -> int:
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

    def do(self, function: Any, *operands: Any) -> int:
        """`apply`, where a float stands for that constant."""
        own = [self.constant(a) if type(a) is float else a for a in operands]
        return self.apply(function, *own)

    def each(self, function: Any) -> Callable[..., Any]:
        """`apply` for numbers or arrays of them, which broadcast."""

        def over(*arrays: Any) -> Any:
            own = lambda *operands: self.apply(function, *operands)
            return np.frompyfunc(own, len(arrays), 1)(*arrays)

        return over

    def steps(self, outputs: Iterable[int]) -> list[Step]:
        """The operations that these results need, in order."""
        needed, found, constants = set(outputs), [], self.constants
        for number in range(max(needed, default=ZERO), ONE, -1):
            if number in needed and number not in constants:
                function, operands, extra = self.operations[number]
                spent = set(operands) - needed
                needed |= spent
                found.append((number, function, operands, extra, tuple(spent)))
        return found[::-1]  # type: ignore[return-value]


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
