"""Measured data as formulas: a table of one argument, and an array that is spread over a box."""

from __future__ import annotations

import functools
from typing import Any, NoReturn

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes

from ..errors import InputError, floats
from .helpers import vector
from .nodes import Expr, Field

_WRITTEN_OUT = 32  # rows up to which a table is plain UFL, which any backend can take


def _numbers(what: str, given: ArrayLike) -> np.ndarray:
    array = floats(given)
    if not array.size:
        raise InputError(f"{what} must be numbers, not {given!r:.60}")
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise InputError(f"{what} has NaN or infinity at [{place}]; fill that gap or leave it out")
    array.flags.writeable = False
    return array


class Table:
    """Straight lines through the points (xs, ys), and constant beyond the first and the last.

    Call it with a number, an array, or UFL such as `U[0]` or `t`.
    """

    def __init__(self, xs: ArrayLike, ys: ArrayLike) -> None:
        xs, ys = _numbers("a Table's xs", xs), _numbers("a Table's ys", ys)
        if xs.ndim != 1 or xs.shape != ys.shape or len(xs) < 2:
            raise InputError(
                f"a Table takes two lists of one length, 2 or more, not {xs.shape} and {ys.shape}"
            )
        xs, ys = (xs[::-1], ys[::-1]) if xs[0] > xs[-1] else (xs, ys)
        if len(wrong := np.flatnonzero(np.diff(xs) <= 0)):
            raise InputError(
                f"a Table's xs must rise or fall throughout, but {xs[wrong[0]]:g} is beside "
                f"{xs[wrong[0] + 1]:g}; sort the rows, and give a jump a narrow width"
            )
        self.xs, self.ys = xs, ys
        self._slopes = np.concatenate([[0.0], np.diff(ys) / np.diff(xs), [0.0]])

    def __call__(self, argument: Any) -> Any:
        if not isinstance(argument, classes.Expr):
            return np.interp(argument, self.xs, self.ys)[()]
        if argument.ufl_shape not in ((), (1,)):
            raise InputError(f"a Table takes one value, such as U[0], not {argument.ufl_shape}")
        argument = argument[0] if argument.ufl_shape else argument
        if len(self.xs) <= _WRITTEN_OUT:
            return self._written(argument, 0, len(self.xs))
        slope = lambda at: Field(self._looked_up, at, (2,), offset=1)
        return ufl.variable(Field(self._looked_up, vector([argument, 0.0]), (), slope=slope))

    def of_arguments(self, what: str, arguments: dict[str, Any]) -> NoReturn:
        """Refuse to serve as a coefficient: a Table cannot know which argument is its own."""
        example = "U: table(U[0])" if "U" in arguments else "t: table(t)"
        example = example if {"t", "U"} & set(arguments) else "x: table(x[0])"
        raise InputError(f"{what} is a Table; say what it is a table of, as in lambda {example}")

    def _written(self, argument: Expr, first: int, last: int) -> Expr:
        """The formula on the intervals from `first` to `last`. Interval k ends at xs[k]."""
        if first == last:
            start = max(first - 1, 0)
            x, y, slope = map(float, (self.xs[start], self.ys[start], self._slopes[first]))
            return y + slope * (argument - x)
        middle = (first + last) // 2
        sides = (self._written(argument, *half) for half in ((first, middle), (middle + 1, last)))
        return ufl.conditional(argument < float(self.xs[middle]), *sides)

    def _looked_up(self, points: np.ndarray) -> np.ndarray:
        slopes = self._slopes[self.xs.searchsorted(points[:, 0], "right")]
        return np.column_stack([self(points[:, 0]), slopes, 0 * slopes])


class Sampled:
    """`array[i, j]` at the i-th place along x and the j-th along y, and linear in between.

    The first and last entries lie on the walls of `box`, which is (lower, upper) or a shape, and
    hold beyond them too. One further axis gives the components of a vector.
    """

    def __init__(self, array: ArrayLike, box: Any) -> None:
        corners, values = floats(getattr(box, "bounds", box)), _numbers("a Sampled array", array)
        if corners.shape not in ((2, 2), (2, 3)) or not (corners[0] < corners[1]).all():
            raise InputError(f"a box is (lower, upper), such as ((0, 0), (2, 1)), not {box!r}")
        dim = corners.shape[1]
        if values.ndim not in (dim, dim + 1) or min(values.shape[:dim]) < 2:
            raise InputError(
                f"an array over a {dim}D box has {dim} axes of 2 or more entries, and perhaps one "
                f"for components; this one has shape {values.shape}"
            )
        self.array, self.box, self._shape = values, _numbers("a box", corners), values.shape[dim:]

    def __call__(self, x: Any) -> Any:
        dim = self.box.shape[1]
        if isinstance(x, list | tuple) and any(isinstance(entry, classes.Expr) for entry in x):
            x = vector(x)
        if (x.ufl_shape if isinstance(x, classes.Expr) else np.shape(x))[-1:] != (dim,):
            raise InputError(f"this Sampled array is {dim}D; read it at a point of {dim} numbers")
        count = self._shape[0] if self._shape else 1
        if not isinstance(x, classes.Expr):
            values = self._table(floats(x).reshape(-1, dim))[:, :count]
            return values.reshape(np.shape(x)[:-1] + self._shape)[()]
        slope = functools.partial(Field, self._table, shape=(*self._shape, dim), offset=count)
        return ufl.variable(Field(self._table, x, self._shape, slope=slope))

    def transposed(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of Σ weights · self(points) by the array. Weights have a row a point."""
        first, shares, _ = self._cells(points)
        slopes = np.zeros((*self.array.shape[: points.shape[1]], weights.shape[1]))
        for corner in map(np.array, np.ndindex(*[2] * points.shape[1])):
            factors = np.where(corner, shares, 1 - shares).prod(axis=1, keepdims=True)
            np.add.at(slopes, tuple((first + corner).T), factors * weights)
        return slopes.reshape(self.array.shape)

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's first entry, its shares of the way to the next, and their rates."""
        (lower, upper), dim = self.box, points.shape[1]
        steps = np.array(self.array.shape[:dim]) - 1
        places = (np.nan_to_num(points) - lower) / (upper - lower) * steps
        first = places.clip(0, steps - 1).astype(int)
        shares, rates = (places - first).clip(0, 1), steps / (upper - lower)
        return first, shares, rates * ((places > -1e-9) & (places < steps + 1e-9))

    def _table(self, points: np.ndarray) -> np.ndarray:
        """For each point, the interpolated values and then their gradients."""
        (first, shares, rates), dim = self._cells(points), points.shape[1]
        table = np.zeros((len(points), self._shape[0] if self._shape else 1, 1 + dim))
        for corner in map(np.array, np.ndindex(*[2] * dim)):
            weights = np.where(corner, shares, 1 - shares)
            slopes = [np.delete(weights, a, axis=1).prod(axis=1) for a in range(dim)]
            slopes = np.column_stack(slopes) * rates * (2 * corner - 1)
            values = self.array[tuple((first + corner).T)].reshape(*table.shape[:2], 1)
            table += values * np.column_stack([weights.prod(axis=1), slopes])[:, None]
        return np.hstack([table[..., 0], table[..., 1:].reshape(len(points), table.shape[1] * dim)])
