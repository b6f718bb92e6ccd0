"""The symbols that belong to no backend, and the tools that walk and rebuild an expression."""

from __future__ import annotations

import functools
import numbers
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import ufl
from ufl import classes
from ufl.finiteelement import AbstractFiniteElement

Expr: TypeAlias = Any
"""A UFL expression, or a number that UFL accepts in its place."""

_DONE = object()  # on a stack, above a node whose operands have been seen to
_REPLACED = (classes.FormArgument, classes.GeometricQuantity, classes.Grad)
LITERAL = (classes.Zero, classes.RealValue)


class SymbolElement(AbstractFiniteElement):
    """A Lagrange element as far as UFL needs one. Degree 0 has no gradient."""

    def __init__(self, cell: ufl.Cell, degree: int, shape: tuple[int, ...]) -> None:
        self._key = (cell, degree, shape)

    def __repr__(self) -> str:
        return f"SymbolElement{self._key!r}"

    __str__ = __repr__

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SymbolElement) and self._key == other._key

    cell = property(lambda self: self._key[0])
    embedded_superdegree = embedded_subdegree = property(lambda self: self._key[1])
    reference_value_shape = property(lambda self: self._key[2])
    sobolev_space = property(lambda self: ufl.H1 if self._key[1] else ufl.L2)
    pullback = property(lambda self: ufl.identity_pullback)
    sub_elements = property(lambda self: [])


@functools.cache
def mesh(dim: int) -> ufl.Mesh:
    """The abstract mesh on which the engines' expressions are written."""
    return ufl.Mesh(SymbolElement({2: ufl.triangle, 3: ufl.tetrahedron}[dim], 1, (dim,)))


@functools.cache
def coordinate(dim: int) -> Expr:
    """The position x on `mesh(dim)`."""
    return ufl.SpatialCoordinate(mesh(dim))


def space(
    dim: int, shape: tuple[int, ...], degree: int = 1, on: ufl.Mesh | None = None
) -> ufl.FunctionSpace:
    """A UFL function space with values of `shape`, on the mesh `on` or else on `mesh(dim)`."""
    if on is None:
        return _cached_space(dim, tuple(shape), degree)
    return ufl.FunctionSpace(on, SymbolElement(on.ufl_cell(), degree, shape))


@functools.lru_cache(256)
def _cached_space(dim: int, shape: tuple[int, ...], degree: int) -> ufl.FunctionSpace:
    return space(dim, shape, degree, mesh(dim))


class Flow(Protocol):
    """A computed incompressible flow, whose first d components are its velocity."""

    is_axisymmetric: bool

    def miss(self, points: np.ndarray) -> np.ndarray:
        """The computed less the given velocity at points of the boundary, and zero elsewhere."""


REGION: Expr = "region"
"""The input of a program that gives the geometry of a moving shape at the time in question."""


@dataclass(frozen=True)
class OfRegion:
    """A Field's `compute` that takes the program's input `REGION` after the points."""

    table: Callable[[np.ndarray, Any], np.ndarray]
    reads_region = True

    def __call__(self, points: np.ndarray, region: Any) -> np.ndarray:
        return self.table(points, region)


def reads_region(compute: object) -> bool:
    """Whether a Field's `compute` is `OfRegion`, or is derived from such a one."""
    return getattr(compute, "reads_region", False)


