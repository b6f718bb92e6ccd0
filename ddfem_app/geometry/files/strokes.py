"""The strokes of a drawing, and how loose ones are joined into loops."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, counted, optional, show
from ..arrays import linked, norm, search_tree
from ..shapes.edges import Edges, as_complex
from ..shapes.outline import Names
from .chords import finite
from .limits import check
from .reading import Reading

JOIN = 1e-4
"""Ends this close, relative to the drawing's size, meet."""

ROUNDING = 1e-9


class Stroke(NamedTuple):
    """A polyline, one row a point, with the names that it carries."""

    points: np.ndarray
    names: Names


def size_of(strokes: Sequence[Stroke]) -> float:
    """The longer side of the drawing, which is checked."""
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
    return optional("shapely", "files").linestrings(np.vstack(lines), indices=owners)


def along(lines: Sequence[np.ndarray], others: Sequence[np.ndarray], reach: Any) -> np.ndarray:
    """Which lines stay within `reach`, one number or one each, of the others."""
    if not len(lines) or not len(others):
        return np.zeros(len(lines), dtype=bool)
    probes = []
    for line in map(as_complex, lines):
        run = np.append(0, np.abs(np.diff(line)).cumsum())
        probes.append(np.interp(np.linspace(0, run[-1], 48), run, line))
    ends = (as_complex(np.vstack([p[part] for p in others])) for part in (np.s_[:-1], np.s_[1:]))
    away = Edges(*ends).nearest(np.concatenate(probes))[1]
    return away.reshape(len(lines), -1).max(axis=1) <= reach


def joined(
    lines: list[np.ndarray], size: float, reading: Reading
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The closed loops that the lines form, and the lines that are left over."""
    if not lines:
        return [], []
    given, lines = len(lines), _distinct(lines, size)
    ends = np.array([line[[0, -1]] for line in lines]).reshape(-1, 2)
    labels = _nodes(ends, size, reading)
    nodes = labels.reshape(-1, 2).tolist()
    loops = [line[:-1] for line, (a, b) in zip(lines, nodes, strict=True) if a == b]
    at: dict[int, set[int]] = collections.defaultdict(set)
    for k, (a, b) in enumerate(nodes):
        if a != b:
            at[a].add(2 * k)
            at[b].add(2 * k + 1)
    left = _pruned(at, nodes, [next(iter(own)) for own in at.values() if len(own) == 1])
    for own in at.values():
        while len(own) > 2:
            if (repeat := _repeat(own, at, lines, size)) is None:
                raise InputError(
                    f"{len(own)} strokes meet at {show(ends[min(own)])}, so the outline is "
                    "ambiguous; remove the inner lines"
                )
            left += _pruned(at, nodes, [repeat])
    loops = [loop for loop in loops + _walked(at, nodes, lines) if len(loop) > 2]
    places = ends[np.unique(labels, return_index=True)[1]]
    loose = [np.vstack([places[nodes[k][0]], lines[k][1:-1], places[nodes[k][1]]]) for k in left]
    repeats = along(loose, [np.vstack([p, p[:1]]) for p in loops] if loose else [], JOIN * size)
    if count := given - len(lines) + repeats.sum():
        reading.notes.append(
            f"{counted(count, 'stroke was', 'strokes were')} drawn twice, and read once"
        )
    return loops, [line for line, repeat in zip(loose, repeats, strict=True) if not repeat]


def _nodes(ends: np.ndarray, size: float, reading: Reading) -> np.ndarray:
    """A number for each end, which is the same for those that meet."""
    # Ends that coincide pair off first, so that a stroke shorter than JOIN keeps its own two.
    pairs = search_tree(ends).query_pairs(ROUNDING * size, output_type="ndarray")
    loose = np.setdiff1d(np.arange(len(ends)), pairs)
    near = loose[search_tree(ends[loose]).query_pairs(JOIN * size, output_type="ndarray")]
    if len(near) and (widest := norm(np.diff(ends[near], axis=1)).max()) > 1e-6 * size:
        reading.notes.append(f"gaps of up to {widest:.2g} between strokes were closed")
    return linked(np.vstack([pairs, near]), len(ends))


def _distinct(lines: list[np.ndarray], size: float) -> list[np.ndarray]:
    """Strokes are the same if their ends, their lengths and their centres of mass are."""
    shapely, strings = optional("shapely", "files"), as_lines(lines)
    lengths, ends = shapely.length(strings), np.array([line[[0, -1]] for line in lines])
    marks = np.hstack([shapely.get_coordinates(shapely.centroid(strings)), ends.mean(axis=1)])
    repeats = np.zeros(len(lines), dtype=bool)
    exact = np.unique(np.column_stack([marks, lengths, ends[:, 0]]), axis=0, return_index=True)[1]
    for a, b in np.sort(
        exact[search_tree(marks[exact]).query_pairs(JOIN * size, output_type="ndarray")]
    ):
        apart = min(norm(ends[a] - ends[b, ::way]).max() for way in (1, -1))
        is_as_long = abs(lengths[a] - lengths[b]) < 4 * JOIN * size
        repeats[b] |= is_as_long and apart < min(JOIN * size, lengths[a] / 10)
    return [lines[k] for k in np.sort(exact) if not repeats[k]]


def _repeat(
    own: set[int], at: dict[int, set[int]], lines: list[np.ndarray], size: float
) -> int | None:
    """Of the ends at a junction, that of the longest stroke which others draw as well."""
    live = {end // 2 for ends in at.values() for end in ends}
    for end in sorted(own, key=lambda end: -norm(np.diff(lines[end // 2], axis=0)).sum()):
        if along([lines[end // 2]], [lines[k] for k in live - {end // 2}], JOIN * size)[0]:
            return end
    return None


def _pruned(at: dict[int, set[int]], nodes: list[list[int]], tips: list[int]) -> list[int]:
    """Remove the strokes with these ends, and those that then have a loose end. Lists them."""
    removed = set()
    while tips:
        line = tips.pop() // 2
        removed.add(line)
        for side, node in enumerate(nodes[line]):
            if 2 * line + side in at[node]:
                at[node].remove(2 * line + side)
                if len(at[node]) == 1:
                    tips += at[node]
    return sorted(removed)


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
        if parts:
            loops.append(np.vstack(parts))
    return loops
