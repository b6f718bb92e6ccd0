"""UFL symbols that belong to no backend, and small tools for expressions built from them."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.finiteelement import AbstractFiniteElement

Expr: TypeAlias = Any
"""A UFL expression, or a number that UFL accepts in its place."""

TINY = 1e-280
"""Added under a square root so that its derivative at zero is 0, not 0/0. No length is so small."""


class Element(AbstractFiniteElement):
    """A Lagrange element as far as UFL needs one. Degree 0 has no gradient."""

    def __init__(self, cell: Any, degree: int, shape: tuple[int, ...]) -> None:
        self._key = (cell, degree, shape)

    def __repr__(self) -> str:
        return f"Element{self._key!r}"

    __str__ = __repr__

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Element) and self._key == other._key

    cell = property(lambda self: self._key[0])
    embedded_superdegree = embedded_subdegree = property(lambda self: self._key[1])
    reference_value_shape = property(lambda self: self._key[2])
    sobolev_space = property(lambda self: ufl.H1 if self._key[1] else ufl.L2)
    pullback = property(lambda self: ufl.identity_pullback)
    sub_elements = property(lambda self: [])


@functools.cache
def mesh(dim: int) -> Any:
    """The abstract mesh on which the engines' expressions are written."""
    return ufl.Mesh(Element({2: ufl.triangle, 3: ufl.tetrahedron}[dim], 1, (dim,)))


@functools.cache
def coordinate(dim: int) -> Expr:
    """The position x on `mesh(dim)`."""
    return ufl.SpatialCoordinate(mesh(dim))


def space(dim: int, shape: tuple[int, ...], degree: int = 1, on: Any = None) -> Any:
    """A UFL function space with values of `shape`, on the mesh `on` or else on `mesh(dim)`."""
    on = mesh(dim) if on is None else on
    return ufl.FunctionSpace(on, Element(on.ufl_cell(), degree, shape))


class Field(classes.Coefficient):
    """A coefficient that NumPy computes from a position: `compute(points)` has one row a point.

    This is how data enters a form. UFL takes it as constant when it differentiates. Fields may
    share one `compute`, each reading its columns from `offset` on. `deep` is a value that can
    stand in for a geometric field far inside the shape, where a method changes nothing.
    """

    def __new__(cls, *args: Any, **options: Any) -> Field:
        return object.__new__(cls)

    def __init__(
        self,
        compute: Callable[[np.ndarray], np.ndarray],
        at: Expr,
        shape: tuple[int, ...],
        offset: int = 0,
        deep: float | None = None,
    ) -> None:
        super().__init__(space(at.ufl_shape[0], shape, degree=0))
        self.compute = compute
        self.at = at
        self.offset = offset
        self.deep = deep


def linearised(compute: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], x: Expr) -> Expr:
    """A scalar that NumPy computes with its gradient, as UFL that can be differentiated once."""
    dim = x.ufl_shape[0]
    data = Field(lambda points: np.column_stack([*compute(points), points]), x, (1 + 2 * dim,))
    return data[0] + sum(data[1 + i] * (x[i] - data[1 + dim + i]) for i in range(dim))


def walk(roots: Iterable[Expr], operands: Callable[[Expr], Any] | None = None) -> Iterator[Expr]:
    """Every node once, operands first. Nodes are told apart by identity, which is quick."""
    operands = operands or (lambda node: node.ufl_operands)
    seen: dict[int, Expr] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen[id(node)] = node
            stack.append((node, True))
            stack.extend((operand, False) for operand in operands(node))


def inputs(node: Expr) -> Sequence[Expr]:
    """What a node's value is computed from: its operands, or a Field's position."""
    return (node.at,) if isinstance(node, Field) else node.ufl_operands


def mesh_of(x: Expr) -> Any:
    """The mesh of the coordinate in the point `x`, or None for a constant point."""
    for node in walk([x], inputs):
        if isinstance(node, classes.SpatialCoordinate):
            return node.ufl_domains()[0]
    return None


