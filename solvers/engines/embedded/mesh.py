"""The embedded engine's grid, its nodes and its quadrature rules."""

import numpy as np
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from ...grid import EmbeddedDiscretisation, Grid, MeshSpec, Ranks, Rule, Rules, lagrange
from ...grid.numbering import space_of
from ...grid.selection import select
from .bisection import refined

_SIMPLICES = {1: RefLine, 2: RefTri, 3: RefTet}

# scikit-fem's rules whose weights are all positive: for deep cells by order, and for the band.
# The number is the degree, except that on a tetrahedron 5 and 7 are only of degree 4 and 6.
_DEEP = {2: {1: 2, 2: 4, 3: 6}, 3: {1: 2, 2: 5, 3: 7}}
_BAND = {1: 8, 2: 8, 3: 7}


def rule(dim: int, degree: int) -> Rule:
    """scikit-fem's quadrature rule on a simplex."""
    points, weights = get_quadrature(_SIMPLICES[dim], degree)
    return Rule(points.T.copy(), weights)


def rules(dim: int, order: int) -> Rules:
    """Those for a space."""
    return Rules(rule(dim, _DEEP[dim][order]), rule(dim, _BAND[dim]), rule(dim - 1, _BAND[dim - 1]))


def build_embedding(spec: MeshSpec, m: int) -> EmbeddedDiscretisation:
    """Cut the lattice into simplices, refine at the boundary, and drop what lies outside."""
    settings = spec.halvings, spec.to_refine, spec.region.summary.periodic
    points, cells = spec.shared(
        "cells", lambda: spec.mesh() or refined(spec.lattice, spec.cubes(), *settings)
    )
    selection = select(spec, points.take(cells, axis=0), Ranks())
    grid = Grid.among(points, cells[selection.kept], spec.stretch)
    nodes, cells = grid.vertices, grid.cells
    if spec.order > 1:
        cells = _numbered(grid, spec.order)
        nodes = np.empty((cells.max() + 1, grid.dim))
        nodes[cells] = lagrange.node_weights(grid.dim, spec.order) @ grid.corners(slice(None))
    own = rules(grid.dim, spec.order)
    return selection.embedding(space_of(spec, m, nodes, cells, selection.layers, own, Ranks()))


def _numbered(grid: Grid, order: int) -> np.ndarray:
    """Each cell's nodes. The vertices keep their numbers, and the rest go by their vertices."""
    count, dim = len(grid.vertices), grid.dim
    between = np.sort(grid.cells[:, lagrange.node_corners(dim, order)[dim + 1 :]], axis=2)
    numbers = between[..., 0].ravel()
    for k in range(1, order):
        numbers = np.unique(numbers * count + between[..., k].ravel(), return_inverse=True)[1]
    return np.hstack([grid.cells, count + numbers.reshape(len(between), -1)])
