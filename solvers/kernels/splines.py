"""Hierarchical splines: their numbers, their subdivision, and their values at scattered points."""

from __future__ import annotations

import numpy as np

from .compiling import Floats, Ints, kernel
from .graph import join, numbered


@kernel
def shared_nodes(
    count: int, size: int, first: Ints, second: Ints, axes: Ints, ahead: Ints, behind: Ints,
    images: Ints,
) -> Ints:  # fmt: skip
    """Number the `size` nodes of each of `count` pieces, by union and find.

    A `first` piece's nodes `ahead` along an axis are the `second`'s `behind`. `images` share all.
    """
    leaders = np.arange(count * size)
    for link in range(len(first)):
        for k in range(ahead.shape[1]):
            one, other = ahead[axes[link], k], behind[axes[link], k]
            join(leaders, first[link] * size + one, second[link] * size + other)
    for one, other in images:
        for k in range(size):
            join(leaders, one * size + k, other * size + k)
    return numbered(leaders).reshape(count, size)


@kernel
def subdivided(
    unknowns: Ints, followers: Ints, wanted: Ints, sources: Ints, nodes: Ints, parents: Ints,
    octants: Ints, subdivision: Floats,
) -> tuple[Ints, Ints, Floats]:  # fmt: skip
    """The rows of the `wanted` nodes in the matrix from the `unknowns`, as the arrays of CSR.

    Each of the `followers`, coarse ones first, is a sum of the nodes of its source's parent.
    """
    size, is_needed = nodes.shape[1], np.zeros(len(sources), np.bool_)
    for node in wanted:
        is_needed[node] = True
    for node in followers[::-1]:
        piece, local = divmod(sources[node], size)
        for k in range(size if is_needed[node] else 0):
            is_needed[nodes[parents[piece], k]] |= subdivision[octants[piece], local, k] != 0
    spans, count = np.zeros((len(sources), 2), np.uint64), len(unknowns)
    columns, values = np.empty(16 * len(sources), np.int32), np.empty(16 * len(sources))
    for k, node in enumerate(unknowns):
        spans[node, 0], spans[node, 1], columns[k], values[k] = k, k + 1, k, 1.0
    places = np.zeros(count, np.int64)
    for node in followers:
        if not is_needed[node]:
            continue
        if count + len(unknowns) > len(columns):
            columns, values = np.concatenate((columns, columns)), np.concatenate((values, values))
        (piece, local), first = divmod(sources[node], size), count
        for k in range(size):
            weight, above = subdivision[octants[piece], local, k], nodes[parents[piece], k]
            for e in range(spans[above, 0], spans[above, 1] if weight else spans[above, 0]):
                if places[columns[e]] < first:
                    places[columns[e]], columns[count], values[count] = count, columns[e], 0.0
                    count += 1
                values[places[columns[e]]] += weight * values[e]
        spans[node, 0], spans[node, 1] = first, count
    starts = np.zeros(len(wanted) + 1, np.int64)
    for row, node in enumerate(wanted):
        starts[row + 1] = starts[row] + np.int64(spans[node, 1] - spans[node, 0])
    indices, data, count = np.empty(starts[-1], np.int32), np.empty(starts[-1]), 0
    for node in wanted:
        for e in range(spans[node, 0], spans[node, 1]):
            indices[count], data[count] = columns[e], values[e]
            count += 1
    return starts, indices, data


@kernel
def evaluated(
    values: Floats, nodes: Ints, cells: Ints, local: Floats, edges: Floats, factors: Floats,
    splines: tuple,
) -> tuple[Floats, Floats]:  # fmt: skip
    """U and DU at the `local` points of each of these cells: m (× 3) × cells × points.

    `factors` are the splines' `coefficients`, and the tuple has an entry for each of them.
    """
    n, m, count = len(splines), values.shape[1], local.shape[1]
    table, gradients = np.empty((m, len(cells), count)), np.empty((m, 3, len(cells), count))
    own, shapes, slopes = np.empty((m, n * n * n)), np.empty((3, n)), np.empty((3, n))
    for c, cell in enumerate(cells):
        for node in range(n * n * n if c == 0 or cell != cells[c - 1] else 0):
            for i in range(m):
                own[i, node] = values[nodes[cell, node], i]
        for q in range(count):
            for axis in range(3):
                for k in range(n):
                    value = slope = 0.0
                    for power in range(n - 1, -1, -1):
                        slope = slope * local[c, q, axis] + value
                        value = value * local[c, q, axis] + factors[power, k]
                    shapes[axis, k], slopes[axis, k] = value, slope / edges[cell, axis]
            for i in range(m):
                U = by_x = by_y = by_z = 0.0
                for x in range(n):
                    plane = plane_y = plane_z = 0.0
                    for y in range(n):
                        line = line_z = 0.0
                        for z in range(n):
                            line += shapes[2, z] * own[i, (x * n + y) * n + z]
                            line_z += slopes[2, z] * own[i, (x * n + y) * n + z]
                        plane += shapes[1, y] * line
                        plane_y += slopes[1, y] * line
                        plane_z += shapes[1, y] * line_z
                    U, by_x = U + shapes[0, x] * plane, by_x + slopes[0, x] * plane
                    by_y, by_z = by_y + shapes[0, x] * plane_y, by_z + shapes[0, x] * plane_z
                table[i, c, q], gradients[i, 0, c, q] = U, by_x
                gradients[i, 1, c, q], gradients[i, 2, c, q] = by_y, by_z
    return table, gradients