def is_ours(x: Expr) -> bool:
    """Whether `x` is a point on our own mesh, so that a Field may stand in an expression of it."""
    return any(mesh_of(x) is mesh(dim) for dim in (2, 3))


def substitute(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """`expr` with terminals, or their gradients, replaced. Its derivatives must be expanded."""
    done: dict[int, Expr] = {}
    for node in list(walk([expr], inputs)):
        operands = [done[id(operand)] for operand in inputs(node)]
        changed = any(new is not old for new, old in zip(operands, inputs(node), strict=True))
        if (node._ufl_is_terminal_ or isinstance(node, classes.Grad)) and node in values:
            result = values[node]
        elif isinstance(node, classes.Variable):
            result = operands[0]
        elif not changed or isinstance(node, classes.Grad):
            result = node  # another backend's gradient can only be read where it stands
        elif isinstance(node, Field):
            result = Field(node.compute, operands[0], node.ufl_shape, node.offset, node.deep)
        elif any(isinstance(operand, classes.Zero) for operand in operands):
            result = _rebuilt_with_zero(node, operands)
        else:
            result = node._ufl_expr_reconstruct_(*operands)
        done[id(node)] = result
    return done[id(expr)]


def _rebuilt_with_zero(node: Expr, operands: list[Expr]) -> Expr:
    """UFL raises on 1/0 and ln 0. Leave those to the evaluation, which names the term."""
    try:
        return node._ufl_expr_reconstruct_(*operands)
    except (ValueError, ZeroDivisionError):
        hidden = [ufl.variable(o) if isinstance(o, classes.Zero) else o for o in operands]
        return node._ufl_expr_reconstruct_(*hidden)


def expand(expr: Expr) -> Expr:
    """`expr` with tensor algebra lowered to indices and every derivative carried out."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 12000))  # newer UFL recurses several frames for each node
    try:
        return expand_derivatives(ufl.as_ufl(expr))
    finally:
        sys.setrecursionlimit(limit)


def derivative(function: Callable[[Expr], Expr], at: Expr) -> Expr:
    """The derivative of `function` at `at`; the argument's indices come last."""
    argument = ufl.variable(at)
    return expand(ufl.diff(ufl.as_ufl(function(argument)), argument))


def along(function: Callable[[Expr], Expr], at: Expr, direction: Expr) -> Expr:
    """The derivative of `function` at `at` in `direction`."""
    return derivative(lambda s: function(at + (s - 1.0) * direction), ufl.as_ufl(1.0))


def vector(values: Any) -> Expr:
    """A UFL vector from UFL, a sequence or an array."""
    if isinstance(values, classes.Expr):
        return values
    return ufl.as_vector([v if isinstance(v, classes.Expr) else float(v) for v in values])


def zero(*shape: int) -> Expr:
    """The zero tensor."""
    return classes.Zero(shape)


def length(values: Any) -> Expr:
    """The Euclidean norm, with gradient 0 at the origin."""
    return ufl.sqrt(sum(value * value for value in values) + TINY)


def rows(weights: Expr, tensor: Expr) -> Expr:
    """`tensor` with row i multiplied by `weights[i]`; a scalar weight multiplies every row."""
    if not isinstance(weights, list) and not ufl.as_ufl(weights).ufl_shape:
        return weights * tensor
    if len(tensor.ufl_shape) == 1:
        return ufl.as_vector([weights[i] * tensor[i] for i in range(len(tensor))])
    m, d = tensor.ufl_shape
    return ufl.as_matrix([[weights[i] * tensor[i, a] for a in range(d)] for i in range(m)])


def indicator(condition: Expr) -> Expr:
    """1 where a UFL condition holds and 0 elsewhere."""
    return ufl.conditional(condition, 1.0, 0.0)


def balanced(combine: Callable[[Expr, Expr], Expr], values: Sequence[Expr]) -> Expr:
    """Fold `values` pairwise, so that the expression is only log n deep."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(balanced(combine, values[:half]), balanced(combine, values[half:]))
