"""Quadrature points that each cell has any number of, and batches of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .... import threads
from ....geometry.cutting.simplices import Table, spans
from ....symbolic import CHUNK
from ..element import barycentric
from ..grid import Grid
from ..quadrature import Quadrature, Rule, gauss

T = TypeVar("T")

_PADDING = 4000  # points that cost about as much as another batch


@dataclass(frozen=True)
class CutQuadrature(Table):
    """Each point with its cell and its weight."""

    cells: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    @staticmethod
    def on(
        simplices: np.ndarray, cells: np.ndarray, degree: int, signs: np.ndarray
    ) -> CutQuadrature:
        """A Gauss rule on each simplex."""
        rule = gauss(simplices.shape[2], degree)
        points = barycentric(rule.points) @ simplices
        return CutQuadrature.of_rows(
            cells, points, np.outer(signs * spans(simplices), rule.weights)
        )

    @staticmethod
    def of_rows(cells: np.ndarray, points: np.ndarray, weights: np.ndarray) -> CutQuadrature:
        """From as many points for each of `cells`."""
        return CutQuadrature(
            cells.repeat(points.shape[1]), points.reshape(-1, points.shape[2]), weights.ravel()
        )

    def batches(self, grid: Grid) -> list[tuple[Quadrature, np.ndarray]]:
        """Quadratures over batches of the cells, each with the rows that its points have here."""
        return self.each(grid, lambda *batch: batch)

    def each(self, grid: Grid, function: Callable[[Quadrature, np.ndarray], T]) -> list[T]:
        """The function of each of those batches, on threads."""

        def ruled(batch: tuple[np.ndarray, ...]) -> T:
            cells, places, is_real = batch
            local = grid.local(cells[:, None], self.points.take(places, axis=0))
            weights = self.weights[places] * is_real / np.abs(grid.determinant[cells, None])
            return function(Quadrature.in_cells(grid, cells, Rule(local, weights)), places)

        return threads.each(ruled, list(padded(self.cells)), len(self) > 2 * CHUNK)


def padded(owners: np.ndarray, most: int = CHUNK) -> Iterator[tuple[np.ndarray, ...]]:
    """Owners with about as many entries; a row of places for each; and which are no repeats."""
    order, counts = owners.argsort(kind="stable"), np.bincount(owners)
    starts, own = counts.cumsum() - counts, np.flatnonzero(counts)
    own = own[counts[own].argsort(kind="stable")]
    while len(own):
        sizes = counts[own[:most]]
        total = sizes * np.arange(1, len(sizes) + 1)
        fits = (total <= most) & (total - sizes.cumsum() <= _PADDING)
        part, own = np.split(own, [max(int(fits.sum()), 1)])
        steps = np.arange(counts[part[-1]])
        is_real = steps < counts[part, None]
        yield part, order[starts[part, None] + steps * is_real], is_real
