"""Splines at scattered points, summed one axis after another."""

from __future__ import annotations

import numpy as np

from .compiling import Floats, Ints, kernel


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
