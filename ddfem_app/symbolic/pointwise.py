"""UFL expressions as NumPy programs that evaluate them, and their derivatives, at many points."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes

from ..errors import InputError
from .expansion import expand
from .lowering import Lowering, no_value, shaped
from .nodes import REGION, Expr, Field, Lagged, Parameter, coordinate, is_symbol, reads_region
from .tape import ONE, ZERO, Numbers, Slopes, Step, Tape, carry, lagged, run, summed, supplied

CHUNK = 32768
"""Points evaluated at once: few enough that the temporaries stay in the processor's cache."""

_BOUND = (classes.Terminal, classes.Grad)


def column(values: np.ndarray, place: int) -> np.ndarray:
    """One column of a table."""
    return values[..., place].copy()


def at_points(*arguments: Any) -> np.ndarray:
    """The table of a Field's `compute`, which comes after the coordinates and any region."""
    *position, compute = arguments
    region = [position.pop()] if reads_region(compute) else []
    points = np.stack(np.broadcast_arrays(*position), axis=-1)
    values = compute(points.reshape(-1, len(position)), *region)
    return values.reshape(*points.shape[:-1], -1)


class Binding(Lowering):
    """The lowering for a `Pointwise`: a leaf is given, fixed, or computed from its position."""

    def __init__(self, given: Sequence[Expr], fixed: Mapping[Expr, ArrayLike]) -> None:
        super().__init__()
        self._given, self._fixed = set(given), fixed
        self._sloped: dict[int, tuple[Field, int]] = {}
        for terminal in fixed:  # first, so that what a zero multiplies is spared
            self(terminal)

    def _is_bound(self, node: Expr) -> bool:
        return isinstance(node, _BOUND) and (node in self._given or node in self._fixed)

    def below(self, leaf: Expr) -> Sequence[Expr]:
        if isinstance(leaf, classes.ConstantValue) or self._is_bound(leaf):
            return ()
        if isinstance(leaf, Field):
            return (leaf.at,)
        if isinstance(leaf, classes.Derivative) and not is_symbol(leaf):
            return () if (expanded := expand(leaf)) == leaf else (expanded,)
        return leaf.ufl_operands[:1] if isinstance(leaf, classes.Variable) else ()

    def leaf(self, leaf: Expr, below: list[Numbers]) -> Numbers:
        if isinstance(leaf, Lagged):
            return self.tape.apply(lagged, below[0])
        if below:
            return self._computed(leaf, below[0]) if isinstance(leaf, Field) else below[0]
        if (constant := self.literal(leaf)) is not None:
            return constant
        if not isinstance(leaf, _BOUND):
            raise no_value(leaf)
        shape = leaf.ufl_shape
        if leaf in self._given:
            indices = itertools.product(*map(range, shape))
            return shaped([self.tape.record(supplied, (), leaf, *i) for i in indices], shape)
        if leaf in self._fixed:
            return self.constants(self._fixed[leaf], shape)
        if isinstance(leaf, Parameter):
            raise InputError(f"{leaf.name} is needed as a number")
        raise InputError(
            f"a term holds UFL's {leaf._ufl_class_.__name__}, which has no value here; "
            "build terms from their arguments and real numbers, with DU for the gradient of U"
        )

    def _computed(self, field: Field, position: np.ndarray) -> Numbers:
        region = [self.tape.record(supplied, (), REGION)] if reads_region(field.compute) else []
        whole = self.tape.record(at_points, (*position, *region), field.compute)
        places = range(field.offset, field.offset + math.prod(field.ufl_shape))
        numbers = [self.tape.record(column, (whole,), place) for place in places]
        if field.slope:
            self._sloped |= {number: (field, k) for k, number in enumerate(numbers)}
        return shaped(numbers, field.ufl_shape)

    def derivatives(self, outputs: list[np.ndarray], by: Sequence[Expr]) -> list[np.ndarray]:
        """The numbers of each output's derivative by each symbol."""
        tape, keys = self.tape, [self.array(symbol) for symbol in by]
        slopes: dict[int, Slopes] = {k: {k: ONE} for key in keys for k in key.flat}

        def at_leaf(number: int) -> Slopes | None:
            if number not in self._sloped:
                return {} if tape.operations[number][2] else None
            field, k = self._sloped[number]
            if not any(given := [slopes.get(j, {}) for j in self(field.at)]):
                return {}
            factors = self.array(field.derivative).reshape(-1, len(given))[k]
            return summed(tape.do, list(zip(factors, given, strict=True)))

        carry(tape, [k for output in outputs for k in output.flat], slopes, at_leaf)
        table = lambda rows, key: [slopes.get(k, {}).get(j, ZERO) for k in rows for j in key.flat]
        return [
            np.array(table(output.flat, key), dtype=object).reshape(output.shape + key.shape)
            for output in outputs
            for key in keys
        ]


