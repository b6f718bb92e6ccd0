"""The flat facets in which one level set patch crosses cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import threads
from ...errors import InputError, show
from ..arrays import bisected, distinct, dot, norm, whole_groups
from ..bounds import Bounds
from ..lattice import SAFETY
from . import simplices as sx
from .level_set_patches import LevelSetPatch, Mesh

MOST_TURN = 0.8
"""Radians that a patch's normal may turn within a cell before cells are halved for its sake."""

MOST_PARTS = {2: 10_000, 3: 50_000}
"""The most halved cells. A corner in a user's own formula would have them halved for ever."""

MOST_HALVINGS = 12

ON_SIDE = 10
"""A surface lies on a side of a cell if it is within so many roundings of that side's corners."""

_FACING = -0.99  # the cosine between the normals on the two sides of a fin or a slit
_FEWEST_LOST, _SHARE_LOST = 30, 0.02  # cells that miss one, and their share of those with facets
_PAIRS = 30_000  # of a facet and a cell, clipped at once

Gather = Callable[[Any], list]
"""An all-gather: given this MPI rank's value, it returns those of all ranks."""


@dataclass(frozen=True)
class Facets(sx.CellTable):
    """Flat facets with outward unit normals. Each lies within one cell and on one patch."""

    corners: np.ndarray
    normals: np.ndarray
    cells: np.ndarray
    patches: np.ndarray

    def cut_to(self, parts: sx.Parts) -> Facets:
        """Return the parts as facets, each with its parent's normal, cell and patch."""
        simplices, parents = parts
        return Facets(simplices, self.normals[parents], self.cells[parents], self.patches[parents])


