"""Curved patches that run side by side, closer than their flat facets stray.

Two formulas for parallel surfaces have parallel interpolants. Chords do not, so beside a patch that
is cut by its chords, all facets must be fine enough to leave the gap or the layer between them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import dot, norm
from . import simplices as sx
from .level_set_patches import LevelSetPatch, normalised

PARALLEL = 0.9995
"""Two patches run side by side if the cosine between their normals is above this."""

_FEWEST = 8  # samples that show a gap; a cusp has fewer at any one width
_MOST_SAMPLES = 2000


class Clearance(NamedTuple):
    """What the narrowest curved gaps and layers of a shape ask of its facets."""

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
