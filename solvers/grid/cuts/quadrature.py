"""Quadrature in cut cells, each of which has its own number of points; and moment fitting.

A cut cell in 3D has hundreds of points. For polynomials up to degree 2p, moment fitting (Müller,
Kummer and Oberlack, 2013) gives the same sums from one small set of points that all cells share.
Some of those lie outside the shape and some weights are negative, so they serve for nothing else.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .... import threads
from ....geometry.cutting.simplices import CellTable, spans
from ....symbolic import CHUNK
from ..element import barycentric, lagrange
from ..grid import Grid
from ..quadrature import Quadrature, Rule, gauss

T = TypeVar("T")

_PADDING = 4000  # points that cost about as much as another batch


@dataclass(frozen=True)
class CutQuadrature(CellTable):
    """Physical points and weights, one row each, with the cell of each point."""

    cells: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    @staticmethod
    def on(
        simplices: np.ndarray, cells: np.ndarray, degree: int, signs: np.ndarray
    ) -> CutQuadrature:
        """A Gauss rule on each simplex, with the weights times its sign."""
        rule = gauss(simplices.shape[2], degree)
        weights = np.outer(signs * spans(simplices), rule.weights)
        return CutQuadrature.of_rows(cells, barycentric(rule.points) @ simplices, weights)

    @staticmethod
    def of_rows(cells: np.ndarray, points: np.ndarray, weights: np.ndarray) -> CutQuadrature:
        """The quadrature with q points for each of `cells`: cells × q × d, and cells × q."""
        return CutQuadrature(
            cells.repeat(points.shape[1]), points.reshape(-1, points.shape[2]), weights.ravel()
        )

    def batches(self, grid: Grid) -> list[tuple[Quadrature, np.ndarray]]:
        """Quadratures over batches of the cells, each with the rows that its points have here."""
        return self.each(grid, lambda *batch: batch)

    def each(self, grid: Grid, function: Callable[[Quadrature, np.ndarray], T]) -> list[T]:
        """Apply a function to each of the `batches`, on threads."""

        def applied(batch: tuple[np.ndarray, ...]) -> T:
            cells, rows, is_real = batch
            local = grid.local(cells[:, None], self.points.take(rows, axis=0))
            weights = self.weights[rows] * is_real / np.abs(grid.determinant[cells, None])
            return function(Quadrature.in_cells(grid, cells, Rule(local, weights)), rows)

        return threads.each(applied, list(padded(self.cells)), len(self) > 2 * CHUNK)

    def moment_fitted(self, grid: Grid, order: int) -> tuple[np.ndarray, Rule]:
        """The cells in ascending order, and their moment-fitted rule for this order."""
        points = _fit(grid.dim, order)[0]
        fit = lambda batch, _: (batch.cells, moment_fitted(batch.rule, order).weights)
        batches = [*self.each(grid, fit), (self.cells[:0], np.empty((0, len(points))))]
        cells, weights = map(np.concatenate, zip(*batches, strict=True))
        return cells[rows := cells.argsort()], Rule(points, weights[rows])


def padded(groups: np.ndarray, most: int = CHUNK) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of groups of about equal size, given the group of each row of a table.

    A batch has its groups, their rows padded to one length, and a mask that is False on padding.
    """
    order, counts = groups.argsort(kind="stable"), np.bincount(groups)
    starts, left = counts.cumsum() - counts, np.flatnonzero(counts)
    left = left[counts[left].argsort(kind="stable")]
    while len(left):
        sizes = counts[left[:most]]
        total = sizes * np.arange(1, len(sizes) + 1)
        fits = (total <= most) & (total - sizes.cumsum() <= _PADDING)
        batch, left = np.split(left, [max(int(fits.sum()), 1)])
        steps = np.arange(counts[batch[-1]])
        is_real = steps < counts[batch, None]
        yield batch, order[starts[batch, None] + steps * is_real], is_real


def mass_matrices(rule: Rule, order: int) -> np.ndarray:
    """The rule's sums of φᵢ φⱼ in each cell, for Lagrange's functions of this order."""
    shapes = lagrange(rule.points.shape[-1], order).values(rule.points)
    if shapes.ndim == 2:
        return np.tensordot(rule.weights, shapes[:, :, None] * shapes[:, None], axes=1)
    return shapes.mT * rule.weights[:, None] @ shapes


def moment_fitted(rule: Rule, order: int) -> Rule:
    """The rule on the lattice of degree 2p that has the same sums for polynomials of degree 2p."""
    points, fit = _fit(rule.points.shape[-1], order)
    return Rule(points, mass_matrices(rule, order).reshape(-1, len(fit)) @ fit)


@functools.cache
def _fit(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The lattice of degree 2p, and the matrix from a cell's mass matrix to the weights there."""
    indices = itertools.product(range(2 * order + 1), repeat=dim)
    points = np.array([index for index in indices if sum(index) <= 2 * order]) / (2 * order)
    shapes = lagrange(dim, order).values(points)
    return points, np.linalg.pinv((shapes[:, :, None] * shapes[:, None]).reshape(len(points), -1))
