"""From an engine's nodes to a `FunctionSpace`, with copies for materials and pieces."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.cutting import Facets
from ...geometry.cutting.simplices import most
from .cuts.ghost import SMALL
from .dofs import Components
from .grid import Grid
from .mesh_spec import MeshSpec
from .periodic import images_of
from .pieces.finder import PieceFinder
from .pieces.vertices import VertexCopies, node_copies, vertex_copies
from .ranks import Add, Ranks, Sharing
from .selection import Layer
from .space import FunctionSpace

Halo = Callable[..., tuple[np.ndarray, np.ndarray, Add]]


def space_of(
    spec: MeshSpec,
    components: Components,
    nodes: np.ndarray,
    cells: np.ndarray,
    layers: list[Layer],
    ranks: Ranks,
    add: Add | None = None,
    with_halo: Halo | None = None,
) -> FunctionSpace:
    """`cells` are the selection's kept ones. Under MPI, `add` sums over ranks at these nodes."""
    dim, is_cut = nodes.shape[1], layers[0].cut is not None
    for layer in layers:
        if layer.cut and layer.copies is None:
            corners = cells[layer.origins, : dim + 1]
            summed = add if add and ranks.size > 1 else np.asarray
            layer.copies = vertex_copies(layer.cut.table, corners, len(nodes), summed, ranks)
    copies = [layer.copies for layer in layers if layer.copies is not None]
    points: list[np.ndarray] = []
    numbers, halos, adds = [], [], []
    for k, layer in enumerate(layers):
        placed, own, summed = _copied(
            nodes, cells[layer.origins], copies[k].numbers if is_cut else None, spec, ranks, add
        )
        halo = own[:0]
        if with_halo and layer.cut and ranks.size > 1:
            leaning = layer.cut.parts.shares < SMALL
            placed, halo, summed = with_halo(placed, own, leaning, summed, ranks)
        start = sum(map(len, points))
        points.append(placed)
        numbers.append(own + start)
        halos.append(halo + start)
        adds.append(summed)
    places, cells, sizes = np.vstack(points), np.vstack(numbers), list(map(len, points))
    nodes, of_nodes = places[:, :dim].copy(), np.arange(len(layers)).repeat(sizes)
    grid = Grid.among(nodes, cells, spec.stretch)
    if spec.materials:
        grid.divide(spec.materials, of_nodes[cells[:, 0]])
    if is_cut:
        grid.finder = _finder(grid, [layer.cut for layer in layers], copies)
    identities = np.column_stack([places, spec.h * of_nodes])
    images = images_of(spec, identities, cells, grid.finder.facets if grid.finder else None, ranks)
    add = adds[0] if len(layers) == 1 else functools.partial(_added_in_turn, adds, sizes)
    sharing, halo = Sharing(len(nodes), ranks, add, images), np.vstack(halos)
    return FunctionSpace(
        grid, spec.order, components, nodes, cells, sharing, halo, identities, of_nodes
    )


def _finder(grid: Grid, materials: list[Any], copies: list[VertexCopies]) -> PieceFinder:
    starts = np.cumsum([0, *(len(material.table.rows) for material in materials)])
    facets = [
        replace(material.boundary, cells=material.boundary.cells + start)
        for material, start in zip(materials, starts, strict=False)
    ]
    is_split = np.concatenate([most(found.is_split) for found in copies])
    cutters = [material.cut.cutter for material in materials]
    return PieceFinder(
        grid.vertices, grid.cells, grid.layers, is_split, Facets.joined(facets), cutters
    )


def _copied(
    nodes: np.ndarray,
    cells: np.ndarray,
    copies: np.ndarray | None,
    spec: MeshSpec,
    ranks: Ranks,
    add: Any,
) -> tuple[np.ndarray, np.ndarray, Add]:
    """The nodes that these cells use, the cells in those, and what sums over ranks there.

    `copies` says which copy of each vertex a cell has. The nodes get a last coordinate that tells
    their copies apart. It is zero for the first ones, which the engine sums itself. Collective.
    """
    dim, tags = nodes.shape[1], np.zeros_like(cells)
    if copies is not None and len(split := np.flatnonzero(most(copies))):
        tags[split] = node_copies(copies[split], nodes[cells[split, : dim + 1]], spec.order)
    is_used = np.bincount(cells[tags == 0], minlength=len(nodes)) > 0
    used, numbers, is_later = np.flatnonzero(is_used), (is_used.cumsum() - 1)[cells], tags > 0
    later, which = np.unique(
        np.column_stack([cells[is_later], tags[is_later]]), axis=0, return_inverse=True
    )
    numbers[is_later] = len(used) + which.ravel()
    placed = np.column_stack(
        [nodes[np.append(used, later[:, 0])], spec.h * np.append(0 * used, later[:, 1])]
    )
    if ranks.size == 1:
        return placed, numbers, add
    shared = len(used) + np.flatnonzero(add(np.ones(len(nodes)))[later[:, 0]] > 1.5)
    parts = ranks.gather(placed[shared])
    distinct, kinds = np.unique(np.vstack(parts), axis=0, return_inverse=True)
    kinds = kinds.ravel()[sum(map(len, parts[: ranks.rank])) :][: len(shared)]

    def summed(parts: np.ndarray) -> np.ndarray:
        columns = parts.size // len(placed) if len(placed) else math.prod(parts.shape[1:])
        total = parts.reshape(len(placed), columns).astype(float)
        total[: len(used)] = _added_at(used, len(nodes), add, total[: len(used)])
        if len(distinct):
            table = np.zeros((len(distinct), total.shape[1]))
            table[kinds] = total[shared]
            total[shared] = ranks.sum(table)[kinds]
        return total.reshape(parts.shape)

    is_plain = all(ranks.gather(len(used) == len(nodes) == len(placed)))
    return placed, numbers, add if is_plain else summed


def _added_at(used: np.ndarray, count: int, add: Any, parts: np.ndarray) -> np.ndarray:
    """`parts` has a row for each of the `used` nodes, of which a rank may have none."""
    table = np.zeros((count, *parts.shape[1:]))
    table[used] = parts
    return add(table).reshape(table.shape)[used]


def _added_in_turn(adds: list[Add], sizes: list[int], parts: np.ndarray) -> np.ndarray:
    blocks = np.split(parts.reshape(sum(sizes), -1), np.cumsum(sizes)[:-1])
    return np.concatenate([add(own).ravel() for add, own in zip(adds, blocks, strict=True)])
