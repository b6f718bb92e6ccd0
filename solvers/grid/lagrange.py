"""P1 and P2 shape functions on a simplex, in VTK's order: the vertices, then the edges."""

from __future__ import annotations

import numpy as np

EDGES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]}


def barycentric(local: np.ndarray) -> np.ndarray:
    """Barycentric coordinates from reference ones, along the last axis."""
    return np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1)


def node_weights(dim: int, order: int) -> np.ndarray:
    """The barycentric coordinates of a cell's nodes, one row each."""
    vertices = np.eye(dim + 1)
    return vertices if order == 1 else np.vstack([vertices, vertices[EDGES[dim],].mean(axis=1)])


def values(local: np.ndarray, order: int) -> np.ndarray:
    """The shape functions at reference points: … × nodes."""
    b = barycentric(local)
    if order == 1:
        return b
    i, j = np.transpose(EDGES[local.shape[-1]])
    return np.concatenate([b * (2 * b - 1), 4 * b[..., i] * b[..., j]], axis=-1)


def gradients(local: np.ndarray, order: int) -> np.ndarray:
    """Their gradients in reference coordinates: … × nodes × d."""
    dim = local.shape[-1]
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])
    if order == 1:
        return np.broadcast_to(slopes, (*local.shape[:-1], dim + 1, dim))
    b, (i, j) = barycentric(local)[..., None], np.transpose(EDGES[dim])
    edges = 4 * (b[..., i, :] * slopes[j] + b[..., j, :] * slopes[i])
    return np.concatenate([(4 * b - 1) * slopes, edges], axis=-2)
