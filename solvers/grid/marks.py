"""Which of a lattice's cubes are halved, level by level. It knows no engine and no rank."""

from __future__ import annotations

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

    def cubes_of(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level and the place of each cell's cube."""
        spacing = self.lattice.spacing
        generations = np.rint(np.log2(spacing.prod() / spans(corners))).astype(int)
        levels = generations.clip(min=0) // len(spacing)
        places = (centres(corners) - self.lattice.lower) / spacing * 2.0 ** levels[:, None]
        return levels, places.astype(int)

    def _numbers(self, level: int, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(places.T, self.lattice.counts * 2**level, mode="clip")

    def wants(self, corners: np.ndarray) -> np.ndarray:
        """Which cells are to be bisected."""
        (levels, places), found = self.cubes_of(corners), np.zeros(len(corners), dtype=bool)
        for level in np.unique(levels[levels < len(self.halved)]).tolist():
            own = levels == level
            found[own] = np.isin(self._numbers(level, places[own]), self.halved[level])
        return found

    def plus(self, levels: np.ndarray, places: np.ndarray) -> Marks:
        """With these cubes halved too, and so all that hold them. Too deep ones are left out."""
        allowed = levels < MOST_LEVELS[places.shape[1]]
        levels, places = levels[allowed], places[allowed]
        halved = [*self.halved]
        halved += [np.empty(0, dtype=int)] * (levels.max(initial=-1) + 1 - len(halved))
        for level, known in enumerate(halved):
            own = levels >= level
            above = places[own] >> (levels[own, None] - level)
            halved[level] = np.union1d(known, self._numbers(level, above))
        return Marks(self.lattice, tuple(halved))
