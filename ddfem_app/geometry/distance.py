"""A shape's signed distance and normal at many points."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Protocol

import numpy as np

from ..errors import InputError, show
from ..symbolic import CHUNK, Expr, Pointwise, coordinate
from ..symbolic.expansion import deep_recursion
from .arrays import dot, norm

_MEASURES: ContextVar[bool | None] = ContextVar("measures", default=None)


@contextlib.contextmanager
def measuring(is_on: bool) -> Iterator[None]:
    """Set whether operators compare their parts' true distances. The outermost choice holds."""
    token = _MEASURES.set(is_on if _MEASURES.get() is None else _MEASURES.get())
    try:
        yield
    finally:
        _MEASURES.reset(token)


def is_measuring() -> bool:
    """See `measuring`. By default, an `sdf` is as its formula says."""
    return bool(_MEASURES.get())


class ImplicitShape(Protocol):
    """All that is needed of a shape here."""

    def sdf(self, x: Expr) -> Expr: ...


class Distance:
    """A shape's signed distance r and unit normal n, as a function of points (one row each).

    An `sdf` that is only a level set function, such as x² + y² − 1, is turned into a distance.
    """

    def __init__(self, shape: ImplicitShape, dim: int) -> None:
        self._shape = shape
        self._x = x = coordinate(dim)
        with deep_recursion(), measuring(True):
            self._program = Pointwise([shape.sdf(x)], [x], by=[x])

    def __reduce__(self) -> tuple[type, tuple[ImplicitShape, int]]:
        return Distance, (self._shape, len(self._x))

    def level(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `sdf` as written, its slope and its direction; with no gradient, 1 and e₁."""
        r, slope, n = np.empty(len(points)), np.empty(len(points)), np.empty(points.shape)
        for start in range(0, len(points), CHUNK):
            part = slice(start, start + CHUNK)
            self._fill(points[part], r[part], slope[part], n[part])
        return r, slope, n

    def _fill(self, points: np.ndarray, r: np.ndarray, slope: np.ndarray, n: np.ndarray) -> None:
        """Fill r, slope and n axis by axis, since NumPy is slow along rows of two or three."""
        value, gradient = self._program.components({self._x: points.T.copy()})
        r[:], axes = value.get((), 0.0), [gradient.get((a,), 0.0) for a in range(n.shape[1])]
        with np.errstate(all="ignore"):
            np.sqrt(functools.reduce(np.add, [g * g for g in axes]), out=slope)
            for a, g in enumerate(axes):
                np.divide(g, slope, out=n[:, a])
        if not 1e-100 < slope.min() <= slope.max() < np.inf:
            undefined = ~((slope > 1e-100) & np.isfinite(slope))
            slope[undefined], n[undefined] = 1.0, np.eye(n.shape[1])[0]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, slope, n = self.level(points)
        if not np.isfinite(r).all():
            raise InputError(
                f"the sdf of {self._shape!r} is NaN at {show(points[~np.isfinite(r)][0])}; "
                "it must be defined inside and outside the shape"
            )
        loose = np.flatnonzero(np.abs(slope - 1) > 1e-6)
        if len(loose):
            with np.errstate(all="ignore"):
                r[loose], n[loose] = self._by_projection(points[loose], r[loose], n[loose])
        return r, n

    def _shortening(
        self, points: np.ndarray, step: np.ndarray, slope: np.ndarray, n: np.ndarray
    ) -> np.ndarray:
        """Return the factor from Newton's step to a parabola's root, lest it leap past a summit."""
        _, further, direction = self.level(points - 1e-5 * step[:, None] * n)
        growth = np.nan_to_num(further * dot(direction, n) / slope - 1) / 1e-5
        return 2 / (1 + np.sqrt(1 + 2 * growth.clip(0, 1e12)))

    def _by_projection(
        self, points: np.ndarray, r: np.ndarray, n: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Land on the zero level, then slide along it towards the nearest point."""
        best, start, sign = np.full(len(points), np.inf), points, np.where(r < 0, -1.0, 1.0)
        for steps in (12, 3, 3):
            foot = start
            for k in range(steps):
                level, slope, normal = self.level(foot)
                step = level / slope
                if k < 5 and start is points:
                    step *= self._shortening(foot, step, slope, normal)
                foot = foot - step[:, None] * normal
                if not (np.abs(step) > 1e-10 * norm(points - foot)).any():
                    break
            offset = points - foot
            length, noise = norm(offset), 1e-13 * norm(points)
            better = (np.abs(step) <= 1e-5 * length + noise) & (length < best)
            best[better], r[better] = length[better], (sign * length)[better]
            away = better & (length > 1e6 * noise)
            n[away] = offset[away] / r[away, None]
            start = points - dot(offset, normal)[:, None] * normal
        return r, n
