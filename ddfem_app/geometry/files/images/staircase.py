"""The curve or surface that a staircase of pixels or voxels stands for.

A crack is a side that an inside pixel shares with an outside one. Cracks are linked into loops and
smoothed as far as the pixels allow, which keeps the area and gives the true length. Smoothing stops
at corners, so they stay sharp.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import dot, linked, norm, ragged_range
from ...shapes.edges import cross

MARGIN = 2
"""Outside pixels around every page, so that no neighbour is missing."""

NORMALS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
"""Of the four sides, as (column, row). A loop runs along each to the left of its normal."""
_STIFFNESS = 1024.0  # the fourth power of the length in pixels over which a gentle curve is fitted
_ROUNDS = 5  # each shortens that length where the curve is tighter
_CORNERS = ((12, 0.4), (6, 0.8))  # a corner has so many straight cracks each side, and so much turn
_FILLET = 0.7  # lines that end further apart than this have a rounded corner between them
_LEEWAY = 0.49  # how far a vertex may move along each axis, to stay among its own pixels
_BATCH = 300_000  # cracks


class Cracks(NamedTuple):
    """Loop after loop, in order: each crack's inside pixel, as a flat index, and its side."""

    pixel: np.ndarray
    side: np.ndarray
    sizes: np.ndarray
    """Of the loops."""


def traced(inside: np.ndarray, lean: Callable[[np.ndarray], np.ndarray] | None = None) -> Cracks:
    """The loops of every page of `inside`, which has a margin.

    Where pixels touch at a corner alone, `lean` gets the four there, and is positive if the inside
    ones join. If it is zero, the shade that is rarer around them joins, so a thin line holds.
    """
    flat, step = inside.ravel(), NORMALS @ [1, inside.shape[-1]]  # to each neighbour's flat index
    found = []
    for way in (0, 1):
        at = np.flatnonzero(flat[: -step[way]] != flat[step[way] :])
        found.append(np.where(flat[at], 4 * at + way, 4 * (at + step[way]) + way + 2))
    keys = np.sort(np.concatenate(found))
    pixel, side = np.divmod(keys, 4)
    out, on = step[side], step[(side + 1) % 4]
    is_ahead, turns = flat[pixel + on], flat[pixel + on + out]
    at = np.flatnonzero(turns & ~is_ahead)
    block = lambda span: np.array(
        [pixel[at] + a * on[at] + b * out[at] for a in span for b in span]
    )
    leaning = lean(block((0, 1))) if lean else np.zeros(len(at))
    turns[at] = np.where(leaning == 0, flat[block((-1, 0, 1, 2))].sum(axis=0) < 8, leaning > 0)
    then = np.where(is_ahead, keys + 4 * on, 4 * pixel + (side + 1) % 4)
    then = np.where(turns, 4 * (pixel + on + out) + (side - 1) % 4, then)
    order, sizes = _cycles(np.searchsorted(keys, then).tolist())
    return Cracks(pixel[order], side[order], sizes)


def _cycles(following: list[int]) -> tuple[np.ndarray, np.ndarray]:
    order: list[int] = []
    sizes = []
    for first in range(len(following)):
        before, k = len(order), first
        while following[k] >= 0:
            order.append(k)
            following[k], k = -1, following[k]
        if len(order) > before:
            sizes.append(len(order) - before)
    return np.array(order, dtype=int), np.array(sizes, dtype=int)


class Ring:
    """Steps along loops that are stored one after another."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.loop, self._place = ragged_range(sizes)
        self.size, self._start = sizes[self.loop], (sizes.cumsum() - sizes)[self.loop]
        self.after, self.before = self.moved(1), self.moved(-1)

    def moved(self, by: int) -> np.ndarray:
        """For each entry, the one so many further along its loop."""
        return self._start + (self._place + by) % self.size


def corners(middles: np.ndarray, side: np.ndarray, ring: Ring) -> np.ndarray:
    """For each crack, whether a corner follows it."""
    found = _square_corners(side, ring)
    for reach, turn in _CORNERS:
        is_free = ~_spread(found, ring, reach // 2 + 1)
        found |= _oblique_corners(middles, ring, reach, turn) & is_free
    return found


class Runs(NamedTuple):
    """The straight runs of cracks: each one's last crack, side, length, and the turn after it."""

    last: np.ndarray
    side: np.ndarray
    length: np.ndarray
    turn: np.ndarray
    ring: Ring


