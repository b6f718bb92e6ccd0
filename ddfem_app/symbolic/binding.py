"""The lowering for evaluation, where a leaf is supplied, fixed, or computed from a position."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ufl import classes

from ..errors import InputError
from .expansion import expand
from .nodes import REGION, Expr, Field, Lagged, Number, is_symbol, reads_region
from .scalars.chain import Slopes, carry, lagged, summed
from .scalars.lowering import Lowering, no_value, shaped
from .scalars.tape import ONE, ZERO, supplied

_BOUND = (classes.Terminal, classes.Grad, Number)


def column(values: np.ndarray, place: int) -> np.ndarray:
    """One of a table's."""
    return values[..., place].copy()


def at_points(*arguments: Any) -> np.ndarray:
    """The table of a Field's `compute`, which comes after the coordinates and any region."""
    *position, compute = arguments
    region = [position.pop()] if reads_region(compute) else []
    points = np.stack(np.broadcast_arrays(*position), axis=-1)
    values = compute(points.reshape(-1, len(position)), *region)
    return values.reshape(*points.shape[:-1], -1)


class Binding(Lowering):
    """See `Pointwise` for `given` and `fixed`."""

    def __init__(self, given: Sequence[Expr], fixed: Mapping[Expr, Any]) -> None:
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
            return () if (found := expand(leaf)) == leaf else (found,)
        return leaf.ufl_operands[:1] if isinstance(leaf, classes.Variable) else ()

    def leaf(self, leaf: Expr, below: list[Any]) -> Any:
        if isinstance(leaf, Lagged):
            return self.tape.apply(lagged, below[0])
        if below:
            return self._computed(leaf, below[0]) if isinstance(leaf, Field) else below[0]
        if (found := self.literal(leaf)) is not None:
            return found
        if not isinstance(leaf, _BOUND):
            raise no_value(leaf)
        shape = leaf.ufl_shape
        if leaf in self._given:
            indices = itertools.product(*map(range, shape))
            return shaped([self.tape.record(supplied, (), leaf, *i) for i in indices], shape)
        if leaf in self._fixed:
            return self.constants(self._fixed[leaf], shape)
        raise InputError(
            f"a term holds UFL's {leaf._ufl_class_.__name__}, which has no value here; "
            "build terms from their arguments and real numbers, with DU for the gradient of U"
        )

    def _computed(self, field: Field, position: np.ndarray) -> Any:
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
        slopes: dict[int, Slopes] = {k: {k: ONE} for own in keys for k in own.flat}

        def at_leaf(number: int) -> Slopes | None:
            if number not in self._sloped:
                return {} if tape.operations[number][2] else None
            field, k = self._sloped[number]
            if not any(given := [slopes.get(j, {}) for j in self(field.at)]):
                return {}
            factors = self.array(field.slope(field.at)).reshape(-1, len(given))[k]  # type: ignore[misc]
            return summed(tape.do, list(zip(factors, given, strict=True)))

        carry(tape, [k for output in outputs for k in output.flat], slopes, at_leaf)
        table = lambda rows, own: [slopes.get(k, {}).get(j, ZERO) for k in rows for j in own.flat]
        return [
            np.array(table(output.flat, own), dtype=object).reshape(output.shape + own.shape)
            for output in outputs
            for own in keys
        ]
