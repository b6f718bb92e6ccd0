"""Shape functions on a simplex, in VTK's order: the vertices, the edges, then the faces.

Order 0 is the constant, which spans the derivatives of order 1.
"""

from __future__ import annotations

import collections
import functools
from typing import Any

import numpy as np

ORDERS = (1, 2, 3)
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_FACES = {1: [], 2: [(0, 1, 2)], 3: [(0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2)]}


def barycentric(local: np.ndarray) -> np.ndarray:
    """Barycentric coordinates from reference ones, along the last axis."""
    found = np.empty((*local.shape[:-1], local.shape[-1] + 1))
    found[..., 0], found[..., 1:] = 1 - local @ np.ones(local.shape[-1]), local
    return found


@functools.cache
def node_corners(dim: int, order: int) -> np.ndarray:
    """For each node, the `order` corners that it is the mean of."""
    edges = _EDGES[: dim * (dim + 1) // 2]
    on_edges = [(a,) * (order - k) + (b,) * k for a, b in edges for k in range(1, order)]
    return np.array([(a,) * order for a in range(dim + 1)] + on_edges + _FACES[dim] * (order == 3))


def node_weights(dim: int, order: int) -> np.ndarray:
    """The barycentric coordinates of a cell's nodes, one row each."""
    vertices = np.eye(dim + 1)
    return vertices[node_corners(dim, order)].mean(axis=1) if order else vertices[:1]


@functools.cache
def _factors(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A node's function is the product of (order · b − k)/(k + 1): which b, and k, for each."""
    corners = node_corners(dim, order)
    return corners, np.tril(corners[:, :, None] == corners[:, None], -1).sum(axis=2)


def values(local: np.ndarray, order: int) -> np.ndarray:
    """The shape functions at reference points: … × nodes."""
    if order < 2:
        return barycentric(local) if order else np.ones((*local.shape[:-1], 1))
    dim, b = local.shape[-1], np.empty((local.shape[-1] + 1, *local.shape[:-1]))
    b[1:] = order * local.transpose(-1, *range(local.ndim - 1))
    b[0] = order - b[1:].sum(axis=0)
    powers = [b]  # the products of one, two and three factors
    for k in range(1, order):
        powers.append(powers[-1] * ((b - k) / (k + 1)))
    found = np.empty((len(node_corners(dim, order)), *b.shape[1:]))
    for node, (first, *others) in enumerate(_powers(dim, order)):
        if others:
            np.multiply(powers[first[0]][first[1]], b[others[0]], out=found[node, ...])
        else:
            found[node] = powers[first[0]][first[1]]
        for corner in others[1:]:
            found[node] *= b[corner]
    return found.transpose(*range(1, found.ndim), 0)  # rows of one function are quicker to fill


@functools.cache
def _powers(dim: int, order: int) -> list[list[Any]]:
    """For each node, how often its commonest corner repeats, with that corner; then the others."""
    counts = (collections.Counter(own).most_common() for own in node_corners(dim, order).tolist())
    return [[(own[0][1] - 1, own[0][0]), *(corner for corner, _ in own[1:])] for own in counts]


@functools.cache
def slopes(dim: int, order: int) -> np.ndarray:
    """The reference gradients, at the nodes of one order less: those × nodes × d."""
    corners, repeats = _factors(dim, order)
    factors = (order * node_weights(dim, order - 1)[:, corners] - repeats) / (repeats + 1)
    own = order * np.vstack([-np.ones(dim), np.eye(dim)])[corners] / (repeats[..., None] + 1)
    others = [np.delete(factors, k, axis=2).prod(axis=2)[..., None] for k in range(order)]
    return np.sum([others[k] * own[:, k] for k in range(order)], axis=0)


def gradients(local: np.ndarray, order: int) -> np.ndarray:
    """The gradients in reference coordinates: … × nodes × d."""
    return np.tensordot(values(local, order - 1), slopes(local.shape[-1], order), axes=1)