def runs_of(side: np.ndarray, ring: Ring) -> Runs:
    """From the side of each crack, and their order."""
    turn = (side[ring.after] - side + 1) % 4 - 1
    last = np.flatnonzero(turn)
    runs = Ring(np.bincount(ring.loop[last]))
    length = (last - last[runs.before] - 1) % ring.size[last] + 1
    return Runs(last, side[last], length, turn[last], runs)


def _square_corners(side: np.ndarray, ring: Ring) -> np.ndarray:
    """A curve's staircase rises by one pixel at a time. Two longer runs meet at a corner."""
    ends, _, length, turn, runs = runs_of(side, ring)
    following = length[runs.after]
    is_long = np.minimum(length, following) > 1
    is_blocky = is_long[runs.before] | is_long[runs.after]
    is_corner = is_long & (np.maximum(length, following) > 4 - 2 * is_blocky)
    is_tip = (turn == turn[runs.before]) & (np.minimum(length[runs.before], following) > 1)
    is_corner |= is_tip | is_tip[runs.after] | (runs.size == 4)  # the end of a thin bar
    found = np.zeros(len(side), bool)
    found[ends[is_corner]] = True
    return found


def _oblique_corners(middles: np.ndarray, ring: Ring, reach: int, least: float) -> np.ndarray:
    """Where two straight stretches meet, and the turn is far more than beside them."""
    total, moment, square = np.zeros_like(middles), np.zeros_like(middles), np.zeros(len(middles))
    places, at = np.arange(reach) - (reach - 1) / 2, np.arange(len(middles))
    for place in places:  # a line through each crack and those after it
        offset, at = middles[at] - middles, ring.after[at]
        total += offset
        moment += place * offset
        square += dot(offset, offset)
    slope = moment / (places @ places)
    misfit = (square - dot(total, total) / reach - dot(slope, moment)) / reach
    back, on = ring.moved(1 - reach), ring.after
    turn = np.arctan2(cross(slope[back], slope[on]), dot(slope[back], slope[on]))
    beside = np.array([turn[ring.moved(k)] for k in (-reach, reach)]) * np.sign(turn)
    is_sharp = np.abs(turn) - 1.5 * beside.min(axis=0).clip(0) > least
    is_sharp &= (np.maximum(misfit[back], misfit[on]) < 0.2) & (ring.size > 3 * reach)
    start = middles + total / reach - slope * reach / 2
    is_sharp &= norm((start + slope * reach)[back] - start[on]) < _FILLET
    score = np.where(is_sharp, np.abs(turn) - 2 * (misfit[back] + misfit[on]), -np.inf)
    for k in range(1, reach):
        is_sharp &= (score > score[ring.moved(-k)]) & (score >= score[ring.moved(k)])
    return is_sharp


def _spread(marks: np.ndarray, ring: Ring, reach: int) -> np.ndarray:
    for _ in range(reach):
        marks = marks | marks[ring.after] | marks[ring.before]
    return marks


def neighbours(is_corner: np.ndarray, ring: Ring) -> tuple[np.ndarray, np.ndarray]:
    """The cracks before and after each, or itself where a corner is between."""
    each = np.arange(len(is_corner))
    return np.where(is_corner[ring.before], each, ring.before), np.where(
        is_corner, each, ring.after
    )


