"""A shape as triangles to draw: its surface in 3D, and all of it in 2D."""

from __future__ import annotations

import numpy as np

from ..geometry.arrays import compacted
from ..geometry.cutting import Cut, Cutter, bending, trimmed
from ..geometry.faces import vertex_numbers
from ..geometry.lattice import Lattice
from ..geometry.region import Region
from ..geometry.shapes.triangles.seams import uncollapsed

_CROWD = 25  # triangles a square, beyond which a model's own small ones are merged


def hull(region: Region, squares: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and triangles, from a lattice that has about so many squares on the shape."""
    lower, upper = region.bounds
    sides, is_flat = upper - lower, region.dim == 2
    summary = region.summary
    area = summary.measure if is_flat else max(summary.surface, sides @ np.roll(sides, 1))
    step = (area / squares) ** 0.5
    cutter, lattice = Cutter.of_any(summary, step), Lattice.around(lower, upper, step)
    index, cells = lattice.simplices(lattice.cubes(region.unbroken, -np.inf if is_flat else 0, 0))
    cut = Cut(cutter, lattice.position(index)[cells])
    corners = trimmed(cut, np.ones(len(cells), dtype=bool))[0] if is_flat else cut.facets.corners
    for width in (1e-3, 0.05, 0.15, 0.4):  # merging frays the edges, so merge no more than needed
        numbers = vertex_numbers(corners, step * width)
        if len(triangles := uncollapsed(numbers)) <= _CROWD * squares:
            break
    first = np.unique(numbers, return_index=True)[1]
    points = corners.reshape(-1, region.dim)[first]
    if not is_flat:
        patches = cut.facets.patches[first // 3]
        points = bending.projected(cutter, patches, points, np.full(len(points), step / 4))
    return compacted(points, triangles)
