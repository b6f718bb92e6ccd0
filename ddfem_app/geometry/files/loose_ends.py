"""Strokes that form no loop: tell an outline with a gap from marks on a sound one."""

from __future__ import annotations

import numpy as np
import shapely

from ...errors import show
from ..arrays import norm, search_tree
from .areas import polygons
from .strokes import JOIN, along, as_lines

_OWN_GAP = 0.65  # of a chain's length: ends that come this near nearly close it, as a semicircle's
_GAP = 0.1  # of the shorter chain's length: two chains that come this near were meant to meet


def gap(loose: list[np.ndarray]) -> str:
    """Where the nearest two loose ends are."""
    ends, counts = np.unique(np.vstack([p[[0, -1]] for p in loose]), axis=0, return_counts=True)
    tips = ends[counts == 1]
    if len(tips) < 2:
        return f"a loose end at {show((tips if len(tips) else ends)[0])}"
    gaps, others = search_tree(tips).query(tips, [2])
    first = int(gaps.argmin())
    a, b = tips[first], tips[others[first, 0]]
    ending_there = [line for line in loose if (line[[0, -1]] == a).any()]
    overlaps = gaps[first, 0] < 0.5 * shapely.length(as_lines(ending_there)).min()
    overlaps = overlaps and along([np.array([a, b])], loose, 1e-3 * gaps[first, 0])[0]
    return f"a gap from {show(a)} to {show(b)}" + ", where two strokes overlap" * bool(overlaps)


def unclosed(loose: list[np.ndarray], loops: list[np.ndarray], size: float) -> list[np.ndarray]:
    """The chains of loose strokes that are likely to be an outline or a hole with a gap."""
    if not loose or not loops:
        return loose
    merged = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(as_lines(loose))))
    areas = polygons(loops)
    chains = [shapely.get_coordinates(chain) for chain in merged[~_marks(merged, areas, size)]]
    if not chains:
        return []
    strings = as_lines(chains)
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all([*strings, *_links(chains)])]))
    faces = faces[shapely.area(faces) > (10 * JOIN * size) ** 2]
    suspect = shapely.area(shapely.convex_hull(strings)) > shapely.area(areas).max()
    suspect[shapely.STRtree(strings).query(faces, "dwithin", JOIN * size)[1]] = True
    return [chain for chain, is_suspect in zip(chains, suspect, strict=True) if is_suspect]


def _marks(chains: np.ndarray, areas: np.ndarray, size: float) -> np.ndarray:
    """Centre lines, the arcs that stand for threads, and straight lines from rim to rim."""
    centres, rims = shapely.STRtree(shapely.centroid(areas)), shapely.boundary(areas)
    tips = [shapely.get_point(chains, end) for end in (0, -1)]
    is_straight = shapely.distance(*tips) > 0.9999 * shapely.length(chains)
    each, tree = np.arange(len(chains)), shapely.STRtree(rims)
    on_rim = [np.isin(each, tree.query(tip, "dwithin", JOIN * size)[0]) for tip in tips]
    is_central = np.isin(each, centres.query(chains, "dwithin", 10 * JOIN * size)[0])
    marks = is_straight & (is_central | (on_rim[0] & on_rim[1]))
    for k in np.flatnonzero(~is_straight):
        points = shapely.get_coordinates(chains[k])
        hole = centres.nearest(chains[k].envelope.centroid)
        radii = norm(points - shapely.get_coordinates(centres.geometries[hole]))
        is_arc = len(points) > 20 and np.ptp(radii) < 1e-3 * radii[0]
        is_close = 0.5 < areas[hole].area / (np.pi * radii[0] ** 2 + 1e-300) < 2
        marks[k] = is_arc and is_close and 0.7 < chains[k].length / (2 * np.pi * radii[0]) < 0.9
    return marks


def _links(chains: list[np.ndarray]) -> np.ndarray:
    """Lines across the gaps that look like slips."""
    tips = np.vstack([chain[[0, -1]] for chain in chains])
    lengths = np.repeat(shapely.length(as_lines(chains)), 2)
    each = np.arange(len(tips))
    gaps, others = (found[:, 0] for found in search_tree(tips).query(tips, [2]))
    is_nearly_closed = norm(tips - tips[each ^ 1]) < _OWN_GAP * lengths
    is_near = gaps < _GAP * np.minimum(lengths, lengths[others])
    pairs = np.vstack([np.c_[each, each ^ 1][is_nearly_closed], np.c_[each, others][is_near]])
    return as_lines(list(tips[pairs]))
