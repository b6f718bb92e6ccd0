"""Evaluate UFL expressions at many points with NumPy. Nothing is compiled."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from .binding import Binding, column
from .nodes import REGION, Expr, coordinate
from .scalars.tape import ZERO, Step, Tape, run, supplied

CHUNK = 32768
"""Points evaluated at once: few enough that the temporaries stay in the processor's cache."""


class Pointwise:
    """UFL expressions as one vectorised function. Several threads may call it at once.

    `given` lists the terminals (or gradients of terminals) whose values each call supplies, and
    `fixed` maps others to constants. Any other Field is computed from its position, and from
    the value of `REGION` if it belongs to a moving shape. After the expressions come their
    derivatives `by` each of some given symbols, whose indices are last.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        given: Sequence[Expr],
        fixed: Mapping[Expr, Any] | None = None,
        by: Sequence[Expr] = (),
    ) -> None:
        binding = Binding(given, fixed or {})
        with np.errstate(all="ignore"):
            outputs = [binding.array(ufl.as_ufl(expr)) for expr in expressions]
            outputs += binding.derivatives(outputs, by) if by else []
        self._take(binding.tape, outputs)

    def _take(self, tape: Tape, outputs: list[np.ndarray]) -> None:
        self.tape, self._outputs = tape, outputs
        self.shapes = [output.shape for output in outputs]
        indices = (itertools.product(*map(range, shape)) for shape in self.shapes)
        self.entries = [
            {index: k for index, k in zip(own, output.flat, strict=True) if k != ZERO}
            for own, output in zip(indices, outputs, strict=True)
        ]
        """For each expression, the numbers of its components that are not identically zero."""
        self.steps: list[Step] = tape.steps(k for own in self.entries for k in own.values())

    def only(self, part: slice) -> Pointwise:
        """The program for some of the expressions."""
        return self._with(self.tape, self._outputs[part])

    def some(self, places: Sequence[int]) -> Pointwise:
        """The same for any of them."""
        return self._with(self.tape, [self._outputs[k] for k in places])

    def giving(self, numbers: Sequence[int]) -> Pointwise:
        """The program for a vector of some of its intermediate results."""
        return self._with(self.tape, [np.array(numbers, dtype=object)])

    def _with(self, tape: Tape, outputs: list[np.ndarray]) -> Pointwise:
        other = copy.copy(self)
        vars(other).pop("needs", None)
        other._take(tape, outputs)
        return other

    def rebound(self, instead: Callable[[Any], Any]) -> Pointwise:
        """The program with `instead(it)` for each input and for each Field's `compute`.

        A float for a scalar input is folded in, as if the expressions had held it.
        """
        tape, instead = Tape(), functools.cache(instead)
        new = {k: tape.constant(value) for k, value in self.tape.constants.items()}
        with np.errstate(all="ignore"):
            for number, function, operands, extra, _ in self.steps:
                operands = tuple([new[k] for k in operands])
                if not extra:
                    new[number] = tape.apply(function, *operands)
                elif function is column:
                    new[number] = tape.record(function, operands, *extra)
                elif isinstance(own := instead(extra[0]), float):
                    new[number] = tape.constant(own)
                else:
                    new[number] = tape.record(function, operands, own, *extra[1:])
        renumbered = np.frompyfunc(new.__getitem__, 1, 1)
        return self._with(tape, [np.asarray(renumbered(own), object) for own in self._outputs])

    @functools.cached_property
    def needs(self) -> set[Expr]:
        """The members of `given` that the result depends on."""
        return {step[3][0] for step in self.steps if step[1] is supplied}

    @property
    def nonzero_anywhere(self) -> bool:
        """Whether any component is not identically zero."""
        return any(self.entries)

    def is_affine(self, keys: Collection[Expr]) -> bool:
        """Whether every expression is an affine function of these members of `given`."""
        return max(self.degrees(dict.fromkeys(keys, 1)), default=0) < 2

    def degrees(self, given: Mapping[Expr, float]) -> list[float]:
        """Of each expression as a polynomial, or infinite, if these members have these degrees."""
        found: dict[int, float] = {}
        for number, function, operands, extra, _ in self.steps:
            own = [found.get(k, 0) for k in operands]
            if function is supplied:
                found[number] = given.get(extra[0], 0)
            elif function is np.multiply:
                found[number] = sum(own)
            elif function is np.add or (function is np.where and not own[0]):
                found[number] = max(own)
            elif function is np.divide and not own[1]:
                found[number] = own[0]
            else:
                found[number] = math.inf if any(own) else 0
        return [max((found.get(k, 0) for k in own.values()), default=0) for own in self.entries]

    def components(self, values: Mapping[Expr, Any]) -> list[dict[tuple[int, ...], Any]]:
        """For each expression, its components that are not identically zero, by index.

        An entry of `values` is indexed by component first; the rest broadcasts over the points.
        """
        results = run(self.steps, dict(self.tape.constants), values)
        return [{index: results[k] for index, k in own.items()} for own in self.entries]

    def __call__(self, values: Mapping[Expr, Any], count: int) -> list[np.ndarray]:
        """Each expression at `count` points. Values and results have one row a point."""
        results = [np.zeros((count, *shape)) for shape in self.shapes]
        for start in range(0, count, CHUNK):
            part = slice(start, start + CHUNK)
            chunk = {key: _points_last(values[key], part) for key in self.needs}
            for result, entries in zip(results, self.components(chunk), strict=True):
                for index, value in entries.items():
                    result[part].T[index[::-1]] = value
        return results


def _points_last(value: Any, part: slice) -> Any:
    array = np.asarray(value)
    return array[part].transpose(*range(1, array.ndim), 0).copy() if array.ndim else value


def function_of_points(function: Callable[[Expr], Expr], dim: int) -> Callable[..., np.ndarray]:
    """A UFL `function(x)` as a NumPy function of points, one row each, and perhaps a `REGION`."""
    x = coordinate(dim)
    program = Pointwise([function(x)], [x])
    return lambda points, region=None: program({x: points, REGION: region}, len(points))[0]


def evaluate(function: Callable[[Expr], Expr], points: Any, region: Any = None) -> np.ndarray:
    """A UFL `function(x)` at one point, or at many (one row each)."""
    array = np.asarray(points, dtype=float)
    dim = array.shape[-1]
    values = function_of_points(function, dim)(array.reshape(-1, dim), region)
    return values.reshape(array.shape[:-1] + values.shape[1:])[()]
