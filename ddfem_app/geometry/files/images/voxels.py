"""The surface that a mask of voxels stands for: its steps, smoothed in slices along each axis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import linked, norm
from . import cracks, staircase
from .cracks import MARGIN, NORMALS, Cracks, Ring

_BATCH = 300_000  # cracks


def smooth_surface(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices (x, y, z) and triangles, from a mask with a margin. Each voxel's face gives two."""
    inside, size = inside.T, np.subtract(inside.shape[::-1], 2 * MARGIN)
    keys = _faces(inside)
    voxel, way = np.divmod(keys, 6)
    axis, is_up = np.divmod(way, 2)
    middles = np.column_stack(np.unravel_index(voxel, inside.shape)) + (0.5 - MARGIN)
    middles[np.arange(len(keys)), axis] += is_up - 0.5
    points, links, slices = middles.copy(), [], []
    for across in range(3):
        order = [(across + 1) % 3, (across + 2) % 3, across]  # columns, rows, pages
        for face, side, ring in _slices(inside, keys, order):
            flat = middles[face][:, order[:2]]
            is_edge = ((flat == 0) | (flat == size[order[:2]])).any(axis=1)
            is_corner = staircase.corners(flat, side, ring) | is_edge | is_edge[ring.after]
            before, after = staircase.neighbours(is_corner, ring)
            turned = points[face][:, order]
            points[face[:, None], order] = staircase.smoothed(turned, side, before, after)
            ahead = np.zeros((len(face), 3), np.int8)
            ahead[:, order[:2]] = NORMALS[(side + 1) % 4]
            slices.append((across, face, face[before], face[after], ahead))
            for end in (-0.5, 0.5):  # the two ends of the edge that a face shares with the next
                shared = middles[face] + ahead / 2 + end * np.eye(3)[across]
                pair = [
                    4 * f + _corner(shared - middles[f], axis[f]) for f in (face, face[ring.after])
                ]
                links.append(np.column_stack(pair).astype(np.int32))
    vertex = linked(np.vstack(links), 4 * len(keys)).reshape(-1, 4)
    del links
    grid = np.empty((vertex.max() + 1, 3))
    for k, corners in enumerate(vertex.T):
        grid[corners] = middles + np.eye(3)[(axis + 1) % 3] * (k % 2 - 0.5)
        grid[corners] += np.eye(3)[(axis + 2) % 3] * (k // 2 - 0.5)
    along = np.empty((2, len(keys), 3))
    for across, face, before, after, ahead in slices:
        which = (axis[face] - across) % 3 - 1
        along[which, face] = staircase.tangents(points, before, after, ahead)
    shift = staircase.meeting(grid, vertex, middles, points, np.cross(*along))
    grid = np.where((grid == 0) | (grid == size), grid, grid + shift)
    quads = np.where(is_up[:, None], vertex[:, [0, 1, 3, 2]], vertex[:, [0, 2, 3, 1]])
    lengths = [norm(grid[quads[:, k]] - grid[quads[:, k + 2]]) for k in (0, 1)]
    quads = np.where((lengths[1] < lengths[0])[:, None], np.roll(quads, 1, axis=1), quads)
    return grid, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3).astype(np.int64)


def _faces(inside: np.ndarray) -> np.ndarray:
    """In order: six times the inside voxel's flat index, plus twice the axis, plus one if up it."""
    found = []
    for axis in range(3):
        place = np.argwhere(np.diff(inside, axis=axis))
        is_up = inside[*place.T]
        place[:, axis] += ~is_up
        found.append(6 * np.ravel_multi_index(tuple(place.T), inside.shape) + 2 * axis + is_up)
    return np.sort(np.concatenate(found))


def _corner(offset: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Which of a face's four corners lies at this offset from its middle."""
    each = np.arange(len(axis))
    return (offset[each, (axis + 1) % 3] > 0) + 2 * (offset[each, (axis + 2) % 3] > 0)


def _slices(
    inside: np.ndarray, keys: np.ndarray, order: list[int]
) -> Iterator[tuple[np.ndarray, np.ndarray, Ring]]:
    """The loops across one axis, some pages at a time: their faces, sides and order."""
    pages = inside.transpose(order[::-1])
    step = max(_BATCH * len(pages) // len(keys), 1)
    for start in range(0, len(pages), step):
        part = np.ascontiguousarray(pages[start : start + step])
        found: Cracks = cracks.traced(part)
        if len(found.sizes):
            page, row, column = np.unravel_index(found.pixel, part.shape)
            place = [(column, row, page + start)[order.index(axis)] for axis in range(3)]
            way = 2 * np.take(order, found.side % 2) + (found.side < 2)
            face = np.searchsorted(keys, 6 * np.ravel_multi_index(place, inside.shape) + way)
            yield face, found.side, Ring(found.sizes)
