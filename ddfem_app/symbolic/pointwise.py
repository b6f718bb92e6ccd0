"""Evaluate UFL expressions at many points with NumPy. Nothing is compiled.

Tensors are lowered to a list of scalar operations. Equal operations are shared and constants are
folded on the way, so a term that is multiplied by zero is never evaluated.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from ufl import classes

from ..errors import InputError
from .chain import Slopes, slopes_of, special, summed
from .expansion import expand
from .nodes import Expr, Field, coordinate, inputs, walk

CHUNK = 32768
"""Points evaluated at once: few enough that the temporaries stay in the processor's cache."""


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log,
    "Sin": np.sin, "Cos": np.cos, "Tan": np.tan,
    "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh,
    "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2,
    "MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where,
    "LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal,
    "EQ": np.equal, "NE": np.not_equal,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not,
    "Erf": special("erf"), "BesselJ": special("jv"), "BesselY": special("yv"),
    "BesselI": special("iv"), "BesselK": special("kv"),
}  # fmt: skip
_TRANSPARENT = ("Variable", "Conj", "Real")


def _input(key: Expr, *index: int) -> None:
    """Marks an operation whose value the caller supplies."""


def _column(values: np.ndarray, column: int) -> np.ndarray:
    return values[..., column].copy()


def _at_points(*arguments: Any) -> np.ndarray:
    *position, compute = arguments
    points = np.stack(np.broadcast_arrays(*position), axis=-1)
    values = compute(points.reshape(-1, len(position)))
    return values.reshape(*points.shape[:-1], -1)


def run(steps: Iterable[Any], results: dict[int, Any], values: Mapping[Expr, Any]) -> Any:
    """Add each step's result to `results`, and drop those that it is the last to use."""
    with np.errstate(all="ignore"):
        for number, function, operands, extra, spent in steps:
            if function is _input:
                results[number] = np.asarray(values[extra[0]])[extra[1:]]
            else:
                results[number] = function(*(results[k] for k in operands), *extra)
            for k in spent:
                del results[k]
    return results


