"""What drawings share: join loose strokes into loops, and turn areas into an `Outline`."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, optional, show
from ..distance import norm
from ..edges import Edges, as_complex
from ..outline import Names, Outline
from .limits import check
from .reading import Reading

JOIN = 1e-4
"""Ends this close, relative to the drawing's size, meet."""

_ROUNDING = 1e-9


class Stroke(NamedTuple):
    """A polyline, one row a point, with the names that it carries."""

    points: np.ndarray
    names: Names


def size_of(strokes: Sequence[Stroke]) -> float:
    """The longer side of the drawing, which is checked."""
    if not strokes:
        raise InputError("it holds no lines or shapes; draw the outline, or turn text into paths")
    points = np.vstack([stroke.points for stroke in strokes])
    check("elements", len(points) / 10)
    if not (np.abs(points) < 1e100).all():
        raise InputError("a coordinate is NaN or infinite; export it again")
    return float(np.ptp(points, axis=0).max())


def joined(
    lines: list[np.ndarray], size: float, reading: Reading
) -> tuple[list[np.ndarray], str | None]:
    """The closed loops that the lines form, and what is wrong with the rest, if there is any."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not lines:
        return [], None
    lines = _distinct(lines, size, reading)
    ends = np.array([line[[0, -1]] for line in lines]).reshape(-1, 2)
    # Ends that coincide pair off first, so that a stroke shorter than JOIN keeps its own two.
    pairs = KDTree(ends).query_pairs(_ROUNDING * size, output_type="ndarray")
    loose = np.setdiff1d(np.arange(len(ends)), pairs)
    near = loose[KDTree(ends[loose]).query_pairs(JOIN * size, output_type="ndarray")]
    if len(near) and (widest := norm(np.diff(ends[near], axis=1)).max()) > 1e-6 * size:
        reading.notes.append(f"gaps of up to {widest:.2g} between strokes were closed")
    pairs = np.vstack([pairs, near])
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(ends),) * 2)
    nodes = connected_components(graph, directed=False)[1].reshape(-1, 2).tolist()
    at: dict[int, set[int]] = collections.defaultdict(set)
    for end, node in enumerate(node for pair in nodes for node in pair):
        at[node].add(end)
    tips = [next(iter(own)) for own in at.values() if len(own) == 1]
    problem = _gap(ends, tips) if tips else None
    _prune(at, nodes, tips)
    for own in (own for own in at.values() if len(own) > 2):
        raise InputError(
            f"{len(own)} strokes meet at {show(ends[min(own)])}, so the outline is ambiguous; "
            "remove the inner lines"
        )
    return _walked(at, nodes, lines), problem


def _distinct(lines: list[np.ndarray], size: float, reading: Reading) -> list[np.ndarray]:
    """Strokes are the same if their ends and their centres of mass are."""
    from scipy.spatial import KDTree

    steps = [norm(np.diff(line, axis=0)) for line in lines]
    lengths, ends = np.array([s.sum() for s in steps]), np.array([line[[0, -1]] for line in lines])
    centres = np.array([s @ (p[1:] + p[:-1]) / 2 for s, p in zip(steps, lines, strict=True)])
    marks = np.hstack([centres / lengths[:, None], ends.mean(axis=1)])
    repeats = np.zeros(len(lines), dtype=bool)
    for a, b in np.sort(KDTree(marks).query_pairs(JOIN * size, output_type="ndarray")):
        apart = min(norm(ends[a] - ends[b, ::way]).max() for way in (1, -1))
        repeats[b] |= apart < min(JOIN * size, lengths[a] / 10)
    if repeats.any():
        reading.notes.append(f"{repeats.sum()} strokes that were drawn twice were skipped")
    return [line for line, repeat in zip(lines, repeats, strict=True) if not repeat]


def _gap(ends: np.ndarray, tips: list[int]) -> str:
    from scipy.spatial import KDTree

    if len(tips) == 1:
        return f"a loose end at {show(ends[tips[0]])}"
    gaps, others = KDTree(ends[tips]).query(ends[tips], [2])
    first = int(gaps.argmin())
    return f"a gap from {show(ends[tips[first]])} to {show(ends[tips[others[first, 0]]])}"


def _prune(at: dict[int, set[int]], nodes: list[list[int]], tips: list[int]) -> None:
    """Remove the strokes that lead to a loose end."""
    while tips:
        line = tips.pop() // 2
        for side, node in enumerate(nodes[line]):
            if 2 * line + side in at[node]:
                at[node].remove(2 * line + side)
                if len(at[node]) == 1:
                    tips += at[node]


def _walked(
    at: dict[int, set[int]], nodes: list[list[int]], lines: list[np.ndarray]
) -> list[np.ndarray]:
    loops = []
    for own in at.values():
        parts, here = [], own
        while here:
            line, side = divmod(here.pop(), 2)
            parts.append(lines[line][:: 1 - 2 * side][:-1])
            here = at[nodes[line][1 - side]]
            here.remove(2 * line + 1 - side)
        if sum(map(len, parts)) > 2:
            loops.append(np.vstack(parts))
    return loops


def crossing(loop: np.ndarray) -> str | None:
    """Where a loop crosses itself, or None."""
    shapely = optional("shapely", "files")
    reason = shapely.is_valid_reason(shapely.Polygon(loop))
    place = reason.partition("[")[2].strip("]").split()
    return show(map(float, place)) if place else None


def nested(loops: list[np.ndarray], reading: Reading) -> Any:
    """The area of loops that have no fill: a loop within another is a hole."""
    shapely = optional("shapely", "files")
    for place in filter(None, map(crossing, loops)):
        raise InputError(f"the outline crosses or touches itself near {place}; redraw it there")
    areas = np.array([shapely.Polygon(loop) for loop in loops], dtype=object)
    if not len(areas):
        return shapely.Polygon()
    tree = shapely.STRtree(areas)
    for a, b in tree.query(areas, "overlaps").T:
        place = shapely.get_coordinates(areas[a].boundary & areas[b].boundary)[0]
        raise InputError(
            f"two outlines cross near {show(place)}; trim them, or fill them in an SVG"
        )
    inner, outer = tree.query(areas, "within")
    equal = (inner > outer) & shapely.equals(areas[inner], areas[outer])
    if len(repeats := np.unique(inner[equal])):
        reading.notes.append(f"{len(repeats)} loops that were drawn twice were skipped")
        return nested([loop for k, loop in enumerate(loops) if k not in repeats], reading)
    depths, total = np.bincount(inner) - 1, shapely.Polygon()
    for depth in range(depths.max() + 1):
        level = shapely.union_all(areas[depths == depth])
        total = total - level if depth % 2 else total | level
    return total


def outline_of(area: Any, strokes: Sequence[Stroke], size: float, reading: Reading) -> Outline:
    """Each edge takes the names of the stroke that it came from."""
    shapely = optional("shapely", "files")
    rings = lambda area: shapely.get_rings(
        [p for p in shapely.get_parts(area) if p.geom_type == "Polygon"]
    )
    if area.area <= (_ROUNDING * size) ** 2:
        raise InputError("its outlines enclose no area; close them, or give them a fill")
    if not shapely.MultiLineString(list(rings(area))).is_simple:  # loops touch at a point
        area = area.buffer(-100 * _ROUNDING * size, join_style="mitre")
    loops = [shapely.get_coordinates(ring)[:-1] for ring in rings(area)]
    loops = [p[norm(np.roll(p, -1, axis=0) - p) > _ROUNDING * size] for p in loops]
    loops = [loop for loop in loops if len(loop) > 2]
    if not loops:
        raise InputError("its outlines enclose no area; close them, or give them a fill")
    names = None
    if any(stroke.names for stroke in strokes):
        ends = (
            np.concatenate([as_complex(s.points[part]) for s in strokes])
            for part in (np.s_[:-1], np.s_[1:])
        )
        owners = np.repeat(np.arange(len(strokes)), [len(s.points) - 1 for s in strokes])
        middles = np.concatenate([as_complex(p + np.roll(p, -1, axis=0)) / 2 for p in loops])
        names = [strokes[k].names for k in owners[Edges(*ends).nearest(middles)[0]]]
    return Outline.through([reading.scale * loop for loop in loops], names)
