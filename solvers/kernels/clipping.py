"""Triangles clipped to cubes, and the moments of what lies behind them.

A triangle leaves one convex polygon in a cube. Each of its vertices is a row of five numbers: its
place in the unit cube, and its reference coordinates in the triangle. A point on a plane of the
lattice counts as above it, and a crossing lies on its plane exactly. So neighbouring triangles
always agree, and "on the top face" is a test for equality.
"""

from __future__ import annotations

import numpy as np

from .compiling import Floats, Ints, kernel
from .graph import join, numbered, shell_sort

_ROOM = 24  # vertices of a polygon. It has up to nine, unless rounding dents it
_POINTS = 200  # quadrature points that are summed at once


@kernel
def _halved(polygon: Floats, count: int, axis: int, plane: float, kept: Floats) -> int:
    """Sutherland and Hodgman's step: keep what is above the plane 0, or below the plane 1."""
    size = 0
    for i in range(count):
        j = i + 1 if i + 1 < count else 0
        is_above = polygon[i, axis] >= plane
        if is_above == (plane == 0):
            for k in range(5):
                kept[size, k] = polygon[i, k]
            size += 1
        if is_above != (polygon[j, axis] >= plane):
            low, high = (j, i) if is_above else (i, j)
            share = (plane - polygon[low, axis]) / (polygon[high, axis] - polygon[low, axis])
            for k in range(5):
                kept[size, k] = polygon[low, k] + share * (polygon[high, k] - polygon[low, k])
            kept[size, axis] = plane
            size += 1
    return size


@kernel
def clipped(triangles: Floats, scale: float, which: Ints, places: Ints) -> tuple[Ints, Floats]:
    """Clip the triangles `which`, times `scale`, each to the unit cube at its row of `places`.

    Returns the number of each polygon's vertices, and all vertices in turn.
    """
    counts, vertices = np.zeros(len(which), np.int64), np.empty((9 * len(which) + _ROOM, 5))
    polygon, other, total = np.empty((_ROOM, 5)), np.empty((_ROOM, 5)), 0
    for pair in range(len(which)):
        count = 3
        for axis in range(3):
            for i in range(3):
                polygon[i, axis] = scale * triangles[which[pair], i, axis] - places[pair, axis]
            a, b, c = polygon[0, axis], polygon[1, axis], polygon[2, axis]
            if max(a, b, c) < 0 or min(a, b, c) >= 1:
                count = 0
        for i in range(3):
            polygon[i, 3], polygon[i, 4] = i == 1, i == 2
        for axis in range(3):
            if count:
                count = _halved(
                    other, _halved(polygon, count, axis, 0.0, other), axis, 1.0, polygon
                )
        for i in range(count):
            for k in range(5):
                vertices[total + i, k] = polygon[i, k]
        counts[pair], total = count, total + count
    return counts, vertices[:total]


@kernel
def wall_numbers(cubes: Ints, starts: Ints, vertices: Floats, crack: float) -> Ints:
    """For each polygon, the number of its wall: those that hang together in one cube.

    `cubes` is sorted. Vertices within `crack` of each other are one.
    """
    leaders, first = np.arange(len(cubes)), 0
    keys, owners = np.empty(len(vertices), np.int64), np.empty(len(vertices), np.int64)
    reach = int(2 * crack * 2**32) + 1
    for last in range(len(cubes)):
        for v in range(starts[last], starts[last + 1]):
            # The high bits order a cube's vertices along a slant, and the low bits say which it is.
            height = (
                0.8017837 * vertices[v, 0] + 0.5172613 * vertices[v, 1] + 0.2993 * vertices[v, 2]
            )
            keys[v], owners[v] = int(abs(height) * 2**32) << 30 | (v - starts[first]), last
        if last + 1 < len(cubes) and cubes[last + 1] == cubes[last]:
            continue
        ordered = keys[starts[first] : starts[last + 1]]
        shell_sort(ordered)
        for i in range(1, len(ordered)):
            v = starts[first] + (ordered[i] & (2**30 - 1))
            for j in range(i - 1, -1, -1):
                if (ordered[i] >> 30) - (ordered[j] >> 30) > reach:
                    break
                w, gap = starts[first] + (ordered[j] & (2**30 - 1)), 0.0
                for axis in range(3):
                    gap = max(gap, abs(vertices[v, axis] - vertices[w, axis]))
                if gap <= crack:
                    join(leaders, owners[v], owners[w])
                    break
        first = last + 1
    return numbered(leaders)


