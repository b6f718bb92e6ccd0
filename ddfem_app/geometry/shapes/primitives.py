"""The primitive shapes. Each `sdf` is the exact distance."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from ...errors import InputError, coordinates, finite, floats, positive, show
from ...symbolic import Expr, balanced, is_ours, length, linearised, vector
from ..bounds import Bounds
from .sdf import SDF, also_numeric

Point = Sequence[float] | np.ndarray


def beyond(gaps: Sequence[Expr]) -> Expr:
    """The distance to an intersection of faces that meet at right angles, from each face's own."""
    largest = balanced(ufl.max_value, gaps)
    return ufl.conditional(
        ufl.gt(largest, 0.0), length([ufl.max_value(gap, 0.0) for gap in gaps]), largest
    )


def direction(what: str, value: Point) -> np.ndarray:
    """`value` at length one, or an error that calls it `what`."""
    point = coordinates(what, value)
    if not point.any():
        raise InputError(f"{what} must not be zero; give a direction such as (0, 1)")
    return point / np.linalg.norm(point)


def _dimension(kind: str, only: int | None = None, **points: np.ndarray) -> int:
    sizes = {len(point) for point in points.values()} | ({only} if only else set())
    if len(sizes) > 1:
        listing = ", ".join(f"{key} has {len(point)}" for key, point in points.items())
        wanted = only or "the same number of"
        raise InputError(f"{kind} needs {wanted} coordinates in every point, but {listing}")
    return sizes.pop()


def _about_axis(x: Expr, origin: np.ndarray, axis: np.ndarray) -> tuple[Expr, Expr]:
    """The distance from an axis and the height along it."""
    offset = x - vector(origin)
    height = ufl.dot(offset, vector(axis))
    return length(offset - height * vector(axis)), height


