"""Join triangles that should share an edge: equal vertices, hairline cracks and T-junctions."""

from __future__ import annotations

import itertools

import numpy as np

from ...arrays import compacted, dot, linked, norm, search_tree

WELD = 1e-7
"""Vertices this close, relative to the surface's size, are one."""

CRACKS = (1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
"""Open edges are joined across gaps of these relative widths."""

HAIRLINE = 1e-4
"""Closing a crack up to this wide changes nothing that a grid can see, so it gets no note."""

_SHARE = 0.25  # of its shortest edge: how far a vertex may move, so that no small feature is lost
_CROWD = 16

Surface = tuple[np.ndarray, np.ndarray]


def kinds(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each set of equal rows, and each row's set. `np.unique` is slower."""
    order = np.lexsort(table.T)
    new = np.append(True, (np.diff(table[order], axis=0) != 0).any(axis=1))
    kind = np.empty(len(table), dtype=np.int64)
    kind[order] = new.cumsum() - 1
    return order[new], kind


def half_edges(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's three edges, and a number that is the same for both directions."""
    edges = np.stack([cells, np.roll(cells, -1, axis=1)], axis=2).reshape(-1, 2)
    return edges, np.unique(np.sort(edges, axis=1) @ [cells.max() + 1, 1], return_inverse=True)[1]


def open_edges(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges that only one triangle has, and their places among all of `half_edges`."""
    edges, number = half_edges(cells)
    loose = np.flatnonzero((np.bincount(number)[number] == 1) & (edges[:, 0] != edges[:, 1]))
    return edges[loose], loose


def welded(points: np.ndarray, cells: np.ndarray) -> Surface:
    """Merge the vertices that coincide, and drop the unused ones."""
    used, cells = np.unique(cells, return_inverse=True)
    first, same = kinds(points[used])
    points = points[used[first]]
    gap = WELD * np.ptp(points, axis=0).max()
    pairs = search_tree(points).query_pairs(gap, output_type="ndarray")
    group = linked(pairs, len(points)).astype(np.int64)
    return points[np.unique(group, return_index=True)[1]], group[same[cells]].reshape(-1, 3)


def are_uncollapsed(cells: np.ndarray) -> np.ndarray:
    """For each triangle, whether it has three different vertices."""
    return (cells != np.roll(cells, 1, axis=1)).all(axis=1)


def uncollapsed(cells: np.ndarray) -> np.ndarray:
    """The triangles that have three different vertices."""
    return cells[are_uncollapsed(cells)]


def stitched(points: np.ndarray, cells: np.ndarray, notes: list[str]) -> Surface:
    """Close the cracks. Only open edges are touched, so a narrow slot in a closed surface stays.

    Each width is tried afresh, since a crack that is half closed has slivers in it. The narrowest
    that leaves the fewest edges open wins.
    """
    size, rim = np.ptp(points, axis=0).max(), open_edges(cells)
    if not len(rim[0]):
        return points, cells
    best, fewest, widest = (points, cells), len(rim[0]), 0.0
    leeway = _leeway(points, cells)
    trials = itertools.product((0, 2), CRACKS)
    for cuts, width in sorted(trials, key=lambda trial: trial[1] > HAIRLINE):
        gap, least = width * size, min(width, HAIRLINE) * size
        trial = _merged(points, cells, rim[0], leeway.clip(least, gap))
        if width > HAIRLINE and len(trial[1]) < len(cells):
            continue  # a thin wall would collapse
        left = rim if trial[1] is cells else open_edges(trial[1])
        for _ in range(cuts):  # where faces meet, a vertex may lie on a second edge
            if len(left[0]) and (cut := _split(*trial, *left, gap, least)):
                trial, left = cut, open_edges(cut[1])
        if (len(left[0]), width) < (fewest, widest):
            best, fewest, widest = trial, len(left[0]), width
        if not fewest:
            break
    if widest > HAIRLINE:
        notes.append(
            f"cracks up to {widest * size:.1g} wide were welded, which is {100 * widest:g} % "
            "of its size"
        )
    return compacted(*best)


def without_t_junctions(points: np.ndarray, cells: np.ndarray) -> Surface:
    """Split each open edge at the vertices that lie on it. No vertex moves."""
    gap = WELD * np.ptp(points, axis=0).max()
    for _ in range(3):  # where faces meet, a vertex lies on several edges
        rim = open_edges(cells)
        if not len(rim[0]) or not (cut := _split(points, cells, *rim, gap, gap)):
            break
        points, cells = cut
    return points, cells


def _leeway(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """How far each vertex may move."""
    shortest = np.full(len(points), np.inf)
    for k in range(3):
        lengths = norm(points[cells[:, k]] - points[cells[:, k - 1]])
        for end in (k, k - 1):
            np.minimum.at(shortest, cells[:, end], lengths)
    return _SHARE * shortest


def _merged(points: np.ndarray, cells: np.ndarray, rim: np.ndarray, reach: np.ndarray) -> Surface:
    """Vertices of open edges that are within each other's reach become their mean."""
    loose = np.unique(rim)
    tree = search_tree(points[loose])
    lengths, near = tree.query(points[loose], _CROWD, distance_upper_bound=reach[loose].max())
    a, b = np.nonzero(np.isfinite(lengths) & (near != np.arange(len(loose))[:, None]))
    pairs = loose[np.column_stack([a, near[a, b]])]
    pairs = pairs[lengths[a, b] <= reach[pairs].min(axis=1)]
    if not len(pairs):
        return points, cells
    group = linked(pairs, len(points)).astype(np.int64)
    if not len(joined := uncollapsed(group[cells])):
        return points, cells
    means = np.column_stack([np.bincount(group, x) for x in points.T]) / np.bincount(group)[:, None]
    return means, joined


def _near(points: np.ndarray, rim: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Open edges, and open vertices that may be within `gap` of them."""
    loose = np.unique(rim)
    tree, keys = search_tree(points[loose]), []
    edge, middle = np.arange(len(rim)), points[rim].mean(axis=1)
    half = points[rim[:, 1]] - middle
    while len(edge):  # an edge with a crowd around it is searched in halves
        reach = norm(half) + gap
        counts = tree.query_ball_point(middle, reach, return_length=True)
        is_long = (counts > _CROWD) & (reach > 2 * gap)
        if (done := ~is_long & (counts > 0)).any():
            vertices = np.concatenate(tree.query_ball_point(middle[done], reach[done]))
            keys.append(np.repeat(edge[done], counts[done]) * len(points) + loose[vertices])
        edge, middle, half = np.tile(edge[is_long], 2), middle[is_long], half[is_long] / 2
        middle, half = np.vstack([middle - half, middle + half]), np.vstack([half, half])
    return np.divmod(np.concatenate([*keys, np.empty(0, dtype=np.int64)]), len(points))


def _split(
    points: np.ndarray,
    cells: np.ndarray,
    rim: np.ndarray,
    places: np.ndarray,
    gap: float,
    least: float,
) -> Surface | None:
    """Cut each open edge at the open vertices that lie on it, if there are any."""
    edge, vertex = _near(points, rim, gap)
    is_foreign = (cells[places[edge] // 3] != vertex[:, None]).all(axis=1)
    edge, vertex = edge[is_foreign], vertex[is_foreign]
    start = points[rim[edge, 0]]
    along, offset = points[rim[edge, 1]] - start, points[vertex] - start
    length = np.maximum(norm(along), 1e-300)
    run = dot(offset, along) / length
    away = norm(offset - (run / length)[:, None] * along)
    reach = _leeway(points, cells).clip(least, gap)[vertex]
    on = np.flatnonzero((away <= reach) & (np.minimum(run, length - run) > reach))
    if not len(on):
        return None
    on = on[away[on].argsort()]
    on = on[np.unique(vertex[on], return_index=True)[1]]  # each vertex joins its nearest edge
    on = on[np.lexsort([run[on], edge[on]])]
    cuts: dict[int, list[list[int]]] = {}
    for place, point in zip(places[edge[on]].tolist(), vertex[on].tolist(), strict=True):
        cuts.setdefault(place // 3, [[], [], []])[place % 3].append(point)
    centres, fans = points[cells[list(cuts)]].mean(axis=1), []
    for centre, (cell, sides) in enumerate(cuts.items(), start=len(points)):
        ring = [k for corner, side in zip(cells[cell], sides, strict=True) for k in (corner, *side)]
        fans += [(a, b, centre) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    return np.vstack([points, centres]), np.vstack([np.delete(cells, list(cuts), axis=0), fans])
