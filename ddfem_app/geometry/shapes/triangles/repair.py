"""Make a surface of triangles closed, and turn its normals out."""

from __future__ import annotations

import numpy as np

from ....errors import InputError, counted, optional, show
from ...arrays import dot, linked, norm
from .seams import half_edges, kinds, open_edges, stitched, uncollapsed, welded

_SAMPLES = 200  # triangles of each patch


def repaired(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The vertices, the triangles, and what was done to them."""
    notes: list[str] = []
    points, cells = welded(points, cells)
    given = len(cells)
    cells = _distinct(cells)
    if not len(cells):
        raise InputError("it has no triangles with an area; export the surface of a solid")
    if len(cells) < given:
        notes.append(f"{given - len(cells)} repeated or collapsed triangles were dropped")
    points, joined = stitched(points, cells, notes)
    cells = cells if joined is cells else _distinct(joined)
    given, patch, flipped = len(cells), *_consistent(cells)
    cells = np.where(flipped[:, None], cells[:, ::-1], cells)
    points, cells, patch = _capped(points, cells, patch, notes)
    outward = _outward(points, cells, patch)
    cells = np.where(outward[patch, None], cells, cells[:, ::-1])
    if 0 < (turned := int(np.count_nonzero(flipped == outward[patch[:given]]))) < given:
        notes.append(
            counted(turned, "triangle was", "triangles were") + " wound the wrong way, and turned"
        )
    if count := _buried(points, cells, patch):
        notes.append(
            counted(count, "shell lies", "shells lie")
            + " within others, to no effect; for a cavity, flip its normals"
        )
    return points, np.ascontiguousarray(cells), notes


def _distinct(cells: np.ndarray) -> np.ndarray:
    """Without collapsed triangles and repeats. Two that face each other are a seam, and both go."""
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
    shared = np.flatnonzero(np.bincount(number)[number] == 2)
    a, b = shared[number[shared].argsort(kind="stable")].reshape(-1, 2).T
    # Link each side of a triangle to the side of its neighbour that continues it.
    clash = edges[a, 0] == edges[b, 0]
    links = [
        np.column_stack([a // 3 + count * side, b // 3 + count * (clash ^ side)])
        for side in (False, True)
    ]
    front, back = linked(np.vstack(links), 2 * count).reshape(2, -1)
    patch = np.unique(np.minimum(front, back), return_inverse=True)[1]
    return patch, (front > back) != (np.bincount(patch, front > back) > np.bincount(patch) / 2)[
        patch
    ]


def _capped(
    points: np.ndarray, cells: np.ndarray, patch: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Close each hole with a fan of triangles."""
    rim, loose = open_edges(cells)
    if not len(loose):
        return points, cells, patch
    hole = np.unique(linked(rim, len(points))[rim[:, 0]], return_inverse=True)[1]
    centres = np.column_stack(
        [np.bincount(hole, x) / np.bincount(hole) for x in points[rim[:, 0]].T]
    )
    notes.append(
        f"the surface is not watertight: {len(rim)} edges are open, as near "
        f"{show(centres[np.bincount(hole).argmax()])}; "
        f"{counted(len(centres), 'hole was', 'holes were')} capped"
    )
    fans = np.column_stack([rim[:, ::-1], len(points) + hole])
    return (
        np.vstack([points, centres]),
        np.vstack([cells, fans]),
        np.append(patch, patch[loose // 3]),
    )


def _outward(points: np.ndarray, cells: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """For each patch, whether it faces the right way. One inside out within a body is a cavity."""
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    a, b, c = points[cells].swapaxes(0, 1)
    volumes = np.bincount(patch, dot(a, np.cross(b, c))) / 6
    if np.abs(volumes).max() < 1e-12:
        raise InputError("its triangles enclose no volume; export a solid, not a sheet")
    upright = bool(volumes[np.abs(volumes).argmax()] > 0)
    agrees = (volumes > 0) == upright
    if not agrees.all():
        odd = ~agrees[patch]
        winding = optional("igl", "files").fast_winding_number(points, cells[~odd], a[odd])
        agrees |= np.bincount(patch[odd], np.abs(winding) < 0.9, len(volumes)) == 0
    return agrees == upright


def _buried(points: np.ndarray, cells: np.ndarray, patch: np.ndarray) -> int:
    """How many patches have material all over their outside, by a sample of each."""
    if not patch.any():
        return 0
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    sizes = np.bincount(patch)
    own = np.flatnonzero(np.random.default_rng(0).random(len(cells)) * sizes[patch] < _SAMPLES)
    a, b, c = points[cells[own]].swapaxes(0, 1)
    normals = np.cross(b - a, c - a)
    step = 1e-4 * normals / np.maximum(norm(normals), 1e-300)[:, None]
    probes = np.vstack([(a + b + c) / 3 + side * step for side in (1, -1)])
    front, back = optional("igl", "files").fast_winding_number(points, cells, probes).reshape(2, -1)
    return int((np.bincount(patch[own], (front < 0.9) | (back < 1.9)) == 0).sum())
