"""From UFL's tensors to scalar operations on a tape."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ufl import classes

from ...errors import InputError
from ..nodes import Expr
from .chain import special
from .tape import ZERO, Tape
from .tensors import Algebra, stacked

ELEMENTWISE: dict[str, Callable[..., Any]] = {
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
_INDEXING = frozenset(["Indexed", "ComponentTensor", "IndexSum"])
_ALGEBRA = frozenset(name for name in vars(Algebra) if name[0].isupper())
_COMPUTED = _ALGEBRA | {*ELEMENTWISE, "ListTensor", "Conj", "Real"}


class NotPointwise(InputError):
    """An operator has no value at a point."""


class Lowering(ABC):
    """Call it with an expression for its numbers: its own axes first, then one a free index.

    With no axes that is an int, which spares most nodes the cost of an array. A subclass says what
    becomes of the leaves: terminals, variables and derivatives.
    """

    def __init__(self) -> None:
        self.tape = Tape()
        self.algebra = Algebra(self.tape)
        self.known: dict[int, tuple[Expr, Any]] = {}
        """Each node that was lowered, with its numbers, by its id."""

    @abstractmethod
    def below(self, leaf: Expr) -> Sequence[Expr]:
        """What must be lowered before this leaf."""

    @abstractmethod
    def leaf(self, leaf: Expr, below: list[Any]) -> Any:
        """Its numbers, from those of what is `below` it."""

    def __call__(self, root: Expr) -> Any:
        known = self.known
        stack: list[tuple[Expr, Any]] = [(root, None)]
        while stack:
            node, below = stack.pop()
            if id(node) in known:
                continue
            name = node._ufl_class_.__name__
            if below is None:
                if name in _COMPUTED:
                    below = node.ufl_operands
                    if name == "Product" and self._has_zero(below):  # the rest is never looked at
                        known[id(node)] = node, _zeros(node)
                        continue
                else:
                    below = node.ufl_operands[:1] if name in _INDEXING else self.below(node)
                if missing := [(own, None) for own in below if id(own) not in known]:
                    stack.append((node, below))
                    stack += missing
                    continue
            found = self._lower(node, name, [known[id(own)][1] for own in below])
            known[id(node)] = node, found if type(found) is int or found.ndim else found.item()
        return known[id(root)][1]

    def _has_zero(self, operands: Sequence[Expr]) -> bool:
        for own in operands:
            if (found := self.known.get(id(own))) and type(found[1]) is int and found[1] == ZERO:
                return True
        return False

    def array(self, root: Expr) -> np.ndarray:
        """Its numbers as an array, also for a scalar."""
        return np.asarray(self(root), dtype=object)

    def literal(self, node: Expr) -> Any:
        """The numbers of a constant, or None for any other leaf."""
        if isinstance(node, classes.RealValue):
            return self.tape.constant(node.value())
        if isinstance(node, classes.Zero):
            return _zeros(node)
        if isinstance(node, classes.Identity):
            return self.constants(np.eye(node.ufl_shape[0]), node.ufl_shape)
        if isinstance(node, classes.PermutationSymbol):
            shape = node.ufl_shape
            return shaped([self.tape.constant(node[index]) for index in np.ndindex(shape)], shape)
        return None

    def constants(self, values: Any, shape: tuple[int, ...]) -> Any:
        """The numbers of these values, spread over a shape."""
        return shaped(list(map(self.tape.constant, np.broadcast_to(values, shape).flat)), shape)

    def _lower(self, node: Expr, name: str, operands: list[Any]) -> Any:
        if function := ELEMENTWISE.get(name):
            for own in operands:
                if type(own) is not int:
                    return self.tape.each(function)(*_aligned(node, operands))
            return self.tape.apply(function, *operands)
        if name in _INDEXING:
            return self._indexed(node, name, operands[0])
        if name == "ListTensor":
            return stacked(operands)
        if name in _ALGEBRA:
            ranks = [len(own.ufl_shape) for own in node.ufl_operands]
            return getattr(self.algebra, name)(ranks, *_aligned(node, operands))
        return operands[0] if name in _COMPUTED else self.leaf(node, operands)

    def _indexed(self, node: Expr, name: str, array: np.ndarray) -> Any:
        first, indices = node.ufl_operands[0], node.ufl_operands[1].indices()
        labels = [i.count() for i in indices if type(i) is not classes.FixedIndex]
        if not labels:
            return array[tuple(map(int, indices))]
        own, free = first.ufl_free_indices, node.ufl_free_indices
        if name == "Indexed":
            part = tuple(int(i) if type(i) is classes.FixedIndex else slice(None) for i in indices)
            return _arranged(array[part], [*labels, *own], free)
        if name == "ComponentTensor":
            return _arranged(array, own, [*labels, *free])
        axis = array.ndim - len(own) + own.index(labels[0])
        others = [k for k in range(array.ndim) if k != axis]
        return self.algebra.total(array.transpose(axis, *others))


def shaped(numbers: list[int], shape: tuple[int, ...]) -> Any:
    """Numbers in the order of `np.ndindex`, as `Lowering` gives them."""
    return np.array(numbers, dtype=object).reshape(shape) if shape else numbers[0]


def _zeros(node: Expr) -> Any:
    shape = node.ufl_shape + node.ufl_index_dimensions
    return np.full(shape, ZERO, dtype=object) if shape else ZERO


def no_value(node: Expr) -> NotPointwise:
    """The error for an operator that is none of ours."""
    name = node._ufl_class_.__name__
    return NotPointwise(f"UFL's {name} has no value at a point; write the term without it")


def _aligned(node: Expr, arrays: list[Any]) -> list[Any]:
    """Each operand with an axis for every free index of the node."""
    if not (free := node.ufl_free_indices):
        return arrays
    found = []
    for operand, array in zip(node.ufl_operands, arrays, strict=True):
        if type(array) is not int and len(own := operand.ufl_free_indices) < len(free):
            array = array[(..., *[slice(None) if index in own else None for index in free])]
        found.append(array)
    return found


def _arranged(array: np.ndarray, labels: Sequence[int], wanted: Sequence[int]) -> np.ndarray:
    """`array` with its labelled axes in the `wanted` order; a repeated label takes the diagonal."""
    if len(labels) == len(wanted):
        return array.transpose([labels.index(k) for k in wanted])
    small = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    axes = [small[k] for k in labels], [small[k] for k in wanted]
    return np.einsum(array.astype(int), *axes).astype(object)
