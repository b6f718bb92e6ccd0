"""The tetrahedra on which files show a solution that lives on boxes."""

from __future__ import annotations

import numpy as np

from .... import threads
from ....geometry.arrays import norm
from ....geometry.region import Region
from ....geometry.shapes.triangles.seams import kinds
from ...kernels.convex_parts import tetrahedra
from ..element import lagrange
from ..embedding import OutputMesh
from .space import SplineSpace

MOST_QUADRATIC = 40_000
"""More tetrahedra than this are linear. They are small by then, and the file would be huge."""

_SLACK = 0.004  # of a box: triangles that are so near to one plane are cut as one
_CELLS = 2000  # that one thread takes at a time


def output_mesh(space: SplineSpace, region: Region) -> OutputMesh:
    """Convex parts of the cells' pieces, as tetrahedra. A point outside moves to the boundary."""
    grid, fragments = space.grid, space.grid.fragments
    order = np.lexsort([-grid.facet_sizes, fragments.cells])
    triangles = fragments.corners[order, :, :3]
    normals = grid.tree.surface.facets.normals[fragments.parents[order]] * grid.lattice.spacing
    normals /= norm(normals)[:, None]
    ends = fragments.cells.searchsorted(np.arange(len(grid.cells) + 1))
    fill = lambda cells: tetrahedra(ends[cells.start : cells.stop + 1], triangles, normals, _SLACK)
    parts = threads.each(fill, threads.slices(len(grid.cells), _CELLS))
    counts, corners = map(np.concatenate, zip(*parts, strict=True))
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    corners[is_mirrored] = corners[is_mirrored][:, [1, 0, 2, 3]]
    cells = np.arange(len(counts)).repeat(counts)
    element = lagrange(3, 2 if len(cells) < MOST_QUADRATIC else 1)
    points = grid.points(cells, element.barycentric_nodes @ corners).reshape(-1, 3)
    cells = cells.repeat(element.size)
    # Points of one place are one, unless a gap or an interface may lie between their cells.
    groups = np.where(grid.is_split, np.arange(len(counts)), -1 - grid.material_ids)[cells]
    places = np.floor((points - grid.lattice.lower) / (1e-7 * grid.edges.min()) + 0.382).astype(int)
    first, numbers = kinds(np.column_stack([places, groups]))
    points, cells = points[first], cells[first]
    r = region.distance(points)
    is_beyond = r > grid.cutters[0].rounding
    points[is_beyond] = region.pulled_in(points[is_beyond], 0.0)
    tables = numbers.reshape(-1, element.size), r.clip(max=0), grid.material_ids[cells]
    return OutputMesh(points, *tables, space.reader(cells, points), cells)
