"""The embedded engine's grid and its nodes."""

import numpy as np

from ...grid import Components, EmbeddedDiscretisation, Grid, Lagrange, MeshSpec, Ranks
from ...grid.numbering import space_of
from ...grid.selection import SharedCells, select
from .bisection import refined


def build_embedding(
    spec: MeshSpec, components: Components, shared: SharedCells | None = None
) -> EmbeddedDiscretisation:
    """Cut the lattice into simplices, refine at the boundary, and drop what lies outside."""
    settings = spec.halvings, spec.to_refine, spec.region.summary.periodic
    shared = shared or SharedCells()
    shared.mesh = shared.mesh or spec.mesh() or refined(spec.lattice, spec.cubes(), *settings)
    points, cells = shared.mesh
    selection = select(spec, points.take(cells, axis=0), Ranks(), shared)
    grid = Grid.among(points, cells[selection.kept], spec.stretch)
    nodes, cells = grid.vertices, grid.cells
    if spec.order > 1:
        cells = _numbered(grid, spec.element)
        nodes = np.empty((cells.max() + 1, grid.dim))
        nodes[cells] = spec.element.barycentric_nodes @ grid.corners(slice(None))
    space = space_of(spec, components, nodes, cells, selection.subdomains, Ranks())
    return selection.embedding(spec, space)


def _numbered(grid: Grid, element: Lagrange) -> np.ndarray:
    """Each cell's nodes. The vertices keep their numbers, and the rest go by their vertices."""
    count, dim = len(grid.vertices), grid.dim
    between = np.sort(grid.cells[:, element.node_vertices[dim + 1 :]], axis=2)
    numbers = between[..., 0].ravel()
    for k in range(1, element.degree):
        numbers = np.unique(numbers * count + between[..., k].ravel(), return_inverse=True)[1]
    return np.hstack([grid.cells, count + numbers.reshape(len(between), -1)])