class Field(classes.Coefficient):
    """A coefficient that NumPy computes from a position: `compute(points)` has one row a point.

    This is how data enters a form. Fields may share one `compute`, each reading its columns from
    `offset` on. `deep` is a value that can stand in for a geometric field far inside the shape,
    where a method changes nothing. `slope(at)` is the derivative by the position; without it the
    field is piecewise constant. An `estimate` is itself such a derivative, but not an exact one,
    and `caveat` is what a user who asks for it must be told. `flow` is set if it is a computed
    flow's U or one of its derivatives.
    """

    def __new__(cls, *arguments: object, **options: object) -> Field:
        return object.__new__(cls)

    def __init__(
        self,
        compute: Callable[..., np.ndarray],
        at: Expr,
        shape: tuple[int, ...],
        offset: int = 0,
        deep: float | None = None,
        slope: Callable[[Expr], Expr] | None = None,
        estimate: bool = False,
        caveat: str | None = None,
        flow: Flow | None = None,
    ) -> None:
        # UFL takes the gradient of degree 0 to be zero before anyone can look at it.
        dim = min(at.ufl_shape[0], 3)  # `at` may list more arguments than a mesh has axes
        super().__init__(space(dim, shape, degree=int(slope is not None)))
        self.compute, self.at, self.offset, self.deep = compute, at, offset, deep
        self.slope, self.estimate, self.caveat, self.flow = slope, estimate, caveat, flow

    @functools.cached_property
    def derivative(self) -> Expr:
        """`slope(at)`, or None for a Field that is piecewise constant."""
        return self.slope(self.at) if self.slope else None

    @property
    def settings(self) -> tuple[Any, ...]:
        """The constructor's arguments that follow the position."""
        of_slope = self.slope, self.estimate, self.caveat
        return self.ufl_shape, self.offset, self.deep, *of_slope, self.flow

    def evaluate(self, *arguments: object) -> None:
        raise TypeError("a field has no single value")  # UFL would search for one without end


class Symbol(classes.Coefficient):
    """An argument of a user's function. It refuses to pass for a number, which UFL's would."""

    def __new__(cls, *arguments: object) -> Symbol:
        return object.__new__(cls)

    def evaluate(self, *arguments: object) -> None:
        raise TypeError("a Symbol has no value")  # UFL would search for one without end

    def _refuse(self) -> None:
        if not sys._getframe(2).f_globals.get("__name__", "").startswith(("ufl", "ddfem_app")):
            raise TypeError("a Symbol cannot be evaluated as a bool")

    def __bool__(self) -> bool:
        self._refuse()
        return True

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Number):
            self._refuse()
        return self is other

    def __ne__(self, other: object) -> bool:
        if isinstance(other, numbers.Number):
            self._refuse()
        return self is not other

    __hash__ = classes.Coefficient.__hash__


class Parameter(Symbol):
    """The attribute `name` of a Problem as a symbol. A weak form holds its value."""

    def __init__(self, name: str, dim: int) -> None:
        super().__init__(space(dim, (), degree=0))
        self.name = name


class Lagged(classes.Variable):
    """A scalar that follows the state, but that the Jacobian takes to be constant."""

    __slots__ = ()

    def __new__(cls, value: Expr) -> Lagged:
        return object.__new__(cls)


def component(tensor: Expr, place: int) -> Expr:
    """The entry at this place in the order of `np.ndindex`. UFL's own indexing is far slower."""
    indices = _indices(tensor.ufl_shape)[place]
    if isinstance(tensor, classes.ListTensor):
        return tensor[tuple(map(int, indices))]
    return classes.Indexed(tensor, indices)


@functools.lru_cache(64)
def _indices(shape: tuple[int, ...]) -> list[Expr]:
    return [
        classes.MultiIndex(tuple(map(classes.FixedIndex, index))) for index in np.ndindex(shape)
    ]


def walk(
    roots: Iterable[Expr], operands: Callable[[Expr], Sequence[Expr]] | None = None
) -> Iterator[Expr]:
    """Every node once, operands first. Nodes are told apart by identity, which is quick."""
    seen: dict[int, Expr] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node is _DONE:
            yield stack.pop()
        elif id(node) not in seen:
            seen[id(node)] = node
            if below := operands(node) if operands else node.ufl_operands:
                stack += (node, _DONE, *below)
            else:
                yield node


def inputs(node: Expr) -> Sequence[Expr]:
    """What a node's value is computed from: its operands, or a Field's position."""
    return (node.at,) if isinstance(node, Field) else node.ufl_operands


def contains(expr: Expr, kinds: type | tuple[type, ...]) -> bool:
    """Whether a node of these kinds occurs in the expression, or in a Field's position."""
    return any(isinstance(node, kinds) for node in walk([expr], inputs))


