"""Fields that know their derivatives."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl
from ufl import classes

from .nodes import Expr, Field, inputs, reads_region, rebuilt, walk

Table: TypeAlias = Callable[..., np.ndarray]

CHORDS = (
    "differentiates the normal of a curve or surface that is drawn as flat pieces, which have no "
    "curvature; use Ball, Ellipse, Arc or a STEP file, or write the curvature as a formula"
)
"""Why such a derivative is refused."""


@dataclass(frozen=True)
class Differences:
    """The derivatives of some columns of a table, by steps of `step` along each axis.

    Of the forward and the backward difference it takes the smaller, so a jump leaves no spike.
    """

    table: Table
    start: int
    count: int
    step: float

    reads_region = property(lambda self: reads_region(self.table))

    def __call__(self, points: np.ndarray, *region: object) -> np.ndarray:
        read = lambda at: self.table(at, *region)[:, self.start : self.start + self.count]
        here, slopes = read(points), []
        for offset in self.step * np.eye(points.shape[1]):
            ahead, behind = read(points + offset) - here, here - read(points - offset)
            slopes.append(np.where(np.abs(ahead) < np.abs(behind), ahead, behind) / self.step)
        return np.stack(slopes, axis=-1).reshape(len(points), -1)


def smooth(
    table: Table,
    at: Expr,
    shape: tuple[int, ...],
    offset: int = 0,
    *,
    step: float,
    deep: float | None = None,
    caveat: str | None = None,
    estimate: bool = False,
) -> Field:
    """A Field that is differentiated by differences. The `caveat` is for its derivatives."""
    slope = functools.partial(
        smooth,
        Differences(table, offset, math.prod(shape), step),
        shape=(*shape, at.ufl_shape[0]),
        step=30 * step,  # each difference leaves more noise for the next
        deep=None if deep is None else 0.0,
        caveat=caveat,
        estimate=True,
    )
    return Field(table, at, shape, offset, deep, slope, estimate, caveat if estimate else None)


@dataclass(frozen=True)
class Limited:
    """A table that refuses points outside some region, as a Solution does outside its shape."""

    table: Table
    way_in: Table
    """For each point a step into the region, which is zero for a point that is in it."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.table(points)


def _is_limited(node: Expr) -> bool:
    return isinstance(node, Field) and isinstance(node.compute, Limited)


def excused(expr: Expr, where: Expr) -> Expr:
    """`expr` with its `Limited` tables read at a point that they accept, `where` that is 1."""

    def moved(node: Expr, operands: list[Expr]) -> Expr | None:
        if not _is_limited(node):
            return None
        step = Field(node.compute.way_in, at := operands[0], at.ufl_shape)
        return Field(node.compute, at + where * step, *node.settings)

    return rebuilt(expr, moved)


def guarded(expr: Expr) -> Expr:
    """`expr` with each branch `excused` where a test of the position discards it.

    NumPy computes both branches of a conditional.
    """
    is_state = lambda node: isinstance(node, classes.Coefficient) and not isinstance(node, Field)

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not isinstance(node, classes.Conditional):
            return None
        test, first, second = operands
        if any(map(is_state, walk([test], inputs))):
            return None
        holds = ufl.conditional(test, 1.0, 0.0)
        return ufl.conditional(test, excused(first, 1 - holds), excused(second, holds))

    return rebuilt(expr, rule) if any(map(_is_limited, walk([expr], inputs))) else expr


@dataclass(frozen=True)
class _SideBySide:
    compute: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(self.compute(points))


def linearised(
    compute: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x: Expr,
    size: float = 1.0,
    caveat: str | None = None,
) -> Expr:
    """A distance that NumPy computes with its gradient, as UFL. `size` is that of the shape."""
    table = _SideBySide(compute)
    slope = functools.partial(
        smooth, table, shape=x.ufl_shape, offset=1, step=1e-6 * size, caveat=caveat
    )
    # UFL would take the derivative of a bare Field to be zero.
    return ufl.variable(Field(table, x, (), slope=slope))
