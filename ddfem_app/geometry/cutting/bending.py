"""From points of flat facets to points of the true boundary, and of its edges and corners."""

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
    """About the distance from each point to its true patch, and the normal."""
    r, gradient = np.empty(len(points)), np.empty_like(points)
    for number, own in by_number(patches):
        r[own], gradient[own] = cutter.solid.patches[number].level(points[own])
    return normalised(r, gradient)


def unflattened(cutter: Cutter, patches: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The points, with those of a mesh that stands for a curved patch taken there."""
    points = points.copy()
    for number, own in by_number(patches):
        if (mesh := cutter.solid.patches[number].mesh) is not None and mesh.bend:
            points[own] = mesh.bend(points[own])
    return points


def projected(
    cutter: Cutter, patches: np.ndarray, points: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Each point on its patch, by Newton's method, or as it is if that takes it beyond `reach`."""
    is_exact = np.array([own.is_flat and own.mesh is not None for own in cutter.solid.patches])
    found, busy = points.copy(), np.flatnonzero(~is_exact[patches])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            r, normals = signed_distances(cutter, patches[busy], found[busy])
            found[busy] -= r[:, None] * normals
            if not len(busy := busy[np.abs(r) > cutter.rounding]):
                break
        return np.where((norm(found - points) <= reach)[:, None], found, points)


def lifted(
    cut: Cut,
    cells: np.ndarray,
    patches: np.ndarray,
    starts: np.ndarray,
    like: np.ndarray,
    between: int = 1,
) -> np.ndarray:
    """Each start on its patch, and on all others that bound the shape at the flat point `like`.

    It also keeps to those sides of its cell that `like` is on. Only there do the polynomials of two
    cells agree, so a seam elsewhere would cost order 3 half an order. A point `between` several
    corners is free where its sides leave only the way to those, or the facet would lose its bulge.
    """
    cutter, (used, cell) = cut.cutter, np.unique(cells, return_inverse=True)
    reach = sx.balls(cut.cells[used])[1][cell]
    along = _along_sides(cut.cells[used], cell, like, cutter.rounding)
    along[(np.einsum("kaa->k", along) < between - 0.5) & (between > 1)] = np.eye(like.shape[1])
    found = projected(cutter, patches, starts, reach)
    found = _slid(found, like, along, lambda k, x: _down(cutter, patches[k], x, along[k]))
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
        found[edge[holds]] = _slid(met, like[edge], along[edge], meet)[holds]
    return found


def _along_sides(
    cells: np.ndarray, owners: np.ndarray, points: np.ndarray, rounding: float
) -> np.ndarray:
    """For points of some cells, the projection on the directions that keep each on its sides."""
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
        own = np.flatnonzero(kinds >> side & 1)
        normal = dot(along[own], normals[kinds[own] >> (dim + 1), side, None])
        along[own] -= normal[:, :, None] * (normal / dot(normal, normal)[:, None])[:, None]
    return along.take(kind, axis=0)


def _slid(points: np.ndarray, like: np.ndarray, along: np.ndarray, solve: Callable) -> np.ndarray:
    """The points on the sides, where `solve(places, starts)` finds them a place that is near."""
    starts, found = like + dot(along, (points - like)[:, None]), points.copy()
    gaps = norm(starts - points)
    own = np.flatnonzero(gaps > 1e-15 * np.abs(like).max(initial=0))
    moved, holds = solve(own, starts[own])
    holds &= norm(moved - points[own]) <= MOST_SLIDE * gaps[own]
    found[own[holds]] = moved[holds]
    return found


def _down(
    cutter: Cutter, patches: np.ndarray, points: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point on its patch by steps `along` some directions, and whether it got there."""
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
    cutter: Cutter, own: np.ndarray, patches: np.ndarray, points: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for points with several patches each. Patches that only touch may not meet."""
    place = np.arange(len(own)) - own.searchsorted(own)
    points, count = points.copy(), place.max(initial=0) + 1
    r, normals = np.zeros((len(points), count)), np.zeros((len(points), count, points.shape[1]))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            measured = signed_distances(cutter, patches, points[own])
            r[own, place], normals[own, place] = map(np.nan_to_num, measured)
            if not np.abs(r).max(initial=0) > cutter.rounding:
                break
            steepest = normals @ along
            cosines = steepest @ steepest.swapaxes(1, 2) + 1e-9 * np.eye(count)
            points -= (np.linalg.solve(cosines, r[..., None]).swapaxes(1, 2) @ steepest)[:, 0]
    return points, np.abs(r).max(axis=1, initial=0) < cutter.touch
