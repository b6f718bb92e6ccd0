"""Kinds of Field: differenced, of a limited reach, and those of a computed flow."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl
from ufl import classes

from .helpers import vector
from .nodes import Expr, Field, inputs, reads_region, rebuilt, walk, with_operands

Table: TypeAlias = Callable[..., np.ndarray]

CHORDS = (
    "differentiates the normal of a curve or surface that is drawn as flat pieces, which have no "
    "curvature; use Ball, Ellipse, Arc or a STEP file, or write the curvature as a formula"
)
"""Why the derivative of such a normal is refused."""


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
    """`expr` with its `Limited` tables read at a point that they accept, wherever `where` is 1."""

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


def reads_flow(expr: Expr) -> bool:
    """Whether an expression reads a flow's Solution."""
    return any(map(_is_flow, walk([expr], inputs)))


def with_velocity(U: Expr, velocity: Expr, dim: int) -> Expr:
    """A flow's U with its first `dim` components from `velocity`."""
    return vector([velocity[i] if i < dim else U[i] for i in range(len(U))]) if dim else U


def without_flows(expr: Expr) -> Expr:
    """`expr` with every flow at rest."""
    return _with_velocities(expr, lambda U: [0.0] * len(U))


def with_given_velocities(expr: Expr) -> Expr:
    """`expr` with each flow's velocity as its conditions give it, where they do."""
    return _with_velocities(expr, lambda U: U - Field(U.flow.miss, U.at, U.ufl_shape))


def with_solenoidal_flows(expr: Expr) -> Expr:
    """`expr` with each flow's gradient made `solenoidal`."""

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not _is_flow(node) or len(node.ufl_shape) != 2:
            return None
        DU = with_operands(node, operands)
        U = Field(DU.compute, DU.at, DU.ufl_shape[:1])  # the values come first in the same table
        return solenoidal(DU.at, U, DU, DU.flow.is_axisymmetric)

    return rebuilt(expr, rule)


def solenoidal(x: Expr, U: Expr, DU: Expr, is_axisymmetric: bool) -> Expr:
    """A flow's DU, with as much taken from its diagonal as leaves ∇·u = 0."""
    m, dim = DU.ufl_shape
    divergence = sum(DU[a, a] for a in range(dim))
    if is_axisymmetric:
        divergence += U[0] / ufl.max_value(x[0], 1e-100)
    return DU - divergence / dim * ufl.as_matrix(np.eye(m, dim).tolist())


def _is_flow(node: Expr) -> bool:
    return isinstance(node, Field) and node.flow is not None


def _with_velocities(expr: Expr, velocity_of: Callable[[Expr], Expr]) -> Expr:
    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not _is_flow(node) or len(node.ufl_shape) != 1:
            return None
        U = with_operands(node, operands)
        return with_velocity(U, velocity_of(U), len(U.at))

    return rebuilt(expr, rule)
