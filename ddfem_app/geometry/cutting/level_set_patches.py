"""A level set patch is one surface of a shape's boundary, with an inside.

It may run on past the shape, as each plane of a box does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import dot, norm
from . import simplices as sx
from .simplices import below

Level: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps points (n × d) to a level set function (n), negative inside, and its gradient (n × d)."""

Bend: TypeAlias = Callable[[np.ndarray], np.ndarray]
PARALLEL = 0.9995
"""Two patches run side by side if the cosine between their normals is above this."""

_FEWEST = 8  # samples that show a gap; a cusp has fewer at any one width
_MOST_SAMPLES = 2000


def normalised(level: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide a level set function by its slope, to get about the distance, and the unit normal."""
    slope = np.maximum(norm(gradient), 1e-100)
    return level / slope, gradient / slope[..., None]


@dataclass(frozen=True)
class CadSurfaces:
    """The true surfaces of a CAD model, as `patches`, and the one that each facet lies on."""

    of_facet: np.ndarray
    patches: list[LevelSetPatch]
    faces: np.ndarray
    """For each patch, the number of its face, which the patches that continue it share."""
    at: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
    """See `CadModel.patches_at`."""
    to_creases: Callable[[np.ndarray], np.ndarray]

    def moved(self, back: Bend, scale: float) -> CadSurfaces:
        """Return these surfaces with searches for a moved model, whose motion `back` undoes."""
        return replace(
            self,
            at=lambda points, width: self.at(back(points), width / scale),
            to_creases=lambda points: scale * self.to_creases(back(points)),
        )


@dataclass(frozen=True)
class Mesh:
    """Flat facets (n × d × d) with outward normals. `level` is about the distance to them."""

    facets: np.ndarray
    normals: np.ndarray
    level: Level
    bend: Bend | None = None
    """If the facets approximate a curved surface, the map of their points onto it."""
    cad: CadSurfaces | None = None


@dataclass(frozen=True)
class LevelSetPatch:
    """The zero set of `level`. Without a `mesh`, cells are cut by its linear interpolant."""

    level: Level
    is_flat: bool = False
    """Whether the patch is a plane, or is exactly its mesh."""

    mesh: Mesh | None = None

    def _mapped(
        self,
        level: Callable[[Level, np.ndarray], tuple[np.ndarray, np.ndarray]],
        facets: Callable[[Mesh], tuple[np.ndarray, np.ndarray]],
        bend: Callable[[Bend], Bend],
        searches: Callable[[CadSurfaces], CadSurfaces] = lambda cad: cad,
    ) -> LevelSetPatch:
        """Map each part of the patch. `level` evaluates a new level set function from an old."""
        if (mesh := self.mesh) is not None:
            if cad := mesh.cad:
                patches = [replace(p, level=partial(level, p.level)) for p in cad.patches]
                cad = replace(searches(cad), patches=patches)
            new_bend = bend(mesh.bend) if mesh.bend else None
            mesh = Mesh(*facets(mesh), partial(level, mesh.level), new_bend, cad)
        return replace(self, level=partial(level, self.level), mesh=mesh)

    def inverted(self) -> LevelSetPatch:
        """Return the patch with inside and outside swapped."""

        def level(old: Level, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            r, gradient = old(points)
            return -r, -gradient

        return self._mapped(level, lambda mesh: (mesh.facets, -mesh.normals), lambda bend: bend)

    def moved(self, turn: np.ndarray, scale: float, offset: np.ndarray) -> LevelSetPatch:
        """Return the patch under the map x ↦ scale · turn x + offset."""
        there = lambda points: scale * points @ turn.T + offset
        back = lambda points: (points - offset) @ turn / scale

        def level(old: Level, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            r, gradient = old(back(points))
            return scale * r, gradient @ turn.T

        return self._mapped(
            level,
            lambda mesh: (there(mesh.facets), mesh.normals @ turn.T),
            lambda bend: lambda points: there(bend(back(points))),
            lambda cad: cad.moved(back, scale),
        )

    def extruded(self, low: float, high: float) -> LevelSetPatch:
        """Return a 2D patch continued along z. Its mesh reaches from `low` to `high`."""
        at = lambda points, z: np.concatenate([points, 0 * points[..., :1] + z], axis=-1)

        def level(old: Level, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            r, gradient = old(points[:, :2])
            return r, at(gradient, 0.0)

        def walls(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
            return _between(at(mesh.facets, low), at(mesh.facets, high), at(mesh.normals, 0.0))

        return self._mapped(level, walls, lambda bend: lambda x: at(bend(x[:, :2]), x[:, 2:]))

    def revolved(self, offset: float, sagitta: float) -> LevelSetPatch:
        """Return a 2D patch swept about z. Its mesh strays from the surface by up to `sagitta`."""
        if (mesh := self.mesh) is None:
            is_level = self.is_flat and not self.level(np.zeros((1, 2)))[1][0, 0]
            return LevelSetPatch(_swept(self.level, offset, _radial), is_level)
        profile, sources = below(mesh.facets + [offset, 0], -(mesh.facets[..., 0] + offset))
        count = max(24, math.ceil(math.pi * (profile[..., 0].max(initial=0) / 2 / sagitta) ** 0.5))
        half = math.pi / count

        def sector(points: np.ndarray) -> np.ndarray:
            """The gradient of the radius, as the sectors' flat sides have it."""
            angles = (np.arctan2(points[:, 1], points[:, 0]) // (2 * half) * 2 + 1) * half
            return np.column_stack([np.cos(angles), np.sin(angles)]) / math.cos(half)

        def bend(points: np.ndarray) -> np.ndarray:
            flat = np.column_stack([dot(points[:, :2], sector(points)) - offset, points[:, 2]])
            true = mesh.bend(flat) if mesh.bend else flat
            return np.column_stack([(true[:, :1] + offset) * _radial(points), true[:, 1]])

        def turned(rows: np.ndarray, start: int, factor: float = 1.0) -> np.ndarray:
            angles = half * (2 * np.arange(count) + start).reshape(-1, *[1] * (rows.ndim - 1))
            radii = factor * rows[..., 0]
            parts = radii * np.cos(angles), radii * np.sin(angles), rows[..., 1] + 0 * angles
            return np.stack(parts, axis=-1).reshape(-1, *rows.shape[1:-1], 3)

        normals = turned(mesh.normals[sources], 1, 1 / math.cos(half))
        facets = _between(turned(profile, 0), turned(profile, 2), normals / norm(normals)[:, None])
        swept = Mesh(*facets, _swept(mesh.level, offset, sector), bend)
        return LevelSetPatch(_swept(self.level, offset, _radial), False, swept)


def plane(point: np.ndarray, normal: np.ndarray) -> LevelSetPatch:
    """Return the plane through `point`, with its inside behind `normal`."""
    return LevelSetPatch(lambda x: ((x - point) @ normal, normal + 0 * x), is_flat=True)


def _between(
    first: np.ndarray, second: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles between two rows of segments, with their normals."""
    corners = np.concatenate([first, second], axis=1)[:, [(0, 1, 3), (0, 3, 2)]]
    return corners.reshape(-1, 3, 3), normals.repeat(2, axis=0)


def _radial(points: np.ndarray) -> np.ndarray:
    angles = np.arctan2(points[:, 1], points[:, 0])
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _swept(profile: Level, offset: float, outward: Callable[[np.ndarray], np.ndarray]) -> Level:
    def level(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        away = outward(points)
        r, gradient = profile(np.column_stack([dot(points[:, :2], away) - offset, points[:, 2]]))
        return r, np.column_stack([gradient[:, :1] * away, gradient[:, 1]])

    return level


class Clearance(NamedTuple):
    """What the narrowest curved gaps and layers of a shape ask of its facets.

    Two formulas for parallel surfaces have parallel interpolants. Chords do not, so beside a patch
    that is cut by its chords, all facets must be fine enough to leave the gap or the layer between
    them.
    """

    sagitta: float = math.inf
    """How far chords may stray."""
    step: float = math.inf
    """The longest edge along which a curved formula may be interpolated."""


def clearance_of(patches: list[LevelSetPatch], least: float, most: float) -> Clearance:
    """Return the clearance for the gaps between patches, of widths from `least` to `most`."""
    sagitta = step = math.inf
    for patch in patches:
        if patch.mesh is None or patch.mesh.bend is None:
            continue
        middles = sx.centres(patch.mesh.facets)
        points = patch.mesh.bend(middles := middles[:: len(middles) // _MOST_SAMPLES + 1])
        points = points[norm(points - middles) > least / 100]
        if len(points) < _FEWEST:
            continue
        normals = normalised(*patch.level(points))[1]
        for other in patches:
            if other is patch or other.is_flat or _is_far(other, points, most):
                continue
            gaps, facing = normalised(*other.level(points))
            is_beside = (np.abs(dot(normals, facing)) > PARALLEL) & (np.abs(gaps) > least)
            if len(beside := np.flatnonzero(is_beside & (np.abs(gaps) < most))) < _FEWEST:
                continue
            width = np.sort(np.abs(gaps[beside]))[_FEWEST - 1]
            sagitta = min(sagitta, width / 4)
            if other.mesh is None:
                # An interpolant strays towards the centre of curvature, by step² κ / 8.
                bend = np.median(-np.sign(gaps[beside]) * _curvatures(other, points[beside], most))
                step = min(step, math.sqrt(4 * width / max(bend, 1e-300)))
                if points.shape[1] == 2:  # and its cubic facets by about step⁴ κ³ / 1000
                    step = min(step, (2 * width / max(abs(bend), 1e-90) ** 3) ** 0.25)
    return Clearance(sagitta, step)


def _is_far(patch: LevelSetPatch, points: np.ndarray, gap: float) -> bool:
    if patch.mesh is None:
        return False
    lower, upper = patch.mesh.facets.min(axis=(0, 1)), patch.mesh.facets.max(axis=(0, 1))
    return bool(((points.min(axis=0) > upper + gap) | (points.max(axis=0) < lower - gap)).any())


def _curvatures(patch: LevelSetPatch, points: np.ndarray, step: float) -> np.ndarray:
    """Return the divergence of the normal, which is positive where the inside is convex."""
    normal = lambda x: normalised(*patch.level(x))[1]
    axes = np.eye(points.shape[1])
    turns = [(normal(points + step * axis) - normal(points - step * axis)) @ axis for axis in axes]
    return np.sum(turns, axis=0) / (2 * step)
