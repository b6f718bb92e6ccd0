"""Carry out an expression's derivatives, also through Fields and however deep it is.

UFL takes a Field to be constant, is slow, and recurses through C, which Python 3.12 allows for only
a few hundred nodes. So what is differentiated goes on a tape, and the result is written as UFL.
"""

from __future__ import annotations

import contextlib
import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from .lowering import ELEMENTWISE, Lowering, NotPointwise, no_value, shaped, stacked
from .nodes import (
    Expr,
    Field,
    balanced,
    component,
    inputs,
    is_symbol,
    rebuilt,
    unfolded,
    walk,
    with_operands,
)
from .tape import LOGICAL, ONE, ZERO, Function, Numbers, Slopes, carry, summed

LONGEST = 50
"""The most terms of a sum that are added one after the other."""

_IN_SPACE = (classes.Grad, classes.Div, classes.NablaGrad, classes.NablaDiv, classes.Curl)
_WRITERS: dict[Function, Callable[..., Expr]] = {
    function: getattr(classes, name) for name, function in ELEMENTWISE.items()
} | {np.sign: ufl.sign}


@contextlib.contextmanager
def deep_recursion() -> Iterator[None]:
    """Raise Python's limit: UFL asks a sum for its shape through all its earlier terms."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 12000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def shallow(expr: Expr) -> Expr:
    """`expr` with each long sum, as Python's `sum` writes it, added up pairwise."""
    chains: dict[int, int] = {}
    for node in walk([expr]):
        if isinstance(node, classes.Sum):
            chains[id(node)] = 1 + max(chains.get(id(o), 0) for o in node.ufl_operands)
    if max(chains.values(), default=0) < LONGEST:
        return expr

    def summands(node: Expr) -> list[Expr]:
        terms = []
        while isinstance(node, classes.Sum):
            other, node = sorted(node.ufl_operands, key=lambda o: chains.get(id(o), 0))
            terms.append(other)
        return [*terms, node] if terms else list(node.ufl_operands)

    is_sum = lambda node: isinstance(node, classes.Sum)
    pairwise = lambda node, terms: balanced(operator.add, terms) if is_sum(node) else None
    return rebuilt(expr, pairwise, summands)


def expand(expr: Expr, estimates: bool = True) -> Expr:
    """`expr` with every derivative carried out, but for the gradients of symbols.

    Without `estimates`, a derivative of a Field that is not exact counts as zero.
    """

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not isinstance(node, classes.Derivative) or is_symbol(node):
            return None
        with contextlib.suppress(NotPointwise), np.errstate(all="ignore"):
            calculus = Differentiation(estimates)
            if isinstance(node, classes.VariableDerivative):
                return calculus.written(calculus.by(*operands), node)
            if isinstance(node, _IN_SPACE):
                return calculus.written(_in_space(calculus, node, operands[0]), node)
        return expand_derivatives(with_operands(node, operands))  # another backend may know it

    nodes = walk([expr := ufl.as_ufl(expr)], inputs)
    if all(is_symbol(node) for node in nodes if isinstance(node, classes.Derivative)):
        return expr
    with deep_recursion():
        return rebuilt(expr, rule)


def _in_space(calculus: Differentiation, node: Expr, f: Expr) -> Numbers:
    """The numbers of a gradient, a divergence or a curl of f."""
    shape, algebra = f.ufl_shape, calculus.algebra
    if isinstance(node, classes.Grad | classes.NablaGrad):
        is_last = isinstance(node, classes.Grad)
        slopes = calculus.gradient(f, node.ufl_shape[-1 if is_last else 0])
        return slopes if is_last else np.moveaxis(slopes, len(shape), 0)
    if isinstance(node, classes.Div | classes.NablaDiv):
        axis = len(shape) - 1 if isinstance(node, classes.Div) else 0
        slopes = np.moveaxis(calculus.gradient(f, shape[axis]), (axis, len(shape)), (0, 1))
        return algebra.Trace([2], slopes)
    slopes = calculus.gradient(f, shape[0] if shape else 2)
    if not shape:
        return stacked([slopes[1], algebra.minus(ZERO, slopes[0])])
    turn = lambda i, j: algebra.minus(slopes[j, i], slopes[i, j])
    return turn(0, 1) if shape == (2,) else stacked([turn(1, 2), turn(2, 0), turn(0, 1)])


def along_variable(expr: Expr, variable: Expr, direction: Expr) -> Expr:
    """The derivative of `expr` by a result of `ufl.variable`, in a direction."""
    with deep_recursion(), np.errstate(all="ignore"):
        calculus = Differentiation()
        return calculus.written(calculus.along(expand(expr), variable, expand(direction)), expr)


