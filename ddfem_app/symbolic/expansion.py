"""Carry out an expression's derivatives, also through Fields and however deep it is.

UFL takes a Field to be constant, is slow, and recurses through C, which Python 3.12 allows for only
a few hundred nodes. So what is differentiated goes on a tape, and the result is written as UFL.
"""

from __future__ import annotations

import contextlib
import operator
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from .nodes import Expr, balanced, inputs, is_symbol, rebuilt, walk, with_operands
from .scalars.formal import Formal
from .scalars.lowering import NotPointwise
from .scalars.tape import ZERO
from .scalars.tensors import stacked

LONGEST = 50
"""The most terms of a sum that are added one after the other."""

_IN_SPACE = (classes.Grad, classes.Div, classes.NablaGrad, classes.NablaDiv, classes.Curl)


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
    if max(chains.values(), default=0) < LONGEST:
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
    """`expr` with every derivative carried out, but for the gradients of symbols.

    Without `estimates`, a derivative of a Field that is not exact counts as zero.
    """

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not isinstance(node, classes.Derivative) or is_symbol(node):
            return None
        with contextlib.suppress(NotPointwise), np.errstate(all="ignore"):
            formal = Formal(lambda own: expand(own, estimates), estimates)
            if isinstance(node, classes.VariableDerivative):
                return formal.written(formal.by(*operands), node)
            if isinstance(node, _IN_SPACE):
                return formal.written(_in_space(formal, node, operands[0]), node)
        return expand_derivatives(with_operands(node, operands))  # another backend may know it

    nodes = walk([expr := ufl.as_ufl(expr)], inputs)
    if all(is_symbol(node) for node in nodes if isinstance(node, classes.Derivative)):
        return expr
    with deep_recursion():
        return rebuilt(expr, rule)


def _in_space(formal: Formal, node: Expr, f: Expr) -> Any:
    """The numbers of a gradient, a divergence or a curl of f."""
    shape, algebra = f.ufl_shape, formal.algebra
    if isinstance(node, classes.Grad | classes.NablaGrad):
        is_last = isinstance(node, classes.Grad)
        slopes = formal.gradient(f, node.ufl_shape[-1 if is_last else 0])
        return slopes if is_last else np.moveaxis(slopes, len(shape), 0)
    if isinstance(node, classes.Div | classes.NablaDiv):
        axis = len(shape) - 1 if isinstance(node, classes.Div) else 0
        slopes = np.moveaxis(formal.gradient(f, shape[axis]), (axis, len(shape)), (0, 1))
        return algebra.Trace([2], slopes)
    slopes = formal.gradient(f, shape[0] if shape else 2)
    if not shape:
        return stacked([slopes[1], algebra.minus(ZERO, slopes[0])])
    turn = lambda i, j: algebra.minus(slopes[j, i], slopes[i, j])
    return turn(0, 1) if shape == (2,) else stacked([turn(1, 2), turn(2, 0), turn(0, 1)])


def along_variable(expr: Expr, variable: Expr, direction: Expr) -> Expr:
    """The derivative of `expr` by a result of `ufl.variable`, in a direction."""
    with deep_recursion(), np.errstate(all="ignore"):
        formal = Formal(expand)
        return formal.written(formal.along(expand(expr), variable, expand(direction)), expr)
