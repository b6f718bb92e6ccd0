"""The real and the imaginary part of a complex formula, each as a real one.

As in UFL, `inner` conjugates its second factor. `outer` and `dot` conjugate nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import ufl
from ufl import classes

from ..errors import InputError
from .helpers import length
from .nodes import Expr, contains, inputs, walk, with_operands

_LINEAR = (
    classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Transposed, classes.Trace,
    classes.Sym, classes.Skew, classes.Deviatoric, classes.Perp, classes.Grad, classes.Div,
    classes.NablaGrad, classes.NablaDiv, classes.Curl,
)  # fmt: skip
_BILINEAR = classes.Product, classes.Dot, classes.Inner, classes.Outer, classes.Cross
_MOST_FACTORS = 16  # of a whole power that is multiplied out, which keeps it smooth at zero


class IsComplex(InputError):
    """A formula has an imaginary part where a real one was wanted."""


class Parts(NamedTuple):
    """A complex formula. A real one has None as its imaginary part."""

    re: Expr
    im: Expr = None

    @property
    def imag(self) -> Expr:
        """The imaginary part, or zero."""
        re = ufl.as_ufl(self.re)
        none = classes.Zero(re.ufl_shape, re.ufl_free_indices, re.ufl_index_dimensions)
        return none if self.im is None else self.im

    @property
    def conjugate(self) -> Parts:
        return self if self.im is None else Parts(self.re, -self.im)


def parts_of(what: str, expr: Expr) -> Parts:
    """The parts of a formula whose symbols are real. `what` names it in an error."""
    if not contains(expr, (classes.ComplexValue, classes.Imag)):
        return Parts(expr)
    done: dict[int, Parts] = {}
    for node in walk([expr], inputs):
        operands = [done[id(operand)] for operand in inputs(node)]
        if isinstance(node, classes.ComplexValue):
            parts = Parts(*map(ufl.as_ufl, (node.value().real, node.value().imag)))
        elif isinstance(node, classes.Imag):
            parts = Parts(operands[0].imag)
        elif all(operand.im is None for operand in operands):
            parts = Parts(with_operands(node, [operand.re for operand in operands]))
        elif (found := _of_operation(node, operands)) is None:
            raise InputError(
                f"{what} has a complex number in {node._ufl_class_.__name__}, which takes real "
                "ones; use abs, ufl.real or ufl.imag"
            )
        else:
            parts = found
        done[id(node)] = Parts(parts.re) if isinstance(parts.im, classes.Zero) else parts
    return done[id(expr)]


def real(what: str, expr: Expr) -> Expr:
    """A formula that must have no imaginary part."""
    if (parts := parts_of(what, expr)).im is not None:
        raise IsComplex(f"{what} is complex, but must be real; use abs, ufl.real or ufl.imag")
    return parts.re


def _of_operation(node: Expr, operands: list[Parts]) -> Parts | None:
    z, build = operands[0], node._ufl_expr_reconstruct_
    if isinstance(node, _LINEAR):
        return Parts(*(build(part, *node.ufl_operands[1:]) for part in z))
    if isinstance(node, classes.Sum | classes.ListTensor):
        return Parts(build(*(o.re for o in operands)), build(*(o.imag for o in operands)))
    if isinstance(node, classes.Conditional):
        _, a, b = operands
        return Parts(build(z.re, a.re, b.re), build(z.re, a.imag, b.imag))
    if isinstance(node, _BILINEAR):
        (a, b), is_inner = node.ufl_operands, isinstance(node, classes.Inner)
        product = _product(z, operands[1].conjugate if is_inner else operands[1], build)
        is_conjugate = lambda p, q: isinstance(p, classes.Conj) and p.ufl_operands[0] == q
        is_square = a == b if is_inner else is_conjugate(a, b) or is_conjugate(b, a)
        return Parts(product.re) if is_square and not node.ufl_shape else product
    if isinstance(node, classes.Division):
        return _quotient(*operands)
    if isinstance(node, classes.Power):
        return _power(*operands)
    function = _FUNCTIONS.get(node._ufl_class_.__name__)
    return function(z) if function and (not node.ufl_shape or function in _OF_TENSORS) else None


def _product(a: Parts, b: Parts, times: Callable[[Expr, Expr], Expr] = classes.Product) -> Parts:
    p, q, r, s = map(ufl.as_ufl, (a.re, a.imag, b.re, b.imag))
    return Parts(times(p, r) - times(q, s), times(p, s) + times(q, r))


def _quotient(a: Parts, b: Parts) -> Parts:
    if b.im is None:
        return Parts(a.re / b.re, a.imag / b.re)
    return _quotient(_product(a, b.conjugate), Parts(b.re * b.re + b.im * b.im))


def _power(z: Parts, w: Parts) -> Parts:
    n = w.re.value() if w.im is None and isinstance(w.re, classes.RealValue) else 0.5
    if n != int(n) or abs(n) > _MOST_FACTORS:
        return _exp(_product(w, _ln(z)))
    whole = functools.reduce(_product, [z] * abs(int(n)))
    return whole if n > 0 else _quotient(Parts(ufl.as_ufl(1.0)), whole)


def _exp(z: Parts) -> Parts:
    return Parts(ufl.exp(z.re) * ufl.cos(z.imag), ufl.exp(z.re) * ufl.sin(z.imag))


def _ln(z: Parts) -> Parts:
    return Parts(ufl.ln(length([z.re, z.imag])), ufl.atan2(z.imag, z.re))


def _sin(z: Parts) -> Parts:
    return Parts(ufl.sin(z.re) * ufl.cosh(z.imag), ufl.cos(z.re) * ufl.sinh(z.imag))


def _cos(z: Parts) -> Parts:
    return Parts(ufl.cos(z.re) * ufl.cosh(z.imag), -ufl.sin(z.re) * ufl.sinh(z.imag))


def _sinh(z: Parts) -> Parts:
    return Parts(*_sin(Parts(z.imag, z.re))[::-1])


def _cosh(z: Parts) -> Parts:
    return _cos(Parts(z.imag, -z.re))


_FUNCTIONS: dict[str, Callable[[Parts], Parts]] = {
    "Conj": lambda z: z.conjugate, "Real": lambda z: Parts(z.re), "Variable": lambda z: z,
    "Abs": lambda z: Parts(length(z)), "Sqrt": lambda z: _power(z, Parts(ufl.as_ufl(0.5))),
    "Exp": _exp, "Ln": _ln, "Sin": _sin, "Cos": _cos, "Sinh": _sinh, "Cosh": _cosh,
    "Tan": lambda z: _quotient(_sin(z), _cos(z)), "Tanh": lambda z: _quotient(_sinh(z), _cosh(z)),
}  # fmt: skip
_OF_TENSORS = [_FUNCTIONS[name] for name in ("Conj", "Real", "Variable")]
