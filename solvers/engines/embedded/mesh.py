"""The embedded engine's grid and its quadrature rules."""

from __future__ import annotations

import numpy as np
import skfem
from skfem.assembly import Dofs
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from ...grid import lagrange
from ...grid.grid import Grid, Rule
from ...grid.plan import Plan
from .bisection import refined

_MESHES = {2: skfem.MeshTri, 3: skfem.MeshTet}
_QUADRATIC = {2: skfem.ElementTriP2, 3: skfem.ElementTetP2}
_SIMPLICES = {1: RefLine, 2: RefTri, 3: RefTet}

# Degrees of rules whose weights are all positive: for deep cells by order, and for the band.
_DEEP = {2: {1: 2, 2: 4}, 3: {1: 2, 2: 5}}
_BAND = {1: 8, 2: 8, 3: 7}


def rule(dim: int, degree: int) -> Rule:
    """scikit-fem's quadrature rule on a simplex."""
    points, weights = get_quadrature(_SIMPLICES[dim], degree)
    return Rule(points.T.copy(), weights)


def build_grid(plan: Plan) -> Grid:
    """Cut the lattice into simplices, refine the band, and drop what lies outside."""
    if plan.band.fitted:
        points, cells = plan.mesh.points, plan.mesh.cells
    else:
        points, cells = refined(plan.lattice, plan.cubes(), plan.refine, plan.to_refine)
        cells = cells[plan.to_keep(points[cells])]
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    nodes, cells, dim = points[used], (used.cumsum() - 1)[cells], points.shape[1]
    if plan.order == 2:
        corners = nodes[cells]
        mesh = _MESHES[dim](nodes.T.copy(), cells.T.copy(), sort_t=False, validate=False)
        cells = Dofs(mesh, _QUADRATIC[dim]()).element_dofs.T.astype(int)
        nodes = np.empty((cells.max() + 1, dim))
        nodes[cells] = lagrange.node_weights(dim, 2) @ corners
    rules = rule(dim, _DEEP[dim][plan.order]), rule(dim, _BAND[dim]), rule(dim - 1, _BAND[dim - 1])
    return Grid(plan, nodes, cells, rules)
