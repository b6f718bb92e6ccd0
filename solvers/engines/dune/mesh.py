"""A spec's grid as an ALUGrid: adapted, balanced and filtered, with its arrays read out."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....errors import InputError
from ....geometry.cutting.simplices import spans
from ....geometry.lattice import Lattice
from ...grid import Components, EmbeddedDiscretisation, MeshSpec, lagrange
from ...grid.numbering import space_of
from ...grid.periodic import unmatched
from ...grid.selection import SharedCells, select
from ..mpi import world
from .halo import by_links, with_halo

Forest: TypeAlias = Any
"""The compiled module's adaptive ALUGrid, in the coordinates of a lattice."""

MOST_MACRO_CUBES = {2: 100_000, 3: 60_000}
"""Rank 0 builds the macro grid alone. A finer lattice is reached by refining on all ranks."""

_LEAST_HALVINGS = {2: 3, 3: 1}
"""The least number of such refinements, since to insert a cell costs more than to bisect."""


def macro_lattice(spec: MeshSpec) -> tuple[Lattice, int]:
    """A lattice on the spec's box, and how often to halve it to reach cells of edge h or less."""
    lattice, dim = spec.lattice, spec.region.dim
    cubes = spec.region.summary.measure / lattice.spacing.prod()
    halvings = max(math.ceil(math.log2(cubes / MOST_MACRO_CUBES[dim]) / dim), 0)
    leaving = lambda across: max(int(math.log2(lattice.counts.min() / across)), 0)
    if halvings:  # rounding up to whole macro cubes shortens h by an eighth at most, or by 3 %
        halvings = max(min(halvings, leaving(8)), min(_LEAST_HALVINGS[dim], leaving(32)))
    return Lattice(lattice.lower, lattice.upper, -(-lattice.counts // 2**halvings)), halvings


def _corners(forest: Forest, dim: int) -> np.ndarray:
    return forest.corners().reshape(-1, dim + 1, dim)


def _refined(module: ModuleType, spec: MeshSpec) -> tuple[Forest, Lattice]:
    """The refined grid, and the lattice whose coordinates it uses."""
    ranks, dim, limit = world(), spec.region.dim, spec.band.keep * spec.epsilon
    lattice, halvings = (spec.lattice, 0) if spec.marks_only else macro_lattice(spec)
    points, cells = np.empty((0, dim)), np.empty((0, dim + 1), dtype=int)
    with ranks.together():
        if ranks.rank == 0:
            cubes = lattice.cubes(spec.distance, -np.inf, limit)
            points, cells = lattice.simplices(cubes)
    forest = module.Forest(points, _for_bisection(points, cells) if dim == 3 else cells)
    for level in range(halvings):
        near = spec.span(lattice.position(_corners(forest, dim)))[0] < limit
        if ranks.size > 1 and level == min(1, halvings - 1):  # while there are few cells to move
            forest.balance(near)
            near = spec.span(lattice.position(_corners(forest, dim)))[0] < limit
        forest.refine(near, dim * level, dim)
    for level in range(dim * halvings, dim * (halvings + spec.halvings)):
        corners = _corners(forest, dim)
        # A macro cell's edges span the volume 1, and each bisection halves it.
        marked = spans(corners) > 0.75 * 0.5**level
        marked[marked] = spec.to_refine(lattice.position(corners[marked]))
        forest.refine(marked, level, 1)
        if ranks.size > 1 and level % dim == dim - 1:
            forest.balance(np.ones(len(_corners(forest, dim))))
    _match_walls(forest, lattice, spec)
    if spec.halvings or not halvings:
        _balance(forest, lattice, spec)
    return forest, lattice


def _match_walls(forest: Forest, lattice: Lattice, spec: MeshSpec) -> None:
    """Bisect until the opposite walls of a box that repeats have the same vertices."""
    axes, ranks = list(spec.region.summary.periodic), world()
    lacking = lambda: unmatched(_corners(forest, spec.region.dim), lattice, axes, ranks)
    while axes and ranks.any(marked := lacking()):
        forest.adapt(marked, False)


def _given(module: ModuleType, lattice: Lattice, points: np.ndarray, cells: np.ndarray) -> Forest:
    """The forest of a fitted mesh."""
    points, cells = (points - lattice.lower) / lattice.spacing, cells.copy()
    mirrored = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[mirrored, -2:] = cells[mirrored, :-3:-1]
    return module.Forest(*((points[:0], cells[:0]) if world().rank else (points, cells)))


def build_forest(module: ModuleType, spec: MeshSpec) -> tuple[Forest, Lattice]:
    """The spec's grid as a forest of bisected cells, and the lattice whose coordinates it uses."""
    with world().together():
        mesh = spec.mesh()
    if mesh:
        return _given(module, spec.lattice, *mesh), spec.lattice
    return _refined(module, spec)


def move_forest(forest: Forest, spec: MeshSpec) -> None:
    """Adapt the forest to a `marks_only` spec. Coarsening comes last, or values are lost."""
    ranks, marks, count = world(), spec.marks, None
    assert marks is not None
    cells = lambda: spec.lattice.position(_corners(forest, spec.region.dim))
    while ranks.any(marked := marks.wants(corners := cells())):
        forest.adapt(marked, False)
    while count != (count := ranks.sum(len(corners))):
        forest.adapt(~marks.wants(corners, back=1), True)
        corners = cells()
    _match_walls(forest, spec.lattice, spec)
    _balance(forest, spec.lattice, spec)


def _balance(forest: Forest, lattice: Lattice, spec: MeshSpec) -> None:
    if world().size > 1:
        forest.balance(spec.to_keep(lattice.position(_corners(forest, spec.region.dim))))


class Part(NamedTuple):
    """Which of a forest's cells are kept, and their nodes as it numbers them."""

    kept: np.ndarray
    cells: np.ndarray
    nodes: np.ndarray


def filtered(
    module: ModuleType,
    forest: Forest,
    lattice: Lattice,
    spec: MeshSpec,
    components: Components,
    shared: SharedCells | None,
) -> tuple[Part, EmbeddedDiscretisation]:
    """The cells that are kept, as the forest has them and as a space."""
    ranks, dim = world(), spec.region.dim
    numbering = module.Numbering(
        forest, means := lagrange(spec.region.dim, spec.order).node_vertices
    )
    corners = lattice.position(numbering.corners.reshape(-1, dim + 1, dim))
    kept, subdomains, embedding = select(spec, corners, ranks, shared)
    if not all(ranks.gather(kept.any())):
        raise InputError(f"the grid is too small for {ranks.size} ranks; use fewer, or a smaller h")
    nodes, cells, links = numbering.take(kept)
    nodes, cells = lattice.position(nodes.reshape(-1, dim)), cells.reshape(-1, len(means))
    add = by_links(links.reshape(-1, 3), len(nodes), ranks)
    space = space_of(spec, components, nodes, cells.astype(int), subdomains, ranks, add, with_halo)
    return Part(kept, cells, nodes), embedding(spec, space)


def _for_bisection(points: np.ndarray, walks: np.ndarray) -> np.ndarray:
    """Tetrahedra as ALUGrid takes those of a cube: the diagonal first, and mirror images in turn.

    In any other order it picks edges of its own to bisect, and the children lose their shape.
    """
    upright = np.linalg.det(points[walks[:, 1:]] - points[walks[:, :1]]) > 0
    pairs = walks[upright][:, [0, 3, 1, 2]], walks[~upright][:, [0, 3, 2, 1]]
    return np.stack(pairs, axis=1).reshape(-1, 4)
