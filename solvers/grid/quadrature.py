"""Quadrature rules, and batches of cells that are integrated at once."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...symbolic import CHUNK

# Walkington's rule of degree 5 on a tetrahedron: barycentric points in any order, and weights.
_A, _B, _C = 0.09273525031089123, 0.3108859192633006, 0.04550370412564965
_FOURTEEN = (
    ((_A, _A, _A, 1 - 3 * _A), 0.01224884051939366),
    ((_B, _B, _B, 1 - 3 * _B), 0.01878132095300264),
    ((_C, _C, 0.5 - _C, 0.5 - _C), 0.007091003462846911),
)


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on the reference simplex. A leading axis gives each cell its own."""

    points: np.ndarray
    weights: np.ndarray


class Rules(NamedTuple):
    """An engine's rules for a space. All their weights are positive."""

    deep: Rule
    band: Rule
    facet: Rule


@functools.cache
def gauss(dim: int, degree: int) -> Rule:
    """A rule of at least this degree whose points are all inside and whose weights are positive."""
    if dim == 1:
        points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        return Rule((points[:, None] + 1) / 2, weights / 2)
    if dim == 3 and 2 < degree < 6:  # scikit-fem's have points on the sides, or negative weights
        orbits = [sorted(set(itertools.permutations(point))) for point, _ in _FOURTEEN]
        weights = np.repeat([weight for _, weight in _FOURTEEN], [len(own) for own in orbits])
        return Rule(np.concatenate(orbits)[:, 1:], weights)
    from skfem import quadrature

    name = {2: {3: 4, 7: 8}, 3: {6: 7}}[dim].get(degree, degree)
    points, weights = (quadrature.get_quadrature_tri, quadrature.get_quadrature_tet)[dim - 2](name)
    return Rule(points.T.copy(), weights)


def rings(points: np.ndarray) -> np.ndarray:
    """The length of the circle that each point (r, z) sweeps. Beyond the axis there is none."""
    return 2 * np.pi * points[..., 0].clip(min=1e-100)


def in_batches(cells: np.ndarray, points_each: int) -> list[np.ndarray]:
    """The cells in parts of about `CHUNK` quadrature points."""
    return np.array_split(cells, len(cells) * points_each // CHUNK + 1) if len(cells) else []