@kernel
def _add_moments(points: Floats, count: int, integrated: int, tables: Floats, sums: Floats) -> None:
    """Add Σ w Pᵢ(x) Pⱼ(y) Pₖ(z) to `sums`, for `count` columns (x, y, z, w) of `points`.

    P is Legendre's polynomial on [0, 1]. Along the axis `integrated` it is its integral from 0, and
    along later axes its integral from 0 to 1.
    """
    size = len(sums)
    for axis in range(3):
        table, x = tables[axis], points[axis]
        for q in range(count):
            table[0, q], table[1, q] = 1.0, 2 * x[q] - 1
        for n in range(1, size):
            a, b = (2 * n + 1) / (n + 1), n / (n + 1)
            first, last, before, row = table[1], table[n], table[n - 1], table[n + 1]
            for q in range(count):
                row[q] = a * first[q] * last[q] - b * before[q]
        if axis == integrated:
            for n in range(size - 1, 0, -1):  # into row n + 1, which is then no longer needed
                a, row, before = 1 / (4 * n + 2), table[n + 1], table[n - 1]
                for q in range(count):
                    row[q] = a * (row[q] - before[q])
            for q in range(count):
                table[1, q] = x[q]
    first_x, first_y, first_z = int(integrated == 0), int(integrated == 1), int(integrated == 2)
    products, weights = tables[3, 0], points[3]
    for i in range(size):
        for j in range(size if integrated > 0 else 1):
            along_x, along_y = tables[0, first_x + i], tables[1, first_y + j]
            for q in range(count):
                products[q] = weights[q] * along_x[q] * along_y[q]
            for k in range(size if integrated > 1 else 1):
                total, along_z = 0.0, tables[2, first_z + k]
                for q in range(count):
                    total += products[q] * along_z[q]
                sums[i, j, k] += total


@kernel
def moments_behind(
    order: Ints, ends: Ints, starts: Ints, vertices: Floats, rule: Floats, line: Floats, size: int
) -> Floats:
    """The Legendre moments of what lies behind each wall, apart from a whole cube.

    Wall k has the polygons `order[ends[k]:ends[k + 1]]`. By the divergence theorem along z, the
    moments are an integral over those and one over the wetted part of the top face. Along y, that
    is one over their edges there, and one over the wetted part of the top's last edge. The whole
    cube is missing if the corner (1, 1, 1) is behind the wall. `rule` has rows (s, t, w) for a
    triangle, and `line` rows (s, w).
    """
    s, t, weights, room = rule[0], rule[1], rule[2], _POINTS + rule.shape[1] + line.shape[1]
    moments, tables = np.zeros((len(ends) - 1, size, size, size)), np.empty((4, size + 1, room))
    points, counts = np.zeros((3, 4, room)), np.zeros(3, np.int64)
    for wall in range(len(ends) - 1):
        for polygon in order[ends[wall] : ends[wall + 1]]:
            first, last = starts[polygon], starts[polygon + 1]
            for v in range(first, last):
                for axis in range(3):
                    if counts[axis] > _POINTS:
                        _add_moments(points[axis], counts[axis], axis, tables, moments[wall])
                        counts[axis] = 0
                a, b, c = vertices[first], vertices[v], vertices[v + 1 if v + 1 < last else first]
                shadow = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
                if first < v < last - 1 and abs(shadow) > 1e-17:
                    for axis in range(3):
                        row, along, across = points[2, axis, counts[2] :], b[axis], c[axis]
                        origin = a[axis]
                        for q in range(len(weights)):
                            row[q] = origin + s[q] * (along - origin) + t[q] * (across - origin)
                    row = points[2, 3, counts[2] :]
                    for q in range(len(weights)):
                        row[q] = shadow * weights[q]
                    counts[2] += len(weights)
                if b[2] == 1 and c[2] == 1:
                    for q in range(line.shape[1]):
                        for axis in range(2):
                            points[1, axis, counts[1]] = b[axis] + line[0, q] * (c[axis] - b[axis])
                        points[1, 3, counts[1]] = line[1, q] * (c[0] - b[0])
                        counts[1] += 1
                    for end, sign in ((b, 1.0), (c, -1.0)):
                        if end[1] == 1:
                            points[0, 0, counts[0]], points[0, 3, counts[0]] = end[0], sign
                            counts[0] += 1
        for axis in range(3):
            if counts[axis]:
                _add_moments(points[axis], counts[axis], axis, tables, moments[wall])
                counts[axis] = 0
    return moments


