"""From points of flat facets to points of the true boundary, and of its edges and corners."""

import numpy as np

from ..arrays import dot, norm
from . import simplices as sx
from .cutter import Cut, Cutter

MOST_SLIDE = 30.0
"""A point slides along its sheet back to its cell's side, by up to this times its gap from it."""

_MOST_STEPS = 10


def by_sheet(sheets: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each number that occurs, and its places."""
    order = sheets.argsort(kind="stable")
    numbers, starts = np.unique(sheets[order], return_index=True)
    return list(zip(numbers.tolist(), np.split(order, starts[1:]), strict=False))


def levels(cutter: Cutter, sheets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About the distance from each point to its true sheet, and the normal."""
    r, gradient = np.empty(len(points)), np.empty_like(points)
    for number, own in by_sheet(sheets):
        r[own], gradient[own] = cutter.solid.sheets[number].level(points[own])
    slope = np.maximum(norm(gradient), 1e-100)
    return r / slope, gradient / slope[:, None]


def unflattened(cutter: Cutter, sheets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The points, with those of a mesh that stands for a curved sheet taken there."""
    points = points.copy()
    for number, own in by_sheet(sheets):
        if (mesh := cutter.solid.sheets[number].mesh) is not None and mesh.bend:
            points[own] = mesh.bend(points[own])
    return points


def projected(
    cutter: Cutter, sheets: np.ndarray, points: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Each point on its sheet, by Newton's method, or as it is if that takes it beyond `reach`."""
    is_exact = np.array([own.is_flat and own.mesh is not None for own in cutter.solid.sheets])
    found, busy = points.copy(), np.flatnonzero(~is_exact[sheets])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            r, normals = levels(cutter, sheets[busy], found[busy])
            found[busy] -= r[:, None] * normals
            if not len(busy := busy[np.abs(r) > cutter.rounding]):
                break
        return np.where((norm(found - points) <= reach)[:, None], found, points)


def lifted(
    cut: Cut, cells: np.ndarray, sheets: np.ndarray, starts: np.ndarray, like: np.ndarray
) -> np.ndarray:
    """Each start on its sheet, and on all others that bound the shape at the flat point `like`."""
    cutter, reach = cut.cutter, sx.balls(cut.cells[cells])[1]
    found = _on_sides(
        cutter, cut.cells[cells], sheets, projected(cutter, sheets, starts, reach), like
    )
    shared = np.flatnonzero(cut.is_shared(cells))
    if len(shared):
        own, others = cut.sheets_at(cells[shared], like[shared])
        several = np.bincount(own, minlength=len(shared))[own] > 1
        edge, own = np.unique(shared[own[several]], return_inverse=True)
        met, holds = _met(cutter, own, others[several], starts[edge])
        holds &= norm(met - starts[edge]) <= reach[edge]
        found[edge[holds]] = met[holds]
    return found


def _on_sides(
    cutter: Cutter, cells: np.ndarray, sheets: np.ndarray, points: np.ndarray, like: np.ndarray
) -> np.ndarray:
    """The points, on those sides of their cells that `like` is on. Only there do the polynomials of
    two cells agree, so a seam elsewhere would cost order 3 half an order."""
    inverse = sx.inverted(cells[:, 1:] - cells[:, :1])[0]
    normals = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    normals /= norm(normals)[..., None]
    normals *= (np.abs(dot(like[:, None] - np.roll(cells, 1, axis=1), normals)) < cutter.rounding)[
        ..., None
    ]
    for k in range(1, normals.shape[1]):
        normals[:, k] -= np.einsum(
            "nj,nja->na", dot(normals[:, :k], normals[:, k, None]), normals[:, :k]
        )
        sizes = norm(normals[:, k])[:, None]
        normals[:, k] /= np.where(sizes > 1e-6, sizes, np.inf)
    off = lambda own, vectors: np.einsum(
        "nj,nja->na", dot(normals[own], vectors[:, None]), normals[own]
    )
    gaps = off(slice(None), points - like)
    found, busy = points - gaps, np.flatnonzero(norm(gaps) > cutter.rounding)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            r, steepest = levels(cutter, sheets[busy], found[busy])
            steepest -= off(busy, steepest)
            found[busy] -= (r / dot(steepest, steepest))[:, None] * steepest
            is_near = norm(found[busy] - points[busy]) <= MOST_SLIDE * norm(gaps[busy])
            found[busy[~is_near]] = points[busy[~is_near]]
            if not len(busy := busy[is_near & (np.abs(r) > cutter.rounding)]):
                break
    found[busy] = points[busy]
    return found


def _met(
    cutter: Cutter, own: np.ndarray, sheets: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points where the sheets of each meet, and whether they do. Sheets that only touch may not."""
    place = np.arange(len(own)) - own.searchsorted(own)
    points, count = points.copy(), place.max(initial=0) + 1
    r, normals = np.zeros((len(points), count)), np.zeros((len(points), count, points.shape[1]))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            r[own, place], normals[own, place] = map(
                np.nan_to_num, levels(cutter, sheets, points[own])
            )
            if not np.abs(r).max(initial=0) > cutter.rounding:
                break
            cosines = normals @ normals.swapaxes(1, 2) + 1e-9 * np.eye(count)
            points -= dot(
                normals.swapaxes(1, 2), np.linalg.solve(cosines, r[..., None]).swapaxes(1, 2)
            )
    return points, np.abs(r).max(axis=1, initial=0) < cutter.touch
