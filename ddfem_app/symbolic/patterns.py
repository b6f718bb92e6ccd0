"""What expressions have in common that differ only in their `Number`s and in what Fields read."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from ufl import classes

from .nodes import Expr, Field, Number, rebuilt, walk, with_operands
from .recipes import described, in_order
from .replay import Replay

_FIXING = {classes.Power: 1} | dict.fromkeys(
    [classes.BesselJ, classes.BesselY, classes.BesselI, classes.BesselK], 0
)
"""For some operators, the operand whose value says what function it is."""


def lifted(expr: Expr) -> Expr:
    """`expr` with a `Number` for each literal, but for 0, ±1 and exponents, which shape a form."""

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, Number):
            return node
        kept = _FIXING.get(type(node))
        return with_operands(node, [o if k == kept else lift(o) for k, o in enumerate(operands)])

    def lift(node: Expr) -> Expr:
        is_free = isinstance(node, classes.RealValue) and abs(node.value()) != 1
        return Number(node) if is_free else node

    return lift(rebuilt(expr, rule))


class Pattern(NamedTuple):
    """Equal steps mean equal formulas, once each of the `parts` stands for the one in its place."""

    steps: tuple[Hashable, ...]
    """They refer to no Field, and so keep no shape or grid alive."""
    parts: list[Any]
    """The Numbers, the Fields, and the Fields' `compute`s."""


def pattern(roots: Sequence[Expr], symbols: Mapping[str, Expr]) -> Pattern | None:
    """That of expressions in these symbols, or None if they hold what no pattern can tell."""
    names = {id(symbol): name for name, symbol in symbols.items()}
    ordered = in_order(roots)
    below = lambda node: () if id(node) in names or isinstance(node, Number) else ordered(node)
    places: dict[int, int] = {}
    parts: dict[Any, int] = {}
    counts: dict[Any, int] = {}
    steps: list[Hashable] = []
    for node in walk(roots, below):
        extra: Hashable = None
        if id(node) in names:
            extra = names[id(node)]
        elif isinstance(node, Number):
            extra = parts.setdefault(node, len(parts))
        elif isinstance(node, Field):
            if isinstance(node.compute, Replay):  # its formula changes as a run goes on
                return None
            own = (parts.setdefault(part, len(parts)) for part in (node, node.compute))
            extra = *own, _code(node.compute), _code(node.slope), node.ufl_shape, node.offset
            extra += node.deep, node.estimate
        elif isinstance(node, classes.Derivative):
            if node != symbols["DU"]:  # the normal's depends on the shape
                return None
        elif node._ufl_is_terminal_ and (extra := described(node, counts)) is None:
            if not isinstance(node, classes.ConstantValue):
                return None
            extra = float(node).hex() if isinstance(node, classes.RealValue) else repr(node)
        places[id(node)] = len(steps)
        steps.append((node._ufl_typecode_, extra, *[places[id(own)] for own in below(node)]))
    return Pattern((*steps, *[places[id(root)] for root in roots]), list(parts))


def _code(function: Any) -> Hashable:
    """What kind of function it is, without its data."""
    if isinstance(function, functools.partial):
        return _code(function.func)
    return getattr(function, "__code__", None) or type(function).__qualname__
