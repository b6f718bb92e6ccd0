"""A depth buffer for triangles in parallel projection, filled scanline by scanline."""

from __future__ import annotations

import numpy as np

from ..geometry.arrays import area_normals, dot, norm, ragged_range

_CREASE = 0.9  # the cosine between two pixels' normals, below which a line is drawn
_STEP = 3.0  # pixels by which a neighbour may lie off a pixel's plane


class Raster:
    """The nearest triangle at each pixel. The `points` are as seen: right, up, towards the eye.

    The image has about so many `pixels` along its longer side. Those that show one are `hit`.
    """

    def __init__(self, points: np.ndarray, triangles: np.ndarray, pixels: int) -> None:
        step = np.ptp(points[:, :2], axis=0).max() / pixels
        lower = points.min(axis=0) - 2.382 * step
        corners = ((points - lower) / step)[triangles]
        width, height = (corners[..., :2].max(axis=(0, 1)) + 3).astype(int)
        self.extent = (*(lower[0] + step * np.array([-0.5, width - 0.5])),
                       *(lower[1] + step * np.array([-0.5, height - 0.5])))  # fmt: skip
        normals = area_normals(corners)
        shown = np.flatnonzero(np.abs(normals[:, 2]) > 1e-9)
        owners, x, y = _covered(corners[shown, :, :2])
        owners, places = shown[owners], y * width + x
        offsets = np.column_stack([x, y]) - corners[owners, 0, :2]
        depths = corners[owners, 0, 2] - dot(offsets, normals[owners, :2]) / normals[owners, 2]
        nearest, winners = np.full(width * height, -np.inf), np.full(width * height, -1)
        np.maximum.at(nearest, places, depths)
        front = np.flatnonzero(depths == nearest[places])
        winners[places[front]] = front
        for step_to in (1, width):  # a pixel may slip between triangles that do not conform
            before, after = np.roll(nearest, step_to), np.roll(nearest, -step_to)
            pinholes = np.flatnonzero(np.minimum(before, after) > nearest + _STEP)
            winners[pinholes], nearest[pinholes] = winners[pinholes - step_to], before[pinholes]
        self.hit, winners = (winners >= 0).reshape(height, width), winners[winners >= 0]
        owners, (x, y) = owners[winners], offsets[winners].T
        (a, b), (c, d) = (corners[:, 1:, :2] - corners[:, :1, :2])[owners].transpose(1, 2, 0)
        s, t = np.array([x * d - y * c, y * a - x * b]) / normals[owners, 2]
        self._vertices, self._weights = triangles[owners], np.column_stack([1 - s - t, s, t])
        self.normals = (normals * (np.sign(normals[:, 2]) / (norm(normals) + 1e-300))[:, None])[
            owners
        ]
        """The unit normal at each pixel that is hit. It points towards the eye."""
        self._depths, self.owners = depths[winners], owners
        """The triangle at each pixel that is hit."""
        self._lower, self._step, self._nearest = lower, step, nearest.reshape(height, width)

    def hides(self, points: np.ndarray) -> np.ndarray:
        """For some points as seen, whether all the pixels around each show something nearer."""
        x, y, depths = ((points - self._lower) / self._step).T
        (height, width), steps = self.hit.shape, np.arange(-2, 3)
        rows = (y.astype(int)[:, None, None] + steps[:, None]).clip(0, height - 1)
        columns = (x.astype(int)[:, None, None] + steps).clip(0, width - 1)
        return self._nearest[rows, columns].min(axis=(1, 2)) > depths + _STEP

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """Values at the points, at each pixel that is hit."""
        return dot(self._weights, values[self._vertices])

    def edges(self) -> np.ndarray:
        """For each pixel that is hit, whether it is on an outline or a crease."""
        numbers, is_edge = np.full(self.hit.shape, -1), np.zeros(len(self._depths), dtype=bool)
        numbers[self.hit] = np.arange(len(is_edge))
        for axis in (0, 1):
            beside, before = (np.roll(numbers, k, axis=1 - axis)[self.hit] for k in (-1, 1))
            rises = self.normals[:, axis] + self.normals[:, 2] * (
                self._depths[beside] - self._depths
            )
            is_edge |= (np.minimum(beside, before) < 0) | (np.abs(rises) > _STEP)
            is_edge |= dot(self.normals, self.normals[beside]) < _CREASE
        return is_edge


def _covered(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point with whole coordinates in a plane triangle: the triangle, x and y."""
    order = corners[..., 1].argsort(axis=1)
    (x0, y0), (x1, y1), (x2, y2) = np.take_along_axis(corners, order[..., None], 1).transpose(
        1, 2, 0
    )
    lines, y = ragged_range((np.ceil(y2) - np.ceil(y0)).astype(int))
    x0, y0, x1, y1, x2, y2 = (column[lines] for column in (x0, y0, x1, y1, x2, y2))
    y += np.ceil(y0).astype(int)
    tip_x, tip_y = np.where(y < y1, [x0, y0], [x2, y2])
    ends = x0 + (y - y0) * (x2 - x0) / (y2 - y0), x1 + (y - y1) * (tip_x - x1) / (tip_y - y1)
    first, last = np.ceil(np.minimum(*ends) - 1e-6), np.floor(np.maximum(*ends) + 1e-6)
    spans, x = ragged_range((last - first + 1).astype(int))
    return lines[spans], x + first.astype(int)[spans], y[spans]
