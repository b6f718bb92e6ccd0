"""Remove the self-intersections of a closed surface of triangles.

A shell encloses the points around which its winding number is positive. Triangles that cross are
split along each other, and only the pieces that bound those points are kept (as in Zhou, Grinspun,
Zorin and Jacobson, "Mesh arrangements for solid geometry", 2016, but in floating point).
"""

from __future__ import annotations

import numpy as np

from ....errors import InputError, optional
from ...arrays import RAY_SCALE, area_normals, by_number, dot, linked, norm, twins
from .seams import WELD, Surface, half_edges, uncollapsed, welded, without_t_junctions

_COINCIDE = 3 * WELD  # of the size; triangles this close lie on each other, as in single precision
_ROUNDING = 1e-12
_MOST_CROSSINGS = 200_000  # they take about a minute
_TILT = np.array([0.0618, 0.0414, 0.0732])  # from the normal, so that a ray meets no edge


def shells_of(cells: np.ndarray) -> np.ndarray:
    """For each triangle, the number of its connected part of the surface."""
    links = np.vstack([cells[:, :2], cells[:, 1:]])
    return linked(links, cells.max() + 1)[cells[:, 0]]


def untangled(
    points: np.ndarray, cells: np.ndarray, shell: np.ndarray | None = None
) -> tuple[Surface, float]:
    """The surface without its crossings, and the share of its area that was inside out.

    If `shell` numbers each triangle's shell, different shells may still overlap.
    """
    shell = np.zeros(len(cells), dtype=int) if shell is None else shell
    lower, size = points.min(axis=0), np.ptp(points, axis=0).max()
    scaled = (points - lower) / size
    corners = scaled[cells]
    areas = norm(normals := area_normals(corners))
    normals /= areas.clip(min=1e-300)[:, None]
    pairs = optional("igl.predicates", "files").find_self_intersections(scaled, cells)[1]
    pairs = pairs.reshape(-1, 2)
    pairs = pairs[(shell[pairs[:, 0]] == shell[pairs[:, 1]]) & (areas[pairs] > 0).all(axis=1)]
    if len(pairs) > _MOST_CROSSINGS:
        raise InputError(f"its triangles cross each other {len(pairs):,} times; repair the surface")
    edge = half_edges(cells)[1]
    if not len(pairs) and (np.bincount(edge) == 2).all():
        return (points, cells), 0.0

    # Between the crossings, triangles that hang together are all kept or all dropped.
    is_crossed = np.bincount(pairs.ravel(), minlength=len(cells)) > 0
    links = twins(edge) // 3
    patch = linked(links[~is_crossed[links].any(axis=1)], len(cells))
    by_area = np.flatnonzero(~is_crossed)[np.argsort(-areas[~is_crossed])]
    largest = by_area[np.unique(patch[by_area], return_index=True)[1]]
    pieces, parents = _pieces(corners, normals, pairs)
    centres = np.vstack([corners[largest].mean(axis=1), pieces.mean(axis=1)])
    is_kept, is_inverted = _classified(
        scaled, cells, normals, shell, centres, np.append(largest, parents)
    )
    is_kept[: len(largest)] |= areas[largest] == 0
    if is_kept.all():
        return (points, cells), 0.0
    if not is_kept.any():
        raise InputError("its triangles enclose no volume; export a solid, not a sheet")
    probed_areas = np.append(np.bincount(patch, areas)[patch[largest]], norm(area_normals(pieces)))
    whole = cells[np.isin(patch, patch[largest[is_kept[: len(largest)]]])]
    new = lower + size * pieces[is_kept[len(largest) :]].reshape(-1, 3)
    cells = np.vstack([whole, len(points) + np.arange(len(new)).reshape(-1, 3)])
    points, cells = welded(np.vstack([points, new]), cells)
    surface = without_t_junctions(points, uncollapsed(cells))
    return surface, float(probed_areas[is_inverted].sum() / areas.sum())


def _pieces(
    corners: np.ndarray, normals: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles of these crossing pairs in pieces that nothing crosses, and their parents."""
    pairs, pieces, parents = np.vstack([pairs, pairs[:, ::-1]]), [], []
    for parent, rows in by_number(pairs[:, 0]):
        polygons = [corners[parent]]
        for other in pairs[rows, 1]:
            knife, planes = corners[other], [(corners[other, 0], normals[other])]
            if np.abs((knife - corners[parent, 0]) @ normals[parent]).max() < _COINCIDE:
                across = np.cross(knife - np.roll(knife, 1, axis=0), normals[other])
                planes = list(zip(knife, across / norm(across)[:, None], strict=True))
            box = knife.min(axis=0) - _COINCIDE, knife.max(axis=0) + _COINCIDE
            for plane in planes:
                polygons = [half for whole in polygons for half in _halves(whole, *plane, box)]
        fans = [polygon[[0, k - 1, k]] for polygon in polygons for k in range(2, len(polygon))]
        pieces += fans
        parents += [parent] * len(fans)
    return np.reshape(pieces, (-1, 3, 3)), np.array(parents, dtype=int)


def _halves(
    polygon: np.ndarray, point: np.ndarray, normal: np.ndarray, box: tuple[np.ndarray, np.ndarray]
) -> list[np.ndarray]:
    """A convex polygon's parts on both sides of a plane; the whole of it if it is off the box."""
    heights = (polygon - point) @ normal
    heights[np.abs(heights) < _ROUNDING] = 0.0
    if heights.min() >= 0 or heights.max() <= 0:
        return [polygon]
    if (polygon.max(axis=0) < box[0]).any() or (polygon.min(axis=0) > box[1]).any():
        return [polygon]
    ring = []
    for k, height in enumerate(heights):
        if height * heights[k - 1] < 0:
            share = height / (height - heights[k - 1])
            ring.append((polygon[k] + share * (polygon[k - 1] - polygon[k]), 0.0))
        ring.append((polygon[k], height))
    return [np.array([at for at, height in ring if side * height >= 0]) for side in (1, -1)]


def _classified(
    points: np.ndarray,
    cells: np.ndarray,
    normals: np.ndarray,
    shell: np.ndarray,
    probes: np.ndarray,
    parents: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For points on the triangles `parents`: whether the shell's inside ends there, and whether
    the winding number is negative ahead. Of triangles that lie on each other, the first counts."""
    facing = np.sign(np.bincount(shell, np.linalg.det(points[cells])))  # −1 for a cavity
    outward = normals * facing[shell, None]
    directions, mesh = outward[parents] + _TILT, (RAY_SCALE * points, cells)
    tree = optional("igl", "files").AABB()
    tree.init(*mesh)
    rays = tree.intersect_ray(*mesh, RAY_SCALE * (probes - _COINCIDE * directions), directions)
    ray = np.arange(len(probes)).repeat([len(hits) for hits in rays])
    hits = np.reshape([hit[:2] for hits in rays for hit in hits], (-1, 2))
    met, is_here = hits[:, 0].astype(int), hits[:, 1] < 2 * _COINCIDE * RAY_SCALE
    leaves = np.sign(dot(outward[met], directions[ray])) * (shell[met] == shell[parents[ray]])
    total = lambda weights: np.bincount(ray, weights, len(probes))
    behind, ahead = total(leaves), total(leaves * ~is_here)
    is_first = total(is_here & (leaves > 0) & (met < parents[ray])) == 0
    return (behind > 0) & (ahead <= 0) & is_first, ahead < 0
