"""The strokes of a drawing: curves as chords, joined into loops, and the gaps that remain."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...errors import InputError, counted, show
from ..arrays import linked, norm, ragged_range, search_tree
from ..shapes.edges import Edges, as_complex
from ..shapes.outline import Names
from .reading import Reading, check

TURN = 2 * np.pi / 264
"""Radians between two chords. A circle loses under 1e-4 of its area, and keeps its quarters."""

_SAG = 2e-5  # how far a chord may stray from its curve, relative to that curve's size
_TRIAL_CHORDS = 8  # chords that probe the bending of each span
JOIN = 1e-4
"""Ends this close, relative to the drawing's size, meet."""

ROUNDING = 1e-9
_PROBES = np.linspace(0, 1, 48)  # the places on a line at which it is compared with others
_OWN_GAP = 0.65  # of a chain's length: ends that come this near nearly close it, as a semicircle's
_GAP = 0.1  # of the shorter chain's length: two chains that come this near were meant to meet


def finite(points: np.ndarray) -> np.ndarray:
    """The points, checked."""
    if not (np.abs(points) < 1e100).all():
        raise InputError("a coordinate is NaN or infinite; export it again")
    return points


@functools.lru_cache(maxsize=64)
def arc(start: float, sweep: float) -> np.ndarray:
    """Points (x, y) on the unit circle, from the angle `start` on."""
    finite(np.array([start, sweep]))
    count = max(math.ceil(min(abs(sweep), 2 * np.pi) / TURN - 1e-6), 8)
    angles = start + sweep / count * np.arange(count + 1)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    if abs(sweep) == 2 * np.pi:
        points[-1] = points[0]
    points.flags.writeable = False
    return points


def flattened(curve: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray) -> np.ndarray:
    """Points, one a row, of a curve that is smooth between the parameters `breaks`."""
    spans = np.diff(breaks)
    check("elements", len(spans))
    shares = np.linspace(0, 1, _TRIAL_CHORDS + 1)
    places = np.minimum(breaks[:-1, None] + spans[:, None] * shares, breaks[-1])
    probes = as_complex(finite(curve(places.ravel()))).reshape(places.shape)
    steps = np.diff(probes)
    lengths = np.abs(steps)
    size = max(np.ptp(probes.real), np.ptp(probes.imag), 1e-300)
    turns = np.abs(np.angle(steps[:, 1:] * np.conj(steps[:, :-1])))
    turns[np.minimum(lengths[:, 1:], lengths[:, :-1]) < 1e-9 * size] = 0
    sags = (turns * np.maximum(lengths[:, 1:], lengths[:, :-1])).max(axis=1) / 8
    needed = np.maximum(np.sqrt(sags / (_SAG * size)), turns.mean(axis=1) / TURN)
    counts = np.maximum(np.ceil(_TRIAL_CHORDS * needed), 1).astype(int)
    check("elements", counts.sum() / 10)
    span, place = ragged_range(counts)
    return curve(np.append(breaks[span] + spans[span] * place / counts[span], breaks[-1]))


class Stroke(NamedTuple):
    """A polyline, one row a point, with the names that it carries."""

    points: np.ndarray
    names: Names


def size_of(strokes: Sequence[Stroke]) -> float:
    """The longer side of the drawing. Its points are checked on the way."""
    if not strokes:
        raise InputError("it holds no lines or shapes; draw the outline, or turn text into paths")
    points = finite(np.vstack([stroke.points for stroke in strokes]))
    check("elements", len(points) / 10)
    return float(max(np.ptp(points[:, 0]), np.ptp(points[:, 1])))


def as_lines(lines: Sequence[np.ndarray]) -> np.ndarray:
    """An array of Shapely's lines."""
    if not len(lines):
        return np.empty(0, dtype=object)
    owners = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    return shapely.linestrings(np.vstack(lines), indices=owners)


def polygons(loops: Sequence[np.ndarray]) -> np.ndarray:
    """An array with a polygon for each loop."""
    return np.array([shapely.polygons(loop) for loop in loops], dtype=object)


