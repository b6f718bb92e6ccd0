"""From UFL's tensor expressions to scalar operations on a tape."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from ufl import classes

from ..errors import InputError
from .nodes import Expr
from .tape import ZERO, Function, Numbers, Tape, special

ELEMENTWISE: dict[str, Function] = {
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


def stacked(parts: Iterable[Numbers]) -> np.ndarray:
    """Numbers, or arrays of one shape, along a new first axis."""
    return np.array(list(parts), dtype=object)


class Algebra:
    """UFL's compound operators, under UFL's names, on arrays of a tape's numbers.

    Each takes its operands' ranks and then the arrays, whose further axes only broadcast.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._plus, self._times, self._over = map(tape.each, (np.add, np.multiply, np.divide))

    def total(self, parts: Iterable[Numbers]) -> Numbers:
        """The sum of the parts."""
        return functools.reduce(self._plus, parts)

    def minus(self, a: Numbers, b: Numbers) -> Numbers:
        """a − b."""
        return self._plus(a, self._scaled(-1.0, b))

    def _scaled(self, factor: float, a: Numbers) -> Numbers:
        return self._times(self._tape.constant(factor), a)

    def Transposed(self, ranks: list[int], a: Numbers) -> Numbers:
        return a.swapaxes(0, 1)

    def Outer(self, ranks: list[int], a: Numbers, b: Numbers) -> Numbers:
        if not ranks[0]:
            return self._times(a, b)
        return stacked(self.Outer([ranks[0] - 1], row, b) for row in a)

    def Inner(self, ranks: list[int], a: Numbers, b: Numbers) -> Numbers:
        products = self._times(a, b)
        return self.total(products.reshape(-1, *products.shape[ranks[0] :]))

    def Dot(self, ranks: list[int], a: Numbers, b: Numbers) -> Numbers:
        if ranks[0] > 1:
            return stacked(self.Dot([ranks[0] - 1], row, b) for row in a)
        return self.total(map(self._times, a, b))

    def Perp(self, ranks: list[int], a: Numbers) -> Numbers:
        return stacked([self._scaled(-1.0, a[1]), a[0]])

    def Cross(self, ranks: list[int], a: Numbers, b: Numbers) -> Numbers:
        ahead, behind = [1, 2, 0], [2, 0, 1]
        return self.minus(self._times(a[ahead], b[behind]), self._times(a[behind], b[ahead]))

    def Trace(self, ranks: list[int], a: Numbers) -> Numbers:
        return self.total(a[i, i] for i in range(len(a)))

    def Sym(self, ranks: list[int], a: Numbers) -> Numbers:
        return self._scaled(0.5, self._plus(a, a.swapaxes(0, 1)))

    def Skew(self, ranks: list[int], a: Numbers) -> Numbers:
        return self._scaled(0.5, self.minus(a, a.swapaxes(0, 1)))

    def Deviatoric(self, ranks: list[int], a: Numbers) -> Numbers:
        mean, deviator = self._scaled(1 / len(a), self.Trace(ranks, a)), a.copy()
        for i in range(len(a)):
            deviator[i, i] = self.minus(a[i, i], mean)
        return deviator

    def Determinant(self, ranks: list[int], a: Numbers) -> Numbers:
        if len(a) == 1:
            return a[0, 0]
        return self.total(self._times(a[0, j], self._cofactor(a, 0, j)) for j in range(len(a)))

    def _cofactor(self, a: Numbers, i: int, j: int) -> Numbers:
        if len(a) == 1:
            return self._tape.constant(1.0)
        rows, columns = ([k for k in range(len(a)) if k != skipped] for skipped in (i, j))
        minor = self.Determinant([2], a[rows][:, columns])
        return self.minus(ZERO, minor) if (i + j) % 2 else minor

    def Cofactor(self, ranks: list[int], a: Numbers) -> Numbers:
        return stacked([self._cofactor(a, i, j) for j in range(len(a))] for i in range(len(a)))

    def Inverse(self, ranks: list[int], a: Numbers) -> Numbers:
        return self._over(self.Cofactor(ranks, a).swapaxes(0, 1), self.Determinant(ranks, a))


_INDEXING = frozenset(["Indexed", "ComponentTensor", "IndexSum"])
_ALGEBRA = frozenset(name for name in vars(Algebra) if name[0].isupper())
_COMPUTED = _ALGEBRA | {*ELEMENTWISE, "ListTensor", "Conj", "Real"}


class NotPointwise(InputError):
    """An operator has no value at a point."""


