"""The embedded engine's grid: a lattice's simplices, refined by bisection (Maubach, 1995).

d bisections halve a cell and give children of its own shape. A vertex is its number in a lattice
fine enough to hold every midpoint, so the midpoint of an edge is the mean of its ends' numbers.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ....geometry.lattice import Lattice
from ...grid import Components, EmbeddedDiscretisation, Grid, Lagrange, MeshSpec, Ranks, lagrange
from ...grid.numbering import space_of
from ...grid.selection import SharedCells, select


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
        cells = _numbered(grid, element := lagrange(grid.dim, spec.order))
        nodes = np.empty((cells.max() + 1, grid.dim))
        nodes[cells] = element.barycentric_nodes @ grid.corners(slice(None))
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


def refined(
    lattice: Lattice,
    cubes: np.ndarray,
    times: int,
    marked: Callable[[np.ndarray], np.ndarray],
    periodic: tuple[int, ...] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells after `times` levels of refinement, of cells for which `marked(corners)`."""
    indices, cells = lattice.simplices(cubes)
    if not times:
        return lattice.position(indices), cells
    dim, factor = indices.shape[1], 2 ** (times + 1)
    fine = Lattice(lattice.lower, lattice.upper, lattice.counts * factor)
    shape = tuple(fine.counts + 1)
    position = lambda numbers: fine.position(np.stack(np.unravel_index(numbers, shape), axis=-1))
    cells = np.ravel_multi_index(tuple(indices.T * factor), shape)[cells]
    levels = np.zeros(len(cells), dtype=int)
    first, second = np.transpose(list(itertools.combinations(range(dim + 1), 2)))
    for level in range(dim * times):
        split = levels == level
        split[split] = marked(position(cells[split]))
        midpoints = np.empty(0, dtype=int)
        while split.any():
            children, new = _bisected(cells[split], dim - levels[split] % dim)
            cells = np.concatenate([cells[~split], children])
            levels = np.concatenate([levels[~split], np.tile(levels[split] + 1, 2)])
            for axis in periodic:  # the opposite wall gets the same vertices
                index = np.array(np.unravel_index(new, shape))
                index = index[:, index[axis] % fine.counts[axis] == 0]
                index[axis] = fine.counts[axis] - index[axis]
                new = np.append(new, np.ravel_multi_index(tuple(index), shape))
            midpoints = np.union1d(midpoints, new)
            middles = (cells[:, first] + cells[:, second]) // 2
            places = np.searchsorted(midpoints, middles).clip(max=len(midpoints) - 1)
            split = (midpoints[places] == middles).any(axis=1)  # a hanging node
    numbers, vertices = np.unique(cells, return_inverse=True)
    return position(numbers), vertices.reshape(cells.shape)


def _bisected(cells: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each cell's edge from vertex 0 to vertex `ends`: the children, and the midpoints."""
    middle = (cells[:, 0] + cells[np.arange(len(cells)), ends]) // 2
    column, ends = np.arange(cells.shape[1]), ends[:, None]
    shifted = np.where(column < ends, np.roll(cells, -1, axis=1), cells)
    children = [np.where(column == ends, middle[:, None], child) for child in (cells, shifted)]
    return np.concatenate(children), middle