def tangents(
    points: np.ndarray, before: np.ndarray, after: np.ndarray, fallback: np.ndarray
) -> np.ndarray:
    """Return unit tangents. A crack with a corner at each end gets its `fallback`."""
    along = points[after] - points[before]
    along = np.where(norm(along)[:, None] > 1e-6, along, fallback)
    return along / norm(along)[:, None]


def smoothed(
    points: np.ndarray, side: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The cracks' points, moved onto the curve. The loops lie across any third axis."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    each = np.arange(len(points))
    inner = np.flatnonzero((before != each) & (after != each))
    identity = sparse.eye_array(len(each), format="csr")
    bending = identity[before[inner]] - 2 * identity[inner] + identity[after[inner]]
    stiffness = np.full(len(each), _STIFFNESS)
    for left in range(_ROUNDS)[::-1]:
        matrix = identity + bending.T @ sparse.diags_array(stiffness[inner]) @ bending
        solve = splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1).solve
        shift = -solve(bending.T @ (stiffness[inner, None] * (bending @ points)))
        along = tangents((points + shift)[:, :2], before, after, NORMALS[(side + 1) % 4])
        normal = along[:, ::-1] * [1, -1]
        # Smoothing shrinks a curve; what it lost on average nearby is given back.
        widest = np.abs(normal).max(axis=1)
        gain = dot(shift[:, :2], normal)
        loss = -solve(gain)
        loss -= solve(gain + loss)
        shift[:, :2] += loss[:, None] * normal
        is_tight = (np.abs(loss) > 0.25) | (np.abs(gain + loss) > widest / 2 + 0.15)
        if not left or not is_tight.any():
            break
        for _ in range(2 + left):
            is_tight |= is_tight[before] | is_tight[after]
        stiffness[is_tight] /= 8
    return points + shift


