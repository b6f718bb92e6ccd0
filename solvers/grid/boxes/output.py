"""The simplices on which files show a solution that lives on boxes."""

from __future__ import annotations

import numpy as np

from .... import threads
from ....geometry.arrays import norm
from ....geometry.cutting.simplices import spans
from ....geometry.region import Region
from ....geometry.shapes.triangles.seams import kinds
from ...kernels.convex_parts import tetrahedra
from ..element import lagrange
from ..embedding import OutputMesh
from .cutting import in_space
from .space import SplineSpace

MOST_QUADRATIC = 40_000
"""More tetrahedra than this are linear. They are small by then, and the file would be huge."""

_SLACK = 0.004  # of a box: triangles that are so near to one plane are cut as one
_CELLS = 2000  # that one thread takes at a time


def output_mesh(space: SplineSpace, region: Region) -> OutputMesh:
    """Convex parts of the cells' pieces, as simplices. A point outside moves to the boundary."""
    grid, dim = space.grid, space.dim
    fragments = grid.fragments()
    fragments = fragments[np.lexsort([-spans(fragments.local), fragments.cells])]
    triangles, rows = fragments.in_space()
    normals = grid.tree.surface.facets.normals[fragments.parents[rows]] * grid.lattice.spacing
    normals = in_space(normals / norm(normals)[:, None])
    ends = fragments.cells[rows].searchsorted(np.arange(len(grid.cells) + 1))
    fill = lambda cells: tetrahedra(ends[cells.start : cells.stop + 1], triangles, normals, _SLACK)
    parts = threads.each(fill, threads.slices(len(grid.cells), _CELLS))
    counts, corners = map(np.concatenate, zip(*parts, strict=True))
    cells = np.arange(len(counts)).repeat(counts)
    if dim == 2:  # the tetrahedra's faces on the floor fill the pieces of a square
        is_low = np.abs(corners[..., 2]) < 1e-9
        is_low &= (stands := is_low.sum(axis=1) == 3)[:, None]
        cells, corners = cells[stands], corners[is_low][:, :2].reshape(-1, 3, 2)
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    corners[is_mirrored, :2] = corners[is_mirrored, 1::-1]
    element = lagrange(dim, 2 if len(cells) < MOST_QUADRATIC or dim == 2 else 1)
    points = grid.points(cells, element.barycentric_nodes @ corners).reshape(-1, dim)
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
