"""Regular lattices of cubes, searched from coarse to fine so that only useful cubes exist."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import norm

SAFETY = 1.25
"""Cubes are dropped only this many radii away, since a level-set's distance is approximate."""


def corners(dim: int) -> np.ndarray:
    """The corners of the unit cube, one row each."""
    return np.array(list(itertools.product((0, 1), repeat=dim)))


def halves(places: np.ndarray) -> np.ndarray:
    """The 2^d parts of each cube in turn, as places in a lattice that is twice as fine."""
    return (2 * places[:, None] + corners(dim := places.shape[1])).reshape(-1, dim)


def grid_points(counts: np.ndarray) -> np.ndarray:
    """All whole-number points from 0 up to `counts`, exclusive, one row each."""
    return np.indices(tuple(counts)).reshape(len(counts), -1).T


@dataclass(frozen=True)
class Lattice:
    """The box from `lower` to `upper`, cut into `counts` cubes along each axis."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray

    @classmethod
    def over(cls, lower: np.ndarray, upper: np.ndarray, edge: float | np.ndarray) -> Lattice:
        """The lattice on a box with the fewest cubes whose edges are at most `edge`."""
        return cls(lower, upper, np.maximum(np.ceil((upper - lower) / edge - 1e-6), 1).astype(int))

    @classmethod
    def around(cls, lower: np.ndarray, upper: np.ndarray, edge: float) -> Lattice:
        """Return `over` with a margin, which is uneven to keep off a shape's planes of symmetry."""
        return cls.over(lower - 0.61 * edge, upper + 0.83 * edge, edge)

    @property
    def spacing(self) -> np.ndarray:
        """A cube's edge along each axis."""
        return (self.upper - self.lower) / self.counts

    def position(self, index: np.ndarray) -> np.ndarray:
        """Return the points with these lattice coordinates. Those on a wall lie on it exactly."""
        points = np.empty(np.shape(index))
        for axis, step in enumerate(self.spacing):  # NumPy is slow along a short last axis
            x, steps = points[..., axis], index[..., axis]
            np.multiply(steps, step, out=x)
            x += self.lower[axis]
            x[steps == self.counts[axis]] = self.upper[axis]
        return points

    def cubes(
        self, distance: Callable[[np.ndarray], np.ndarray], low: float, high: float
    ) -> np.ndarray:
        """The lattice coordinates of every cube that may reach low < r < high."""
        size = 2 ** max(int(np.log2(self.counts.max() / 16)), 0)
        cubes = size * grid_points(-(-self.counts // size))
        while True:
            edges = np.minimum(size, self.counts - cubes)
            r = distance(self.position(cubes + edges / 2))
            radius = SAFETY * norm(edges * self.spacing) / 2
            cubes = cubes[(r - radius < high) & (r + radius > low)]
            if size == 1:
                return cubes
            size //= 2
            cubes = size * halves(cubes // (2 * size))
            cubes = cubes[(cubes < self.counts).all(axis=1)]

    def simplices(self, cubes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut each cube into d! simplices (Kuhn's triangulation): lattice points, and cells.

        A cell's vertices are in the order of a walk along the cube's edges.
        """
        dim = len(self.counts)
        steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
        walks = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        shape = tuple(self.counts + 1)
        strides = np.cumprod([1, *shape[:0:-1]])[::-1]
        ends = (cubes @ strides)[:, None] + corners(dim) @ strides
        numbers, vertices = np.unique(ends, return_inverse=True)
        cells = vertices.reshape(ends.shape)[:, walks @ 2 ** np.arange(dim)[::-1]]
        return np.column_stack(np.unravel_index(numbers, shape)), cells.reshape(-1, dim + 1)
