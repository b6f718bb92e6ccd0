"""The ghost penalty ∫ (u₁ − u₂)(v₁ − v₂) over both cells of a side, with their two polynomials.

It is zero for a polynomial, and lets a cell with little of the shape lean on its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .... import threads
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import least_of_each
from ..element import barycentric, lagrange
from ..pieces.adjacency import side_pairs
from ..quadrature import Rule, gauss, in_batches
from ..space import FunctionSpace
from .foils import Foils
from .parts import Parts

SMALL = 0.5
"""A cell with this share of the shape needs no help, and one with less gets it by degrees."""


@dataclass(frozen=True)
class Ghost:
    """The penalty with a factor c for each of `cells` is jumpsᵀ diag(c[owners]) jumps."""

    cells: np.ndarray
    rule: Rule
    """One point in each, where its factor is read."""

    jumps: Any
    owners: np.ndarray


def ghost_of(space: FunctionSpace, parts: Parts, foils: Foils) -> Ghost:
    """Each small cell leans on all its neighbours. Those on other ranks are the space's `halo`."""
    grid, dim, small = space.grid, space.dim, np.flatnonzero(parts.shares < SMALL)
    is_near = np.bincount(grid.cells[small].ravel(), minlength=len(grid.vertices)) > 0
    near = np.flatnonzero(is_near[grid.cells].sum(axis=1) >= dim)
    nodes = np.concatenate([space.cells[near], space.halo])
    needs = np.append((1 - parts.shares[near] / SMALL).clip(0, 1), np.zeros(len(space.halo)))
    jumps, leaning = _leaning(space.nodes, nodes, space.order, needs)
    owners = near[leaning]
    if space.order > 1 and len(foils.cells):
        rows, cells = foils.curvatures()
        jumps, owners = sparse.vstack([jumps, rows], "csr"), np.append(owners, cells)
    return Ghost(small, _middles(space, parts, small, foils), jumps, small.searchsorted(owners))


def jumps_between(points: np.ndarray, cells: np.ndarray, order: int, chosen: np.ndarray) -> Any:
    """The matrix of the jumps between each of the chosen cells and its neighbours."""
    return _leaning(points, cells, order, 1.0 * chosen)[0]


def _leaning(
    points: np.ndarray, cells: np.ndarray, order: int, needs: np.ndarray
) -> tuple[Any, np.ndarray]:
    """The jumps, weighted by the need of the cell that leans; and for each row that cell."""
    vertices = cells[:, : points.shape[1] + 1]
    pairs, tips = side_pairs(vertices, points[vertices])
    own = needs[pairs] > 0
    pairs, tips = (
        np.concatenate([pairs[own[:, 0]], pairs[own[:, 1], ::-1]]),
        np.append(tips[own[:, 0], 1], tips[own[:, 1], 0]),
    )
    blocks = threads.each(
        lambda own: _jumps(points, order, cells[pairs[own].T], tips[own], needs[pairs[own, 0]]),
        in_batches(np.arange(len(pairs)), len(gauss(points.shape[1], 2 * order).weights)),
    )
    jumps = sparse.vstack([sparse.csr_array((0, len(points))), *blocks], "csr")
    return jumps, pairs[:, 0].repeat(jumps.shape[0] // max(len(pairs), 1))


def _middles(space: FunctionSpace, parts: Parts, cells: np.ndarray, foils: Foils) -> Rule:
    cloud, count = parts.cloud, len(parts.shares)
    weights, centres = np.abs(cloud.weights), sx.centres(space.grid.corners(cells))
    totals = np.bincount(cloud.cells, weights, count)[cells, None]
    sums = np.column_stack(
        [np.bincount(cloud.cells, weights * x, count)[cells] for x in cloud.points.T]
    )
    points = np.where(totals > 0, sums / np.where(totals > 0, totals, 1.0), centres)
    # The middle of a curved foil's part lies outside it, where U is huge.
    skin = parts.skin[np.isin(parts.skin.cells, foils.cells)]
    skin = skin[least_of_each(skin.cells, -sx.spans(skin.nodes[:, : space.dim]))]
    on_faces = skin.at(np.full((1, space.dim - 1), 1 / space.dim))[:, 0]
    points[cells.searchsorted(skin.cells)] = on_faces
    return Rule(space.grid.local(cells, points)[:, None], np.ones((len(cells), 1)))


def _jumps(
    nodes: np.ndarray,
    order: int,
    pairs: np.ndarray,
    tips: np.ndarray,
    needs: np.ndarray,
) -> Any:
    """u₁ − u₂ is zero on the side, so it is spanned by the other cell's functions off that side."""
    (own, other), rule = pairs, gauss(dim := nodes.shape[1], 2 * order)
    first, second = nodes[own[:, : dim + 1]], nodes[other[:, : dim + 1]]
    off = np.nonzero(lagrange(dim, order).barycentric_nodes.T > 0)[1].reshape(dim + 1, -1)[tips]
    far, points = np.take_along_axis(other, off, axis=1), barycentric(rule.points)
    local = sx.barycentric(second, np.concatenate([points @ first, points @ second], axis=1))[
        ..., 1:
    ]
    shapes = np.take_along_axis(lagrange(dim, order).values(local), off[:, None], axis=2)
    weights = (
        np.column_stack([sx.spans(first), sx.spans(second)])[..., None] * rule.weights
    ).reshape(len(own), 1, -1)
    roots = (
        np.linalg.cholesky(shapes.swapaxes(1, 2) * weights @ shapes).swapaxes(1, 2)
        * needs[:, None, None] ** 0.5
    )
    beyond = lagrange(dim, order).values(sx.barycentric(first, nodes[far])[..., 1:])
    entries = np.concatenate([-roots @ sx.snapped(beyond, 1e-13), roots], axis=2)
    columns = np.broadcast_to(np.hstack([own, far])[:, None].astype(np.int32), entries.shape)
    starts = np.arange(0, entries.size + 1, entries.shape[2], dtype=np.int32)
    found = sparse.csr_array(
        (entries.ravel(), columns.flatten(), starts), (len(starts) - 1, len(nodes))
    )
    found.eliminate_zeros()
    return found
