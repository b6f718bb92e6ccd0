"""Decide which runs of points are loops of their own, and which first rows are no points."""

from __future__ import annotations

import numpy as np

from ....errors import InputError, show
from ...arrays import norm
from ...shapes.outline import Outline, polygon_or_outline
from ..reading import Reading
from .runs import Break, Run

_SAME = 1e-9  # of the outline's size
_CLEARLY = 3  # one way to close the runs is clearly meant if it adds this much less length
_CURVE = 10  # points: fewer are corners, whose spacing says nothing
_JUMP = 3  # times the longest step


def shape_of(runs: list[Run], is_headed: bool, reading: Reading) -> Outline:
    """A `Polygon` if there is one loop. A loop within another is a hole."""
    points = np.vstack([run.points for run in runs])
    if (foil := around(points)) is not None and (shape := _attempt([foil], reading.scale)):
        return shape
    runs = runs if is_headed else _without_counts(runs, reading)
    if len(runs) == 1:
        runs = [_without_title(runs[0], reading)]
        _note_one_side(runs[0].points, reading)
    grain = _SAME * np.ptp(points, axis=0).max()
    loops = [loop for chain in _chains(runs, grain, reading) for loop in _parted(chain, reading)]
    return polygon_or_outline(loops, reading.scale)


def _attempt(loops: list[np.ndarray], scale: float = 1.0) -> Outline | None:
    try:
        return polygon_or_outline(loops, scale)
    except InputError:
        return None


def _part(run: Run, start: int, end: int | None, before: Break | None = None) -> Run:
    row = run.row if start == 0 else run.rows[start - 1]
    return Run(before or run.before, row, run.rows[start:end], run.points[start:end])


def _without_counts(runs: list[Run], reading: Reading) -> list[Run]:
    """Rows such as "24 2" that announce each loop, and the "0,1" that pandas puts above one."""
    whole = Run(Break.LOOP, runs[0].row, [row for run in runs for row in run.rows])
    points = whole.points = np.vstack([run.points for run in runs])
    first, rest, starts = whole.rows[0], points[1:], [0]
    while (k := starts[-1]) < len(points) and points[k, 0] > 2 and points[k, 1] in (0, 1, 2, 3):
        if points[k, 0] % 1:
            break
        starts.append(k + 1 + int(points[k, 0]))
    if starts[-1] == len(points) and len(starts) > 2:
        parts = [_part(whole, a + 1, b) for a, b in zip(starts, starts[1:], strict=False)]
        if not _attempt([points]) or all((p.points[0] == p.points[-1]).all() for p in parts):
            return parts
    is_sum = points[0].sum() == len(rest) and points[0].min() > 2 and points[0, 0] % 1 == 0
    if len(rest) < 3 or not (first.is_range or is_sum or starts[1:] == [len(points)]):
        return runs
    if (rest == points[0]).all(axis=1).any() and not (rest[1:] == rest[0]).all(axis=1).any():
        return runs  # it closes the loop
    if _is_point(whole, reading):
        return runs
    return [run for run in (_part(runs[0], 1, None), *runs[1:]) if run.rows]


def _is_point(run: Run, reading: Reading) -> bool:
    """Whether a first row is a point, although its numbers suit a header."""
    first, point, rest = run.rows[0], run.points[0], run.points[1:]
    columns = [[row.cell(k) for row in run.rows[1:]] for k in range(len(first.cells))]
    dotted = [cells for cells in columns if all("." in cell or "," in cell for cell in cells)]
    is_bare = all(cell.isdigit() for cell in first.filled)
    if is_bare and any(cell[-1] in "0." for cells in dotted for cell in cells):
        return False  # whatever wrote 4.0 would have written 1.0
    if (rest[1:] == rest[0]).all(axis=1).any() and norm(rest[1] - rest[0]) > 0:
        return False
    if not _attempt([run.points]):
        return False
    sides = rest[[0, -1]] - point
    detour = norm(sides).sum() - norm(rest[0] - rest[-1])
    longest = norm(np.diff(rest, axis=0)).max()
    is_outside = (point < rest.min(axis=0)).any() or (point > rest.max(axis=0)).any()
    is_stray = detour > 2 * longest
    is_square = (sides == 0).any(axis=1).all()
    is_coarse = first.is_range and not dotted and len(rest) > 3 and (rest % 1 == 0).all()
    is_doubtful = is_coarse or is_outside and not first.is_range
    if is_stray or is_doubtful and not is_square and detour > _SAME * longest:
        other = "the numbers of the columns" if first.is_range else "a count of the points"
        taken = f"{other}, not a point" if is_stray else f"a point, but may be {other}"
        reading.notes.append(
            f"line {first.number}, {first.text.strip()!r}, was read as {taken}; "
            "remove it if it is none, or else put a header x,y above it"
        )
    return not is_stray


