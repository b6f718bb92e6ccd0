"""From an engine's nodes to a `FunctionSpace`, with copies for materials and pieces."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...geometry.cutting.simplices import most
from .cuts.ghost import SMALL
from .dofs import Components
from .grid import Grid
from .mesh_spec import MeshSpec
from .periodic import images_of
from .pieces.finder import PieceBoundaries
from .pieces.vertices import VertexCopies, node_copies, vertex_copies
from .ranks import Add, Ranks, Sharing
from .selection import Subdomain
from .space import FunctionSpace

Halo = Callable[..., tuple[np.ndarray, np.ndarray, Add]]
"""Adds the cells of other ranks that the ghost penalty reaches. See `dune.halo.with_halo`."""


def space_of(
    spec: MeshSpec,
    components: Components,
    nodes: np.ndarray,
    cells: np.ndarray,
    subdomains: list[Subdomain],
    ranks: Ranks,
    add: Add | None = None,
    with_halo: Halo | None = None,
) -> FunctionSpace:
    """Number the nodes of the kept `cells`. Under MPI, `add` sums over ranks at these `nodes`."""
    dim, add = nodes.shape[1], add if add and ranks.size > 1 else np.asarray
    blocks, boundaries, start = [], [], 0
    for subdomain in subdomains:
        cut, origins, copies = subdomain.cut, cells[subdomain.origins], None
        if cut:
            vertices = origins[:, : dim + 1]
            copies = subdomain.copies or vertex_copies(cut.table, vertices, len(nodes), add, ranks)
            subdomain.copies = copies
            boundaries.append((most(copies.is_split), cut.boundary))
        tagged, numbers, summed = _copied(nodes, origins, copies, spec, ranks, add)
        halo = numbers[:0]
        if with_halo and cut and ranks.size > 1:
            is_small = cut.cut_cells.shares < SMALL
            tagged, halo, summed = with_halo(tagged, numbers, is_small, summed, ranks)
        blocks.append((tagged, numbers + start, halo + start, summed))
        start += len(tagged)
    *arrays, adds = zip(*blocks, strict=True)
    (tagged, cells, halo), sizes = map(np.vstack, arrays), list(map(len, arrays[0]))
    nodes, ids = tagged[:, :dim].copy(), np.arange(len(subdomains)).repeat(sizes)
    cutters = [subdomain.cut.cut.cutter for subdomain in subdomains if subdomain.cut]
    pieces = PieceBoundaries.joined(boundaries, cutters) if boundaries else None
    grid = Grid.among(nodes, cells, spec.stretch, spec.materials, ids[cells[:, 0]], pieces)
    identities = np.column_stack([tagged, spec.h * ids])
    images = images_of(spec, identities, cells, pieces.facets if pieces else None, ranks)
    add = adds[0] if len(adds) == 1 else functools.partial(_added_in_turn, adds, sizes)
    sharing = Sharing(len(nodes), ranks, add, images)
    return FunctionSpace(
        grid, spec.element, components, nodes, cells, sharing, halo, identities, ids
    )


def _copied(
    nodes: np.ndarray,
    cells: np.ndarray,
    copies: VertexCopies | None,
    spec: MeshSpec,
    ranks: Ranks,
    add: Add,
) -> tuple[np.ndarray, np.ndarray, Add]:
    """The nodes that these cells use, the cells in their numbers, and the sum over ranks there.

    Each node gets a last coordinate, its tag, that tells its copies apart. The tag is zero for the
    first copy, which the engine's `add` sums. Collective.
    """
    dim, tags = nodes.shape[1], np.zeros_like(cells)
    if copies is not None and len(split := np.flatnonzero(most(copies.numbers))):
        tags[split] = node_copies(copies.numbers[split], nodes[cells[split, : dim + 1]], spec.order)
    is_used = np.bincount(cells[tags == 0], minlength=len(nodes)) > 0
    used, numbers, is_later = np.flatnonzero(is_used), (is_used.cumsum() - 1)[cells], tags > 0
    pairs = np.column_stack([cells[is_later], tags[is_later]])
    later, which = np.unique(pairs, axis=0, return_inverse=True)
    numbers[is_later] = len(used) + which.ravel()
    tags = spec.h * np.append(0 * used, later[:, 1])
    tagged = np.column_stack([nodes[np.append(used, later[:, 0])], tags])
    if ranks.size == 1:
        return tagged, numbers, add
    shared = len(used) + np.flatnonzero(add(np.ones(len(nodes)))[later[:, 0]] > 1.5)
    parts = ranks.gather(tagged[shared])
    distinct, kinds = np.unique(np.vstack(parts), axis=0, return_inverse=True)
    kinds = kinds.ravel()[sum(map(len, parts[: ranks.rank])) :][: len(shared)]

    def summed(parts: np.ndarray) -> np.ndarray:
        columns = parts.size // len(tagged) if len(tagged) else math.prod(parts.shape[1:])
        total = parts.reshape(len(tagged), columns).astype(float)
        firsts = np.zeros((len(nodes), columns))
        firsts[used] = total[: len(used)]
        total[: len(used)] = add(firsts).reshape(firsts.shape)[used]
        if len(distinct):
            table = np.zeros((len(distinct), total.shape[1]))
            table[kinds] = total[shared]
            total[shared] = ranks.sum(table)[kinds]
        return total.reshape(parts.shape)

    is_plain = all(ranks.gather(len(used) == len(nodes) == len(tagged)))
    return tagged, numbers, add if is_plain else summed


def _added_in_turn(adds: Sequence[Add], sizes: list[int], parts: np.ndarray) -> np.ndarray:
    """Sum over ranks, material by material."""
    blocks = np.split(parts.reshape(sum(sizes), -1), np.cumsum(sizes)[:-1])
    return np.concatenate([add(block).ravel() for add, block in zip(adds, blocks, strict=True)])
