"""Where a point of a shape's boundary was a moment ago, from how the shape is put together.

A level shows only the motion along the normal. A paddle that turns also slides along itself, and a
wheel does nothing else.
"""

from collections.abc import Callable

import numpy as np

from .distance import Distance
from .shapes.sdf import SDF
from .shapes.transforms import Extrusion, Rotate, Scale, Translate, similarity

Measured = Callable[[SDF, int], Distance]
_LANDMARKS = ("center", "point", "start", "end", "points", "vertices")


def earlier_places(now: SDF, then: SDF, points: np.ndarray, distance: Measured) -> np.ndarray:
    """Return where the points of the shape `now` were in the shape `then`.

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