def parameters_in(roots: Iterable[Expr]) -> list[Parameter]:
    """The Parameters that occur in these expressions."""
    return [node for node in walk(roots, inputs) if isinstance(node, Parameter)]


def is_symbol(node: Expr) -> bool:
    """Whether this is a function that a backend knows, or a gradient of one, of any order."""
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
    return isinstance(node, classes.FormArgument) and not isinstance(node, Field)


def mesh_of(x: Expr) -> ufl.Mesh | None:
    """The mesh of the coordinate in the point `x`, or None for a constant point."""
    stack, seen = [x], set()
    while stack:
        if isinstance(node := stack.pop(), classes.SpatialCoordinate):
            return node.ufl_domains()[0]
        if id(node) not in seen:
            seen.add(id(node))
            stack += inputs(node)
    return None


def is_ours(x: Expr) -> bool:
    """Whether `x` is a point on our own mesh, so that a Field may stand in an expression of it."""
    on = mesh_of(x)
    return on is mesh(2) or on is mesh(3)


def rebuilt(
    expr: Expr,
    rule: Callable[[Expr, list[Expr]], Expr | None],
    operands: Callable[[Expr], Sequence[Expr]] = inputs,
) -> Expr:
    """`expr` from the bottom up. `rule(node, new operands)` replaces a node, or gives None."""
    done: dict[int, Expr] = {}
    stack: list[tuple[Expr, Any]] = [(expr, None)]
    while stack:
        node, old = stack.pop()
        if id(node) in done:
            continue
        if old is None and (old := operands(node)):
            stack.append((node, old))
            stack += [(operand, None) for operand in old]
            continue
        new = [done[id(operand)] for operand in old]
        if (result := rule(node, new)) is None:
            result = with_operands(node, new) if old else node
        done[id(node)] = result
    return done[id(expr)]


def with_operands(node: Expr, operands: Sequence[Expr]) -> Expr:
    """The same operation on other operands; `node` itself if they are its own."""
    if all(map(operator.is_, operands, inputs(node))):
        return node
    if isinstance(node, Field):
        return Field(node.compute, operands[0], *node.settings)
    if isinstance(node, Lagged):
        return Lagged(operands[0])
    return unfolded(node._ufl_expr_reconstruct_, operands)


def unfolded(operation: Callable[..., Expr], operands: Sequence[Expr]) -> Expr:
    """`operation(*operands)`, with 1/0, ln 0 and √−1 left to the evaluation.

    UFL would raise, or give a complex number, although the branch may never be taken.
    """
    is_number = lambda node: isinstance(node, LITERAL)
    if not any(map(is_number, operands)):
        return operation(*operands)
    try:
        if not isinstance(result := operation(*operands), classes.ComplexValue):
            return result
    except (ValueError, ArithmeticError):
        pass
    return operation(
        *(ufl.variable(o) if is_number(o) and not o.ufl_free_indices else o for o in operands)
    )


def substitute(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """`expr` with symbols, or their gradients, replaced. Its derivatives must be expanded."""

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, _REPLACED):
            # Another backend's gradient can only be read where it stands.
            return values.get(node, None if isinstance(node, Field) else node)
        if isinstance(node, classes.Variable):
            return operands[0]
        return None

    return rebuilt(expr, rule)


def shared(expr: Expr) -> Expr:
    """`expr` with one object for all parts that are equal.

    UFL 2024 compares two equal objects along every path through them, which takes exponential time.
    """
    first: dict[Expr, Expr] = {}

    def rule(node: Expr, operands: list[Expr]) -> Expr:
        node = with_operands(node, operands) if operands else node
        return first.setdefault(node, node)

    return rebuilt(expr, rule, operator.attrgetter("ufl_operands"))


def balanced(combine: Callable[[Expr, Expr], Expr], values: Sequence[Expr]) -> Expr:
    """Fold `values` pairwise, so that the expression is only log n deep."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(balanced(combine, values[:half]), balanced(combine, values[half:]))
