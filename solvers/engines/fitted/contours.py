"""The outline of any 2D shape as polygons, with its corners kept."""

from __future__ import annotations

import numpy as np

from ....geometry import SDF, Box
from ....geometry.arrays import dot, norm
from ....geometry.bounds import Bounds
from ....geometry.region import Region
from ....geometry.shapes.edges import cross

_CORNER = 0.94  # the cosine of the largest turn between two points that is no corner
_MOST_PIXELS = 16e6


def trace(shape: SDF, bounds: Bounds, step: float) -> list[tuple[np.ndarray, bool]]:
    """Loops with points about `step` apart, the largest first, and whether each is a hole."""
    import contourpy

    region = Region(shape & Box(*bounds), step, reach=3 * step)
    lower, upper = region.bounds
    pixel = max(step / 2, ((upper - lower).prod() / _MOST_PIXELS) ** 0.5)
    x, y = (
        np.arange(a - 1.37 * pixel, b + 2 * pixel, pixel) for a, b in zip(lower, upper, strict=True)
    )
    r = region.distance(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).reshape(len(y), -1)
    lines = contourpy.contour_generator(x, y, -r, line_type="Separate").lines(0.0)
    loops = [_on_boundary(region, np.asarray(line), step) for line in lines]
    areas = np.array([cross(p - p[0], np.roll(p, -1, axis=0) - p[0]).sum() for p in loops])
    order = np.argsort(-np.abs(areas))
    return [(loops[k], bool(areas[k] * areas[order[0]] < 0)) for k in order if len(loops[k]) > 2]


def _on_boundary(region: Region, line: np.ndarray, step: float) -> np.ndarray:
    along = np.append(0, norm(np.diff(line, axis=0)).cumsum())
    places = np.linspace(0, along[-1], max(int(np.ceil(along[-1] / step)), 12), endpoint=False)
    points = np.column_stack([np.interp(places, along, column) for column in line.T])
    table = region.face_table(points, meeting=False)
    normals, points = table[:, 1:3], points - table[:, :1] * table[:, 1:3]
    # Where the normal jumps, the corner lies where the two tangents meet.
    ahead, turned = np.roll(points, -1, axis=0), np.roll(normals, -1, axis=0)
    tangents = normals[:, ::-1] * [-1, 1]
    with np.errstate(all="ignore"):
        corners = points + (dot(ahead - points, turned) / dot(tangents, turned))[:, None] * tangents
    real = (dot(normals, turned) < _CORNER) & (norm(corners - points) < 4 * step)
    real[real] = np.abs(region.distance(corners[real])) < 0.05 * step
    gap = 0.3 * places[1]
    near_next = real & (norm(corners - ahead) < gap)
    crowded = real & (norm(corners - points) < gap) | np.roll(near_next, 1)
    kept = np.stack([points, corners], axis=1)[np.column_stack([~crowded, real])]
    return kept[norm(np.roll(kept, -1, axis=0) - kept) > 0.01 * gap]