class Ball(SDF):
    """A disc or a ball, as `center` has two or three coordinates."""

    def __init__(
        self,
        radius: float,
        center: Point = (0.0, 0.0),
        epsilon: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(epsilon, name)
        self.radius = positive("a Ball's radius", radius)
        self.center = coordinates("a Ball's center", center)
        self.dimension = len(self.center)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return length(x + vector(-self.center)) - self.radius

    def extent(self, dim: int) -> Bounds:
        return self.center - self.radius, self.center + self.radius


class HalfSpace(SDF):
    """Everything behind the plane through `point`; `normal` points out."""

    def __init__(
        self, point: Point, normal: Point, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(epsilon, name)
        self.point = coordinates("a HalfSpace's point", point)
        self.normal = direction("a HalfSpace's normal", normal)
        self.dimension = _dimension("a HalfSpace", point=self.point, normal=self.normal)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return ufl.dot(x - vector(self.point), vector(self.normal))

    def extent(self, dim: int) -> Bounds:
        aligned = np.count_nonzero(self.normal) == 1
        return (
            np.where(aligned & (self.normal < 0), self.point, -np.inf),
            np.where(aligned & (self.normal > 0), self.point, np.inf),
        )


class Interval(SDF):
    """A Box of one dimension. It is kept as a slab in the plane, of which a strip is solved."""

    dimension, is_seamless, _is_line = 2, True, True

    def __init__(
        self, lower: Point, upper: Point, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(epsilon, name)
        self.ends = [finite("an end of a Box", end[0]) for end in (lower, upper)]
        if self.ends[0] >= self.ends[1]:
            raise InputError(f"the Box from {show(lower)} to {show(upper)} is empty; swap its ends")

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return ufl.max_value(self.ends[0] - x[0], x[0] - self.ends[1])

    def extent(self, dim: int) -> Bounds:
        return np.array([self.ends[0], -np.inf]), np.array([self.ends[1], np.inf])

    def faces(self) -> list[SDF]:
        return [
            HalfSpace((end, 0), (sign, 0)) for end, sign in zip(self.ends, (-1, 1), strict=True)
        ]


class Box(SDF):
    """An interval, rectangle or cuboid between two corners, with its edges along the axes."""

    def __new__(cls, *given: Any, **options: Any) -> Any:
        corners = [*given[:2], *(options[name] for name in ("lower", "upper") if name in options)]
        if cls is Box and [floats(corner).shape for corner in corners] == [(1,), (1,)]:
            return Interval(*given, **options)
        return super().__new__(cls)

    def __init__(
        self, lower: Point, upper: Point, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(epsilon, name)
        self.lower = coordinates("a Box's lower corner", lower)
        self.upper = coordinates("a Box's upper corner", upper)
        self.dimension = _dimension("a Box", lower=self.lower, upper=self.upper)
        if (self.lower >= self.upper).any():
            raise InputError(
                f"the Box from {show(self.lower)} to {show(self.upper)} is empty; "
                "every coordinate of the upper corner must be greater than the lower's"
            )

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        below, above = vector(self.lower) - x, x - vector(self.upper)
        return beyond([ufl.max_value(below[i], above[i]) for i in range(len(self.lower))])

    def extent(self, dim: int) -> Bounds:
        return self.lower, self.upper

    def faces(self) -> list[SDF]:
        axes = np.eye(len(self.lower))
        return [HalfSpace(p, s * a) for p, s in ((self.lower, -1), (self.upper, 1)) for a in axes]


Box.__new__.__wrapped__ = Box.__init__  # type: ignore[attr-defined]  # for its signature


class Ellipse(SDF):
    """An ellipse or ellipsoid with semi-axes `radii` along the coordinate axes."""

    def __init__(
        self,
        radii: Point,
        center: Point | None = None,
        epsilon: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(epsilon, name)
        self.radii = coordinates("an Ellipse's radii", radii)
        positive("an Ellipse's smallest radius", float(self.radii.min()))
        self.center = 0 * self.radii if center is None else coordinates("its center", center)
        self.dimension = _dimension("an Ellipse", radii=self.radii, center=self.center)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        if is_ours(x):
            return linearised(self._measure, x, self.radii.min())
        # Each step multiplies the work of UFL's comparisons by ten, so a backend gets three.
        offset = x - vector(self.center)
        return self._nearest([abs(y) for y in offset], ufl.max_value, steps=3)[0]

    def _measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = points - self.center
        r, normal = self._nearest(list(np.abs(offset).T), np.maximum, steps=12)
        return r, np.copysign(np.column_stack(normal), offset)

    def _nearest(self, y: list[Any], larger: Callable[..., Any], steps: int) -> tuple[Any, list]:
        """Distance and normal for y ≥ 0, in UFL or NumPy.

        The nearest point is a q, where q_i = a_i y_i / (s + a_i² − a_min²) and |q| = 1. Newton's
        method on 1/|q| − 1 rises to that s from below.
        """
        radii = [float(a) for a in self.radii]
        shifts = [a * a - min(radii) ** 2 for a in radii]
        scaled = [a * larger(v, 1e-9 * a) for a, v in zip(radii, y, strict=True)]
        terms = list(zip(scaled, shifts, strict=True))
        s = balanced(larger, [p - c for p, c in terms])
        for _ in range(steps):
            squares = [(p / (s + c)) ** 2 for p, c in terms]  # NumPy is slow at a third power
            square = sum(squares)
            slope = sum(q / (s + c) for q, c in zip(squares, shifts, strict=True))
            s = s + (square**0.5 - 1) * square / slope
        normal = [p / (s + c) / a for (p, c), a in zip(terms, radii, strict=True)]
        size = sum(n**2 for n in normal) ** 0.5
        # The distance to the tangent with this normal is stationary in s, so its error is squared.
        support = sum((a * n) ** 2 for a, n in zip(radii, normal, strict=True)) ** 0.5
        along = sum(n * v for n, v in zip(normal, y, strict=True))
        return (along - support) / size, [n / size for n in normal]

    def extent(self, dim: int) -> Bounds:
        return self.center - self.radii, self.center + self.radii


class Cylinder(SDF):
    """A solid cylinder whose axis runs from `start` to `end`."""

    def __init__(
        self,
        radius: float,
        start: Point,
        end: Point,
        epsilon: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(epsilon, name)
        self.radius = positive("a Cylinder's radius", radius)
        self.start = coordinates("a Cylinder's start", start)
        self.end = coordinates("a Cylinder's end", end)
        self.dimension = _dimension("a Cylinder", 3, start=self.start, end=self.end)
        positive("a Cylinder's length", self.height)

    @property
    def height(self) -> float:
        return math.dist(self.start, self.end)

    @property
    def axis(self) -> np.ndarray:
        return np.subtract(self.end, self.start) / self.height

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        away, along = _about_axis(x, self.start, self.axis)
        return beyond([away - self.radius, ufl.max_value(-along, along - self.height)])

    def extent(self, dim: int) -> Bounds:
        rim = self.radius * np.sqrt(np.maximum(1 - self.axis**2, 0))
        return np.minimum(self.start, self.end) - rim, np.maximum(self.start, self.end) + rim

    def faces(self) -> list[SDF]:
        return [_Tube(self), HalfSpace(self.start, -self.axis), HalfSpace(self.end, self.axis)]


class _Tube(SDF):
    """A cylinder without its ends."""

    dimension = 3

    def __init__(self, cylinder: Cylinder) -> None:
        self.cylinder = cylinder

    def sdf(self, x: Expr) -> Expr:
        return _about_axis(x, self.cylinder.start, self.cylinder.axis)[0] - self.cylinder.radius


class Torus(SDF):
    """All points within `minor` of the circle of radius `major` about `axis`."""

    def __init__(
        self,
        major: float,
        minor: float,
        center: Point = (0.0, 0.0, 0.0),
        axis: Point = (0.0, 0.0, 1.0),
        epsilon: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(epsilon, name)
        self.major = positive("a Torus's major radius", major)
        self.minor = positive("a Torus's minor radius", minor)
        self.center = coordinates("a Torus's center", center)
        self.axis = direction("a Torus's axis", axis)
        self.dimension = _dimension("a Torus", 3, center=self.center, axis=self.axis)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        away, along = _about_axis(x, self.center, self.axis)
        return length([away - self.major, along]) - self.minor

    def extent(self, dim: int) -> Bounds:
        reach = self.major * np.sqrt(np.maximum(1 - self.axis**2, 0)) + self.minor
        return self.center - reach, self.center + reach
