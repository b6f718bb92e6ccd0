"""Boxes: the one around a shape, and the names of a box's walls."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .arrays import norm
from .distance import Distance, ImplicitShape
from .lattice import SAFETY, Lattice, grid_points

Bounds: TypeAlias = tuple[np.ndarray, np.ndarray]

UNIVERSE = 1e12
"""A shape that reaches this far has no end."""


def find_bounds(shape: ImplicitShape, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """Return the known limits if they are finite, else bounds found by closing in on the shape."""
    dim = len(lower)
    if np.isfinite([lower, upper]).all():
        return lower, upper
    lower, upper = np.maximum(lower, -UNIVERSE), np.minimum(upper, UNIVERSE)
    distance = Distance(shape, dim)
    for _ in range(100):
        if (upper - lower).min() <= 1e-13 * np.abs([lower, upper]).max():
            break
        lattice = Lattice(lower, upper, np.full(dim, {2: 96, 3: 32}[dim]))
        cubes = grid_points(lattice.counts)
        level, slope, _ = distance.level(lattice.position(cubes + 0.5))
        cubes = cubes[~(level / slope > SAFETY * norm(lattice.spacing) / 2)]
        if not len(cubes):
            return upper, lower
        first, last = cubes.min(axis=0), cubes.max(axis=0) + 1
        lower, upper = lattice.position(first), lattice.position(last)
        if (last - first > 0.98 * lattice.counts).all():
            break
    return np.where(lower > -UNIVERSE, lower, -np.inf), np.where(upper < UNIVERSE, upper, np.inf)


def wall_names(walls: Iterable[int]) -> str:
    """List the walls of a box by number and by side, for a message."""
    sides = [f"{axis} {end}" for axis in "xyz" for end in ("low", "high")]
    return ", ".join(f"{wall} ({sides[wall - 1]})" for wall in walls)
