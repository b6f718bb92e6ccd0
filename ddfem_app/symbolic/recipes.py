"""An expression as plain data, with its numbers apart from its structure.

Traces of one function at two times can so be matched, and a trace can be pickled: UFL's own
objects are numbered by counters that mean nothing in another process.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl
from ufl import classes

from .nodes import LITERAL, Expr, Field, inputs, unfolded, walk

_NUMBER = -1  # as an operand: the next of the recipe's numbers
_COMMUTING = (classes.Sum, classes.Product)


@dataclass(frozen=True)
class _Data:
    """A Field without its position."""

    key: Any
    compute: Any = field(compare=False)
    settings: tuple[Any, ...] = field(compare=False)


@dataclass(frozen=True)
class Recipe:
    """Steps of a kind, the earlier steps that are its operands, and what else it needs."""

    steps: tuple[tuple[Any, tuple[int, ...], Any], ...]
    numbers: tuple[float, ...]

    def expression(
        self, symbols: Mapping[str, Expr], numbers: Sequence[Expr] | None = None
    ) -> Expr:
        """The expression in these `symbols`, perhaps with other `numbers`, which may be UFL."""
        rest = iter(self.numbers if numbers is None else numbers)
        index, label = (functools.cache(lambda _, new=new: new()) for new in _FRESH)
        built: list[Expr] = []
        for kind, places, extra in self.steps:
            operands = [ufl.as_ufl(next(rest)) if k == _NUMBER else built[k] for k in places]
            if kind == "symbol":
                node = symbols[extra]
            elif kind == "as it is":
                node = operands[0] if operands else extra
            elif kind is Field:
                node = Field(extra.compute, operands[0], *extra.settings)
            elif kind is classes.Label:
                node = label(extra)
            elif kind is classes.MultiIndex:
                node = kind(tuple(classes.FixedIndex(i) if i >= 0 else index(i) for i in extra))
            elif kind is classes.Zero:
                free = sorted((index(i).count(), size) for i, size in extra[1])
                node = kind(extra[0], tuple(i for i, _ in free), tuple(n for _, n in free))
            else:
                node = unfolded(kind, operands)
            built.append(node)
        return built[-1]


_FRESH = (classes.Index, classes.Label)


def recipe(expr: Expr, symbols: Mapping[str, Expr]) -> Recipe:
    """The recipe of an expression in the named `symbols`."""
    if _is_number(expr):
        return Recipe((("as it is", (_NUMBER,), None),), (_value(expr),))
    names = {symbol: name for name, symbol in symbols.items() if symbol._ufl_is_terminal_}
    ordered = in_order([expr])
    counts: dict[Any, int] = {}
    places: dict[int, int] = {}
    steps: list[tuple[Any, tuple[int, ...], Any]] = []
    numbers: list[float] = []
    for node in walk([expr], lambda node: [o for o in ordered(node) if not _is_number(o)]):
        kind: Any = node._ufl_class_
        extra: Any = None
        if isinstance(node, Field):
            kind, key = Field, (_same(node.compute), node.ufl_shape, node.offset)
            extra = _Data(key, node.compute, node.settings)
        elif node._ufl_is_terminal_ and (extra := described(node, counts)) is None:
            kind, extra = ("symbol", names[node]) if node in names else ("as it is", node)
        operands = ordered(node)
        numbers += [_value(o) for o in operands if _is_number(o)]
        places[id(node)] = len(steps)
        own = tuple(_NUMBER if _is_number(o) else places[id(o)] for o in operands)
        steps.append((kind, own, extra))
    return Recipe(tuple(steps), tuple(numbers))


def in_order(roots: Sequence[Expr]) -> Callable[[Expr], Sequence[Expr]]:
    """`inputs` for the nodes of these, in an order that no number sways, as it does UFL's."""
    marks = _marks(roots, is_blind=True)

    def ordered(node: Expr) -> Sequence[Expr]:
        own = inputs(node)
        if isinstance(node, _COMMUTING) and marks[id(own[0])] > marks[id(own[1])]:
            return own[::-1]
        return own

    return ordered


def described(node: Expr, counts: dict[Any, int]) -> Any:
    """A label, indices or a zero, numbered by when they were first met; None for other nodes."""
    renumbered = lambda *key: -1 - counts.setdefault(key, len(counts))
    if isinstance(node, classes.MultiIndex):
        return tuple(
            int(i) if isinstance(i, classes.FixedIndex) else renumbered(i.count()) for i in node
        )
    if isinstance(node, classes.Zero):
        free = zip(node.ufl_free_indices, node.ufl_index_dimensions, strict=True)
        return node.ufl_shape, tuple((renumbered(i), size) for i, size in free)
    return renumbered("label", node.count()) if isinstance(node, classes.Label) else None


def _is_number(node: Expr) -> bool:
    is_literal = isinstance(node, LITERAL)
    return is_literal and not node.ufl_shape and not node.ufl_free_indices


def _value(node: Expr) -> float:
    return 0.0 if isinstance(node, classes.Zero) else node.value()


def _marks(roots: Sequence[Expr], is_blind: bool) -> dict[int, int]:
    """A hash of each node, whichever way it is shared and ordered; if `is_blind`, of no number."""
    marks: dict[int, int] = {}
    for node in walk(roots, inputs):
        own: list[Any] = [marks[id(operand)] for operand in inputs(node)]
        if isinstance(node, _COMMUTING):
            own.sort()
        elif isinstance(node, classes.MultiIndex):
            own = [int(i) if isinstance(i, classes.FixedIndex) else -2 for i in node]
        elif isinstance(node, Field):
            own += [node.offset, 0 if is_blind else _same(node.compute)]
        elif isinstance(node, classes.Coefficient):
            own = [node.count()]
        if _is_number(node):
            marks[id(node)] = 0 if is_blind else hash(float(_value(node)).hex())
        else:
            marks[id(node)] = hash((node._ufl_typecode_, *own))
    return marks


def fingerprint(expr: Expr) -> int:
    """Equal for two traces of a function that has not changed, as long as both are alive."""
    return _marks([expr], is_blind=False)[id(expr)]


def _same(compute: Any, depth: int = 3) -> Any:
    """What is equal for two closures that one function made of the same things."""
    if depth and inspect.isfunction(compute) and compute.__closure__:
        return id(compute.__code__), *(
            _same(c.cell_contents, depth - 1) for c in compute.__closure__
        )
    if inspect.ismethod(compute):
        return id(compute.__func__), id(compute.__self__)
    if hasattr(compute, "__dataclass_fields__"):
        return tuple(_same(value, depth) for value in vars(compute).values())
    return compute if isinstance(compute, int | float) else id(compute)
