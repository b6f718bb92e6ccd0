"""Expressions as plain data, with their structure apart from their numbers.

Traces of one function at two times can so be matched, forms of one structure can share a program,
and a trace can be pickled, which UFL's objects cannot, since each process counts them anew.
"""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl
from ufl import classes

from .nodes import LITERAL, Expr, Field, inputs, reads_region, unfolded, walk

_NUMBER = -1  # as an operand: the next of the recipe's numbers
_COMMUTING = (classes.Sum, classes.Product)


@dataclass(frozen=True)
class _Data:
    """A Field without its position."""

    key: Hashable
    compute: Any = field(compare=False)
    settings: tuple[Any, ...] = field(compare=False)


@dataclass(frozen=True)
class Recipe:
    """An expression as steps: each node's class, the places of its operands, and its own data."""

    steps: tuple[tuple[Any, tuple[int, ...], Any], ...]
    numbers: tuple[float, ...]

    def expression(
        self, symbols: Mapping[str, Expr], numbers: Sequence[Expr] | None = None
    ) -> Expr:
        """The expression in these `symbols`, perhaps with other `numbers`, which may be UFL."""
        rest = iter(self.numbers if numbers is None else numbers)
        index: dict[int, Expr] = defaultdict(classes.Index)
        label: dict[int, Expr] = defaultdict(classes.Label)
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
                node = label[extra]
            elif kind is classes.MultiIndex:
                node = kind(tuple(classes.FixedIndex(i) if i >= 0 else index[i] for i in extra))
            elif kind is classes.Zero:
                free = sorted((index[i].count(), size) for i, size in extra[1])
                node = kind(extra[0], tuple(i for i, _ in free), tuple(n for _, n in free))
            else:
                node = unfolded(kind, operands)
            built.append(node)
        return built[-1]


def recipe(expr: Expr, symbols: Mapping[str, Expr]) -> Recipe:
    """The recipe of an expression in the named `symbols`."""
    if _is_number(expr):
        return Recipe((("as it is", (_NUMBER,), None),), (_value(expr),))
    names = {symbol: name for name, symbol in symbols.items() if symbol._ufl_is_terminal_}
    marks = _marks(expr, is_blind=True)

    def ordered(node: Expr) -> Sequence[Expr]:
        """The operands in an order that no number sways, as it does UFL's."""
        operands = inputs(node)
        is_free = isinstance(node, _COMMUTING)
        return sorted(operands, key=lambda operand: marks[id(operand)]) if is_free else operands

    counts: dict[Hashable, int] = {}
    places: dict[int, int] = {}
    steps: list[tuple[Any, tuple[int, ...], Any]] = []
    numbers: list[float] = []
    for node in walk([expr], lambda node: [o for o in ordered(node) if not _is_number(o)]):
        kind: Any = node._ufl_class_
        extra: Any = None
        if isinstance(node, Field):
            kind, key = Field, (_same(node.compute), node.ufl_shape, node.offset)
            extra = _Data(key, node.compute, node.settings)
        elif node._ufl_is_terminal_ and (extra := _described(node, counts)) is None:
            kind, extra = ("symbol", names[node]) if node in names else ("as it is", node)
        operands = ordered(node)
        numbers += [_value(o) for o in operands if _is_number(o)]
        places[id(node)] = len(steps)
        earlier = tuple(_NUMBER if _is_number(o) else places[id(o)] for o in operands)
        steps.append((kind, earlier, extra))
    return Recipe(tuple(steps), tuple(numbers))


class Signature:
    """All that a program depends on in some expressions, without their data.

    Expressions with equal `steps` are the same formulas once the `leaves` in the same places are
    exchanged. The steps hold no Field, and so keep no shape or grid alive.
    """

    def __init__(self, roots: Sequence[Expr]) -> None:
        self.roots = roots
        self.leaves: list[Any] = []
        """The symbols, the Fields and their `compute`s, and the numbers other than 0 and ±1."""
        self._places: dict[int, int] = {}
        self._steps: list[tuple] = []
        self._computes: dict[Hashable, int] = {}
        self._counts: dict[Hashable, int] = {}
        self._add(roots)
        # A tangent holds the first derivatives of the Fields too.
        self._add([f.derivative for f in self.leaves if isinstance(f, Field) and f.slope])
        self.steps = tuple(self._steps)

    def _add(self, roots: Sequence[Expr]) -> None:
        places, steps = self._places, self._steps
        for node in walk(roots, inputs):
            if id(node) not in places:
                operands = [places[id(operand)] for operand in inputs(node)]
                places[id(node)] = len(steps)
                steps.append((self._kind(node), *operands))
        steps.append(tuple(places[id(root)] for root in roots))

    def _kind(self, node: Expr) -> object:
        if not node._ufl_is_terminal_:
            # A derivative that is yet to be expanded would fold numbers in, so it matches nothing.
            return object() if isinstance(node, classes.Derivative) else type(node)
        if isinstance(node, classes.RealValue):
            if abs(node.value()) == 1:  # 1 − φ must fold where φ is fixed
                return float, node.value()
            self.leaves.append(node)
            return float
        if (description := _described(node, self._counts)) is not None:
            return type(node), description
        if isinstance(node, classes.ConstantValue):
            return repr(node)
        self.leaves.append(node)
        if not isinstance(node, Field):
            return type(node), node.ufl_shape
        compute, count = node.compute, len(self.leaves)
        if (place := self._computes.setdefault(compute, count)) == count:
            self.leaves.append(compute)
        columns = node.ufl_shape, node.offset
        return place, reads_region(compute), node.slope is None, columns


def _described(node: Expr, counts: dict[Hashable, int]) -> Hashable:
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


def _marks(expr: Expr, is_blind: bool) -> dict[int, int]:
    """A hash of each node, whichever way it is shared and ordered; if `is_blind`, of no number."""
    marks: dict[int, int] = {}
    for node in walk([expr], inputs):
        parts: list[Hashable] = [marks[id(operand)] for operand in inputs(node)]
        if isinstance(node, _COMMUTING):
            parts.sort(key=hash)
        elif isinstance(node, classes.MultiIndex):
            parts = [int(i) if isinstance(i, classes.FixedIndex) else -2 for i in node]
        elif isinstance(node, Field):
            parts += [node.offset, 0 if is_blind else _same(node.compute)]
        elif isinstance(node, classes.Coefficient):
            parts = [node.count()]
        if _is_number(node):
            marks[id(node)] = 0 if is_blind else hash(float(_value(node)).hex())
        else:
            marks[id(node)] = hash((node._ufl_typecode_, *parts))
    return marks


def fingerprint(expr: Expr) -> int:
    """A hash that two live traces of an unchanged function have in common."""
    return _marks(expr, is_blind=False)[id(expr)]


def _same(compute: object, depth: int = 3) -> Hashable:
    """A key that is equal for two closures that one function made of the same things."""
    if depth and inspect.isfunction(compute) and compute.__closure__:
        contents = (cell.cell_contents for cell in compute.__closure__)
        return id(compute.__code__), *(_same(content, depth - 1) for content in contents)
    if inspect.ismethod(compute):
        return id(compute.__func__), getattr(compute.__self__, "sameness", id(compute.__self__))
    if hasattr(compute, "sameness"):
        return compute.sameness
    if hasattr(compute, "__dataclass_fields__"):
        return tuple(_same(value, depth) for value in vars(compute).values())
    return compute if isinstance(compute, int | float) else id(compute)
