"""Lists that make a valid polygon, but by their spacing look like something else."""

from __future__ import annotations

import numpy as np

from ...arrays import norm
from ..reading import Reading
from .runs import Run

_CURVE = 10  # points: fewer are corners, whose spacing says nothing
_JUMP = 3  # times the longest step


def without_title(run: Run, reading: Reading) -> Run:
    """A first or last point far off a curve that closes without it may be a title or a footer."""
    for place, rest in ((0, run.points[1:]), (-1, run.points[:-1])):
        if len(rest) < _CURVE:
            break
        step, row = norm(np.diff(rest, axis=0)).max(), run.rows[place]
        if norm(rest[0] - rest[-1]) > 1.5 * step:
            continue
        if norm(rest[[0, -1]] - run.points[place]).min() <= _JUMP * step:
            continue
        title = f"line {row.number}, {row.text.strip()[:40]!r}, lies far off the others"
        is_bare = lambda own: not any("." in cell or "," in cell for cell in own.cells)
        if place == 0 and is_bare(row) and not any(map(is_bare, run.rows[1:])):
            reading.notes.append(
                f"{title}, and was taken for a title; if it is a point, give it decimals"
            )
            return Run(run.before, run.row, run.rows[1:], rest)
        reading.notes.append(f"{title}, but was read as a point; remove it if it is none")
    return run


def jumps(points: np.ndarray) -> list[int]:
    """Where further loops start, if the list is of curves that each close before a long step."""
    steps, starts = norm(np.diff(points, axis=0)), [0]
    if len(points) < 2 * _CURVE:
        return []
    far = np.flatnonzero(steps[1:-1] > _JUMP * np.maximum(steps[:-2], steps[2:])) + 2
    for end in (*far.tolist(), len(points)):
        start = starts[-1]
        gap = norm(points[end - 1] - points[start])
        if end - start >= _CURVE and gap <= 1.5 * max(steps[start], steps[end - 2]):
            starts.append(end)
    return starts[1:-1] if starts[-1] == len(points) else []


def note_one_side(points: np.ndarray, reading: Reading) -> None:
    """The graph of a function encloses an area only with a line from its end to its start."""
    steps, (width, height) = np.diff(points[:, 0]), np.ptp(points, axis=0)
    if len(points) < _CURVE or not ((steps > 0).all() or (steps < 0).all()):
        return
    is_level = abs(points[0, 1] - points[-1, 1]) < 0.05 * height
    if not is_level or height < 0.2 * width:
        reading.notes.append(
            "x never turns back, so the points are one side of a profile, and were closed by a "
            "straight line; list the other side too, or repeat the first point to confirm"
        )