@kernel
def moments_of_strips(
    owners: Ints, parents: Ints, corners: Floats, edges: Floats, lifts: Floats, powers: Ints,
    rule: Floats, line: Floats, moments: Floats,
) -> None:  # fmt: skip
    """Add the volume between flat triangles and their curved images to their `owners`' moments.

    A triangle has the `corners` of a polygon's vertices. Its parent has two `edges`, and is lifted
    by a polynomial in its reference coordinates, with the coefficients `lifts` of these `powers`.
    """
    room = _POINTS + rule.shape[1] * line.shape[1]
    tables, points = np.empty((4, moments.shape[1] + 1, room)), np.zeros((4, room))
    place, lift, tangents, count = np.empty(5), np.empty((3, 3)), np.empty((2, 3)), 0
    degree = powers.max()
    raised = np.ones((2, degree + 2))  # from the power −1, which is only ever multiplied by zero
    for f in range(len(owners)):
        a, b, c, parent = corners[f, 0], corners[f, 1], corners[f, 2], parents[f]
        share = (b[3] - a[3]) * (c[4] - a[4]) - (b[4] - a[4]) * (c[3] - a[3])
        for q in range(rule.shape[1]):
            for k in range(5):
                place[k] = a[k] + rule[0, q] * (b[k] - a[k]) + rule[1, q] * (c[k] - a[k])
            for n in range(degree):
                raised[0, n + 2] = raised[0, n + 1] * place[3]
                raised[1, n + 2] = raised[1, n + 1] * place[4]
            for axis in range(3):
                value = by_s = by_t = 0.0
                for term in range(len(powers)):
                    i, j, factor = powers[term, 0], powers[term, 1], lifts[parent, term, axis]
                    value += factor * raised[0, i + 1] * raised[1, j + 1]
                    by_s += factor * i * raised[0, i] * raised[1, j + 1]
                    by_t += factor * j * raised[0, i + 1] * raised[1, j]
                lift[0, axis], lift[1, axis], lift[2, axis] = by_s, by_t, value
            for level in range(line.shape[1]):
                for axis in range(3):
                    points[axis, count] = place[axis] + line[0, level] * lift[2, axis]
                    for k in range(2):
                        tangents[k, axis] = edges[parent, k, axis] + line[0, level] * lift[k, axis]
                volume = 0.0
                for axis, i, j in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                    normal = tangents[0, i] * tangents[1, j] - tangents[0, j] * tangents[1, i]
                    volume += normal * lift[2, axis]
                points[3, count] = volume * share * rule[2, q] * line[1, level]
                count += 1
        is_last = f + 1 == len(owners) or owners[f + 1] != owners[f]
        if is_last or count > _POINTS:
            _add_moments(points, count, 3, tables, moments[owners[f]])
            count = 0