class Pointwise:
    """UFL expressions as one vectorised function.

    `given` lists the terminals (or gradients of terminals) whose values each call supplies, and
    `fixed` maps others to constants. Any other Field is computed from its position. After the
    expressions come their derivatives `by` each of some given symbols, whose indices are last.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        given: Sequence[Expr],
        fixed: Mapping[Expr, Any] | None = None,
        is_expanded: bool = False,
        by: Sequence[Expr] = (),
    ) -> None:
        self._given = set(given)
        self._fixed = fixed or {}
        self._operations: list[tuple[Any, tuple[int, ...], tuple[Any, ...]]] = []
        self._numbers: dict[Any, int] = {}
        self._constants: dict[int, Any] = {}
        lowered: dict[int, tuple[Expr, np.ndarray]] = {}
        roots = [expr if is_expanded else expand(expr) for expr in expressions]
        with np.errstate(all="ignore"):
            self._outputs = self._lowered(roots, lowered)
            self._outputs += self._derivatives(by, lowered) if by else []
        self.shapes = [output.shape for output in self._outputs]
        self._schedule = self._plan()

    def _lowered(self, roots: list[Expr], known: dict[int, Any]) -> list[np.ndarray]:
        """`known` has each node that was lowered, with its numbers, by its id."""
        below = lambda node: () if id(node) in known else self._inputs(node)
        for node in list(walk(roots, below)):
            if id(node) not in known:
                operands = [known[id(operand)][1] for operand in self._inputs(node)]
                known[id(node)] = node, np.asarray(self._lower(node, operands), dtype=int)
        return [known[id(root)][1] for root in roots]

    def _derivatives(self, by: Sequence[Expr], known: dict[int, Any]) -> list[np.ndarray]:
        zero, keys = self._constant(0.0), self._lowered(list(by), known)
        slopes: dict[int, Slopes] = {
            int(k): {int(k): self._constant(1.0)} for s in keys for k in s.flat
        }
        fields = {
            int(k): (node, place)
            for node, numbers in list(known.values())
            if isinstance(node, Field) and node.slope and not self._is_bound(node)
            for place, k in enumerate(numbers.flat)
        }

        def do(function: Any, *own: Any) -> int:
            return self._apply(
                function, *(self._constant(a) if type(a) is float else a for a in own)
            )

        for number, _ in self._plan():
            function, operands, _ = self._operations[number]
            if number in fields:
                (field, place), operands = fields[number], self._operations[operands[0]][1]
            if function is _at_points or not any(given := [slopes.get(k, {}) for k in operands]):
                continue
            if number in fields:
                slope = expand(field.slope(field.at))  # type: ignore[misc]
                factors = (
                    self._lowered([slope], known)[0].reshape(-1, len(operands))[place].tolist()
                )
                found = summed(do, list(zip(factors, given, strict=True)))
            else:
                found = slopes_of(do, function, number, operands, given)
            slopes[number] = {key: own for key, own in found.items() if own != zero}
        table = lambda rows, own: [[slopes.get(k, {}).get(j, zero) for j in own.flat] for k in rows]
        return [
            np.array(table(output.flat, own), dtype=int).reshape(output.shape + own.shape)
            for output in self._outputs
            for own in keys
        ]

    def only(self, part: slice) -> Pointwise:
        """The program for some of the expressions."""
        return self._with(self._outputs[part])

    def some(self, places: Sequence[int]) -> Pointwise:
        """The same for any of them."""
        return self._with([self._outputs[k] for k in places])

    def giving(self, numbers: Sequence[int]) -> Pointwise:
        """The program for a vector of some of its intermediate results."""
        return self._with([np.array(numbers)])

    def _with(self, outputs: list[np.ndarray]) -> Pointwise:
        other = copy.copy(self)
        vars(other).pop("needs", None)
        other.shapes, other._outputs = [output.shape for output in outputs], outputs
        other._schedule = other._plan()
        return other

    @functools.cached_property
    def needs(self) -> set[Expr]:
        """The members of `given` that the result depends on."""
        return {self._operations[k][2][0] for k, _ in self._schedule if self._is_input(k)}

    @property
    def nonzero_anywhere(self) -> bool:
        """Whether any component is not identically zero."""
        return any((output != self._constant(0.0)).any() for output in self._outputs)

    def is_affine(self, keys: Collection[Expr]) -> bool:
        """Whether every expression is an affine function of these members of `given`."""
        degrees: dict[int, int] = {}
        for number, _ in self._schedule:
            function, operands, extra = self._operations[number]
            own = [degrees.get(k, 0) for k in operands]
            if function is _input:
                degrees[number] = int(extra[0] in keys)
            elif function is np.multiply:
                degrees[number] = sum(own)
            elif function is np.add or (function is np.where and not own[0]):
                degrees[number] = max(own)
            elif function is np.divide and not own[1]:
                degrees[number] = own[0]
            else:
                degrees[number] = 2 * any(own)
        return max(degrees.values(), default=0) < 2

    def components(self, values: Mapping[Expr, Any]) -> list[dict[tuple[int, ...], Any]]:
        """For each expression, its components that are not identically zero, by index.

        An entry of `values` is indexed by component first; the rest broadcasts over the points.
        """
        steps = ((k, *self._operations[k], spent) for k, spent in self._schedule)
        results = run(steps, dict(self._constants), values)
        zero = self._constant(0.0)
        return [
            {index: results[k] for index, k in np.ndenumerate(output) if k != zero}
            for output in self._outputs
        ]

    def __call__(self, values: Mapping[Expr, Any], count: int) -> list[np.ndarray]:
        """Each expression at `count` points. Values and results have one row a point."""
        results = [np.zeros((count, *shape)) for shape in self.shapes]
        for start in range(0, count, CHUNK):
            part = slice(start, start + CHUNK)
            chunk = {
                key: np.moveaxis(values[key][part], 0, -1).copy()
                if np.ndim(values[key])
                else values[key]
                for key in self.needs
            }
            for result, entries in zip(results, self.components(chunk), strict=True):
                for index, value in entries.items():
                    np.moveaxis(result[part], 0, -1)[index] = value
        return results

    def _is_input(self, number: int) -> bool:
        return self._operations[number][0] is _input

    def _is_bound(self, node: Expr) -> bool:
        return isinstance(node, classes.Terminal | classes.Grad) and (
            node in self._given or node in self._fixed
        )

    def _inputs(self, node: Expr) -> Sequence[Expr]:
        if self._is_bound(node) or isinstance(node, classes.Grad):
            return ()
        return [o for o in inputs(node) if not isinstance(o, classes.MultiIndex | classes.Label)]

    def _plan(self) -> list[tuple[int, list[int]]]:
        """The operations that the outputs need, each with the results that it is last to use."""
        needed = {int(k) for output in self._outputs for k in output.flat}
        schedule = []
        for number in reversed(range(len(self._operations))):
            if number in needed and number not in self._constants:
                spent = [k for k in set(self._operations[number][1]) if k not in needed]
                needed.update(spent)
                schedule.append((number, spent))
        return schedule[::-1]

    def _record(self, function: Any, operands: tuple[int, ...], *extra: Any) -> int:
        operation = (function, operands, extra)
        if operation not in self._numbers:
            self._numbers[operation] = len(self._operations)
            self._operations.append(operation)
        return self._numbers[operation]

    def _constant(self, value: Any) -> int:
        number = self._record(None, (), float(value))
        self._constants[number] = np.float64(value)
        return number

    def _apply(self, function: Any, *operands: int) -> int:
        known = [self._constants.get(k) for k in operands]
        if all(value is not None for value in known):
            return self._constant(function(*known))
        if function is np.where and (known[0] is not None or operands[1] == operands[2]):
            return operands[1] if known[0] else operands[2]
        if function is np.add or function is np.multiply:
            for own, other in ((0, 1), (1, 0)):
                if known[own] == (0 if function is np.add else 1):
                    return operands[other]
                if function is np.multiply and known[own] == 0:
                    return operands[own]
            operands = tuple(sorted(operands))
        if function is np.divide and (known[0] == 0 or known[1] == 1):
            return operands[0]
        if function is np.power and known[1] in (1, 2):
            return operands[0] if known[1] == 1 else self._apply(np.multiply, *operands[:1] * 2)
        return self._record(function, tuple(map(int, operands)))

    def _map(self, function: Any, *arrays: np.ndarray) -> np.ndarray:
        return np.frompyfunc(functools.partial(self._apply, function), len(arrays), 1)(*arrays)

    def _lower(self, node: Expr, operands: list[np.ndarray]) -> Any:
        """Operation numbers for `node`: its own axes first, then one axis a free index."""
        name = node._ufl_class_.__name__
        if self._is_bound(node) or isinstance(node, classes.Terminal | classes.Grad):
            return self._terminal(node, operands)
        free = node.ufl_free_indices
        first = node.ufl_operands[0]
        if name in _TRANSPARENT:
            return operands[0]
        if name == "ListTensor":
            return np.stack(operands)
        if name == "Indexed":
            indices = list(node.ufl_operands[1])
            part = tuple(
                int(i) if isinstance(i, classes.FixedIndex) else slice(None) for i in indices
            )
            labels = [i.count() for i in indices if isinstance(i, classes.Index)]
            return _arranged(operands[0][part], [*labels, *first.ufl_free_indices], free)
        if name == "ComponentTensor":
            labels = [i.count() for i in node.ufl_operands[1]]
            return _arranged(operands[0], first.ufl_free_indices, [*labels, *free])
        if name == "IndexSum":
            summed = first.ufl_free_indices.index(node.ufl_operands[1][0].count())
            terms = np.moveaxis(operands[0], len(node.ufl_shape) + summed, 0)
            return functools.reduce(lambda a, b: self._map(np.add, a, b), terms)
        if name not in _ELEMENTWISE:
            raise InputError(f"UFL's {name} has no value at a point; write the term without it")
        aligned = []
        for operand, array in zip(node.ufl_operands, operands, strict=True):
            own = () if isinstance(operand, classes.Condition) else operand.ufl_free_indices
            lacking = [k - len(free) for k, index in enumerate(free) if index not in own]
            aligned.append(np.expand_dims(array, lacking))
        return self._map(_ELEMENTWISE[name], *aligned)

    def _terminal(self, node: Expr, operands: list[np.ndarray]) -> np.ndarray:
        shape = node.ufl_shape + node.ufl_index_dimensions
        if node in self._given:
            numbers = [self._record(_input, (), node, *index) for index in np.ndindex(shape)]
        elif isinstance(node, Field) and node not in self._fixed:
            whole = self._record(_at_points, tuple(map(int, operands[0])), node.compute)
            columns = range(node.offset, node.offset + math.prod(shape))
            numbers = [self._record(_column, (whole,), column) for column in columns]
        else:
            numbers = [self._constant(v) for v in np.broadcast_to(self._value(node), shape).flat]
        return np.reshape(numbers, shape)

    def _value(self, node: Expr) -> Any:
        if node in self._fixed:
            return self._fixed[node]
        if isinstance(node, classes.Zero):
            return 0.0
        if isinstance(node, classes.RealValue):
            return node.value()
        if isinstance(node, classes.Identity):
            return np.eye(node.ufl_shape[0])
        if isinstance(node, classes.PermutationSymbol):
            shape = node.ufl_shape
            return np.reshape([float(node[index]) for index in np.ndindex(shape)], shape)
        raise InputError(
            f"a term holds UFL's {node._ufl_class_.__name__}, which has no value here; "
            "build terms from their arguments and real numbers, with DU for the gradient of U"
        )


def _arranged(array: np.ndarray, labels: Sequence[int], wanted: Sequence[int]) -> np.ndarray:
    """`array` with its labelled axes in the `wanted` order; a repeated label takes the diagonal."""
    small = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    return np.einsum(array, [small[k] for k in labels], [small[k] for k in wanted])


def function_of_points(
    function: Callable[[Expr], Expr], dim: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A UFL `function(x)` as a NumPy function of points, one row a point."""
    x = coordinate(dim)
    program = Pointwise([function(x)], [x])
    return lambda points: program({x: points}, len(points))[0]


def evaluate(function: Callable[[Expr], Expr], points: Any) -> np.ndarray:
    """A UFL `function(x)` at one point, or at many (one row each)."""
    array = np.asarray(points, dtype=float)
    values = function_of_points(function, array.shape[-1])(array.reshape(-1, array.shape[-1]))
    return values.reshape(array.shape[:-1] + values.shape[1:])[()]
