"""The embedded engine's grid, its boundary and its quadrature rules."""

from __future__ import annotations

from typing import Any

import numpy as np
import skfem
from skfem.assembly import Dofs
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from .. import lagrange
from ..grid import Grid, Rule
from ..plan import Plan
from .bisection import refined

_MESHES = {2: skfem.MeshTri, 3: skfem.MeshTet}
_QUADRATIC = {2: skfem.ElementTriP2, 3: skfem.ElementTetP2}
_SIMPLICES = {1: RefLine, 2: RefTri, 3: RefTet}

# Degrees of rules whose weights are all positive: for deep cells by order, and for the band.
_DEEP = {2: {1: 2, 2: 4}, 3: {1: 2, 2: 5}}
BAND_DEGREE = {1: 8, 2: 8, 3: 7}


def rule(dim: int, degree: int) -> Rule:
    """scikit-fem's quadrature rule on a simplex."""
    points, weights = get_quadrature(_SIMPLICES[dim], degree)
    return Rule(points.T.copy(), weights)


def _mesh(points: np.ndarray, cells: np.ndarray) -> Any:
    return _MESHES[points.shape[1]](points.T.copy(), cells.T.copy(), sort_t=False, validate=False)


def build_grid(plan: Plan) -> Grid:
    """Cut the lattice into simplices, refine the band, and drop what lies outside."""
    points, cells = refined(plan.lattice, plan.cubes(), plan.refine, plan.to_refine)
    cells = cells[plan.to_keep(points[cells])]
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    nodes, cells, dim = points[used], (used.cumsum() - 1)[cells], points.shape[1]
    if plan.order == 2:
        corners = nodes[cells]
        cells = Dofs(_mesh(nodes, cells), _QUADRATIC[dim]()).element_dofs.T.astype(int)
        nodes = np.empty((cells.max() + 1, dim))
        nodes[cells] = lagrange.node_weights(dim, 2) @ corners
    rules = rule(dim, _DEEP[dim][plan.order]), rule(dim, BAND_DEGREE[dim])
    return Grid(plan, nodes, cells, rules)


def boundary_facets(grid: Grid, with_cut: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each facet on a wall: its cell, the vertex opposite, and the wall (0 where cut)."""
    size = grid.dim + 1
    vertices = grid.cells[:, :size]
    walls = np.column_stack([grid.wall_of(np.delete(vertices, k, axis=1)) for k in range(size)])
    on_boundary = walls > 0
    outer = np.flatnonzero(grid.high > grid.plan.band.keep * grid.plan.epsilon - 2 * grid.plan.h)
    if with_cut and len(outer):
        mesh = _mesh(grid.nodes, vertices[outer])
        lone = np.bincount(mesh.t2f.ravel())[mesh.t2f] == 1
        for facet, members in zip(lone, mesh.refdom.facets, strict=True):
            r = grid.distance[vertices[outer[facet]][:, members]].min(axis=1)
            cut = outer[facet][r >= 0.999 * grid.plan.band.keep * grid.plan.epsilon]
            on_boundary[cut, sum(range(size)) - sum(members)] = True
    cells, opposite = np.nonzero(on_boundary)
    return cells, opposite, walls[cells, opposite]
