"""The lowering for derivatives. Its leaves stay what they are, so UFL can be written back."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..nodes import Expr, Field, component, is_symbol, unfolded
from .chain import LOGICAL, Slopes, carry, summed
from .lowering import ELEMENTWISE, Lowering, no_value, shaped
from .tape import ONE, ZERO

_WRITERS: dict[Any, Callable[..., Expr]] = {
    function: getattr(classes, name) for name, function in ELEMENTWISE.items()
} | {np.sign: ufl.sign}


def _part(leaf: int, place: int) -> None:
    """Marks a component of the leaf with this id. Its operands are what the leaf is made from."""


class Formal(Lowering):
    """It takes one derivative, of an expression that holds none. `expand` is for Fields' slopes."""

    def __init__(self, expand: Callable[[Expr], Expr], estimates: bool = True) -> None:
        super().__init__()
        self._estimates = estimates
        self._expand = expand
        self._variable: Expr = None
        self._slopes: dict[int, Slopes] = {}
        self._of_leaves: dict[int, np.ndarray] = {}

    def _is_variable(self, leaf: Expr) -> bool:
        if isinstance(own := self._variable, classes.Variable):
            return isinstance(leaf, classes.Variable) and leaf.label() == own.label()
        return isinstance(leaf, classes.Coefficient) and own is not None and leaf == own

    def below(self, leaf: Expr) -> Sequence[Expr]:
        if isinstance(leaf, classes.Variable) and not self._is_variable(leaf):
            return leaf.ufl_operands[:1]
        return (leaf.at,) if isinstance(leaf, Field) and leaf.slope else ()

    def leaf(self, leaf: Expr, below: list[Any]) -> Any:
        if (found := self.literal(leaf)) is not None:
            return found
        if not (isinstance(leaf, classes.Terminal | classes.Variable) or is_symbol(leaf)):
            raise no_value(leaf)
        inner = tuple(np.asarray(below[0], dtype=object).flat) if below else ()
        numbers = [
            self.tape.record(
                _part, inner if isinstance(leaf, Field) else inner[k : k + 1], id(leaf), k
            )
            for k in range(math.prod(leaf.ufl_shape))
        ]
        return shaped(numbers, leaf.ufl_shape)

    def by(self, f: Expr, variable: Expr) -> np.ndarray:
        """The numbers of ∂f/∂variable."""
        self._variable = variable
        seed = lambda leaf, k: {k: ONE} if self._is_variable(leaf) else {}
        return self._derivative(f, variable.ufl_shape, seed)

    def along(self, f: Expr, variable: Expr, direction: Expr) -> np.ndarray:
        """The same in one direction."""
        self._variable = variable
        steps = self.array(direction).ravel()
        return self._derivative(
            f, (), lambda leaf, k: {0: steps[k]} if self._is_variable(leaf) else {}
        )

    def gradient(self, f: Expr, dim: int) -> np.ndarray:
        """The numbers of ∇f."""

        def seed(leaf: Expr, k: int) -> Slopes:
            if isinstance(leaf, classes.SpatialCoordinate):
                return {k: ONE}
            if isinstance(leaf, Field):
                return {}
            return dict(enumerate(self._slope_of(leaf, lambda: classes.Grad(leaf))[k]))

        return self._derivative(f, (dim,), seed)

    def _slope_of(self, leaf: Expr, make: Callable[[], Expr]) -> np.ndarray:
        """Its numbers, with a row for each of the leaf's components."""
        if id(leaf) not in self._of_leaves:
            self._of_leaves[id(leaf)] = self.array(make()).reshape(math.prod(leaf.ufl_shape), -1)
        return self._of_leaves[id(leaf)]

    def _of_field(self, field: Expr) -> Expr:
        slope = field.slope(field.at)
        if isinstance(slope, Field) and slope.estimate and not self._estimates:
            return classes.Zero(slope.ufl_shape)
        return self._expand(slope)

    def _derivative(
        self, f: Expr, shape: tuple[int, ...], seed: Callable[[Expr, int], Slopes]
    ) -> np.ndarray:
        slopes = self._slopes

        def at_leaf(number: int) -> Slopes | None:
            function, operands, extra = self.tape.operations[number]
            if function is not _part:
                return None
            leaf, k = self.known[extra[0]][0], extra[1]
            if not operands or self._is_variable(leaf):
                return seed(leaf, k)
            given = [slopes.get(j, {}) for j in operands]
            if not isinstance(leaf, Field) or not any(given):
                return given[0]
            factors = self._slope_of(leaf, functools.partial(self._of_field, leaf))[k]
            return summed(self.tape.do, list(zip(factors, given, strict=True)))

        values, rank = self.array(f), len(f.ufl_shape)
        carry(self.tape, values.flat, slopes, at_leaf)
        keys = range(math.prod(shape))
        table = [slopes.get(k, {}).get(key, ZERO) for k in values.flat for key in keys]
        found = np.array(table, dtype=object).reshape(values.shape + shape)
        axes = list(range(found.ndim))  # free indices go last
        return found.transpose(axes[:rank] + axes[values.ndim :] + axes[rank : values.ndim])

    def written(self, numbers: Any, like: Expr) -> Expr:
        """UFL for these numbers, with the shape and the free indices of `like`."""
        numbers, free = np.asarray(numbers, dtype=object), like.ufl_free_indices
        if not any(numbers.flat):
            return classes.Zero(like.ufl_shape, free, like.ufl_index_dimensions)
        nodes = self._nodes(list(numbers.flat))

        def nested(own: Any) -> Expr:
            return nodes[own] if type(own) is int else classes.ListTensor(*map(nested, own))

        tensor = nested(numbers.tolist())
        if not free:
            return tensor
        own = ufl.indices(len(like.ufl_shape))
        entry = tensor[(*own, *map(classes.Index, free))]
        return ufl.as_tensor(entry, own) if own else entry

    def _nodes(self, outputs: list[int]) -> dict[int, Expr]:
        """UFL for these results. Scalars that were lowered serve as they are."""
        tape = self.tape
        nodes: dict[int, Expr] = {}
        for node, number in self.known.values():
            if type(number) is int and number not in tape.constants:
                nodes.setdefault(number, node)
        stack = list(outputs)
        while stack:
            number = stack[-1]
            function, operands, extra = tape.operations[number]
            if number in nodes:
                stack.pop()
            elif function is None:
                nodes[number] = ufl.as_ufl(extra[0])
            elif function is _part:
                nodes[number] = component(self.known[extra[0]][0], extra[1])
            elif missing := [k for k in operands if k not in nodes]:
                stack += missing
            else:
                own = [nodes[k] for k in operands]
                own = list(map(_condition, own)) if function in LOGICAL else own
                nodes[number] = unfolded(_WRITERS[function], own)
        return nodes


def _condition(node: Expr) -> Expr:
    """A test that was folded is 0 or 1."""
    return node if isinstance(node, classes.Condition) else ufl.lt(0.5, node)