class Lowering(ABC):
    """Records expressions on a tape. A subclass lowers the terminals, variables and derivatives.

    A call gives an expression's numbers: its own axes first, then one for each free index. With no
    axes that is an int, which spares most nodes the cost of an array.
    """

    def __init__(self) -> None:
        self.tape = Tape()
        self.algebra = Algebra(self.tape)
        self.known: dict[int, tuple[Expr, Numbers]] = {}
        """Each node that was lowered, with its numbers, by its id."""

    @abstractmethod
    def below(self, leaf: Expr) -> Sequence[Expr]:
        """What must be lowered before this leaf."""

    @abstractmethod
    def leaf(self, leaf: Expr, below: list[Numbers]) -> Numbers:
        """A leaf's numbers, from those of what is `below` it."""

    def __call__(self, root: Expr) -> Numbers:
        known = self.known
        stack: list[tuple[Expr, Numbers]] = [(root, None)]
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
                if missing := [(child, None) for child in below if id(child) not in known]:
                    stack.append((node, below))
                    stack += missing
                    continue
            new = self._lower(node, name, [known[id(child)][1] for child in below])
            known[id(node)] = node, new if type(new) is int or new.ndim else new.item()
        return known[id(root)][1]

    def _has_zero(self, operands: Sequence[Expr]) -> bool:
        for operand in operands:
            if (seen := self.known.get(id(operand))) and type(seen[1]) is int and seen[1] == ZERO:
                return True
        return False

    def array(self, root: Expr) -> np.ndarray:
        """An expression's numbers as an array, also for a scalar."""
        return np.asarray(self(root), dtype=object)

    def literal(self, node: Expr) -> Numbers:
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

    def constants(self, values: ArrayLike, shape: tuple[int, ...]) -> Numbers:
        """The numbers of these values, spread over a shape."""
        return shaped(list(map(self.tape.constant, np.broadcast_to(values, shape).flat)), shape)

    def _lower(self, node: Expr, name: str, operands: list[Numbers]) -> Numbers:
        if function := ELEMENTWISE.get(name):
            for operand in operands:
                if type(operand) is not int:
                    return self.tape.each(function)(*_aligned(node, operands))
            return self.tape.apply(function, *operands)
        if name in _INDEXING:
            return self._indexed(node, name, operands[0])
        if name == "ListTensor":
            return stacked(operands)
        if name in _ALGEBRA:
            ranks = [len(operand.ufl_shape) for operand in node.ufl_operands]
            return getattr(self.algebra, name)(ranks, *_aligned(node, operands))
        return operands[0] if name in _COMPUTED else self.leaf(node, operands)

    def _indexed(self, node: Expr, name: str, array: np.ndarray) -> Numbers:
        first, indices = node.ufl_operands[0], node.ufl_operands[1].indices()
        labels = [i.count() for i in indices if type(i) is not classes.FixedIndex]
        if not labels:
            return array[tuple(map(int, indices))]
        inner, free = first.ufl_free_indices, node.ufl_free_indices
        if name == "Indexed":
            part = tuple(int(i) if type(i) is classes.FixedIndex else slice(None) for i in indices)
            return _arranged(array[part], [*labels, *inner], free)
        if name == "ComponentTensor":
            return _arranged(array, inner, [*labels, *free])
        axis = array.ndim - len(inner) + inner.index(labels[0])
        others = [k for k in range(array.ndim) if k != axis]
        return self.algebra.total(array.transpose(axis, *others))


def shaped(numbers: list[int], shape: tuple[int, ...]) -> Numbers:
    """Numbers in the order of `np.ndindex`, as `Lowering` gives them."""
    return np.array(numbers, dtype=object).reshape(shape) if shape else numbers[0]


def _zeros(node: Expr) -> Numbers:
    shape = node.ufl_shape + node.ufl_index_dimensions
    return np.full(shape, ZERO, dtype=object) if shape else ZERO


def no_value(node: Expr) -> NotPointwise:
    """The error for an operator that cannot be lowered."""
    name = node._ufl_class_.__name__
    return NotPointwise(f"UFL's {name} has no value at a point; write the term without it")


def _aligned(node: Expr, arrays: list[Numbers]) -> list[Numbers]:
    """Each operand with an axis for every free index of the node."""
    if not (free := node.ufl_free_indices):
        return arrays
    aligned = []
    for operand, array in zip(node.ufl_operands, arrays, strict=True):
        if type(array) is not int and len(present := operand.ufl_free_indices) < len(free):
            array = array[(..., *[slice(None) if index in present else None for index in free])]
        aligned.append(array)
    return aligned


def _arranged(array: np.ndarray, labels: Sequence[int], wanted: Sequence[int]) -> np.ndarray:
    """`array` with its labelled axes in the `wanted` order; a repeated label takes the diagonal."""
    if len(labels) == len(wanted):
        return array.transpose([labels.index(k) for k in wanted])
    small = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    axes = [small[k] for k in labels], [small[k] for k in wanted]
    return np.einsum(array.astype(int), *axes).astype(object)