def _chains(runs: list[Run], grain: float, reading: Reading) -> list[list[Run]]:
    """The runs, cut and grouped where a loop comes back to its first point."""
    chains: list[list[Run]] = [[]]
    for run in runs:
        begin = 0
        while begin < len(run.points):
            if chains[-1] and run.before is Break.LOOP and _is_closed(run.points, grain):
                chains.append([])
            start = chains[-1][0].points[0] if chains[-1] else run.points[begin]
            end = _return(run.points, begin, start, grain, has_left=bool(chains[-1]))
            chains[-1].append(_part(run, begin, end))
            if end is None:
                break
            chains.append([])
            begin = end
    if len(chains) > 1 and chains[-1]:
        last = np.vstack([run.points for run in chains[-1]])
        is_back = norm(last[-1] - runs[0].points[0]) <= grain
        if is_back and len(last) > 1:
            raise InputError(
                f"the outline crosses or touches itself at {show(last[-1])}; "
                "list the points in order around it"
            )
        if is_back:
            chains.pop()
        elif len(last) < 3:
            raise InputError(
                f"the outline closes before line {chains[-1][0].rows[0].number}, and too few "
                "points follow for another loop; remove them"
            )
        elif all(chains[-1][0].rows[0] is not run.rows[0] for run in runs):
            reading.notes.append(
                f"the points from line {chains[-1][0].rows[0].number} on follow a closed loop, and "
                "were read as another; to confirm, repeat their first at the end"
            )
    return [chain for chain in chains if chain]


def _is_closed(points: np.ndarray, grain: float) -> bool:
    return len(points) > 3 and bool(norm(points[0] - points[-1]) <= grain)


def _return(
    points: np.ndarray, begin: int, start: np.ndarray, grain: float, has_left: bool
) -> int | None:
    """The place after the points' first return to `start`."""
    length = 256
    while True:
        at = np.append(norm(points[begin : begin + length] - start) <= grain, False)
        ends = np.flatnonzero(at[:-1] & ~at[1:] & ((~at[:-1]).cumsum() >= 2 * (not has_left)))
        if len(ends) and ends[0] < length - 1:
            return begin + int(ends[0]) + 1
        if begin + length > len(points):
            return None
        length *= 4


def _parted(chain: list[Run], reading: Reading) -> list[np.ndarray]:
    """Runs that do not close are each a loop, or parts of one. The geometry often tells."""
    if len(chain) == 1:
        return _at_jumps(chain[0], reading)
    strongest = max(run.before for run in chain[1:])
    groups: list[list[Run]] = []
    for run in chain:
        is_new = run.before is strongest and len(run.points) > 2
        if not groups or is_new and sum(len(earlier.points) for earlier in groups[-1]) > 2:
            groups.append([])
        groups[-1].append(run)
    parts = [np.vstack([run.points for run in group]) for group in groups]
    whole = np.vstack(parts)
    apart = _attempt(parts) if len(parts) > 1 else None
    if apart and _are_loops(parts, apart, strongest, groups[1][0], reading):
        return [loop for group in groups for loop in _parted(group, reading)]
    for before, run in zip(chain, chain[1:], strict=False):
        if run.before >= Break.TEXT and (before.points[-1] != run.points[0]).any():
            if run.before is Break.LOOP and len(parts) > 1 and not apart:
                return parts  # their crossing is reported
            if run.before is Break.TEXT:
                raise run.row.refusal()
    return [whole]


