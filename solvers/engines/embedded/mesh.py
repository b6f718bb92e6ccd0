"""The embedded engine's grid, its nodes and its quadrature rules."""

import numpy as np
import skfem
from skfem.assembly import Dofs
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from ...grid import Grid, Plan, Rule, Rules, Space, lagrange
from .bisection import refined

_MESHES = {2: skfem.MeshTri, 3: skfem.MeshTet}
_QUADRATIC = {2: skfem.ElementTriP2, 3: skfem.ElementTetP2}
_SIMPLICES = {1: RefLine, 2: RefTri, 3: RefTet}

# scikit-fem's rules whose weights are all positive: for deep cells by order, and for the band.
# The number is the degree, except that on a tetrahedron 5 and 7 are only of degree 4 and 6.
_DEEP = {2: {1: 2, 2: 4}, 3: {1: 2, 2: 5}}
_BAND = {1: 8, 2: 8, 3: 7}


def rule(dim: int, degree: int) -> Rule:
    """scikit-fem's quadrature rule on a simplex."""
    points, weights = get_quadrature(_SIMPLICES[dim], degree)
    return Rule(points.T.copy(), weights)


def rules(dim: int, order: int) -> Rules:
    """Those for a space."""
    return Rules(rule(dim, _DEEP[dim][order]), rule(dim, _BAND[dim]), rule(dim - 1, _BAND[dim - 1]))


def build_grid(plan: Plan) -> Grid:
    """Cut the lattice into simplices, refine the band, and drop what lies outside."""
    if mesh := plan.mesh():
        return Grid.among(*mesh, plan.stretch)
    points, cells = refined(plan.lattice, plan.cubes(), plan.refine, plan.to_refine)
    return Grid.among(points, cells[plan.to_keep(points[cells])], plan.stretch)


def build_space(plan: Plan, m: int) -> Space:
    """The nodes of P1 are the vertices, and scikit-fem numbers those of P2."""
    grid = build_grid(plan)
    nodes, cells, dim = grid.vertices, grid.cells, grid.dim
    if plan.order == 2:
        mesh = _MESHES[dim](nodes.T.copy(), cells.T.copy(), sort_t=False, validate=False)
        cells = Dofs(mesh, _QUADRATIC[dim]()).element_dofs.T.astype(int)
        nodes = np.empty((cells.max() + 1, dim))
        nodes[cells] = lagrange.node_weights(dim, 2) @ grid.corners(slice(None))
    return Space(grid, plan.order, m, nodes, cells, rules(dim, plan.order))
