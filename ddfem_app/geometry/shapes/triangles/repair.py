"""Make a surface of triangles closed, and turn its normals out."""

from __future__ import annotations

import numpy as np

from ....errors import InputError, counted, optional, show
from ...arrays import area_normals, compacted, dot, linked, norm, total_area, twins
from .gaps import bridges
from .seams import Surface, half_edges, kinds, open_edges, stitched, uncollapsed, welded

_SAMPLES = 200  # triangles of each patch
_SMALL_HOLE = 12  # edges; a larger one is likelier a whole face than a few triangles
_FLAT = 1e-8  # of the cosine between two triangles of one plane, in single precision


def repaired(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the repaired vertices and triangles, and notes on what was done to them."""
    notes: list[str] = []
    points, cells = welded(points, cells)
    given = len(cells)
    cells = _distinct(cells)
    if not len(cells):
        raise InputError("it has no triangles with an area; export the surface of a solid")
    if len(cells) < given:
        notes.append(
            f"{given - len(cells)} repeated or collapsed triangles were dropped, of {given:,}"
        )
    points, joined = stitched(points, cells, notes)
    cells = cells if joined is cells else _distinct(joined)
    points, cells = _without_flaps(points, cells, notes)
    given, patch, flipped = len(cells), *_consistent(cells)
    cells = np.where(flipped[:, None], cells[:, ::-1], cells)
    cells, patch = _bridged(points, cells, patch, notes)
    uncapped = len(cells)
    points, cells, patch = _capped(points, cells, patch, notes)
    outward = _outward(points, cells, patch, uncapped)
    cells = np.where(outward[patch, None], cells, cells[:, ::-1])
    if 0 < (turned := int(np.count_nonzero(flipped == outward[patch[:given]]))) < given:
        notes.append(
            counted(turned, "triangle was", "triangles were")
            + f" wound the wrong way, and turned, of {given:,}"
        )
    if count := _buried(points, cells, patch):
        notes.append(
            counted(count, "shell lies", "shells lie")
            + " within others, to no effect; for a cavity, flip its normals"
        )
    return points, np.ascontiguousarray(cells), notes


def _distinct(cells: np.ndarray) -> np.ndarray:
    """Drop collapsed and repeated triangles. Two that face each other are a seam, and both go."""
    cells = uncollapsed(cells)
    if not len(cells):
        return cells
    first, kind = kinds(np.sort(cells, axis=1))
    parity = np.where((cells < np.roll(cells, -1, axis=1)).sum(axis=1) == 2, 1, -1)
    seam = np.bincount(kind, parity) == 0
    return cells[np.sort(first if seam.all() else first[~seam])]  # all: a double-sided surface


def _consistent(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's patch, and whether it is wound against most of that patch."""
    (edges, number), count = half_edges(cells), len(cells)
    a, b = twins(number).T
    # Link each side of a triangle to the side of its neighbour that continues it.
    clash = edges[a, 0] == edges[b, 0]
    links = [
        np.column_stack([a // 3 + count * side, b // 3 + count * (clash ^ side)])
        for side in (False, True)
    ]
    front, back = linked(np.vstack(links), 2 * count).reshape(2, -1)
    patch = np.unique(np.minimum(front, back), return_inverse=True)[1]
    is_mostly_front = np.bincount(patch, front > back) > np.bincount(patch) / 2
    return patch, (front > back) != is_mostly_front[patch]


def _share(points: np.ndarray, some: np.ndarray, cells: np.ndarray) -> str:
    """The area of `some` triangles, in per cent of that of `cells`."""
    percent = 100 * total_area(points[some]) / max(total_area(points[cells]), 1e-300)
    return f"{float(f'{percent:.2g}'):g} %"


def _without_flaps(points: np.ndarray, cells: np.ndarray, notes: list[str]) -> Surface:
    """Drop each sheet that hangs on the surface as the third triangle at an edge."""
    number = half_edges(cells)[1]
    triple = np.flatnonzero(np.bincount(number)[number] == 3)
    if not len(triple):
        return points, cells
    patch = _consistent(cells)[0]
    a, b, c = np.sort(patch[triple[number[triple].argsort()] // 3].reshape(-1, 3), axis=1).T
    flaps = np.setdiff1d(np.append(c[a == b], a[b == c]), b[(a == b) | (b == c)])
    if (is_flap := np.isin(patch, flaps)).any():
        notes.append(
            counted(len(flaps), "sheet that hangs", "sheets that hang")
            + f" on the surface, with {_share(points, cells[is_flap], cells)} of its area, "
            + ("was" if len(flaps) == 1 else "were")
            + " dropped"
        )
    return compacted(points, cells[~is_flap])


def _bridged(
    points: np.ndarray, cells: np.ndarray, patch: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Close the gaps between faces with strips of triangles."""
    strips, patch, widest = bridges(points, cells, patch)
    if len(strips):
        notes.append(
            f"the surface is not watertight: gaps up to {widest:.2g} wide, "
            f"{100 * widest / np.ptp(points, axis=0).max():.2g} % of its size, were bridged, "
            f"which adds {_share(points, strips, cells)} to its area"
        )
    return np.vstack([cells, strips]), np.unique(patch, return_inverse=True)[1]


def _capped(
    points: np.ndarray, cells: np.ndarray, patch: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Close each hole: as the flat faces around it continue, and the rest with a fan."""
    rim, loose = open_edges(cells)
    if not len(loose):
        return points, cells, patch
    hole = np.unique(linked(rim, len(points))[rim[:, 0]], return_inverse=True)[1]
    ears, ear_edges, rest, edges = _flat_ears(points, rim, points[cells[loose // 3]], hole)
    centres = np.column_stack(
        [np.bincount(hole[edges], x) / np.bincount(hole[edges]) for x in points[rest[:, 0]].T]
    )
    caps = np.vstack([ears, np.column_stack([rest[:, ::-1], len(points) + hole[edges]])])
    points = np.vstack([points, centres])
    notes.append(
        f"the surface is not watertight: {len(rim)} edges are open, as near "
        f"{show(centres[np.bincount(hole).argmax()])}; "
        f"{counted(len(centres), 'hole was', 'holes were')} capped, "
        f"which adds {_share(points, caps, cells)} to its area"
    )
    beside = loose[np.append(ear_edges, edges)] // 3
    return points, np.vstack([cells, caps]), np.append(patch, patch[beside])


def _flat_ears(
    points: np.ndarray, rim: np.ndarray, beside: np.ndarray, hole: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Cut the ears off small holes that continue a triangle `beside` them, which restores edges.

    Returns the ears and the edges that stay open, each with the row of `rim` that it stems from.
    """
    unit = lambda vectors: vectors / norm(vectors).clip(min=1e-300)[:, None]
    normals = unit(area_normals(beside))
    rim, edges, is_small = rim.copy(), np.arange(len(rim)), np.bincount(hole) <= _SMALL_HOLE
    ears, ear_edges = np.empty((0, 3), dtype=int), edges[:0]
    while True:
        outgoing = np.full(len(points), -1)
        outgoing[rim[edges, 0]] = edges
        is_simple = (outgoing >= 0) & (np.bincount(rim[edges].ravel(), minlength=len(points)) == 2)
        has_room = is_small & (np.bincount(hole[edges]) > 3)
        first = edges[is_simple[rim[edges, 1]] & has_room[hole[edges]]]
        second = outgoing[rim[first, 1]]
        candidates = np.column_stack([rim[second, 1], rim[first, 1], rim[first, 0]])
        across = unit(area_normals(points[candidates]))
        cosines = np.maximum(dot(across, normals[first]), dot(across, normals[second]))
        flat = np.flatnonzero(cosines > 1 - _FLAT)
        if not len(flat := flat[np.unique(hole[first[flat]], return_index=True)[1]]):
            return ears, ear_edges, rim[edges], edges
        ears, ear_edges = np.vstack([ears, candidates[flat]]), np.append(ear_edges, first[flat])
        rim[first[flat], 1], normals[first[flat]] = candidates[flat, 0], across[flat]
        edges = np.setdiff1d(edges, second[flat])


def _outward(points: np.ndarray, cells: np.ndarray, patch: np.ndarray, caps: int) -> np.ndarray:
    """For each patch, whether it faces the right way. One inside out within a body is a cavity.

    The triangles from `caps` on are caps. A pocket in a face that is missing has its cap in that of
    the body, so it is tested at the centres of its other triangles.
    """
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    a, b, c = points[cells].swapaxes(0, 1)
    volumes = np.bincount(patch, dot(a, np.cross(b, c))) / 6
    if np.abs(volumes).max() < 1e-12:
        raise InputError("its triangles enclose no volume; export a solid, not a sheet")
    upright = bool(volumes[np.abs(volumes).argmax()] > 0)
    agrees = (volumes > 0) == upright
    if not agrees.all():
        odd = ~agrees[patch]
        probes = np.where(np.isin(patch, patch[caps:])[:, None], (a + b + c) / 3, a)
        tested = np.flatnonzero(odd[:caps])
        winding = optional("igl", "files").fast_winding_number(points, cells[~odd], probes[tested])
        agrees |= np.bincount(patch[tested], np.abs(winding) < 0.9, len(volumes)) == 0
    return agrees == upright


def _buried(points: np.ndarray, cells: np.ndarray, patch: np.ndarray) -> int:
    """How many patches have material all over their outside, by a sample of each."""
    if not patch.any():
        return 0
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    sizes = np.bincount(patch)
    sampled = np.flatnonzero(np.random.default_rng(0).random(len(cells)) * sizes[patch] < _SAMPLES)
    a, b, c = points[cells[sampled]].swapaxes(0, 1)
    normals = np.cross(b - a, c - a)
    step = 1e-4 * normals / np.maximum(norm(normals), 1e-300)[:, None]
    probes = np.vstack([(a + b + c) / 3 + side * step for side in (1, -1)])
    front, back = optional("igl", "files").fast_winding_number(points, cells, probes).reshape(2, -1)
    return int((np.bincount(patch[sampled], (front < 0.9) | (back < 1.9)) == 0).sum())