@kernel
def on_facets(
    parents: Ints, corners: Floats, weights: Floats, powers: Ints, factors: Floats
) -> Floats:
    """The points with these barycentric `weights` in parts of curved facets: parts × points × d.

    The last columns of a part's `corners` are their reference coordinates in its parent.
    """
    dim, raised = factors.shape[2], np.ones((2, powers.max() + 1))
    points = np.empty((len(parents), len(weights), dim))
    for f, parent in enumerate(parents):
        for q in range(len(weights)):
            for k in range(dim - 1):
                place = 0.0
                for corner in range(dim):
                    place += weights[q, corner] * corners[f, corner, dim + k]
                for n in range(1, raised.shape[1]):
                    raised[k, n] = raised[k, n - 1] * place
            x = y = z = 0.0
            for term in range(len(powers)):
                value = (
                    raised[0, np.uint64(powers[term, 0])] * raised[1, np.uint64(powers[term, 1])]
                )
                x, y = x + value * factors[parent, term, 0], y + value * factors[parent, term, 1]
                z += value * factors[parent, term, dim - 1]
            points[f, q, 0], points[f, q, 1], points[f, q, dim - 1] = x, y, z
    return points


@kernel
def _crossing(triangle: Floats, origin: Floats, direction: Floats) -> tuple[float, bool]:
    """How far along a line it meets a triangle, or NaN; and whether it leaves the shape there."""
    reach = 0.0
    total, least, most = 0.0, np.inf, -np.inf
    for k in range(3):  # by the signed volume that the line spans with each edge
        a, b, c, volume, along = triangle[k], triangle[k - 2], triangle[k - 1], 0.0, 0.0
        for axis, i, j in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            normal = (b[i] - origin[i]) * (c[j] - origin[j]) - (b[j] - origin[j]) * (
                c[i] - origin[i]
            )
            volume += normal * direction[axis]
            along += (a[axis] - origin[axis]) * direction[axis]
        total, reach, least, most = (
            total + volume,
            reach + volume * along,
            min(least, volume),
            max(most, volume),
        )
    is_hit = least >= -1e-9 * total if total > 0 else most <= -1e-9 * total
    return reach / total if is_hit and abs(total) > 1e-15 else np.nan, total > 0


@kernel
def chords(
    ends: Ints, triangles: Floats, axes: Ints, origins: Floats, aims: Floats
) -> tuple[Ints, Floats]:
    """The stretches of lines along an axis that lie within pieces of the unit cube.

    Piece k has the `triangles[ends[k]:ends[k + 1]]`, one of which holds the point `aims[k]`. Its
    lines start at `origins[k]`. Returns each stretch's line, counted through, and its two ends.
    """
    lines, stretches, count = (
        np.empty(len(origins) * origins.shape[1], np.int64),
        np.empty((len(origins) * origins.shape[1], 2)),
        0,
    )
    direction, middle = np.empty(3), np.empty(3)
    for piece in range(len(origins)):
        own = triangles[ends[piece] : ends[piece + 1]]
        hits = np.empty(len(own) + 1, np.int64)
        for line in range(origins.shape[1]):
            found, origin = 0, origins[piece, line]
            direction[:], direction[axes[piece]] = 0.0, 1.0
            for triangle in own:
                height, leaves = _crossing(triangle, origin, direction)
                if height == height:
                    hits[found] = int(min(max(height, 0.0), 1.0) * 2**52) << 1 | leaves
                    found += 1
            shell_sort(hits[:found])
            is_inside = hits[0] & 1 == 1
            if not found:  # then the first triangle on the way to the aim tells
                nearest, is_inside = np.inf, False
                for axis in range(3):
                    middle[axis] = origin[axis] + direction[axis] / 2
                    direction[axis] = aims[piece, axis] - middle[axis]
                for triangle in own:
                    way, leaves = _crossing(triangle, middle, direction)
                    if 0 <= way < nearest:
                        nearest, is_inside = way, leaves
            start, hits[found] = 0.0, 2**53 | 1
            for hit in hits[: found + 1]:
                if is_inside and hit & 1:
                    if count == len(lines):
                        lines, stretches = (
                            np.concatenate((lines, lines)),
                            np.concatenate((stretches, stretches)),
                        )
                    lines[count] = piece * origins.shape[1] + line
                    stretches[count, 0], stretches[count, 1] = start, (hit >> 1) / 2**52
                    count += 1
                elif not is_inside:
                    start = (hit >> 1) / 2**52
                is_inside = hit & 1 == 0
    return lines[:count], stretches[:count]
