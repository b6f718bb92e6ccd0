"""Quadrature with its points inside the pieces, for integrands that are no polynomials.

Gauss points are spread along lines through each piece. Their weights then change by the least that
gives the piece's moments (Müller, Kummer and Oberlack, 2013).
"""

from __future__ import annotations

import numpy as np

from .... import threads
from ....geometry.arrays import area_normals, norm
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import least_of_each
from ...kernels.clipping import chords
from ..cuts.quadrature import padded
from ..quadrature import Rule, gauss
from .cutting import Fragments, in_space
from .grid import BoxGrid
from .splines import legendre_products, tensor_gauss

_MOST_CANCELLATION = 2.0  # Σ |w| / Σ w of fitted weights
_HEIGHT = np.array([0.0, 0.0, 0.382])  # of the lines over a square
_CELLS = 500  # that one thread takes at a time


def inner_rules(grid: BoxGrid, order: int, chosen: np.ndarray) -> list[tuple[np.ndarray, Rule]]:
    """Batches of the `chosen` cut cells with their rules.

    A sliver for which no fit is found is left out. Degree 2p − 1 along each axis keeps the order.
    """
    fragments, is_open = (
        grid.fragments(chosen),
        grid.tree.is_open[grid.tree.is_leaf],
    )
    if not len(fragments):
        return []
    cells, firsts = np.unique(fragments.cells, return_index=True)
    ends, degree = np.append(firsts, len(fragments)), max(2 * order - 1, 2)

    def rules(rows: slice) -> list[tuple[np.ndarray, Rule]]:
        own, part = cells[rows], fragments[ends[rows.start] : ends[rows.stop]]
        owners, points, weights = _along_lines(part, own, is_open[own], degree)
        batches = []
        for batch, places, is_real in padded(owners):
            rule = Rule(points[places], weights[places] * is_real)
            exact = grid.moments(own[batch], degree)
            fitted, fits = _fitted_weights(rule, exact, degree, grid.is_split[own[batch]])
            if fits.any():
                batches.append((own[batch[fits]], Rule(rule.points[fits], fitted[fits])))
        return batches

    return [
        batch for part in threads.each(rules, threads.slices(len(cells), _CELLS)) for batch in part
    ]


def _along_lines(
    fragments: Fragments, cells: np.ndarray, is_open: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in each piece, with weights that are about right; and first, the piece of each."""
    (triangles, rows), dim = fragments.in_space(), is_open.shape[1] // 2
    starts, normals = fragments.cells[rows].searchsorted(cells), area_normals(triangles)
    lower = np.minimum.reduceat(sx.least(triangles), starts)[:, :dim] * ~is_open[:, ::2]
    upper = np.maximum(np.maximum.reduceat(sx.most(triangles), starts)[:, :dim], is_open[:, 1::2])
    axes, each = np.add.reduceat(np.abs(normals), starts).argmax(axis=1), np.arange(len(starts))
    across, along = tensor_gauss(dim - 1, 2 * degree + 4), gauss(1, 2 * degree)
    local = np.array([np.insert(across.points, axis, 0.0, axis=1) for axis in range(dim)])
    lower[each, axes], upper[each, axes] = 0.0, 1.0
    origins, ends = (
        lower[:, None] + local[axes] * (upper - lower)[:, None],
        np.append(starts, len(rows)),
    )
    aims = sx.centres(triangles[least_of_each(each.repeat(np.diff(ends)), -norm(normals))])
    lines, stretches = chords(ends, triangles, axes, in_space(origins) + _HEIGHT * (dim == 2), aims)
    owners, lengths = lines // len(across.weights), np.diff(stretches, axis=1)
    heights = stretches[:, :1] + lengths * along.points[:, 0]
    points = (
        origins.reshape(-1, 1, dim)[lines] + heights[..., None] * np.eye(dim)[axes[owners], None]
    )
    areas = np.outer((upper - lower).prod(axis=1), across.weights).reshape(-1, 1)[lines]
    return (
        owners.repeat(len(along.weights)),
        points.reshape(-1, dim),
        (areas * lengths * along.weights).ravel(),
    )


def _fitted_weights(
    rule: Rule, exact: np.ndarray, degree: int, is_split: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rule's weights, changed to give these Legendre moments; and in which cells they do.

    In a box with several pieces a rougher fit will do, since data may jump between them.
    """
    table, weights = legendre_products(rule.points, degree), rule.weights[..., None]
    volumes = weights.sum(axis=1) + 1e-290
    weighted = table * (weights / volumes[..., None])
    gram = table.mT @ weighted + 1e-12 * np.eye(table.shape[2])
    weights = weights + weighted @ np.linalg.solve(gram, exact[..., None] - table.mT @ weights)
    misfits = np.abs(exact - (table.mT @ weights)[..., 0]).max(axis=1)
    is_stable = np.abs(weights).sum(axis=(1, 2)) < _MOST_CANCELLATION * exact[:, 0]
    return weights[..., 0], (is_stable | is_split) & (
        misfits < 1e-5 * volumes[:, 0] * 1e3**is_split
    )
