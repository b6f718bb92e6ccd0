"""From an engine's nodes to a `Space`: a copy for each material, and one node for periodic ones."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .grid import Grid
from .periodic import images_of
from .plan import Plan
from .quadrature import Rules
from .ranks import Add, Ranks, Sharing
from .selection import Layer
from .space import Space

Halo = Callable[..., tuple[np.ndarray, np.ndarray, Add]]


def space_of(
    plan: Plan,
    m: int,
    nodes: np.ndarray,
    cells: np.ndarray,
    layers: list[Layer],
    rules: Rules,
    ranks: Ranks,
    add: Add | None = None,
    with_halo: Halo | None = None,
) -> Space:
    """`cells` are the selection's kept ones. Under MPI, `add` sums over ranks at these nodes."""
    points: list[np.ndarray] = []
    adds: list[Any] = []
    numbers, halos = [], []
    for layer in layers:
        is_used = np.bincount(cells[layer.kept].ravel(), minlength=len(nodes)) > 0
        used, own = np.flatnonzero(is_used), (is_used.cumsum() - 1)[cells[layer.kept]]
        placed, halo = nodes[used], own[:0]
        summed = add if len(layers) == 1 else functools.partial(_added_at, used, len(nodes), add)
        if with_halo and layer.leaning is not None and ranks.size > 1:
            placed, halo, summed = with_halo(placed, own, layer.leaning, summed, ranks)
        start = sum(map(len, points))
        points.append(placed)
        numbers.append(own + start)
        halos.append(halo + start)
        adds.append(summed)
    nodes, cells, sizes = np.vstack(points), np.vstack(numbers), list(map(len, points))
    grid = Grid.among(nodes, cells, plan.stretch)
    of_nodes = np.arange(len(layers)).repeat(sizes)
    if plan.materials:
        grid.divide(plan.materials, of_nodes[cells[:, 0]])
    add = adds[0] if len(layers) == 1 else functools.partial(_added_in_turn, adds, sizes)
    sharing = Sharing(len(nodes), ranks, add, images_of(plan, nodes, of_nodes, ranks))
    space = Space(grid, plan.order, m, nodes, cells, rules, sharing)
    space.halo, space.layers = np.vstack(halos), of_nodes
    space.origins = np.concatenate([np.flatnonzero(layer.kept) for layer in layers])
    return space


def _added_at(used: np.ndarray, count: int, add: Any, parts: np.ndarray) -> np.ndarray:
    """`parts` has a row for each of the `used` nodes, of which a rank may have none."""
    table = np.zeros((count, *parts.shape[1:]))
    table[used] = parts
    return add(table).reshape(table.shape)[used]


def _added_in_turn(adds: list[Add], sizes: list[int], parts: np.ndarray) -> np.ndarray:
    blocks = np.split(parts.reshape(sum(sizes), -1), np.cumsum(sizes)[:-1])
    return np.concatenate([add(own).ravel() for add, own in zip(adds, blocks, strict=True)])
