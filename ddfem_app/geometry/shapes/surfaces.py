"""The surfaces that the faces of a CAD model lie on. Each runs on past its face."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import SimplexSearch, area_normals, dot, norm

_STEPS = 4  # of Gauss and Newton, from a start on the face's own triangles


@dataclass(frozen=True)
class Surface:
    """Maps points to their signed distance and its gradient. `sign` makes that point outwards."""

    sign: float
    is_flat = False

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, normals = self._level(points)
        return self.sign * r, self.sign * normals

    def _level(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def turned(self) -> Surface:
        """Return the surface as the solid on its other side has it."""
        return replace(self, sign=-self.sign)


@dataclass(frozen=True)
class Plane(Surface):
    """The plane through `origin`."""

    origin: np.ndarray
    normal: np.ndarray
    is_flat = True

    def _level(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (points - self.origin) @ self.normal, self.normal + 0 * points


@dataclass(frozen=True)
class Turned(Surface):
    """A line or a circle that is swept about an axis, at `radius` from it in the `origin`'s plane.

    The line leans by the angle `other`, as a cone's does. For the circle, that is its radius.
    """

    origin: np.ndarray
    axis: np.ndarray
    radius: float
    other: float
    is_circle: bool

    def _level(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (points - self.origin) @ self.axis
        away = points - self.origin - z[:, None] * self.axis
        rho = norm(away)
        away /= rho.clip(min=1e-300)[:, None]
        if not self.is_circle:
            cosine, sine = np.cos(self.other), np.sin(self.other)
            return (rho - self.radius) * cosine - z * sine, cosine * away - sine * self.axis
        offsets = (rho - self.radius)[:, None] * away + z[:, None] * self.axis
        lengths = norm(offsets)
        return lengths - self.other, offsets / lengths.clip(min=1e-300)[:, None]


@dataclass(frozen=True)
class FreeForm(Surface):
    """The spline through `samples` on a lattice of the unit square, and beyond it flat.

    `corners` are the face's triangles, and `places` their parameters.
    """

    samples: np.ndarray
    corners: np.ndarray
    places: np.ndarray

    def __reduce__(self) -> tuple[type, tuple]:
        return FreeForm, (self.sign, self.samples, self.corners, self.places)

    @functools.cached_property
    def _tools(self) -> tuple[Any, SimplexSearch]:
        from scipy.interpolate import NdBSpline, make_interp_spline

        fitted = lambda rows: make_interp_spline(np.linspace(0, 1, len(rows)), rows, 5)
        second = fitted((first := fitted(self.samples)).c.swapaxes(0, 1))
        spline = NdBSpline((first.t, second.t), second.c.swapaxes(0, 1), 5)
        return spline, SimplexSearch(self.corners)

    def _level(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(points):
            return points[:, 0], points
        spline, nearest = self._tools
        _, triangle, feet = nearest(np.nan_to_num(points))
        edges = self.corners[triangle, 1:] - self.corners[triangle, :1]
        shares = _shares(edges, feet - self.corners[triangle, 0])
        places = self.places[triangle]
        uv = places[:, 0] + (shares[:, None] @ (places[:, 1:] - places[:, :1]))[:, 0]
        for _ in range(_STEPS):
            uv = uv.clip(1e-6, 1 - 1e-6)  # a side may be a pole, which has no normal
            offsets = points - spline(uv)
            tangents = np.stack([spline(uv, nu=nu) for nu in ((1, 0), (0, 1))], axis=1)
            uv = uv + _shares(tangents, offsets).clip(-0.1, 0.1)
        normals = np.cross(tangents[:, 0], tangents[:, 1])
        normals /= norm(normals).clip(min=1e-300)[:, None]
        return dot(offsets, normals), normals


def _shares(pairs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The combination of each pair of vectors that is nearest to its offset."""
    gram = pairs @ pairs.swapaxes(1, 2)
    gram += (1e-13 * np.einsum("nkk->n", gram) + 1e-300)[:, None, None] * np.eye(2)
    return np.linalg.solve(gram, pairs @ offsets[..., None])[..., 0]


def surface_of(
    form: np.ndarray, samples: np.ndarray | None, scale: float, corners: np.ndarray, uv: np.ndarray
) -> Surface:
    """Return the surface that faces as the triangles do. `scale` multiplies `form` and `samples`.

    `form` starts with 0 for a plane; with 1 or 2 for a swept line or circle, followed by its
    `radius`, `other`, `origin` and `axis`; or with 3, followed by the ends of u and v.
    """
    areas = area_normals(corners)
    if not form[0] or not len(corners):
        normal = areas.sum(axis=0)
        return Plane(1.0, corners[:1, 0].sum(axis=0), normal / (norm(normal) or 1.0))
    if samples is not None:  # its normal is ∂/∂u × ∂/∂v, so the triangles' turn in (u, v) tells
        ends = form[1:5].reshape(2, 2)
        sign = 1.0 if np.linalg.det(uv[:, 1:] - uv[:, :1]).sum() > 0 else -1.0
        return FreeForm(sign, scale * samples, corners, (uv - ends[:, 0]) / np.ptp(ends, axis=1))
    other = form[2] * (scale if form[0] == 2 else 1.0)
    surface = Turned(1.0, scale * form[3:6], form[6:9], scale * form[1], other, form[0] == 2)
    return surface if dot(surface(corners.mean(axis=1))[1], areas).sum() > 0 else surface.turned()