def _part(leaf: int, place: int) -> None:
    """Marks a component of the leaf with this id. Its operands are what the leaf is made from."""


class Differentiation(Lowering):
    """Takes one derivative of an expression that holds none, and writes it back as UFL."""

    def __init__(self, estimates: bool = True) -> None:
        super().__init__()
        self._estimates = estimates
        self._variable: Expr = None
        self._slopes: dict[int, Slopes] = {}
        self._of_leaves: dict[int, np.ndarray] = {}

    def _is_variable(self, leaf: Expr) -> bool:
        if isinstance(variable := self._variable, classes.Variable):
            return isinstance(leaf, classes.Variable) and leaf.label() == variable.label()
        return isinstance(leaf, classes.Coefficient) and variable is not None and leaf == variable

    def below(self, leaf: Expr) -> Sequence[Expr]:
        if isinstance(leaf, classes.Variable) and not self._is_variable(leaf):
            return leaf.ufl_operands[:1]
        return (leaf.at,) if isinstance(leaf, Field) and leaf.slope else ()

    def leaf(self, leaf: Expr, below: list[Numbers]) -> Numbers:
        if (constant := self.literal(leaf)) is not None:
            return constant
        if not (isinstance(leaf, classes.Terminal | classes.Variable) or is_symbol(leaf)):
            raise no_value(leaf)
        inner = tuple(np.asarray(below[0], dtype=object).flat) if below else ()
        operands = lambda k: inner if isinstance(leaf, Field) else inner[k : k + 1]
        places = range(math.prod(leaf.ufl_shape))
        numbers = [self.tape.record(_part, operands(k), id(leaf), k) for k in places]
        return shaped(numbers, leaf.ufl_shape)

    def by(self, f: Expr, variable: Expr) -> np.ndarray:
        """The numbers of ∂f/∂variable."""
        self._variable = variable
        seed = lambda leaf, k: {k: ONE} if self._is_variable(leaf) else {}
        return self._derivative(f, variable.ufl_shape, seed)

    def along(self, f: Expr, variable: Expr, direction: Expr) -> np.ndarray:
        """The numbers of the derivative of f by a variable, in one direction."""
        self._variable = variable
        steps = self.array(direction).ravel()
        seed = lambda leaf, k: {0: steps[k]} if self._is_variable(leaf) else {}
        return self._derivative(f, (), seed)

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
        """The numbers of a leaf's derivative `make()`, with a row for each of its components."""
        if id(leaf) not in self._of_leaves:
            self._of_leaves[id(leaf)] = self.array(make()).reshape(math.prod(leaf.ufl_shape), -1)
        return self._of_leaves[id(leaf)]

    def _of_field(self, field: Expr) -> Expr:
        slope = field.derivative
        if isinstance(slope, Field) and slope.estimate and not self._estimates:
            return classes.Zero(slope.ufl_shape)
        return expand(slope, self._estimates)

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
            factors = self._slope_of(leaf, lambda: self._of_field(leaf))[k]
            return summed(self.tape.do, list(zip(factors, given, strict=True)))

        values, rank = self.array(f), len(f.ufl_shape)
        carry(self.tape, values.flat, slopes, at_leaf)
        keys = range(math.prod(shape))
        table = [slopes.get(k, {}).get(key, ZERO) for k in values.flat for key in keys]
        numbers = np.array(table, dtype=object).reshape(values.shape + shape)
        axes = list(range(numbers.ndim))  # free indices go last
        return numbers.transpose(axes[:rank] + axes[values.ndim :] + axes[rank : values.ndim])

    def written(self, numbers: Numbers, like: Expr) -> Expr:
        """UFL for these numbers, with the shape and the free indices of `like`."""
        numbers, free = np.asarray(numbers, dtype=object), like.ufl_free_indices
        if not any(numbers.flat):
            return classes.Zero(like.ufl_shape, free, like.ufl_index_dimensions)
        nodes = self._nodes(list(numbers.flat))

        def nested(rows: Numbers) -> Expr:
            return nodes[rows] if type(rows) is int else classes.ListTensor(*map(nested, rows))

        tensor = nested(numbers.tolist())
        if not free:
            return tensor
        axes = ufl.indices(len(like.ufl_shape))
        entry = tensor[(*axes, *map(classes.Index, free))]
        return ufl.as_tensor(entry, axes) if axes else entry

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
                parts = [
                    _condition(nodes[k]) if function in LOGICAL else nodes[k] for k in operands
                ]
                nodes[number] = unfolded(_WRITERS[function], parts)
        return nodes


def _condition(node: Expr) -> Expr:
    """A test as a UFL condition, also if it was folded to 0 or 1."""
    return node if isinstance(node, classes.Condition) else ufl.lt(0.5, node)
