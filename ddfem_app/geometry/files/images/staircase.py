"""The curve that a staircase of pixels stands for.

Steps are smoothed as far as the pixels allow, which keeps the area and gives the true length.
Smoothing stops at corners, so they stay sharp.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import dot, norm
from ...shapes.edges import cross
from .cracks import NORMALS, Ring

_STIFFNESS = 1024.0  # the fourth power of the length in pixels over which a gentle curve is fitted
_ROUNDS = 5  # each shortens that length where the curve is tighter
_CORNERS = ((12, 0.4), (6, 0.8))  # a corner has so many straight cracks each side, and so much turn
_FILLET = 0.7  # lines that end further apart than this have a rounded corner between them
_LEEWAY = 0.49  # how far a vertex may move along each axis, to stay among its own pixels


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
        total, moment, square = (
            total + offset,
            moment + place * offset,
            square + dot(offset, offset),
        )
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
    points: np.ndarray, before: np.ndarray, after: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Of unit length. A crack with a corner at each end keeps its `own`."""
    along = points[after] - points[before]
    along = np.where(norm(along)[:, None] > 1e-6, along, own)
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
    gathered = lambda values: sum(np.bincount(own, values, count) for own in vertex.T)
    shifts, weights = points - middles, gathered(np.ones(len(points)))
    mean = np.column_stack([gathered(shift) / weights for shift in shifts.T])
    matrix, right = np.empty((count, dim, dim)), np.zeros((count, dim))
    for a, b in np.ndindex(dim, dim):
        matrix[:, a, b] = gathered(normals[:, a] * normals[:, b]) + 0.02 * weights * (a == b)
    for own in vertex.T:
        gap = dot(points - grid[own] - mean[own], normals)
        right += np.column_stack([np.bincount(own, gap * n, count) for n in normals.T])
    best = mean + np.linalg.solve(matrix, right[..., None])[..., 0]
    # A vertex that would leave its pixels slides along the tangents instead.
    shift, far = best.clip(-_LEEWAY, _LEEWAY), (np.abs(best) > _LEEWAY).any(axis=1)
    matrix = matrix[far] / np.trace(matrix[far], axis1=1, axis2=2)[:, None, None]
    own, best = shift[far], best[far]
    for _ in range(12):
        own = (own + 1.5 * dot(matrix, (best - own)[:, None])).clip(-_LEEWAY, _LEEWAY)
    shift[far] = own
    return shift
