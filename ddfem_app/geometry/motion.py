"""A shape that is a function of time, and the velocity of its boundary."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..symbolic import Expr, Field, OfRegion
from .arrays import dot
from .bounds import Bounds
from .distance import Distance
from .region import Region
from .shapes.sdf import SDF
from .summary import GeometrySummary, summarise
from .tracking import earlier_places

NUDGE = 1e-6
"""The share of a step over which a velocity is taken. It looks back, so a stop leaves no trace.
In that time a boundary must not cross half of a gap."""

_SPEEDS = OfRegion(lambda points, region: region.summary.pose.speeds(points)[:, None])
_VELOCITIES = OfRegion(lambda points, region: region.summary.pose.velocities(points))


@dataclass(frozen=True)
class Pose:
    """The shape at `time`, and as it was `lag` earlier. At the start, that is negative."""

    time: float
    distance: Distance
    shapes: tuple[SDF, SDF]
    lag: float
    dim: int
    box: Bounds | None

    @functools.cached_property
    def _earlier(self) -> Distance:
        return Distance(self.shapes[1], self.dim)

    @functools.cached_property
    def _of_parts(self) -> Callable[[SDF, int], Distance]:
        return functools.cache(Distance)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def speeds(self, points: np.ndarray) -> np.ndarray:
        """How fast the boundary moves outward at these points of it."""
        level, slope, _ = self.distance.level(points)
        return (self._earlier.level(points)[0] - level) / (slope * self.lag) * self._is_free(points)

    def velocities(self, points: np.ndarray) -> np.ndarray:
        """The boundary's velocity there, with the sliding that a level set does not show."""
        velocity = (points - earlier_places(*self.shapes, points, self._of_parts)) / self.lag
        n = self.distance.level(points)[2]
        velocity += (self.speeds(points) - dot(velocity, n))[:, None] * n
        return velocity * self._is_free(points)[:, None]

    def _is_free(self, points: np.ndarray) -> np.ndarray:
        """The walls of the box stand still."""
        if self.box is None:
            return np.ones(len(points), dtype=bool)
        gaps = np.minimum(points - self.box[0], self.box[1] - points).min(axis=1)
        return gaps > 1e-11 * np.abs(self.box).max()


class Motion:
    """`function(t)` is the shape, and `first` is that at t = 0.

    A form is made once for all times: its programs take the Region of each as an input.
    """

    def __init__(self, function: Callable[[float], Any], first: SDF) -> None:
        self.function, self.first = function, first

    def shape(self, t: float) -> SDF:
        """The shape at the time t, checked."""
        if not t:
            return self.first
        shape = checked(self.function, t)
        if shape.dimension != self.first.dimension:
            raise InputError(f"the shape at t = {t:g} has another dimension than at t = 0")
        return shape

    def posed(self, found: GeometrySummary, t: float, step: float | None = None) -> GeometrySummary:
        """The summary of the shape at t, with its motion in a step of about this length."""
        lag = NUDGE * step if step else 1e-7 * t if t else -1e-7
        earlier = max(t - lag, 0.0)
        shapes = found.shape, self.shape(earlier)
        return replace(
            found, pose=Pose(t, found.distance, shapes, t - earlier, found.dim, found.box)
        )

    def summary(self, like: GeometrySummary, t: float, step: float | None) -> GeometrySummary:
        """The posed summary of the shape at t, in the same box as `like`."""
        try:
            found = summarise(self.shape(t), like.box)
        except InputError as error:
            raise InputError(f"at t = {t:g}, {error}") from None
        return self.posed(replace(found, periodic=like.periodic), t, step)

    def rests(self, region: Region, t: float, until: float) -> bool:
        """Whether the shape stays as it is in this region, that of t, at 30 times to come."""
        points = region.cloud[0]
        now = region.summary.distance.level(points)[0]
        times = t + (until - t) * np.linspace(0, 1, 31)[1:] ** 2
        later = (Distance(self.shape(float(time)), region.dim) for time in times)
        gaps = (np.abs(distance.level(points)[0] - now) for distance in later)
        return all(gap.max(initial=0) < 1e-6 * region.resolution for gap in gaps)

    def speed(self, x: Expr) -> Expr:
        """The outward speed at a point of the boundary, in UFL."""
        return Field(_SPEEDS, x, (), deep=0.0)

    def velocity(self, x: Expr) -> Expr:
        """The velocity at a point of the boundary, in UFL."""
        return Field(_VELOCITIES, x, x.ufl_shape, deep=0.0)


def checked(function: Callable[[float], Any], t: float) -> SDF:
    """What a user's `domain` gives at this time."""
    if not isinstance(shape := function(t), SDF):
        hint = "is a `return` missing?" if shape is None else "it must give a shape"
        raise InputError(f"domain gives {shape!r} at t = {t:g}; {hint}")
    return shape
