"""Airfoils that list each side from nose to tail, as Lednicer's files do."""

from __future__ import annotations

import numpy as np


def are_sides(upper: np.ndarray, lower: np.ndarray) -> bool:
    """Whether both run the same way along the whole chord, and meet at one end at least."""
    if min(len(upper), len(lower)) < 3:
        return False
    chord = upper[-1, 0] - upper[0, 0]
    steps = np.concatenate([np.diff(side[:, 0]) for side in (upper, lower)])
    gaps = np.hypot(*(upper[[0, -1]] - lower[[0, -1]]).T)
    is_monotone = (steps * np.sign(chord) > -0.01 * abs(chord)).all()
    return bool(is_monotone and gaps.min() < 0.05 * abs(chord) and gaps.max() < 0.25 * abs(chord))


def around(points: np.ndarray) -> np.ndarray | None:
    """The two sides as one loop, or None for any other list.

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
