"""`Estimate`, a quantity's error, and how Richardson extrapolation gives one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

SAFETY = 1.5
"""Richardson's estimate is multiplied by this."""

REGULAR = (0.7, 2.4)
"""The orders believed of a second-order method. A higher one may be two errors that cancel."""

NEAR_ZERO = 0.01
"""A value below this share of its usual size is measured against that size instead."""

ROUNDING = 1e-8
"""Changes below this are the solvers', not the grid's."""


@dataclass(frozen=True)
class Estimate:
    """`value` on the finest grid, its relative `error`, and the observed `order`.

    The order is None where the values do not converge steadily; the error is then their spread.
    """

    value: float | np.ndarray
    error: float
    order: float | None
    is_near_zero: bool
    singularity: str | None = None
    """If the error is infinite, what leaves the quantity with no limit."""
    in_space: float | None = None
    in_time: float | None = None
    """For a run in time, the two parts of the error."""

    def __str__(self) -> str:
        if math.isinf(self.error):
            return self.size
        if self.in_space is not None and self.in_time is not None:
            in_space, in_time = 100 * self.in_space, 100 * self.in_time
            return f"{self.size} ({in_space:.2g} % in space, {in_time:.2g} % in time)"
        order = "no steady order" if self.order is None else f"order {self.order:.1f}"
        return f"{self.size}, {order}"

    @property
    def size(self) -> str:
        """The error alone, as text."""
        if math.isinf(self.error):
            return "no limit" + f": singular at {self.singularity}" * bool(self.singularity)
        return f"{100 * self.error:.2g} %" + " of its usual size" * self.is_near_zero


def rms(value: ArrayLike) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(value))))


def mean_size(value: ArrayLike) -> float:
    """The mean of the absolute values."""
    return float(np.mean(np.abs(value)))


Norm = Callable[[ArrayLike], float]


def richardson(
    values: list[float | np.ndarray],
    ratio: float,
    usual: float,
    best: int,
    norm: Norm = rms,
    is_slow: bool = False,
) -> Estimate:
    """Estimate the last value's error from the last three, on grids each `ratio` times finer.

    `usual` is the usual size of such a value, and `best` is the order of U itself. If it
    `is_slow`, a part of the error is known to be of first order, as at a shock.
    """
    earlier, later = np.diff(np.array(values[-3:]), axis=0)
    is_near_zero = bool(norm(values[-1]) < NEAR_ZERO * usual)
    scale = (usual if is_near_zero else norm(values[-1])) or 1.0
    first, second = norm(earlier) / scale, norm(later) / scale
    turns = np.ndim(later) == 0 and earlier * later < 0
    is_steady = min(first, second) > ROUNDING and not turns
    order = math.log(first / second, ratio) if is_steady else None
    if order is None or order < REGULAR[0]:
        return Estimate(values[-1], max(SAFETY * max(first, second), ROUNDING), None, is_near_zero)
    # One number scatters with the way the cells are cut, and a slow part may lie beneath.
    most = best if np.ndim(later) else 2
    believed = min(order, most) if order <= REGULAR[1] * most / 2 else max(most - 1, 1)
    believed, most = (min(believed, 1), 1) if is_slow else (believed, most)
    error = SAFETY * max(second, first / ratio**most) / (ratio**believed - 1)
    return Estimate(values[-1], error, order, is_near_zero)
