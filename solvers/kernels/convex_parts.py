"""Tetrahedra that fill pieces of boxes, by binary space partitioning (Thibault and Naylor, 1987).

A cube is split along the plane of one of the piece's triangles, and each side again by those that
remain there. A side with none left is a convex part of the piece if it lies behind its last plane.
"""

from __future__ import annotations

import numpy as np

from .compiling import Floats, Ints, kernel

_DEPTH = 60  # the most planes around one part
_SLIVER = 1e-10  # of the cube: an area or a volume that is left out
_PARALLEL = 0.995


@kernel
def _within(polygon: Floats, count: int, planes: Floats, skipped: int, other: Floats) -> int:
    """Clip a polygon in place to where n·x ≤ d, for all rows (n, d) of `planes` but one."""
    for k in range(len(planes)):
        if k == skipped or count < 3:
            continue
        size, (a, b, c, d) = 0, planes[k]
        for i in range(count):
            j = i + 1 if i + 1 < count else 0
            here = a * polygon[i, 0] + b * polygon[i, 1] + c * polygon[i, 2] - d
            there = a * polygon[j, 0] + b * polygon[j, 1] + c * polygon[j, 2] - d
            if here <= 1e-13:
                for axis in range(3):
                    other[size, axis] = polygon[i, axis]
                size += 1
            if min(here, there) < -1e-13 and max(here, there) > 1e-13:
                for axis in range(3):
                    step = polygon[j, axis] - polygon[i, axis]
                    other[size, axis] = polygon[i, axis] + here / (here - there) * step
                size += 1
        count = size
        for i in range(count):
            for axis in range(3):
                polygon[i, axis] = other[i, axis]
    return count


@kernel
def _span(apex: Floats, a: Floats, b: Floats, c: Floats) -> float:
    """Six times the signed volume of a tetrahedron."""
    total = 0.0
    for axis, i, j in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        normal = (b[i] - a[i]) * (c[j] - a[j]) - (b[j] - a[j]) * (c[i] - a[i])
        total += normal * (a[axis] - apex[axis])
    return total


@kernel
def _filled(planes: Floats, polygon: Floats, other: Floats, parts: Floats, count: int) -> int:
    """Add the cones from one vertex over the faces of a convex part to the first `count` parts."""
    apex, has_apex = np.empty(3), False
    for k in range(len(planes) - 1, -1, -1):
        axis = 0
        for other_axis in (1, 2):
            axis = other_axis if abs(planes[k, other_axis]) > abs(planes[k, axis]) else axis
        i, j = (axis + 1) % 3, (axis + 2) % 3
        for corner, (u, v) in enumerate(((-1.0, -1.0), (2.0, -1.0), (2.0, 2.0), (-1.0, 2.0))):
            polygon[corner, i], polygon[corner, j] = u, v
            polygon[corner, axis] = (planes[k, 3] - planes[k, i] * u - planes[k, j] * v) / planes[
                k, axis
            ]
        size = _within(polygon, 4, planes, k, other)
        for axis in range(3 if size > 2 and not has_apex else 0):
            apex[axis], has_apex = polygon[0, axis], True
        for v in range(1, size - 1):
            if abs(_span(apex, polygon[0], polygon[v], polygon[v + 1])) > _SLIVER:
                for axis in range(3):
                    parts[count, 0, axis], parts[count, 1, axis] = apex[axis], polygon[0, axis]
                    parts[count, 2, axis], parts[count, 3, axis] = (
                        polygon[v, axis],
                        polygon[v + 1, axis],
                    )
                count += 1
    return count


@kernel
def tetrahedra(ends: Ints, triangles: Floats, normals: Floats, slack: float) -> tuple[Ints, Floats]:
    """The number of tetrahedra in each piece of the unit cube, and their corners.

    Piece k has the `triangles[ends[k]:ends[k + 1]]`, the largest first. One that stays within
    `slack` of a plane and faces the same way counts as lying on it.
    """
    counts, parts, count = np.zeros(len(ends) - 1, np.int64), np.empty((1000, 4, 3)), 0
    planes, polygon, other = (
        np.zeros((_DEPTH, 4)),
        np.empty((2 * _DEPTH, 3)),
        np.empty((2 * _DEPTH, 3)),
    )
    for face in range(6):
        planes[face, face // 2], planes[face, 3] = 2 * (face % 2) - 1, face % 2
    for piece in range(len(counts)):
        before = count
        # For each side that is still to do: its depth, the triangle on its last plane, its sign.
        stack = [(6, -1, 1.0, np.arange(ends[piece], ends[piece + 1]))]
        while stack:
            depth, last, sign, tried = stack.pop()
            if last >= 0:
                planes[depth - 1, 3] = 0.0
                for axis in range(3):
                    planes[depth - 1, axis] = sign * normals[last, axis]
                    planes[depth - 1, 3] += sign * normals[last, axis] * triangles[last, 0, axis]
            left, found = np.empty(len(tried), np.int64), 0
            for t in tried[: len(tried) if depth < _DEPTH else 0]:
                cosine = gap = 0.0
                for i in range(3):
                    height = -planes[depth - 1, 3]
                    for axis in range(3):
                        polygon[i, axis] = triangles[t, i, axis]
                        height += planes[depth - 1, axis] * triangles[t, i, axis]
                    cosine, gap = (
                        cosine + sign * planes[depth - 1, i] * normals[t, i],
                        max(gap, abs(height)),
                    )
                if last >= 0 and cosine > _PARALLEL and gap < slack:
                    continue
                size, area = _within(polygon, 3, planes[6:depth], -1, other), 0.0
                for axis in range(3):
                    other[0, axis] = polygon[0, axis] - normals[t, axis]
                for v in range(1, size - 1):
                    area += abs(_span(other[0], polygon[0], polygon[v], polygon[v + 1]))
                left[found] = t
                found += area > _SLIVER
            if found:
                stack.append((depth + 1, left[0], -1.0, left[1:found].copy()))
                stack.append((depth + 1, left[0], 1.0, left[1:found].copy()))
            elif sign > 0:
                while count + 6 * _DEPTH > len(parts):
                    parts = np.concatenate((parts, parts))
                count = _filled(planes[:depth], polygon, other, parts, count)
        counts[piece] = count - before
    return counts, parts[:count]