def segments(lines: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of all straight pieces of the lines, as complex numbers."""
    starts, ends = np.vstack([p[:-1] for p in lines]), np.vstack([p[1:] for p in lines])
    return as_complex(starts), as_complex(ends)


def along(
    lines: Sequence[np.ndarray], others: Sequence[np.ndarray], reach: ArrayLike
) -> np.ndarray:
    """Which lines stay within `reach`, one number or one each, of the others."""
    if not len(lines) or not len(others):
        return np.zeros(len(lines), dtype=bool)
    probes = shapely.line_interpolate_point(as_lines(lines)[:, None], _PROBES, normalized=True)
    distances = Edges(*segments(others)).nearest(as_complex(shapely.get_coordinates(probes)))[1]
    return distances.reshape(len(lines), -1).max(axis=1) <= reach


def joined(
    lines: list[np.ndarray], size: float, reading: Reading
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The closed loops that the lines form, and the lines that are left over."""
    if not lines:
        return [], []
    given, lines = len(lines), _distinct(lines, size)
    strings, nodes = _snapped(lines, size, reading)
    is_closed = nodes[:, 0] == nodes[:, 1]
    is_chained = _on_loops(strings, nodes, ~is_closed, size)
    chains = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(strings[is_chained])))
    loops = [*itertools.compress(lines, is_closed), *map(shapely.get_coordinates, chains)]
    loops = [loop for loop in loops if len(loop) > 3]
    loose = [shapely.get_coordinates(string) for string in strings[~is_closed & ~is_chained]]
    repeats = along(loose, loops, JOIN * size)
    if count := given - len(lines) + repeats.sum():
        reading.notes.append(
            f"{counted(count, 'stroke was', 'strokes were')} drawn twice, and read once"
        )
    return [loop[:-1] for loop in loops], list(itertools.compress(loose, ~repeats))


def _distinct(lines: list[np.ndarray], size: float) -> list[np.ndarray]:
    """Strokes are the same if their ends, their lengths and their centres of mass are."""
    strings = as_lines(lines)
    lengths, ends = shapely.length(strings), np.array([line[[0, -1]] for line in lines])
    marks = np.hstack([shapely.get_coordinates(shapely.centroid(strings)), ends.mean(axis=1)])
    repeats = np.zeros(len(lines), dtype=bool)
    exact = np.unique(np.column_stack([marks, lengths, ends[:, 0]]), axis=0, return_index=True)[1]
    pairs = search_tree(marks[exact]).query_pairs(JOIN * size, output_type="ndarray")
    for a, b in np.sort(exact[pairs]):
        apart = min(norm(ends[a] - ends[b, ::way]).max() for way in (1, -1))
        is_as_long = abs(lengths[a] - lengths[b]) < 4 * JOIN * size
        repeats[b] |= is_as_long and apart < min(JOIN * size, lengths[a] / 10)
    return [lines[k] for k in np.sort(exact) if not repeats[k]]


def _snapped(
    lines: list[np.ndarray], size: float, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Shapely's lines, with the ends that meet moved to one node, and each line's two nodes."""
    points, counts = np.vstack(lines), np.array([len(line) for line in lines])
    rows = np.column_stack([counts.cumsum() - counts, counts.cumsum() - 1]).ravel()
    ends = points[rows]
    # Ends that coincide pair off first, so that a stroke shorter than JOIN keeps its own two.
    pairs = search_tree(ends).query_pairs(ROUNDING * size, output_type="ndarray")
    loose = np.setdiff1d(np.arange(len(ends)), pairs)
    near = loose[search_tree(ends[loose]).query_pairs(JOIN * size, output_type="ndarray")]
    if len(near) and (widest := norm(np.diff(ends[near], axis=1)).max()) > 1e-6 * size:
        reading.notes.append(f"gaps of up to {widest:.2g} between strokes were closed")
    nodes = linked(np.vstack([pairs, near]), len(ends))
    points[rows] = ends[np.unique(nodes, return_index=True)[1]][nodes]
    return as_lines(np.split(points, counts.cumsum()[:-1])), nodes.reshape(-1, 2)


def _on_loops(
    strings: np.ndarray, nodes: np.ndarray, is_open: np.ndarray, size: float
) -> np.ndarray:
    """Which open lines are left without those that dangle, or that repeat others at a junction."""
    is_kept = is_open.copy()
    while True:
        if 1 in np.bincount(nodes[is_kept].ravel()):
            dangles = set(shapely.get_parts(shapely.polygonize_full(strings[is_kept])[2]))
            is_kept &= [string not in dangles for string in strings]
        junctions = np.flatnonzero(np.bincount(nodes[is_kept].ravel()) > 2)
        if not len(junctions):
            return is_kept
        meeting, sides = np.nonzero((nodes == junctions[0]) & is_kept[:, None])
        lines = {k: shapely.get_coordinates(strings[k]) for k in np.flatnonzero(is_kept)}
        for k in meeting[np.argsort(-shapely.length(strings[meeting]))]:
            if along([lines[k]], [lines[other] for other in lines if other != k], JOIN * size)[0]:
                is_kept[k] = False
                break
        else:
            raise InputError(
                f"{len(meeting)} strokes meet at {show(lines[meeting[0]][-sides[0]])}, so the "
                "outline is ambiguous; remove the inner lines"
            )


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
