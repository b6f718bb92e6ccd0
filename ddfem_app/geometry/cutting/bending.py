"""The map from points of flat facets onto the true boundary, and onto its edges and corners."""

from collections.abc import Callable

import numpy as np

from ..arrays import by_number, dot, norm
from . import simplices as sx
from .cutter import Cut, Cutter
from .level_set_patches import normalised

MOST_SLIDE = 30.0
"""A point slides along its patch back to its cell's side, by up to this times its gap from it."""

_MOST_STEPS = 10


def signed_distances(
    cutter: Cutter, patches: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return about the signed distance from each point to its true patch, and the unit normal."""
    r, gradient = np.empty(len(points)), np.empty_like(points)
    for number, rows in by_number(patches):
        r[rows], gradient[rows] = cutter.solid.patches[number].level(points[rows])
    return normalised(r, gradient)


def unflattened(cutter: Cutter, patches: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the points, with those on a mesh of a curved patch moved onto that patch."""
    points = points.copy()
    for number, rows in by_number(patches):
        if (mesh := cutter.solid.patches[number].mesh) is not None and mesh.bend:
            points[rows] = mesh.bend(points[rows])
    return points


def projected(
    cutter: Cutter, patches: np.ndarray, points: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Project each point on its patch by Newton's method, unless that moves it beyond `reach`."""
    is_exact = np.array([p.is_flat and p.mesh is not None for p in cutter.solid.patches])
    feet, busy = points.copy(), np.flatnonzero(~is_exact[patches])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            r, normals = signed_distances(cutter, patches[busy], feet[busy])
            feet[busy] -= r[:, None] * normals
            if not len(busy := busy[np.abs(r) > cutter.rounding]):
                break
        return np.where((norm(feet - points) <= reach)[:, None], feet, points)


def lifted(
    cut: Cut,
    cells: np.ndarray,
    patches: np.ndarray,
    starts: np.ndarray,
    like: np.ndarray,
    between: int = 1,
    most: np.ndarray | None = None,
) -> np.ndarray:
    """Move each start onto its patch, and all others that bound the shape at the flat point `like`.

    The point also keeps to those sides of its cell that `like` is on. Only there do the polynomials
    of two cells agree, so a seam elsewhere would cost order 3 half an order. A point `between`
    several corners is free where its sides leave only the way to those, or the facet would lose its
    bulge. If the `most` that each point may move is given, the cells' sides do not count.
    """
    cutter, (used, cell) = cut.cutter, np.unique(cells, return_inverse=True)
    reach = sx.balls(cut.cells[used])[1][cell]
    along = _along_sides(cut.cells[used], cell, like, cutter.rounding)
    along[(np.einsum("kaa->k", along) < between - 0.5) & (between > 1)] = np.eye(like.shape[1])
    if most is not None:
        reach, along[:] = np.minimum(reach, most), np.eye(like.shape[1])
    feet = projected(cutter, patches, starts, reach)
    feet = _slid(feet, like, along, lambda k, x: _down(cutter, patches[k], x, along[k]))
    if len(shared := np.flatnonzero(cut.may_meet(cells, like))):
        point, others = cut.patches_at(cells[shared], like[shared])
        several = np.bincount(point, minlength=len(shared))[point] > 1
        edge, owners = np.unique(shared[point[several]], return_inverse=True)
        others = others[several]

        def meet(chosen: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            k, pair = sx.matches(chosen, owners)
            return _met(cutter, k, others[pair], x, along[edge[chosen]])

        met, holds = _met(cutter, owners, others, starts[edge], np.eye(like.shape[1]))
        holds &= norm(met - starts[edge]) <= reach[edge]
        feet[edge[holds]] = _slid(met, like[edge], along[edge], meet)[holds]
    return feet


def _along_sides(
    cells: np.ndarray, owners: np.ndarray, points: np.ndarray, rounding: float
) -> np.ndarray:
    """Return each point's d × d projector on the directions that keep it on its cell's sides."""
    inverse, dim = sx.inverted(cells[:, 1:] - cells[:, :1])[0], points.shape[1]
    normals = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    normals /= norm(normals)[..., None]
    offsets = points - cells[:, 0].take(owners, axis=0)
    heights = (normals.take(owners, axis=0) @ offsets[..., None])[..., 0]
    heights[:, 0] -= dot(cells[:, 1] - cells[:, 0], normals[:, 0])[owners]
    # Many points of a cell are on the same sides.
    sides = (np.abs(heights) < rounding) @ 2 ** np.arange(dim + 1)
    kinds, kind = np.unique(owners << (dim + 1) | sides, return_inverse=True)
    along = np.tile(np.eye(dim), (len(kinds), 1, 1))
    for side in range(dim + 1):
        on_side = np.flatnonzero(kinds >> side & 1)
        normal = dot(along[on_side], normals[kinds[on_side] >> (dim + 1), side, None])
        along[on_side] -= normal[:, :, None] * (normal / dot(normal, normal)[:, None])[:, None]
    return along.take(kind, axis=0)


def _slid(points: np.ndarray, like: np.ndarray, along: np.ndarray, solve: Callable) -> np.ndarray:
    """Slide points back to their cells' sides, where `solve(rows, starts)` finds a place nearby."""
    starts, slid = like + dot(along, (points - like)[:, None]), points.copy()
    gaps = norm(starts - points)
    rows = np.flatnonzero(gaps > 1e-15 * np.abs(like).max(initial=0))
    moved, holds = solve(rows, starts[rows])
    holds &= norm(moved - points[rows]) <= MOST_SLIDE * gaps[rows]
    slid[rows[holds]] = moved[holds]
    return slid


def _down(
    cutter: Cutter, patches: np.ndarray, points: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Project points on their patches `along` some directions, and tell which of them arrived."""
    points, busy, holds = points.copy(), np.arange(len(points)), np.zeros(len(points), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            r, normals = signed_distances(cutter, patches[busy], points[busy])
            steepest = dot(along[busy], normals[:, None])
            slopes = dot(steepest, steepest)
            goes_on = slopes > (3 * MOST_SLIDE) ** -2
            points[busy[goes_on]] -= ((r / slopes)[:, None] * steepest)[goes_on]
            holds[busy] = np.abs(r) <= cutter.rounding
            if not len(busy := busy[goes_on & ~holds[busy]]):
                break
    return points, holds


def _met(
    cutter: Cutter, owners: np.ndarray, patches: np.ndarray, points: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Project points on several patches each, by `owners`. Those that touch may not meet."""
    place = np.arange(len(owners)) - owners.searchsorted(owners)
    points, count = points.copy(), place.max(initial=0) + 1
    r, normals = np.zeros((len(points), count)), np.zeros((len(points), count, points.shape[1]))
    along, is_busy = np.broadcast_to(along, (*points.shape, points.shape[1])), np.ones(len(r), bool)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            rows = np.flatnonzero(is_busy[owners])
            measured = signed_distances(cutter, patches[rows], points[owners[rows]])
            entries = owners[rows], place[rows]
            r[entries], normals[entries] = map(np.nan_to_num, measured)
            if not (is_busy := np.abs(r).max(axis=1, initial=0) > cutter.rounding).any():
                break
            steepest = normals[is_busy] @ along[is_busy]
            cosines = steepest @ steepest.swapaxes(1, 2) + 1e-9 * np.eye(count)
            points[is_busy] -= (np.linalg.solve(cosines, r[is_busy, :, None]).mT @ steepest)[:, 0]
    return points, np.abs(r).max(axis=1, initial=0) < cutter.touch
