"""The shape in which a UFL condition on x holds, such as `abs(x[0] - 0.5) < 0.01`.

Cells can be cut only by smooth surfaces. So a condition is taken apart at each `abs`, `max_value`,
`min_value` and even power, until only planes, spheres and smooth level sets are left.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
import ufl
from ufl import classes

from ...symbolic import Expr, Field, coordinate, evaluate, substitute
from ...symbolic.nodes import contains
from ...symbolic.recipes import recipe
from ..bounds import Bounds
from .booleans import Intersection, Invert, Union
from .primitives import Ball, HalfSpace
from .sdf import SDF

Set: TypeAlias = SDF | bool
"""True stands for everywhere, and False for nowhere."""

SMALLEST = 1e-7
"""A ball or a rim under this share of the shape's size is a guard against dividing by zero."""

_NOT_SMOOTH = (
    classes.Abs, classes.MinValue, classes.MaxValue, classes.Conditional, classes.Atan2, Field,
)  # fmt: skip
_SAMPLES = 200


class NoShape(Exception):
    """The condition is of no form that can be taken apart."""


class LevelSet(SDF):
    """Where a smooth formula in x is negative."""

    def __init__(self, formula: Expr, dim: int) -> None:
        super().__init__()
        self.dimension, self._recipe = dim, recipe(formula, {"x": coordinate(dim)})

    def sdf(self, x: Expr) -> Expr:
        symbol = coordinate(len(x))
        return substitute(self._recipe.expression({"x": symbol}), {symbol: x})


def _outside(a: Set) -> Set:
    if isinstance(a, bool):
        return not a
    return a.child_sdf[0] if isinstance(a, Invert) else Invert(a)


def _both(a: Set, b: Set) -> Set:
    if isinstance(a, bool) or isinstance(b, bool):
        return False if a is False or b is False else b if a is True else a
    return Intersection(a, b)


def _either(a: Set, b: Set) -> Set:
    if isinstance(a, bool) or isinstance(b, bool):
        return True if a is True or b is True else b if a is False else a
    return Union(a, b)


