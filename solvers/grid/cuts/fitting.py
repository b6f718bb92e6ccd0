"""Values for the nodes of cut cells from a least-squares fit within the shape."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..space import FunctionSpace
from .quadrature import CutQuadrature
from .simplices import CutSimplices

_GHOST = 1e-3  # the weight of the ghost penalty in a fit, beside that of the shape
_MOST_ITERATIONS = 500
_MISFIT = 1e-3  # of a function's size, beyond which a cell's nodes do not stand for it
_CURED = 0.1  # the share of that misfit that a fit may leave


def fitted(
    embedding: CutSimplices,
    guess: np.ndarray,
    is_free: np.ndarray,
    samples: CutQuadrature,
    wanted: np.ndarray,
) -> np.ndarray:
    """Change the free nodal values so that U is nearest in L² to `wanted`. Collective."""
    space, roots = embedding.space, np.sqrt(np.abs(samples.weights))[:, None]
    reader = space.reader(samples.cells, samples.points) * roots
    rows = sparse.vstack([reader, _GHOST**0.5 * embedding.ghost.jumps])
    errors = -(rows @ guess)
    errors[: len(roots)] += roots * wanted
    free = sparse.csr_array(rows @ sparse.diags_array(1.0 * is_free))
    free.eliminate_zeros()
    return guess + _solved(sparse.csr_array(free.T @ free), free.T @ errors, space)


def continued(
    embedding: CutSimplices, values: np.ndarray, function: Callable[..., np.ndarray]
) -> np.ndarray:
    """The nodal `values` of `function(points, material_ids=…)`, mended where it jumps.

    A cut cell has nodes beyond its piece, perhaps in another body with other values. They take the
    piece's own continuation instead. Collective.
    """
    space, cut, count = embedding.space, embedding.cut_cells, len(embedding.space.cells)
    samples = cut.quadrature[cut.quadrature.weights > 0]
    ids = space.grid.material_ids[samples.cells]
    with space.ranks.together():
        wanted = function(samples.points, material_ids=ids)
    # Where the boundary is curved, a few points lie outside their piece.
    is_inside = np.isfinite(wanted).all(axis=1)
    doubtful = np.flatnonzero(cut.has_outer_points[samples.cells])
    holders = space.grid.search(np.column_stack([samples.points, ids])[doubtful])[0]
    is_inside[doubtful] &= holders == samples.cells[doubtful]
    samples, wanted = samples[is_inside], wanted[is_inside]
    reader = space.reader(samples.cells, samples.points)
    sizes = space.ranks.max(np.abs(embedding.within_shape(values)).max(axis=0, initial=1e-290))

    def misfits(nodal: np.ndarray) -> np.ndarray:
        largest = np.zeros(count)
        np.maximum.at(largest, samples.cells, (np.abs(reader @ nodal - wanted) / sizes).max(axis=1))
        return largest

    nodes_of = lambda is_chosen: space.summed_at_nodes(is_chosen) > 0
    before, is_outer = misfits(values), ~nodes_of(cut.is_whole)
    if not space.ranks.any(is_off := before > _MISFIT):
        return values
    after = misfits(fitted(embedding, values, is_outer, samples, wanted))
    is_cured = is_off & (after < _CURED * before)  # else the jump is within the piece
    if not space.ranks.any(is_cured):
        return values
    is_free = is_outer & (nodes_of(is_cured) | ~nodes_of(is_off & ~is_cured))
    return fitted(embedding, values, is_free, samples, wanted)


def _solved(matrix: sparse.csr_array, load: np.ndarray, space: FunctionSpace) -> np.ndarray:
    """Solve for each column by preconditioned CG, across ranks. Empty rows stay zero."""
    sharing = space.sharing
    diagonal, shares = sharing.whole(matrix.diagonal())[:, None], sharing.share[:, None]
    scale = np.divide(1.0, diagonal, out=0 * diagonal, where=diagonal > 0)
    preconditioned = lambda residual: scale * residual
    # With the diagonal alone, CG stops at about 1e-5 for order 3, and far earlier above that.
    if space.ranks.size == 1 and (space.dim == 2 or space.order > 3):
        shift = sparse.diags_array(np.where(diagonal > 0, 1e-14 * diagonal, 1.0)[:, 0])
        solve = linalg.splu(sparse.csc_array(matrix + shift)).solve
        preconditioned = lambda residual: sharing.whole(shares * solve(shares * residual))
    residual = sharing.whole(load)
    x, step = 0 * residual, preconditioned(residual)
    size = first = sharing.total(residual * step)
    for _ in range(_MOST_ITERATIONS):
        if (size <= 1e-20 * first).all():
            break
        image = sharing.whole(matrix @ step)
        length = size / (sharing.total(step * image) + 1e-300)
        x, residual = x + length * step, residual - length * image
        last, size = size, sharing.total(residual * (ahead := preconditioned(residual)))
        step = ahead + size / (last + 1e-300) * step
    return x