def may_cross(
    patch: LevelSetPatch, cells: np.ndarray, balls: tuple[np.ndarray, np.ndarray], slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether the patch may reach each cell, and whether the cell's centre is inside it.

    `balls` are those around the cells.
    """
    middles, radii = balls
    r, gradient = (patch.mesh or patch).level(middles)
    slope = norm(gradient)
    # What is no distance, such as x² + y² − 1, is steeper elsewhere in the cell.
    reach = np.where(np.abs(slope - 1) < 1e-6, 1.0, 2 * SAFETY * slope) * (radii + slack)
    near = np.abs(r) <= reach
    if patch.mesh is None and len(rest := np.flatnonzero(~near & (np.abs(slope - 1) >= 1e-6))):
        values = patch.level(cells[rest].reshape(-1, cells.shape[2]))[0].reshape(len(rest), -1)
        near[rest] = sx.least(values * np.sign(r[rest, None])) <= 0
    return near, r < 0


def at_corners(
    patch: LevelSetPatch, cells: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the patch's level set function and unit normal at the corners of cells.

    A value that is only rounding becomes zero.
    """
    points = cells.reshape(-1, cells.shape[2])
    r, gradient = patch.level(points)
    slope = np.maximum(norm(gradient), 1e-300)
    r = sx.snapped(r, ON_SIDE * rounding * slope)
    if not patch.is_flat and len(on := np.flatnonzero(r == 0)):
        # A formula may also be zero on a seam, which has the inside on both sides.
        hair = 1e3 * rounding * np.array([1.0, 0.618, 0.236])[: points.shape[1]]
        beside = (patch.level(points[on] + step)[0] for step in (hair, -hair))
        r[on] = np.maximum(*beside).clip(max=0)
    return r.reshape(cells.shape[:2]), (gradient / slope[:, None]).reshape(cells.shape)


def of_level(
    patch: LevelSetPatch, cells: np.ndarray, rounding: float, gather: Gather, least: int
) -> tuple[Facets, int]:
    """Return the zero set of the patch's linear interpolant, and how often cells were halved.

    All cells are halved alike, `least` times or more, so that the facets of neighbours meet.
    """
    dim, origins = cells.shape[2], np.arange(len(cells))
    (first, second), cosines = sx.edges_of(dim), (1.0,)
    for halvings in range(MOST_HALVINGS + 1):
        values, normals = at_corners(patch, cells, rounding)
        if patch.is_flat or halvings == MOST_HALVINGS:
            break
        cosine = dot(normals[:, first], normals[:, second]).min(initial=1.0)
        cosines, counts = zip(*gather((cosine, len(cells))), strict=True)
        is_enough = min(cosines) > np.cos(MOST_TURN) or sum(counts) * 2**dim > MOST_PARTS[dim] * 2
        if is_enough and halvings >= least:
            break
        cells, parents = sx.halved(cells)
        near = may_cross(patch, cells, sx.balls(cells), rounding)[0]
        cells, origins = cells[near], origins[parents[near]]
    facets, parents = sx.zero_level(cells, values)
    if not patch.is_flat and min(cosines) < _FACING:
        _refuse_lost(_lost_points(patch, cells, values, normals, rounding), len(facets), gather)
    slopes = sx.gradients(cells[parents], values[parents])
    return Facets(facets, slopes / norm(slopes)[:, None], origins[parents], 0 * parents), halvings


def _lost_points(
    patch: LevelSetPatch,
    cells: np.ndarray,
    values: np.ndarray,
    normals: np.ndarray,
    rounding: float,
) -> np.ndarray:
    """Return points in fins and slits that pass between cells' corners, and so have no facets."""
    first, second = sx.edges_of(cells.shape[2])
    is_hidden = dot(normals[:, first], normals[:, second]) < _FACING
    is_hidden &= (sx.least(values) * sx.most(values) > 0)[:, None]
    cell = np.flatnonzero(sx.most(is_hidden))
    edge = is_hidden[cell].argmax(axis=1)
    low, high = cells[cell, first[edge]], cells[cell, second[edge]]
    start = normals[cell, first[edge]]
    for _ in range(30):  # to where the normal turns round
        middles = (low + high) / 2
        level, gradient = patch.level(middles)
        is_before = (dot(gradient, start) > 0)[:, None]
        low, high = np.where(is_before, middles, low), np.where(is_before, high, middles)
    return middles[level * np.sign(values[cell, 0]) < -100 * rounding * norm(gradient)]


def _refuse_lost(points: np.ndarray, facets: int, gather: Gather) -> None:
    """Refuse a fin or slit that the facets miss. A few such points are only the tip of a wedge."""
    parts, counts = zip(*gather((points, facets)), strict=True)
    if len(points := np.vstack(parts)) > max(_FEWEST_LOST, _SHARE_LOST * sum(counts)):
        raise InputError(
            f"a fin or slit near {show(points[len(points) // 2])} is too thin to be found within "
            "one formula; make it from shapes with |, & and -, or give a smaller h"
        )


def of_mesh(mesh: Mesh, cells: np.ndarray, rounding: float) -> Facets:
    """Return a mesh's facets, clipped to cells. One on a cell's side goes to both cells there.

    Their `patches` number a CAD model's surfaces, and are otherwise zero.
    """
    cell, facet = _candidates(mesh.facets, cells, ON_SIDE * rounding)
    tolerance = rounding / (sx.most(cells) - sx.least(cells)).max(initial=rounding)
    inverse = sx.inverted(cells[:, 1:] - cells[:, :1])[0]

    def clipped(part: slice) -> Facets:
        hosts, which = cell[part], facet[part]
        corners, normals = cells.take(hosts, axis=0), mesh.normals.take(which, axis=0)
        facets = mesh.facets.take(which, axis=0)
        heights = (corners @ normals[..., None])[..., 0] - dot(facets[:, 0], normals)[:, None]
        heights = sx.snapped(heights, ON_SIDE * rounding)
        near = np.flatnonzero((sx.least(heights) <= 0) & (sx.most(heights) >= 0))
        facets = facets.take(near, axis=0)
        offsets = facets - corners[near, :1]
        weights = sx.barycentric_by_inverse(inverse.take(hosts[near], axis=0), offsets)
        # The weights of a long facet's distant corners are too rough to tell that it is on a side.
        is_off = heights[near] != 0
        on_side = np.flatnonzero(is_off.sum(axis=1) == 1)
        weights[on_side, :, is_off[on_side].argmax(axis=1)] = 0.0
        pieces, parents = sx.within(facets, weights, tolerance)
        near = near[parents]
        patches = mesh.cad.of_facet[which[near]] if mesh.cad else 0 * near
        return _merged(Facets(pieces, normals[near], hosts[near], patches), cells, rounding)

    return Facets.joined(threads.each(clipped, whole_groups(cell, _PAIRS)))


def _merged(facets: Facets, cells: np.ndarray, rounding: float) -> Facets:
    """Where a cell's facets lie in one plane and fill its section, replace them by that section."""
    used, first, cell = np.unique(facets.cells, return_index=True, return_inverse=True)
    normals, origins = facets.normals[first], facets.corners[first, :1]
    strays = sx.most(np.abs(dot(facets.corners - origins[cell], normals[cell, None]))) > rounding
    turned = dot(facets.normals, normals[cell]) < 0
    turned |= facets.patches != facets.patches[first][cell]
    plain = np.flatnonzero((np.bincount(cell, strays | turned) == 0) & (np.bincount(cell) > 1))
    heights = sx.snapped(dot(cells[used[plain]] - origins[plain], normals[plain, None]), rounding)
    sections, parents = sx.zero_level(cells[used[plain]], heights)
    parents, areas = plain[parents], np.bincount(cell, sx.spans(facets.corners))
    fills = np.abs(np.bincount(parents, sx.spans(sections), len(used)) - areas) < 1e-9 * areas
    whole = Facets(sections, normals[parents], used[parents], facets.patches[first[parents]])
    return Facets.joined([facets[~fills[cell]], whole[fills[parents]]])


def _candidates(facets: np.ndarray, cells: np.ndarray, rounding: float) -> tuple[np.ndarray, ...]:
    """Return sorted pairs of a cell and a facet that share a bin. Small cells have small bins."""
    if not len(cells):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    lower, upper = sx.least(cells), sx.most(cells)
    size, largest = (upper - lower).max(axis=0), (upper - lower).prod(axis=1).argmax()
    levels = np.log2(1.001 / ((upper - lower) / size).max(axis=1)).astype(int)
    origin = lower[largest] - size * np.ceil((lower[largest] - lower.min(axis=0)) / size + 3)
    region = lower.min(axis=0) - 2 * rounding, upper.max(axis=0) + 2 * rounding
    pieces, source, pairs = facets, np.arange(len(facets)), []
    for level in range(levels.max() + 1):
        edge, finer = size / 2**level, np.flatnonzero(levels >= level)
        shape = tuple(((region[1] - origin) / edge).astype(int) + 4)
        pieces, source = _shortened(pieces, source, edge, region)
        bins = lambda low, high, edge=edge, shape=shape: _bins(
            (low - origin) / edge, (high - origin) / edge, shape
        )
        piece, keys = bins(sx.least(pieces) - 2 * rounding, sx.most(pieces) + 2 * rounding)
        cell, held = bins(lower[finer] + rounding, upper[finer] - rounding)
        is_here = levels[finer[cell]] == level
        i, j = sx.matches(keys, held[is_here])
        pairs.append(distinct(source[piece[i]] + len(facets) * finer[cell[is_here][j]]))
        rest = distinct(piece[np.isin(keys, held[~is_here])])
        pieces, source = pieces[rest], source[rest]
    return np.divmod(np.sort(np.concatenate(pairs)), len(facets))


def _shortened(pieces: np.ndarray, source: np.ndarray, edge: np.ndarray, box: Bounds) -> sx.Parts:
    """Bisect facets until each is smaller than a bin, and drop those outside the `box`."""
    done = [(pieces[:0], source[:0])]
    while len(pieces):
        lower, upper = sx.least(pieces), sx.most(pieces)
        near = sx.least((upper >= box[0]) & (lower <= box[1]))
        is_long = sx.most((upper - lower) / edge) > 0.99
        done.append((pieces[near & ~is_long], source[near & ~is_long]))
        pieces, source = bisected(pieces[near & is_long], edge), np.tile(source[near & is_long], 2)
    parts, sources = map(np.concatenate, zip(*done, strict=True))
    return parts, sources


def _bins(lower: np.ndarray, upper: np.ndarray, shape: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a box and a unit cube that it reaches. No box is longer than one."""
    top = np.subtract(shape, 1)
    first, last = (np.floor(ends).astype(int).clip(0, top) for ends in (lower, upper))
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    boxes, keys = np.arange(len(first)), first @ strides
    for axis, stride in enumerate(strides):
        more = np.flatnonzero((last[:, axis] > first[:, axis])[boxes])
        boxes, keys = np.append(boxes, boxes[more]), np.append(keys, keys[more] + stride)
    return boxes, keys