class Pointwise:
    """UFL expressions as one vectorised function. Several threads may call it at once.

    `given` lists the terminals (or gradients of terminals) whose values each call supplies, and
    `fixed` maps others to constants. Any other Field is computed from its position, and from
    the value of `REGION` if it belongs to a moving shape. After the expressions come their
    derivatives `by` each of some given symbols, whose indices are last.

    `literals` maps keys to number nodes of the expressions, which become inputs under those keys.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        given: Sequence[Expr],
        fixed: Mapping[Expr, ArrayLike] | None = None,
        by: Sequence[Expr] = (),
        literals: Mapping[int, Expr] | None = None,
    ) -> None:
        binding = Binding(given, fixed or {})
        for key, node in (literals or {}).items():
            binding.known[id(node)] = node, binding.tape.record(supplied, (), key)
        with np.errstate(all="ignore"):
            outputs = [binding.array(ufl.as_ufl(expr)) for expr in expressions]
            outputs += binding.derivatives(outputs, by) if by else []
        self._take(binding.tape, outputs)

    def _take(self, tape: Tape, outputs: list[np.ndarray]) -> None:
        self.tape, self._outputs = tape, outputs
        self.shapes = [output.shape for output in outputs]
        indices = (itertools.product(*map(range, shape)) for shape in self.shapes)
        self.entries = [
            {index: k for index, k in zip(places, output.flat, strict=True) if k != ZERO}
            for places, output in zip(indices, outputs, strict=True)
        ]
        """For each expression, the numbers of its components that are not identically zero."""
        self.steps: list[Step] = tape.steps(k for entries in self.entries for k in entries.values())

    def only(self, part: slice) -> Pointwise:
        """The program for a slice of the expressions."""
        return self._on(self.tape, self._outputs[part])

    def some(self, places: Sequence[int]) -> Pointwise:
        """The program for the expressions at these places."""
        return self._on(self.tape, [self._outputs[k] for k in places])

    def giving(self, numbers: Sequence[int]) -> Pointwise:
        """The program for a vector of some of its intermediate results."""
        return self._on(self.tape, [np.array(numbers, dtype=object)])

    @classmethod
    def _on(cls, tape: Tape, outputs: list[np.ndarray]) -> Pointwise:
        program = cls.__new__(cls)
        program._take(tape, outputs)
        return program

    def rebound(self, instead: Mapping[Any, Any]) -> Pointwise:
        """The program with `instead[key]` for each input's key and for each Field's `compute`.

        A float in place of a scalar input is folded in, as if the expressions had held it.
        """
        tape = Tape()
        new = {k: tape.constant(value) for k, value in self.tape.constants.items()}
        with np.errstate(all="ignore"):
            for number, function, operands, extra, _ in self.steps:
                operands = tuple([new[k] for k in operands])
                if not extra:
                    new[number] = tape.apply(function, *operands)
                elif function is column:
                    new[number] = tape.record(function, operands, *extra)
                elif isinstance(key := instead[extra[0]], float):
                    new[number] = tape.constant(key)
                else:
                    new[number] = tape.record(function, operands, key, *extra[1:])
        renumbered = np.frompyfunc(new.__getitem__, 1, 1)
        return self._on(tape, [np.asarray(renumbered(old), object) for old in self._outputs])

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
        """Each expression's polynomial degree, or infinity, if the inputs have these degrees."""
        degree: dict[int, float] = {}
        for number, function, operands, extra, _ in self.steps:
            below = [degree.get(k, 0) for k in operands]
            if function is supplied:
                degree[number] = given.get(extra[0], 0)
            elif function is np.multiply:
                degree[number] = sum(below)
            elif function is np.add or (function is np.where and not below[0]):
                degree[number] = max(below)
            elif function is np.divide and not below[1]:
                degree[number] = below[0]
            else:
                degree[number] = math.inf if any(below) else 0
        return [max((degree.get(k, 0) for k in row.values()), default=0) for row in self.entries]

    def components(self, values: Mapping[Expr, Any]) -> list[dict[tuple[int, ...], Any]]:
        """For each expression, its components that are not identically zero, by index.

        An entry of `values` is indexed by component first; the rest broadcasts over the points.
        """
        results = run(self.steps, dict(self.tape.constants), values)
        return [{index: results[k] for index, k in entries.items()} for entries in self.entries]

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


def evaluate(
    function: Callable[[Expr], Expr], points: ArrayLike, region: object = None
) -> np.ndarray:
    """A UFL `function(x)` at one point, or at many (one row each)."""
    array = np.asarray(points, dtype=float)
    dim = array.shape[-1]
    values = function_of_points(function, dim)(array.reshape(-1, dim), region)
    return values.reshape(array.shape[:-1] + values.shape[1:])[()]
