"""The sides that inside pixels share with outside ones, linked into loops."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MARGIN = 2
"""Outside pixels around every page, so that no neighbour is missing."""

NORMALS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
"""Of the four sides, as (column, row). A loop runs along each to the left of its normal."""


class Cracks(NamedTuple):
    """Loop after loop, in order: each crack's inside pixel, as a flat index, and its side."""

    pixel: np.ndarray
    side: np.ndarray
    sizes: np.ndarray
    """Of the loops."""


def traced(inside: np.ndarray, lean: Callable[[np.ndarray], np.ndarray] | None = None) -> Cracks:
    """The loops of every page of `inside`, which has a margin.

    Where pixels touch at a corner alone, `lean` gets the four there, and is positive if the inside
    ones join. If it is zero, the shade that is rarer around them joins, so a thin line holds.
    """
    flat, step = inside.ravel(), NORMALS @ [1, inside.shape[-1]]  # to each neighbour's flat index
    found = []
    for way in (0, 1):
        at = np.flatnonzero(flat[: -step[way]] != flat[step[way] :])
        found.append(np.where(flat[at], 4 * at + way, 4 * (at + step[way]) + way + 2))
    keys = np.sort(np.concatenate(found))
    pixel, side = np.divmod(keys, 4)
    out, on = step[side], step[(side + 1) % 4]
    is_ahead, turns = flat[pixel + on], flat[pixel + on + out]
    at = np.flatnonzero(turns & ~is_ahead)
    block = lambda span: np.array(
        [pixel[at] + a * on[at] + b * out[at] for a in span for b in span]
    )
    leaning = lean(block((0, 1))) if lean else np.zeros(len(at))
    turns[at] = np.where(leaning == 0, flat[block((-1, 0, 1, 2))].sum(axis=0) < 8, leaning > 0)
    then = np.where(is_ahead, keys + 4 * on, 4 * pixel + (side + 1) % 4)
    then = np.where(turns, 4 * (pixel + on + out) + (side - 1) % 4, then)
    order, sizes = _cycles(np.searchsorted(keys, then).tolist())
    return Cracks(pixel[order], side[order], sizes)


def _cycles(following: list[int]) -> tuple[np.ndarray, np.ndarray]:
    order: list[int] = []
    sizes = []
    for first in range(len(following)):
        before, k = len(order), first
        while following[k] >= 0:
            order.append(k)
            following[k], k = -1, following[k]
        if len(order) > before:
            sizes.append(len(order) - before)
    return np.array(order, dtype=int), np.array(sizes, dtype=int)


class Ring:
    """Steps along loops that are stored one after another."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.loop = np.repeat(np.arange(len(sizes)), sizes)
        self.size, self._start = sizes[self.loop], (sizes.cumsum() - sizes)[self.loop]
        self._place = np.arange(len(self.loop)) - self._start
        self.after, self.before = self.moved(1), self.moved(-1)

    def moved(self, by: int) -> np.ndarray:
        """For each entry, the one so many further along its loop."""
        return self._start + (self._place + by) % self.size
