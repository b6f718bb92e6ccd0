"""Carry out an expression's derivatives, also through Fields and however deep it is.

UFL takes a Field to be constant, and it recurses through C, which Python 3.12 allows for only a
few hundred nodes. One device serves for both: while UFL differentiates, a Field or a deep part is
replaced by value + slope · offset, where value and slope are constants to UFL, and the offset is
zero but has the identity as its derivative.
"""

from __future__ import annotations

import contextlib
import operator
import sys
from collections.abc import Iterator

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from .nodes import Expr, Field, balanced, inputs, mesh, mesh_of, rebuilt, space, walk, with_operands

DEEPEST = 100
"""The most levels of nodes that UFL is given at once."""

_COMPOUND = classes.CompoundTensorOperator | classes.CompoundDerivative
_OPEN = classes.CompoundTensorOperator | classes.Derivative


@contextlib.contextmanager
def deep_recursion() -> Iterator[None]:
    """UFL asks each term of a sum for its shape through all the terms before it."""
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
    if max(chains.values(), default=0) < DEEPEST // 2:
        return expr

    def summands(node: Expr) -> list[Expr]:
        found = []
        while isinstance(node, classes.Sum):
            other, node = sorted(node.ufl_operands, key=lambda o: chains.get(id(o), 0))
            found.append(other)
        return [*found, node] if found else list(node.ufl_operands)

    is_sum = lambda node: isinstance(node, classes.Sum)
    pairwise = lambda node, terms: balanced(operator.add, terms) if is_sum(node) else None
    return rebuilt(expr, pairwise, summands)


def expand(expr: Expr, estimates: bool = True) -> Expr:
    """`expr` with tensor algebra lowered to indices and every derivative carried out.

    Without `estimates`, a derivative of a Field that is not exact counts as zero.
    """

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, Field) and any(isinstance(n, _COMPOUND) for n in walk(operands)):
            return with_operands(node, [expand(operands[0], estimates)])
        if isinstance(node, classes.VariableDerivative):
            return _Derivative(operands[1], None, estimates).of(operands[0])
        if isinstance(node, classes.Grad) and not _is_symbol(node):
            on = mesh_of(operands[0]) or mesh(node.ufl_shape[-1])
            return _Derivative(ufl.SpatialCoordinate(on), on, estimates).of(operands[0])
        return None

    with deep_recursion():
        expr = ufl.as_ufl(expr)
        todo = [n for n in walk([expr], inputs) if isinstance(n, _OPEN) and not _is_symbol(n)]
        if not todo:
            return expr
        if _is_plain(expr):
            has_derivative = any(isinstance(node, classes.Derivative) for node in todo)
            return (expand_derivatives if has_derivative else apply_algebra_lowering)(expr)
        return rebuilt(apply_algebra_lowering(expr), rule)


def _is_symbol(node: Expr) -> bool:
    """Whether this is a gradient, of any order, of a function that a backend knows."""
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
    return isinstance(node, classes.FormArgument) and not isinstance(node, Field)


def _is_plain(expr: Expr) -> bool:
    """Whether UFL can expand it alone."""
    field, variable, moving, compound = 1, 2, 4, 8  # what a node may hold
    depths: dict[int, int] = {}
    holds: dict[int, int] = {}
    for node in walk([expr], inputs):
        depth = below = 0
        for operand in inputs(node):
            depth, below = max(depth, depths[id(operand)]), below | holds[id(operand)]
        if isinstance(node, Field):
            if below & compound:
                return False
            depth, below = 0, below | (field | moving * bool(below & variable)) * bool(node.slope)
        elif isinstance(node, classes.Variable):
            below |= variable
        elif isinstance(node, classes.Derivative) and below & (
            moving if isinstance(node, classes.VariableDerivative) else field
        ):
            return False
        elif isinstance(node, _COMPOUND) and not _is_symbol(node):
            below |= compound
        if depth > DEEPEST:
            return False
        depths[id(node)], holds[id(node)] = depth + 1, below
    return True


class _Derivative:
    """By a variable, or in space if the mesh `on` is given. Operands are expanded already."""

    def __init__(self, variable: Expr, on: object, estimates: bool) -> None:
        self._variable, self._on, self._estimates = variable, on, estimates
        self._hidden: dict[Expr, Expr] = {}
        self._offsets: set[Expr] = set()
        self._label = variable.label() if isinstance(variable, classes.Variable) else None
        if self._label is not None:
            self._variable = classes.Variable(self._constant(variable.expression()), self._label)

    def of(self, expr: Expr) -> Expr:
        depths: dict[int, int] = {}

        def rule(node: Expr, operands: list[Expr]) -> Expr:
            depth = 1 + max((depths[id(o)] for o in self._operands(node)), default=0)
            if self._is_variable(node):
                new = self._variable
            elif isinstance(node, Field):
                slope = node.slope(node.at) if node.slope else None
                if isinstance(slope, Field) and slope.estimate and not self._estimates:
                    slope = None
                new = self._linear(node, slope, operands[0] if slope is not None else None)
            else:
                new = with_operands(node, operands)
                if depth > DEEPEST and _has_value(node):
                    new, depth = self._linear(node, self._taken(new), self._variable), 0
            depths[id(node)] = depth
            return new

        return self._taken(rebuilt(expr, rule, self._operands))

    def _is_variable(self, node: Expr) -> bool:
        return isinstance(node, classes.Variable) and node.label() == self._label

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        ends = self._is_variable(node) or (isinstance(node, Field) and not node.slope)
        return () if ends else tuple(inputs(node))

    def _constant(self, expr: Expr) -> Expr:
        dim = self._variable.ufl_shape[0] if self._on else 2
        symbol = classes.Coefficient(space(dim, expr.ufl_shape, degree=0, on=self._on))
        self._hidden[symbol] = expr
        return symbol

    def _linear(self, value: Expr, slope: Expr | None, point: Expr) -> Expr:
        if slope is None or isinstance(slope, classes.Zero):
            return self._constant(value)
        offset = ufl.variable(point)
        self._offsets.add(offset.label())
        own, summed = (ufl.indices(len(e.ufl_shape)) for e in (value, point))
        pick = lambda tensor, indices: tensor[indices] if indices else tensor
        change = pick(self._constant(slope), own + summed) * pick(offset, summed)
        return self._constant(value) + (ufl.as_tensor(change, own) if own else change)

    def _taken(self, expr: Expr) -> Expr:
        """UFL's derivative of a shallow expression, with all that was hidden put back."""

        def restored(node: Expr, operands: list[Expr]) -> Expr | None:
            if isinstance(node, classes.Variable) and node.label() in self._offsets:
                return classes.Zero(node.ufl_shape)
            return self._hidden.get(node) if node._ufl_is_terminal_ else None

        if isinstance(expr, classes.ConstantValue):
            shape = expr.ufl_shape + self._variable.ufl_shape
            return classes.Zero(shape, expr.ufl_free_indices, expr.ufl_index_dimensions)
        taken = classes.Grad(expr) if self._on else classes.VariableDerivative(expr, self._variable)
        return rebuilt(expand_derivatives(taken), restored)


def _has_value(node: Expr) -> bool:
    return not isinstance(node, classes.Condition) and not node.ufl_free_indices
