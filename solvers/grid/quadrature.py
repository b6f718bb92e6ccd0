"""Quadrature rules, and batches of cells that are integrated at once."""

import functools
from dataclasses import dataclass

import numpy as np

from ...symbolic import CHUNK


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on the reference simplex. A leading axis gives each cell its own."""

    points: np.ndarray
    weights: np.ndarray


@functools.cache
def gauss(dim: int, degree: int) -> Rule:
    """Basix's rule of at least this degree, with its points inside and its weights positive."""
    import basix

    kind = basix.QuadratureType.default
    # Keast's rules, the default on tetrahedra, have points on the faces or negative weights. Of
    # Xiao and Gimbutas's, that of degree 5 is the first that treats all vertices alike.
    if dim == 3 and degree not in (1, 2, 6):
        kind, degree = basix.QuadratureType.xiao_gimbutas, max(degree, 5)
    cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    return Rule(*basix.make_quadrature(cell, degree, kind))


def rings(points: np.ndarray) -> np.ndarray:
    """The length of the circle that each point (r, z) sweeps. Beyond the axis there is none."""
    return 2 * np.pi * points[..., 0].clip(min=1e-100)


def in_batches(cells: np.ndarray, points_each: int) -> list[np.ndarray]:
    """The cells in parts of about `CHUNK` quadrature points."""
    return np.array_split(cells, len(cells) * points_each // CHUNK + 1) if len(cells) else []
