"""Values for the nodes of cut cells from a least-squares fit within the shape."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..ranks import Sharing
from .embedding import CutDiscretisation
from .quadrature import CutQuadrature

_GHOST = 1e-3  # the weight of the ghost penalty in a fit, beside that of the shape
_MOST_ITERATIONS = 500
_MISFIT = 1e-3  # of a function's size, beyond which a cell's nodes do not stand for it
_CURED = 0.1  # the share of that misfit which a fit may leave


def fitted(
    embedding: CutDiscretisation,
    guess: np.ndarray,
    is_free: np.ndarray,
    cloud: CutQuadrature,
    wanted: np.ndarray,
) -> np.ndarray:
    """Nodal values whose free ones bring U nearest to `wanted` at a cloud's points. Collective."""
    space, roots = embedding.space, np.sqrt(np.abs(cloud.weights))[:, None]
    reader = space.reader(cloud.cells, cloud.points) * roots
    rows = sparse.vstack([reader, _GHOST**0.5 * embedding.ghost.jumps])
    misses = -(rows @ guess)
    misses[: len(roots)] += roots * wanted
    free = sparse.csr_array(rows @ sparse.diags_array(1.0 * is_free))
    free.eliminate_zeros()
    return guess + _solved(sparse.csr_array(free.T @ free), free.T @ misses, space.sharing)


def continued(
    embedding: CutDiscretisation, values: np.ndarray, function: Callable[..., np.ndarray]
) -> np.ndarray:
    """The nodal `values` of `function(points, layers=…)`, mended where it jumps outside a piece.

    A cut cell has nodes beyond its piece, perhaps in another body with other values. They take the
    piece's own continuation instead. Collective.
    """
    space, cloud = embedding.space, embedding.parts.cloud
    cloud = cloud[cloud.weights > 0]
    layers, count = space.grid.layers[cloud.cells], len(space.cells)
    with space.ranks.together():
        wanted = function(cloud.points, layers=layers)
    # Where the boundary is curved, a few points stray from their piece.
    is_inside = np.isfinite(wanted).all(axis=1)
    strays = np.flatnonzero(embedding.parts.strays[cloud.cells])
    found = space.grid.search(np.column_stack([cloud.points, layers])[strays])[0]
    is_inside[strays] &= found == cloud.cells[strays]
    cloud, wanted = cloud[is_inside], wanted[is_inside]
    reader = space.reader(cloud.cells, cloud.points)
    sizes = space.ranks.max(np.abs(embedding.within_shape(values)).max(axis=0, initial=1e-290))

    def misfits(nodal: np.ndarray) -> np.ndarray:
        largest = np.zeros(count)
        np.maximum.at(largest, cloud.cells, (np.abs(reader @ nodal - wanted) / sizes).max(axis=1))
        return largest

    def nodes_of(cells: np.ndarray) -> np.ndarray:
        uses = np.bincount(space.cells[cells].ravel(), minlength=len(values))
        return space.sharing.whole(1.0 * uses) > 0

    before, is_outer = misfits(values), ~nodes_of(embedding.parts.is_whole)
    if not space.ranks.max(1.0 * (is_off := before > _MISFIT).any()):
        return values
    after = misfits(fitted(embedding, values, is_outer, cloud, wanted))
    is_cured = is_off & (after < _CURED * before)  # else the jump is within the piece
    if not space.ranks.max(1.0 * is_cured.any()):
        return values
    is_free = is_outer & (nodes_of(is_cured) | ~nodes_of(is_off & ~is_cured))
    return fitted(embedding, values, is_free, cloud, wanted)


def _solved(matrix: sparse.csr_array, load: np.ndarray, sharing: Sharing) -> np.ndarray:
    """Conjugate gradients for each column, across ranks. Empty rows stay zero."""
    diagonal = sharing.whole(matrix.diagonal())[:, None]
    scale = np.divide(1.0, diagonal, out=0 * diagonal, where=diagonal > 0)
    rest = sharing.whole(load)
    x, step = 0 * rest, scale * rest
    size = first = sharing.total(rest * step)
    for _ in range(_MOST_ITERATIONS):
        if (size <= 1e-20 * first).all():
            break
        image = sharing.whole(matrix @ step)
        length = size / (sharing.total(step * image) + 1e-300)
        x, rest = x + length * step, rest - length * image
        last, size = size, sharing.total(scale * rest**2)
        step = scale * rest + size / (last + 1e-300) * step
    return x
