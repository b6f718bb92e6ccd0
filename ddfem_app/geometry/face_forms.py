"""What kind of surface a face lies on, from points and normals on it.

The normals of a surface of revolution all meet its axis (Pottmann and Randrup, 1998).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import dot, norm

KINDS = ("plane", "cylinder", "cone", "sphere", "torus")

_FLAT = 1e-3  # radians between the normals of a plane


class FaceForm(NamedTuple):
    """One of the `KINDS`, or "other". A torus's radius is that of its tube, as for a fillet."""

    kind: str
    radius: float | None = None
    normal: np.ndarray | None = None


def _ball(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and the radius of the circle or sphere that fits best."""
    matrix = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(matrix, dot(points, points), rcond=None)[0][:-1]
    return centre, float(norm(points - centre).mean())


def _round(corners: np.ndarray, points: np.ndarray, normals: np.ndarray, slack: float) -> float:
    """The radius of a circle or sphere that has these corners and normals; else 0."""
    centre, radius = _ball(corners)
    # A few points beside an edge may have been put on the face beyond it.
    corners = corners[
        np.abs(norm(corners - centre) - radius).argsort()[: len(corners) - len(corners) // 5]
    ]
    centre, radius = _ball(corners)
    outward = (points - centre) / norm(points - centre).clip(min=1e-300)[:, None]
    turn = norm(normals - normals.mean(axis=0)).max()
    misfit = np.quantile(np.sqrt((1 - dot(outward, normals) ** 2).clip(min=0)), 0.8)
    is_on = np.abs(norm(corners - centre) - radius).max() < slack * radius * turn / 4
    return radius if is_on and misfit < slack * turn and radius < 1 / _FLAT else 0.0


def form_of(corners: np.ndarray, points: np.ndarray, normals: np.ndarray, slack: float) -> FaceForm:
    """From exact `corners`, and the `normals` at some `points`, which are off by up to the `slack`.

    In 2D, a line counts as a plane and an arc as a cylinder.
    """
    if norm(normals - (mean := normals.mean(axis=0))).max() < _FLAT:
        return FaceForm("plane", None, (mean / norm(mean)).round(9) + 0.0)
    origin, size = corners.mean(axis=0), float(np.ptp(corners, axis=0).max())
    corners, points = (corners - origin) / size, (points - origin) / size
    rounded = lambda radius: float(f"{size * radius:.6g}")
    shares, axes = np.linalg.eigh(normals.T @ normals / len(normals))
    if len(origin) == 2 or shares[0] < slack**2 * shares[1]:
        radius = _round(corners @ (plane := axes[:, -2:]), points @ plane, normals @ plane, slack)
        return FaceForm("cylinder", rounded(radius)) if radius else FaceForm("other")
    revolved = _revolved(corners, points, normals, slack)
    if revolved.kind != "cone" and (radius := _round(corners, points, normals, slack)):
        return FaceForm("sphere", rounded(radius))
    return revolved._replace(radius=revolved.radius and rounded(revolved.radius))


def _revolved(
    corners: np.ndarray, points: np.ndarray, normals: np.ndarray, slack: float
) -> FaceForm:
    """A cone or a torus, by its profile about the axis that fits best."""
    moments = np.cross(points, normals)
    of_axis = np.linalg.lstsq(normals, -moments, rcond=None)[0]
    misfits = moments + normals @ of_axis
    axis = np.linalg.eigh(misfits.T @ misfits)[1][:, 0]
    foot = np.cross(axis, of_axis @ axis)

    def profile(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights = (x - foot) @ axis
        away = x - foot - np.outer(heights, axis)
        return np.column_stack([norm(away), heights]), away / norm(away).clip(min=1e-300)[:, None]

    (section, outward), ends = profile(points), profile(corners)[0]
    in_section = np.column_stack([dot(normals, outward), normals @ axis])
    if np.sqrt((1 - norm(in_section) ** 2).clip(min=0)).mean() > slack:
        return FaceForm("other")
    if norm(in_section - in_section.mean(axis=0)).mean() < slack:
        return FaceForm("cone")
    radius = _round(ends, section, in_section, slack)
    return FaceForm("torus", radius) if radius else FaceForm("other")
