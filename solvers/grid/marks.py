"""Which of a lattice's cubes are halved, level by level. It knows no engine and no rank."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...geometry.cutting.simplices import centres, spans
from ...geometry.lattice import Lattice

MOST_LEVELS = {2: 12, 3: 7}
"""Beyond these, cells would be as small as the gaps that count as seams."""


@dataclass(frozen=True)
class Marks:
    """A cube of level k has been halved k times, and is known by its place among all of those.

    Bisection keeps each cell within such a cube: that of its generation over d, rounded down.
    """

    lattice: Lattice
    halved: tuple[np.ndarray, ...] = ()
    """For each level, the sorted numbers of the cubes that are halved again."""

    @property
    def count(self) -> int:
        return sum(map(len, self.halved))

    def generations(self, corners: np.ndarray) -> np.ndarray:
        """How often each cell has been bisected."""
        found = np.rint(np.log2(self.lattice.spacing.prod() / spans(corners)))
        return found.astype(int).clip(min=0)

    def cubes_of(self, corners: np.ndarray, back: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The level and the place of each cell's cube, or of its ancestor's so far `back`."""
        spacing = self.lattice.spacing
        levels = (self.generations(corners) - back).clip(min=0) // len(spacing)
        places = (centres(corners) - self.lattice.lower) / spacing * 2.0 ** levels[:, None]
        return levels, places.astype(int)

    def places(self, level: int) -> np.ndarray:
        """Of the cubes of one level that are halved."""
        return np.column_stack(np.unravel_index(self.halved[level], self.lattice.counts * 2**level))

    def table(self) -> np.ndarray:
        """A row for each: its level, then its place."""
        rows = [np.insert(self.places(k), 0, k, axis=1) for k in range(len(self.halved))]
        return np.vstack([np.empty((0, len(self.lattice.counts) + 1), dtype=int), *rows])

    def _numbers(self, level: int, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(places.T, self.lattice.counts * 2**level, mode="clip")

    def wants(self, corners: np.ndarray, back: int = 0) -> np.ndarray:
        """Which cells are to be bisected, or their ancestors so far `back`."""
        (levels, places), found = self.cubes_of(corners, back), np.zeros(len(corners), dtype=bool)
        for level in np.unique(levels[levels < len(self.halved)]).tolist():
            own = levels == level
            found[own] = np.isin(self._numbers(level, places[own]), self.halved[level])
        return found

    def plus(self, levels: np.ndarray, places: np.ndarray) -> Marks:
        """With these cubes halved too, and so all that hold them."""
        halved = [*self.halved]
        halved += [np.empty(0, dtype=int)] * (levels.max(initial=-1) + 1 - len(halved))
        for level, known in enumerate(halved):
            own = levels >= level
            above = places[own] >> (levels[own, None] - level)
            halved[level] = np.union1d(known, self._numbers(level, above))
        return Marks(self.lattice, tuple(halved))

    def _with(self, halved: Iterable[np.ndarray]) -> Marks:
        return Marks(self.lattice, tuple(itertools.takewhile(len, halved)))

    def __or__(self, other: Marks) -> Marks:
        pairs = itertools.zip_longest(self.halved, other.halved, fillvalue=np.empty(0, dtype=int))
        return self._with(np.union1d(*pair) for pair in pairs)

    def __and__(self, other: Marks) -> Marks:
        return self._with(map(np.intersect1d, self.halved, other.halved))

    def inner(self) -> Marks:
        """Without the cubes whose parts are all whole."""
        levels = range(1, len(self.halved))
        return self._with(np.unique(self._numbers(k - 1, self.places(k) // 2)) for k in levels)

    def grown(self, width: Callable[[int], int]) -> Marks:
        """With the cubes within `width(level)` of each, along every axis."""
        found, dim = self, len(self.lattice.counts)
        for level in range(len(self.halved)):
            places, steps = self.places(level), np.arange(-width(level), width(level) + 1)
            for axis in np.eye(dim, dtype=int):
                near = (places[:, None] + steps[:, None] * axis).reshape(-1, dim)
                own = np.unique(self._numbers(level, near))
                places = np.column_stack(np.unravel_index(own, self.lattice.counts * 2**level))
            found = found.plus(np.full(len(places), level), places)
        return found