class Regions:
    """Turns conditions into shapes, as far as they matter within `bounds`."""

    def __init__(self, bounds: Bounds) -> None:
        lower, upper = bounds
        self._dim, self._centre, self._half = len(lower), (lower + upper) / 2, (upper - lower) / 2
        self._size = float(self._half.max())
        self._local = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, self._dim))
        self.points = self._centre + self._local * self._half
        """Sample points, spread over the bounds."""

    def values(self, formula: Expr) -> np.ndarray:
        """A formula in x at `points`."""
        with np.errstate(all="ignore"):
            return evaluate(lambda x: ufl.as_ufl(formula), self.points)

    def where(self, condition: Expr) -> Set:
        """Return the set in which the condition holds. Raises `NoShape`."""
        operands = condition.ufl_operands
        if isinstance(condition, classes.NotCondition):
            return _outside(self.where(*operands))
        if isinstance(condition, classes.AndCondition | classes.OrCondition):
            join = _both if isinstance(condition, classes.AndCondition) else _either
            return join(*map(self.where, operands))
        if isinstance(condition, classes.EQ | classes.NE):
            return isinstance(condition, classes.NE)
        low, high = operands if isinstance(condition, classes.LT | classes.LE) else operands[::-1]
        if self._number(low) is not None or contains(high, _NOT_SMOOTH):
            return _outside(self._below(high, low))
        return self._below(low, high)

    def _number(self, formula: Expr) -> float | None:
        """Return the formula's value if it does not depend on x, else None."""
        varies = contains(ufl.as_ufl(formula), classes.SpatialCoordinate)
        return None if varies else float(self.values(formula)[0])

    def _below(self, formula: Expr, bound: Expr) -> Set:
        """Where `formula < bound`."""
        limit, operands = self._number(bound), formula.ufl_operands
        if limit is not None and (value := self._number(formula)) is not None:
            return value < limit
        if (simple := self._plane_or_ball(formula - bound)) is not None:
            return simple
        if isinstance(formula, classes.Variable):
            return self._below(operands[0], bound)
        if isinstance(formula, classes.Abs):
            return self._within(operands[0], bound)
        if isinstance(formula, classes.MaxValue | classes.MinValue):
            join = _both if isinstance(formula, classes.MaxValue) else _either
            return join(*(self._below(operand, bound) for operand in operands))
        if isinstance(formula, classes.Sum):
            for a, b in (operands, operands[::-1]):
                is_simpler = contains(a, _NOT_SMOOTH) and not contains(b, _NOT_SMOOTH)
                if is_simpler or self._number(b) is not None:
                    return self._below(a, bound - b)
        if isinstance(formula, classes.Product | classes.Division):
            is_product = isinstance(formula, classes.Product)
            for a, b in (operands, operands[::-1])[: 1 + is_product]:
                if factor := self._number(b):
                    region = self._below(a, bound / factor if is_product else bound * factor)
                    return region if factor > 0 else _outside(region)
        if limit is not None and (undone := self._by_inverse(formula, limit)) is not None:
            return undone
        level = formula - bound
        if contains(level, _NOT_SMOOTH) or not np.isfinite(self.values(level)).all():
            raise NoShape
        return LevelSet(level, self._dim)

    def _within(self, formula: Expr, bound: Expr) -> Set:
        """Where `abs(formula) < bound`."""
        if (limit := self._number(bound)) is not None and limit <= 0:
            return False
        return _both(self._below(formula, bound), _outside(self._below(formula, -bound)))

    def _by_inverse(self, formula: Expr, limit: float) -> Set | None:
        """Where `formula < limit`, if its outermost function can be undone."""
        inner, *others = formula.ufl_operands or (formula,)
        if isinstance(formula, classes.Sqrt):
            return limit > 0 and self._below(inner, limit**2)
        if isinstance(formula, classes.Exp):
            return limit > 0 and self._below(inner, math.log(limit))
        if isinstance(formula, classes.Power) and (power := self._number(others[0]) or 0) > 0:
            root = math.copysign(abs(limit) ** (1 / power), limit)
            return (self._below if power % 2 else self._within)(inner, root)
        if isinstance(formula, classes.Product):
            if inner == others[0]:
                return limit > 0 and self._within(inner, math.sqrt(limit))
            if limit == 0:  # a checkerboard, whose saddles no single surface has
                a, b = self._below(inner, 0.0), self._below(others[0], 0.0)
                return _either(_both(a, _outside(b)), _both(_outside(a), b))
        is_switch = isinstance(formula, classes.Conditional) and isinstance(inner, classes.GT)
        if is_switch and limit == 0 and inner.ufl_operands[0] == others[1]:  # a box's distance
            return self._below(others[1], 0.0)
        return None

    def _plane_or_ball(self, level: Expr) -> Set | None:
        """Return where `level` is negative if it has the form a |x|² + b·x + c, else None."""
        if contains(level, (*_NOT_SMOOTH, classes.MathFunction)):
            return None
        values, y = self.values(level), self._local * self._half / self._size
        if not np.isfinite(values).all():
            return None
        basis = np.column_stack([(y**2).sum(axis=1), y, np.ones(len(y))])
        fit, noise = np.linalg.lstsq(basis, values)[0], 1e-11 * np.abs(values).max()
        if np.abs(basis @ fit - values).max() > noise:
            return None
        fit[np.abs(fit) <= noise] = 0.0
        a, b, c = fit[0], fit[1:-1], fit[-1]
        if a:
            middle = -b / (2 * a)
            if (square := middle @ middle - c / a) < SMALLEST**2:
                return bool(a < 0)
            ball = Ball(self._size * math.sqrt(square), self._centre + self._size * middle)
            return ball if a > 0 else Invert(ball)
        if abs(c) >= np.abs(b) @ (self._half / self._size - SMALLEST):
            return bool(c < 0)
        return HalfSpace(self._centre - self._size * c * b / (b @ b), b)
