"""The shades that an image is made of, as against its edges, its noise and its hot pixels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_SAMPLES = 1_000_000
_BINS = 64
_VALLEY = 0.2  # two peaks are two shades if the histogram falls to this share of the lower
_FEW = 16


class Shade(NamedTuple):
    """A value that whole regions have, and the number of sampled pixels within them."""

    value: float
    pixels: int


def samples(values: np.ndarray) -> np.ndarray:
    """A row for pixels on a lattice, and a row for each of their neighbours along the axes."""
    step = math.ceil((values.size / _SAMPLES) ** (1 / values.ndim))
    lattice = [np.arange(0, size, step) for size in values.shape]
    rows = [values[np.ix_(*lattice)]]
    for axis, size in enumerate(values.shape):
        for shift in (-1, 1):
            moved = [
                *lattice[:axis],
                (lattice[axis] + shift).clip(0, size - 1),
                *lattice[axis + 1 :],
            ]
            rows.append(values[np.ix_(*moved)])
    return np.reshape(rows, (len(rows), -1)).astype(float)


def plateaus(near: np.ndarray) -> list[Shade]:
    """The peaks of the histogram whose pixels lie together, in rising order."""
    middle = np.median(near, axis=0)  # without lone pixels
    cuts = _cuts(near, middle)
    # A small glare squeezes all the rest into one peak.
    kinds = np.searchsorted(cuts, middle)
    rest = kinds == np.bincount(kinds).argmax()
    is_deep = np.ptp(middle[rest]) > _FEW * (near[0] % 1 == 0).all() and np.ptp(middle) > 255
    if is_deep and 0.98 < rest.mean() < 1:
        cuts = np.sort(np.append(cuts, _cuts(near[:, rest], middle[rest])))
    kinds = np.searchsorted(cuts, near)
    is_within = (kinds == kinds[0]).all(axis=0)
    found = []
    for kind in range(len(cuts) + 1):
        is_member = kinds[0] == kind
        if (count := np.count_nonzero(is_member & is_within)) > max(
            3, 0.1 * np.count_nonzero(is_member)
        ):
            found.append(Shade(float(np.median(near[0, is_member & is_within])), int(count)))
    return found


def _cuts(near: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The values that part the peaks."""
    distinct = np.unique(middle)
    if len(distinct) == 1 or len(distinct) <= _FEW and _is_paint(near, np.diff(distinct)):
        return (distinct[1:] + distinct[:-1]) / 2
    width = max(np.ptp(distinct) / _BINS, np.diff(distinct).min())
    counts = np.bincount(((middle - distinct[0]) / width + 0.5).astype(int))
    return distinct[0] + width * np.array(_valleys(np.convolve(counts, [1, 2, 1])[1:-1]))


def _is_paint(near: np.ndarray, steps: np.ndarray) -> bool:
    """Whether a few shades are areas of paint, not a ramp or noise in coarse steps."""
    change = np.abs(near - near[0]).max(axis=0)
    is_even = len(steps) > 4 and steps.max() <= 2 * steps.min()
    return bool(not is_even and ((change > 0) & (change <= steps.min())).mean() < 0.25)


def _valleys(counts: np.ndarray) -> list[float]:
    padded = np.pad(counts, 1) + 1.0
    tops = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    # A peak stands out if the counts fall far on both sides, before they rise above it.
    falls = lambda side: side[np.maximum.accumulate(side) <= side[0]].min() <= _VALLEY * side[0]
    peaks = [k for k in tops if falls(padded[k + 1 :]) and falls(padded[k + 1 :: -1])]
    found: list[float] = []
    for a, b in zip(peaks, peaks[1:], strict=False):
        if counts[a:b].min() <= _VALLEY * min(counts[a], counts[b]):
            found.append(a + float(np.median(np.flatnonzero(counts[a:b] == counts[a:b].min()))))
    return found


def is_labelled(near: np.ndarray, behind: float) -> bool:
    """Whether whole numbers fill regions that start abruptly, at several values."""
    if (near[0] % 1).any() or (near[0] < behind).any():
        return False
    shown = near[:, near[0] != behind]
    before, after = shown[1::2], shown[2::2]
    at_rim = (before == behind) & (after != behind)
    if len(np.unique(shown[0])) < 2 or not at_rim.any():
        return False
    rim = np.broadcast_to(shown[0], after.shape)[at_rim]
    is_abrupt = (after[at_rim] == rim).mean() > 0.8
    is_filled = (shown == shown[0]).all(axis=0).mean() > 0.2
    is_ramp = (rim == behind + 1).mean() > 0.9 and len(np.unique(shown[0])) > _FEW / 2
    is_numbered = behind == 0 and shown[0].min() < 0.12 * shown[0].max() or shown[0].max() < 32
    return bool(is_abrupt and is_filled and is_numbered and not is_ramp)
