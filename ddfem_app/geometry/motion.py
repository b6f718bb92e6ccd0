"""A shape that is a function of time, and the velocity of its boundary."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..symbolic import Expr, Field, OfRegion, Term
from .arrays import dot
from .bounds import Bounds
from .distance import Distance
from .free_piece import FreePiece
from .region import Region
from .shapes.sdf import SDF
from .shapes.transforms import Extrusion, Rotate, Scale, Translate, similarity
from .summary import GeometrySummary, summarise

NUDGE = 1e-6
"""The share of a step over which a velocity is taken. It looks back, so a stop leaves no trace.
In that time a boundary must not cross half of a gap."""

_SPEEDS = OfRegion(lambda points, region: region.summary.pose.speeds(points)[:, None])
_VELOCITIES = OfRegion(lambda points, region: region.summary.pose.velocities(points))
Measured = Callable[[SDF, int], Distance]
_LANDMARKS = ("center", "point", "start", "end", "points", "vertices")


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


class SpeedLaw(NamedTuple):
    """A piece of the boundary moves outward at the `speed` of t, x, U, DU and n."""

    speed: Term
    piece: FreePiece


class OfNumbers(NamedTuple):
    """The shape is a `function` of those of t, U and the components' `names` that it has `asked`.

    It reads the numbers in these `rows` of U, which have the values `start` at first.
    """

    function: Callable[..., Any]
    asked: tuple[str, ...]
    names: tuple[str, ...]
    rows: tuple[int, ...]
    start: tuple[float, ...]

    def shape(self, t: float, numbers: Any) -> SDF:
        """The shape for these values. In U, the fields are NaN."""
        U = np.full(len(self.names), np.nan)
        U[list(self.rows)] = numbers
        known = dict(zip(self.names, U.tolist(), strict=True)) | {"t": t, "U": U}
        return checked(lambda t: self.function(*(known[name] for name in self.asked)), t)

    def __call__(self, t: float) -> SDF:
        return self.shape(t, self.start)


class Motion:
    """`function(t)` is the shape, and `first` is that at t = 0.

    A form is made once for all times: its programs take the Region of each as an input. With a
    `law` the shape follows the solution, and a run makes a Motion of its own for each step.
    """

    def __init__(
        self, function: Callable[[float], Any], first: SDF, law: SpeedLaw | OfNumbers | None = None
    ) -> None:
        self.function, self.first, self.law = function, first, law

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


def earlier_places(now: SDF, then: SDF, points: np.ndarray, distance: Measured) -> np.ndarray:
    """Return where the points of the shape `now` were in the shape `then`.

    This follows how the shape is put together, since a level shows only the motion along the
    normal: a paddle that turns also slides along itself, and a wheel does nothing else.
    A part that is the same object in both has not moved, nor has one that is built in another way.
    """
    if now is then or type(now) is not type(then) or not len(points):
        return points
    if isinstance(now, Translate | Scale | Rotate):
        turn, scale, shift = similarity(now, points.shape[1])
        within = (points - shift) @ np.linalg.inv(scale * turn).T
        turn, scale, shift = similarity(then, points.shape[1])
        within = earlier_places(now.shape, then.child_sdf[0], within, distance)
        return within @ (scale * turn).T + shift
    if isinstance(now, Extrusion) and isinstance(then, Extrusion):
        flat = earlier_places(now.shape, then.shape, points[:, :2], distance)
        return np.column_stack([flat, points[:, 2] * then.height / now.height])
    if (marks := _landmarks(now)) is not None:
        return _fitted(marks, _landmarks(then), points)
    dims = {child.dimension for child in now.child_sdf} - {None, points.shape[1]}
    if dims or not now.child_sdf or len(now.child_sdf) != len(then.child_sdf):
        return points
    pairs = zip(now.child_sdf, then.child_sdf, strict=True)
    places = np.array([earlier_places(*pair, points, distance) for pair in pairs])
    if (places == places[0]).all():
        return places[0]
    levels = [distance(child, points.shape[1]).level(points)[:2] for child in now.child_sdf]
    owners = np.argmin([np.abs(level / slope) for level, slope in levels], axis=0)
    return places[owners, np.arange(len(points))]


def _landmarks(shape: SDF) -> np.ndarray | None:
    """The points that a shape is given by, such as its centre or its corners."""
    if isinstance(lower := getattr(shape, "lower", None), np.ndarray):
        return lower + np.vstack([0 * lower, np.diag(getattr(shape, "upper", lower) - lower)])
    marks = [value for name in _LANDMARKS if (value := getattr(shape, name, None)) is not None]
    try:
        return np.vstack(marks).astype(float) if marks else None
    except (TypeError, ValueError):  # a user's own shape means something else by that name
        return None


def _fitted(now: np.ndarray, then: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """Move points by the affine map that best fits the landmarks, turning with a line of them."""
    if then is None or now.shape != then.shape or now.shape[1] != points.shape[1]:
        return points
    middle, moves = now.mean(axis=0), then - now
    inverse = np.linalg.pinv(now - middle, 1e-9)
    slope = inverse @ (moves - moves.mean(axis=0))
    across = np.eye(len(middle)) - inverse @ (now - middle)
    return points + moves.mean(axis=0) + (points - middle) @ (slope - across @ slope.T)
