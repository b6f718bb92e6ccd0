"""Bridge the gaps between open edges that run side by side, too far apart to be welded.

Opposite edges are joined by two triangles each, and the slits between those are filled ear by ear
(after Barequet and Sharir's way of filling gaps). No vertex moves, so thin walls keep their volume.
"""

from __future__ import annotations

import heapq
import math

import numpy as np

from ...arrays import cross, dot, linked, norm, ragged_range, search_tree
from .seams import are_uncollapsed, open_edges

GAP = 1e-2
"""The widest gap that is bridged, relative to the surface's size."""

_OPPOSITE = -0.7  # the cosine between two open edges that may be the sides of one gap
_CANDIDATES = 8


def bridges(
    points: np.ndarray, cells: np.ndarray, patch: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The new triangles, the patch of each old and new triangle, and the widest gap.

    `patch` numbers the connected parts, which must be wound alike. Bridged ones become one.
    """
    rim, places = open_edges(cells)
    # Only rims that are closed loops have a next edge everywhere.
    loop = linked(rim, len(points))
    surplus = np.bincount(rim.ravel(), np.tile([1, -1], len(rim)), len(points))
    is_closed = np.bincount(loop, surplus != 0)[loop[rim[:, 0]]] == 0
    rim, places = rim[is_closed], places[is_closed]
    if not len(rim):
        return cells[:0], patch, 0.0
    gap, rim_patch = GAP * np.ptp(points, axis=0).max(), patch[places // 3]
    apex = points[cells[places // 3, (places + 2) % 3]]
    pairs, widths = _opposite_edges(points[rim], apex, rim_patch, gap)

    # The rim of a hole has few edges with an opposite one, and is left for a cap.
    lengths, loop = norm(points[rim[:, 1]] - points[rim[:, 0]]), loop[rim[:, 0]]
    has_opposite = np.bincount(pairs.ravel(), minlength=len(rim)) > 0
    is_gap = (np.bincount(loop, lengths * has_opposite) > np.bincount(loop, lengths) / 2)[loop]
    is_bridged = is_gap[pairs].any(axis=1)
    pairs, widths = pairs[is_bridged], widths[is_bridged]
    if not len(pairs):
        return cells[:0], patch, 0.0
    triangles, edges, used = _zipped(points, rim, pairs, gap)
    joined = linked(rim_patch[pairs[used]], patch.max() + 1)
    is_real = are_uncollapsed(triangles)
    patch = np.append(patch, rim_patch[edges[is_real]])
    return triangles[is_real], joined[patch], float(widths[used].max())


def _opposite_edges(
    ends: np.ndarray, apex: np.ndarray, patch: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of open edges that run against each other within `gap`, and their distances, rising.

    `ends` has the two ends of each edge, and `apex` the third corner of its triangle.
    """
    start, along, middle = ends[:, 0], ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    lengths = norm(along).clip(min=1e-300)
    direction, counts = along / lengths[:, None], np.ceil(lengths / gap).astype(int)
    edge, place = ragged_range(counts)
    share = (place + 0.5) / counts[edge]
    # A search in position and direction at once passes over the edges of the same side.
    samples = np.hstack([start[edge] + share[:, None] * along[edge], gap * direction[edge]])
    distances, nearest = search_tree(samples).query(
        np.hstack([middle, -gap * direction]), _CANDIDATES, distance_upper_bound=1.5 * gap
    )
    a, b = np.nonzero(np.isfinite(distances))[0], edge[nearest[np.isfinite(distances)]]
    run = dot(middle[a] - start[b], direction[b]).clip(0, lengths[b])
    across = start[b] + run[:, None] * direction[b] - middle[a]
    inwards = cross(cross(along, apex - start), along)
    is_behind = (patch[a] == patch[b]) & (dot(across, inwards[a]) > 0)  # a strip's other side
    widths = norm(across)
    is_opposite = dot(direction[a], direction[b]) < _OPPOSITE
    kept = np.flatnonzero(is_opposite & ~is_behind & (widths < gap))
    kept = kept[widths[kept].argsort(kind="stable")]
    return np.column_stack([a, b])[kept], widths[kept]


def _zipped(
    points: np.ndarray, rim: np.ndarray, pairs: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The new triangles, an open edge that each hangs on, and which pairs were joined."""
    after = np.empty(len(rim), dtype=int)
    after[rim[:, 1].argsort(kind="stable")] = rim[:, 0].argsort(kind="stable")
    start, following = rim[:, 0].tolist(), after.tolist()
    triangles, used, is_taken = [], [], np.zeros(len(rim), dtype=bool)
    for number, (first, second) in enumerate(pairs.tolist()):
        if not (is_taken[first] or is_taken[second]):
            (a, b), (c, d) = rim[first], rim[second]
            triangles += [(b, a, d, first), (b, d, c, first)]
            following[first], following[second] = following[second], following[first]
            is_taken[[first, second]] = True
            used.append(number)

    def ear(edge: int) -> tuple[float, int, int, int]:
        """The length of the diagonal across this edge and the next, and the three edges."""
        second, third = following[edge], following[following[edge]]
        return math.dist(points[start[edge]], points[start[third]]), edge, second, third

    loop = linked(np.column_stack([np.arange(len(rim)), following]), len(rim))
    ears = sorted(map(ear, np.flatnonzero(np.bincount(loop, is_taken)[loop]).tolist()))
    before = np.argsort(following).tolist()
    while ears:
        diagonal, edge, second, third = heapq.heappop(ears)
        if edge == third or (following[edge], following[second]) != (second, third):
            continue
        a, b, c = points[[start[edge], start[second], start[third]]]
        longest = max(diagonal, math.dist(a, b), math.dist(b, c))
        if math.hypot(*np.cross(b - a, c - a)) > gap * longest:
            continue  # it is higher than a gap is wide
        triangles.append((start[third], start[second], start[edge], edge))
        following[edge], following[second], before[third] = third, -1, edge
        heapq.heappush(ears, ear(edge))
        heapq.heappush(ears, ear(before[edge]))
    table = np.array(triangles)
    return table[:, :3], table[:, 3], used
