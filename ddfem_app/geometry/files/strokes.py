"""The strokes of a drawing, and how loose ones are joined into loops."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...errors import InputError, counted, show
from ..arrays import linked, norm, search_tree
from ..shapes.edges import Edges, as_complex
from ..shapes.outline import Names
from .chords import finite
from .limits import check
from .reading import Reading

JOIN = 1e-4
"""Ends this close, relative to the drawing's size, meet."""

ROUNDING = 1e-9
_PROBES = np.linspace(0, 1, 48)  # the places on a line at which it is compared with others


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