def meeting(
    grid: np.ndarray,
    vertex: np.ndarray,
    middles: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """How far each of the pixels' corners moves, to lie on the tangents of the cracks around it.

    `vertex` has a row for each crack, with the rows of `grid` that it touches.
    """
    count, dim = grid.shape
    gathered = lambda values: sum(np.bincount(ends, values, count) for ends in vertex.T)
    shifts, weights = points - middles, gathered(np.ones(len(points)))
    mean = np.column_stack([gathered(shift) / weights for shift in shifts.T])
    matrix, right = np.empty((count, dim, dim)), np.zeros((count, dim))
    for a, b in np.ndindex(dim, dim):
        matrix[:, a, b] = gathered(normals[:, a] * normals[:, b]) + 0.02 * weights * (a == b)
    for ends in vertex.T:
        gap = dot(points - grid[ends] - mean[ends], normals)
        right += np.column_stack([np.bincount(ends, gap * n, count) for n in normals.T])
    best = mean + np.linalg.solve(matrix, right[..., None])[..., 0]
    # A vertex that would leave its pixels slides along the tangents instead.
    shift, far = best.clip(-_LEEWAY, _LEEWAY), (np.abs(best) > _LEEWAY).any(axis=1)
    matrix = matrix[far] / np.trace(matrix[far], axis1=1, axis2=2)[:, None, None]
    sliding, best = shift[far], best[far]
    for _ in range(12):
        step = 1.5 * dot(matrix, (best - sliding)[:, None])
        sliding = (sliding + step).clip(-_LEEWAY, _LEEWAY)
    shift[far] = sliding
    return shift


def smooth_surface(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices (x, y, z) and triangles of a mask of voxels that has a margin.

    The steps are smoothed in slices along each axis, and each face of a voxel gives two triangles.
    """
    inside, size = inside.T, np.subtract(inside.shape[::-1], 2 * MARGIN)
    keys = _faces(inside)
    voxel, way = np.divmod(keys, 6)
    axis, is_up = np.divmod(way, 2)
    middles = np.column_stack(np.unravel_index(voxel, inside.shape)) + (0.5 - MARGIN)
    middles[np.arange(len(keys)), axis] += is_up - 0.5
    points, links, slices = middles.copy(), [], []
    for across in range(3):
        order = [(across + 1) % 3, (across + 2) % 3, across]  # columns, rows, pages
        for face, side, ring in _slices(inside, keys, order):
            flat = middles[face][:, order[:2]]
            is_edge = ((flat == 0) | (flat == size[order[:2]])).any(axis=1)
            is_corner = corners(flat, side, ring) | is_edge | is_edge[ring.after]
            before, after = neighbours(is_corner, ring)
            turned = points[face][:, order]
            points[face[:, None], order] = smoothed(turned, side, before, after)
            ahead = np.zeros((len(face), 3), np.int8)
            ahead[:, order[:2]] = NORMALS[(side + 1) % 4]
            slices.append((across, face, face[before], face[after], ahead))
            for end in (-0.5, 0.5):  # the two ends of the edge that a face shares with the next
                shared = middles[face] + ahead / 2 + end * np.eye(3)[across]
                pair = [
                    4 * f + _corner(shared - middles[f], axis[f]) for f in (face, face[ring.after])
                ]
                links.append(np.column_stack(pair).astype(np.int32))
    vertex = linked(np.vstack(links), 4 * len(keys)).reshape(-1, 4)
    del links
    grid = np.empty((vertex.max() + 1, 3))
    for k, ends in enumerate(vertex.T):
        grid[ends] = middles + np.eye(3)[(axis + 1) % 3] * (k % 2 - 0.5)
        grid[ends] += np.eye(3)[(axis + 2) % 3] * (k // 2 - 0.5)
    along = np.empty((2, len(keys), 3))
    for across, face, before, after, ahead in slices:
        which = (axis[face] - across) % 3 - 1
        along[which, face] = tangents(points, before, after, ahead)
    shift = meeting(grid, vertex, middles, points, np.cross(*along))
    grid = np.where((grid == 0) | (grid == size), grid, grid + shift)
    quads = np.where(is_up[:, None], vertex[:, [0, 1, 3, 2]], vertex[:, [0, 2, 3, 1]])
    lengths = [norm(grid[quads[:, k]] - grid[quads[:, k + 2]]) for k in (0, 1)]
    quads = np.where((lengths[1] < lengths[0])[:, None], np.roll(quads, 1, axis=1), quads)
    return grid, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3).astype(np.int64)


def _faces(inside: np.ndarray) -> np.ndarray:
    """In order: six times the inside voxel's flat index, plus twice the axis, plus one if up it."""
    found = []
    for axis in range(3):
        place = np.argwhere(np.diff(inside, axis=axis))
        is_up = inside[*place.T]
        place[:, axis] += ~is_up
        found.append(6 * np.ravel_multi_index(tuple(place.T), inside.shape) + 2 * axis + is_up)
    return np.sort(np.concatenate(found))


def _corner(offset: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Which of a face's four corners lies at this offset from its middle."""
    each = np.arange(len(axis))
    return (offset[each, (axis + 1) % 3] > 0) + 2 * (offset[each, (axis + 2) % 3] > 0)


def _slices(
    inside: np.ndarray, keys: np.ndarray, order: list[int]
) -> Iterator[tuple[np.ndarray, np.ndarray, Ring]]:
    """The loops across one axis, some pages at a time: their faces, sides and order."""
    pages = inside.transpose(order[::-1])
    step = max(_BATCH * len(pages) // len(keys), 1)
    for start in range(0, len(pages), step):
        part = np.ascontiguousarray(pages[start : start + step])
        found = traced(part)
        if len(found.sizes):
            page, row, column = np.unravel_index(found.pixel, part.shape)
            place = [(column, row, page + start)[order.index(axis)] for axis in range(3)]
            way = 2 * np.take(order, found.side % 2) + (found.side < 2)
            face = np.searchsorted(keys, 6 * np.ravel_multi_index(place, inside.shape) + way)
            yield face, found.side, Ring(found.sizes)
