"""`Marks`: the refinement of a lattice as a tree of cubes, the same on every engine and rank."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...geometry.cutting.simplices import centres, spans
from ...geometry.lattice import Lattice, halves

MOST_LEVELS = {2: 12, 3: 7}
"""Beyond these, cells would be as small as the gaps that count as seams."""


@dataclass(frozen=True)
class Marks:
    """The cubes that are halved. A cube of level k is one of the lattice halved k times.

    A cube's place is its d indices there. Bisection keeps each simplex within one cube, whose
    level is the simplex's generation over d, rounded down.
    """

    lattice: Lattice
    halved: tuple[np.ndarray, ...] = ()
    """For each level, the sorted numbers of the cubes that are halved again."""

    @property
    def count(self) -> int:
        return sum(map(len, self.halved))

    def generations(self, corners: np.ndarray) -> np.ndarray:
        """How often each cell has been bisected."""
        return np.rint(np.log2(self.lattice.spacing.prod() / spans(corners))).astype(int).clip(0)

    def cubes_of(self, corners: np.ndarray, back: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The level and the place of each cell's cube, or of its ancestor's so far `back`."""
        spacing = self.lattice.spacing
        levels = (self.generations(corners) - back).clip(min=0) // len(spacing)
        places = (centres(corners) - self.lattice.lower) / spacing * 2.0 ** levels[:, None]
        return levels, places.astype(int)

    def places(self, level: int) -> np.ndarray:
        """The places of the halved cubes of one level."""
        return np.column_stack(np.unravel_index(self.halved[level], self.lattice.counts * 2**level))

    def table(self) -> np.ndarray:
        """A row for each halved cube: its level, then its place."""
        rows = [np.insert(self.places(k), 0, k, axis=1) for k in range(len(self.halved))]
        return np.vstack([np.empty((0, len(self.lattice.counts) + 1), dtype=int), *rows])

    def _numbers(self, level: int, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(places.T, self.lattice.counts * 2**level, mode="clip")

    def wants(self, corners: np.ndarray, back: int = 0) -> np.ndarray:
        """For each cell, whether it is to be bisected, or its ancestor so far `back`."""
        (levels, places), wanted = self.cubes_of(corners, back), np.zeros(len(corners), dtype=bool)
        for level in np.unique(levels[levels < len(self.halved)]).tolist():
            cells = levels == level
            wanted[cells] = np.isin(self._numbers(level, places[cells]), self.halved[level])
        return wanted

    def plus(self, levels: np.ndarray | int, places: np.ndarray) -> Marks:
        """These marks with more cubes halved, and with all the ancestors of those."""
        levels, halved = np.broadcast_to(levels, len(places)), [*self.halved]
        halved += [np.empty(0, dtype=int)] * (levels.max(initial=-1) + 1 - len(halved))
        for level, known in enumerate(halved):
            deeper = levels >= level
            ancestors = places[deeper] >> (levels[deeper, None] - level)
            halved[level] = np.union1d(known, self._numbers(level, ancestors))
        return Marks(self.lattice, tuple(halved))

    def plus_children(self, levels: np.ndarray, places: np.ndarray) -> Marks:
        """These marks with more cubes halved twice."""
        return self.plus(levels.repeat(2 ** places.shape[1]) + 1, halves(places))

    def _with(self, halved: Iterable[np.ndarray]) -> Marks:
        return Marks(self.lattice, tuple(itertools.takewhile(len, halved)))

    def __or__(self, other: Marks) -> Marks:
        pairs = itertools.zip_longest(self.halved, other.halved, fillvalue=np.empty(0, dtype=int))
        return self._with(np.union1d(*pair) for pair in pairs)

    def __and__(self, other: Marks) -> Marks:
        return self._with(map(np.intersect1d, self.halved, other.halved))

    def inner(self) -> Marks:
        """These marks without their leaves, the cubes none of whose children is halved."""
        levels = range(1, len(self.halved))
        return self._with(np.unique(self._numbers(k - 1, self.places(k) // 2)) for k in levels)

    def grown(self, width: Callable[[int], int]) -> Marks:
        """These marks with all cubes within `width(level)` of a halved one, along every axis."""
        grown, dim = self, len(self.lattice.counts)
        for level in range(len(self.halved)):
            places, steps = self.places(level), np.arange(-width(level), width(level) + 1)
            for axis in np.eye(dim, dtype=int):
                near = (places[:, None] + steps[:, None] * axis).reshape(-1, dim)
                numbers = np.unique(self._numbers(level, near))
                places = np.column_stack(np.unravel_index(numbers, self.lattice.counts * 2**level))
            grown = grown.plus(level, places)
        return grown