def _at_jumps(run: Run, reading: Reading) -> list[np.ndarray]:
    """Curves with nothing between their rows. As one loop they would cross, or have a slit."""
    starts = [] if _is_closed(run.points, 0.0) else _jumps(run.points)
    if not starts or not _attempt(parts := np.split(run.points, starts)):
        return [run.points]
    is_one = _attempt([run.points]) is not None
    reading.notes.append(
        f"the points close a loop and jump at line {run.rows[starts[0]].number}, which was read as "
        f"{'an edge of the same loop' if is_one else 'the start of another'}; "
        "end each loop by repeating its first point"
    )
    return [run.points] if is_one else parts


def _are_loops(
    parts: list[np.ndarray], apart: Outline, kind: Break, second: Run, reading: Reading
) -> bool:
    whole = np.vstack(parts)
    if kind is Break.LOOP:
        return True
    if _is_closed(whole, _SAME * np.ptp(whole, axis=0).max()):
        return False
    if not _attempt([whole]):
        return True
    starts, ends = (np.array([part[k] for part in parts]) for k in (0, -1))
    closing, joining = norm(ends - starts).sum(), norm(ends - np.roll(starts, -1, axis=0)).sum()
    has_holes = bool(apart.curves.is_hole.any())
    if joining > _CLEARLY * closing or has_holes and kind is not Break.BLANK:
        return True
    if not has_holes and (closing > _CLEARLY * joining or kind is Break.LABEL):
        return False
    are_loops = has_holes or joining > closing
    if are_loops and {cell.lower() for cell in second.row.filled} in ({"nan"}, {"na"}):
        return True
    reading.notes.append(
        f"the break at line {second.row.number} was read as "
        f"{'the start of another loop' if are_loops else 'a mere gap in one loop'}, but may be "
        f"{'a mere gap' if are_loops else 'the start of another'}; "
        "end each loop by repeating its first point"
    )
    return are_loops


def _without_title(run: Run, reading: Reading) -> Run:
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
        is_bare = lambda line: not any("." in cell or "," in cell for cell in line.cells)
        if place == 0 and is_bare(row) and not any(map(is_bare, run.rows[1:])):
            reading.notes.append(
                f"{title}, and was taken for a title; if it is a point, give it decimals"
            )
            return Run(run.before, run.row, run.rows[1:], rest)
        reading.notes.append(f"{title}, but was read as a point; remove it if it is none")
    return run


def _jumps(points: np.ndarray) -> list[int]:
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


def _note_one_side(points: np.ndarray, reading: Reading) -> None:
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


def are_sides(upper: np.ndarray, lower: np.ndarray) -> bool:
    """Whether an airfoil's sides run the same way along the chord, and meet at one end or both."""
    if min(len(upper), len(lower)) < 3:
        return False
    chord = upper[-1, 0] - upper[0, 0]
    steps = np.concatenate([np.diff(side[:, 0]) for side in (upper, lower)])
    gaps = np.hypot(*(upper[[0, -1]] - lower[[0, -1]]).T)
    is_monotone = (steps * np.sign(chord) > -0.01 * abs(chord)).all()
    return bool(is_monotone and gaps.min() < 0.05 * abs(chord) and gaps.max() < 0.25 * abs(chord))


def around(points: np.ndarray) -> np.ndarray | None:
    """Join an airfoil's sides if each runs from nose to tail, as in Lednicer's files, else None.

    A first row may give the number of points on each side. The counts are swapped or wrong in some
    files, so the place where x starts again decides.
    """
    counts, rest = points[0], points[1:]
    if len(rest) > 3 and (counts % 1 == 0).all() and counts.min() > 1:
        jumps = np.flatnonzero(np.diff(rest[:, 0]) < -0.5 * np.ptp(rest[:, 0])) + 1
        if len(jumps) == 1 and counts.sum() == len(rest) and jumps[0] in counts:
            return _joined(rest, jumps[0])
        if counts[1] > rest[:, 1].max() and (loop := _two_sides(rest)) is not None:
            return loop
    return _two_sides(points)


def _two_sides(points: np.ndarray) -> np.ndarray | None:
    if len(points) < 6:
        return None
    jump = int(np.abs(np.diff(points[:, 0])).argmax()) + 1
    return _joined(points, jump) if are_sides(points[:jump], points[jump:]) else None


def _joined(points: np.ndarray, jump: int) -> np.ndarray:
    return np.vstack([points[jump - 1 :: -1], points[jump:]])
