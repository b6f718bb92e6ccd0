"""Small tools for writing formulas."""

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from ufl import classes

from .expansion import along_variable, expand
from .nodes import Expr, Field, component, inputs, walk

TINY = 1e-280
"""Added under a square root so that its derivative at zero is 0, not 0/0. No length is so small."""


def holds(expr: Expr, *variables: Expr) -> bool:
    """Whether any of these results of `ufl.variable` occurs in `expr`."""
    labels = {variable.label() for variable in variables}
    return any(isinstance(node, classes.Label) and node in labels for node in walk([expr], inputs))


def derivative(function: Callable[[Expr], Expr], at: Expr) -> Expr:
    """The derivative of `function` at `at`; the argument's indices come last."""
    argument = ufl.variable(at)
    value = ufl.as_ufl(function(argument))
    if not value.ufl_free_indices and not holds(value, argument):
        return zero(*value.ufl_shape, *argument.ufl_shape)
    # UFL would take the derivative of a bare Field to be zero.
    return expand(ufl.diff(ufl.variable(value) if isinstance(value, Field) else value, argument))


def along(function: Callable[[Expr], Expr], at: Expr, direction: Expr) -> Expr:
    """The derivative of `function` at `at` in `direction`."""
    argument = ufl.variable(at)
    return along_variable(ufl.as_ufl(function(argument)), argument, ufl.as_ufl(direction))


def vector(values: Expr | Iterable[Expr]) -> Expr:
    """A UFL vector from UFL, a sequence or an array."""
    if isinstance(values, classes.Expr):
        return values
    return ufl.as_vector([v if isinstance(v, classes.Expr) else float(v) for v in values])


def in_plane(x: Expr) -> Expr:
    """A point of a line as one of its strip, and any other point as it is."""
    if x.ufl_shape != (1,):
        return x
    is_plain = isinstance(x[0], classes.Indexed) and x[0] == (whole := x[0].ufl_operands[0])[0]
    return whole if is_plain and whole.ufl_shape == (2,) else ufl.as_vector([x[0], 0.0])


def zero(*shape: int) -> Expr:
    """The zero tensor."""
    return classes.Zero(shape)


def nothing(*shape: int) -> Expr:
    """A zero tensor that UFL does not fold, so that a derivative can be taken there."""
    ones = ufl.as_tensor(np.ones(shape).tolist())
    return ufl.variable(ones) - ones


def length(values: Expr | Iterable[Expr]) -> Expr:
    """The Euclidean norm, with gradient 0 at the origin."""
    if isinstance(values, classes.Expr) and len(values.ufl_shape) == 1:
        return ufl.sqrt(classes.Dot(values, values) + TINY)
    return ufl.sqrt(sum(value * value for value in values) + TINY)


def rows(weights: Expr, tensor: Expr) -> Expr:
    """`tensor` with row i multiplied by `weights[i]`. A scalar or a matrix multiplies it whole."""
    if not isinstance(weights, list) and len(ufl.as_ufl(weights).ufl_shape) != 1:
        return weights * tensor
    shape = tensor.ufl_shape
    factors = [weights[i] for i in range(shape[0])]
    if all(isinstance(factor, float) and factor == 1 for factor in factors):
        return tensor
    if len(shape) == 1:
        return ufl.as_vector([factor * component(tensor, i) for i, factor in enumerate(factors)])
    row = lambda i: [factors[i] * component(tensor, i * shape[1] + a) for a in range(shape[1])]
    return ufl.as_matrix([row(i) for i in range(shape[0])])


def indicator(condition: Expr) -> Expr:
    """1 where a UFL condition holds and 0 elsewhere."""
    return ufl.conditional(condition, 1.0, 0.0)
