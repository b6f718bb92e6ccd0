"""Cracks that are too short for the cells, so that their sides have no unknowns of their own.

Elements of every order bridge such a crack, and so no estimate of the error shows it.
"""

from __future__ import annotations

import numpy as np

from ....geometry.arrays import by_number, dot, linked, norm
from ....geometry.cutting import simplices as sx
from ....geometry.shapes.triangles.seams import kinds
from ..marks import MOST_LEVELS, Marks
from .simplices import CutSimplices

WIDTH = 0.1
"""A gap that is wider than this many cells takes enough from them to show in the estimate."""

BRIDGED = 0.25
"""The share of a crack's area that may be bridged, as it is at the tips."""

MOST_CUBES = {2: 20_000, 3: 3_000}
"""The most cubes that are halved at once. The largest cracks come first."""

_FACING = -0.99  # the cosine between the normals of a crack's sides


def with_cracks_open(marks: Marks, embedding: CutSimplices) -> Marks:
    """Add to the marks the cubes on cracks that the cells bridge. Collective."""
    grid, ranks, areas = embedding.grid, embedding.space.ranks, _crack_areas(embedding)
    cells = np.flatnonzero(areas)
    columns = grid.corners(cells), areas[cells], embedding.finder.is_split[cells]
    corners, areas, is_open = map(np.concatenate, zip(*ranks.gather(columns), strict=True))
    if is_open.all():
        return marks
    vertices = kinds(corners.reshape(-1, grid.dim))[1].reshape(corners.shape[:2])
    pairs = np.column_stack([vertices[:, :1].repeat(grid.dim), vertices[:, 1:].ravel()])
    cracks = linked(pairs, vertices.max() + 1)[vertices[:, 0]]
    sizes = np.bincount(cracks, areas)
    chosen = np.flatnonzero((np.bincount(cracks, areas * ~is_open) > BRIDGED * sizes)[cracks])
    chosen = chosen[np.argsort(-sizes[cracks[chosen]], kind="stable")]
    levels, places = marks.cubes_of(corners[chosen[: MOST_CUBES[grid.dim] * grid.dim]])
    may_halve = levels < MOST_LEVELS[grid.dim]
    return marks.plus(levels[may_halve], places[may_halve])


def _crack_areas(embedding: CutSimplices) -> np.ndarray:
    """For each cell, the size of its facets that face their own material across a narrow gap."""
    grid, finder = embedding.grid, embedding.finder
    facets, areas = finder.facets, sx.spans(finder.facets.corners)
    # Around a vertex of a crack, the normals nearly cancel.
    vertices, columns = grid.cells[facets.cells], [areas, *(areas * facets.normals.T)]
    at_vertices = lambda column: np.bincount(vertices.ravel(), column.repeat(grid.dim + 1))
    total, *normal_sums = map(at_vertices, columns)
    is_folded = norm(np.column_stack(normal_sums)) < 0.9 * total
    suspects = np.flatnonzero(sx.most(is_folded[vertices]) | finder.is_split[facets.cells])
    is_crack = np.zeros(len(facets), dtype=bool)
    for material, rows in by_number(grid.material_ids[facets.cells[suspects]]):
        chosen, cutter = facets[suspects[rows]], finder.cutters[material]
        steps = WIDTH * grid.sizes(chosen.cells)
        ahead = sx.centres(chosen.corners) + steps[:, None] * chosen.normals
        levels, normals = cutter.solid.nearest(ahead)
        is_crack[suspects[rows]] = (levels < 0) & (dot(normals, chosen.normals) < _FACING)
    return np.bincount(facets.cells, areas * is_crack, len(grid.cells))
