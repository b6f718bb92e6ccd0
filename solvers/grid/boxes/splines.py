"""The uniform B-splines on one box, and the tensor Gauss rules that go with them."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import legendre, polynomial

from ....geometry.lattice import grid_points
from ..element import NodalElement
from ..quadrature import Rule, gauss


def tensor(factors: list[np.ndarray] | np.ndarray) -> np.ndarray:
    """All products of one entry from each factor's last axis. The first factor varies slowest."""
    # NumPy is slow along a short last axis, so the functions' axis is the first in memory.
    rows = [np.ascontiguousarray(np.moveaxis(factor, -1, 0)) for factor in factors]
    times = lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), *a.shape[1:])
    return np.moveaxis(functools.reduce(times, rows), 0, -1)


def kron(factors: list[np.ndarray]) -> np.ndarray:
    """The Kronecker product of matrices, which may have leading axes."""
    product = factors[0]
    for factor in factors[1:]:
        blocks = product[..., :, None, :, None] * factor[..., None, :, None, :]
        product = blocks.reshape(*blocks.shape[:-4], -1, product.shape[-1] * factor.shape[-1])
    return product


class BSpline(NodalElement):
    """The (p + 1)^d products of B-splines of degree p with p − 1 continuous derivatives.

    The reference cell is the unit cube. `b_spline()` makes each only once.
    """

    @functools.cached_property
    def indices(self) -> np.ndarray:
        """For each function, the number of its spline along each axis."""
        return grid_points(np.full(self.dim, self.degree + 1))

    @property
    def nodes(self) -> np.ndarray:
        """The Greville points, which are the middles of the supports."""
        return self.indices - (self.degree - 1) / 2

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """[n, k] is the factor of xⁿ in the k-th spline along one axis."""
        p = self.degree
        term = lambda k, j: (-1) ** j * math.comb(p + 1, j) * polynomial.polypow([p - k - j, 1], p)
        columns = [sum(term(k, j) for j in range(p - k + 1)) for k in range(p + 1)]
        return np.array(columns).T / math.factorial(p)

    def along_axis(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The p + 1 splines of one axis, or a derivative of theirs: … × (p + 1)."""
        factors = polynomial.polyder(self.coefficients, derivative)
        return polynomial.polyvander(x, len(factors) - 1) @ factors

    def values(self, points: np.ndarray) -> np.ndarray:
        return tensor([self.along_axis(x) for x in np.moveaxis(points, -1, 0)])

    @property
    def derivative(self) -> BSpline:
        """A derivative has a lower degree along one axis only."""
        return self

    @functools.cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Points of one axis, and the matrix from a polynomial's values there to its splines."""
        x = gauss(1, 2 * self.degree).points[:, 0]
        return x, np.linalg.inv(self.along_axis(x))

    @functools.cached_property
    def gradient_table(self) -> np.ndarray:
        (x, fit), same = self._samples, np.eye(self.degree + 1)
        slopes, axes = fit @ self.along_axis(x, 1), range(self.dim)
        return np.stack([kron([slopes if a == b else same for b in axes]) for a in axes], axis=2)

    def duals(self, middles: np.ndarray, widths: np.ndarray, splines: np.ndarray) -> np.ndarray:
        """The weights that give a spline's coefficient from a polynomial's values at p + 1 points.

        Those are Gauss's on an interval. The coefficient is the blossom at the inner knots.
        """
        p, powers = self.degree, np.arange(self.degree + 1)
        sums = np.zeros((p + 1, *middles.shape))  # the knots' elementary symmetric polynomials
        sums[0] = 1.0
        for k in range(p):
            sums[1:] += sums[:-1] * ((splines - p + 1 + k - middles) / widths)
        means = np.moveaxis(sums, 0, -1) / [math.comb(p, n) for n in powers]
        return means @ np.linalg.inv((self._samples[0][:, None] - 0.5) ** powers)

    def restrictions(self, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """For each interval of one axis, the matrix from the coefficients of [0, 1] to its own."""
        x, fit = self._samples
        return (fit @ self.along_axis(starts[..., None] + widths[..., None] * x)).round(12)


@functools.cache
def b_spline(dim: int, degree: int) -> BSpline:
    """The element of B-splines on a square or a cube."""
    return BSpline(dim, degree)


@functools.cache
def tensor_gauss(dim: int, degree: int) -> Rule:
    """Gauss's rule on the unit cube that is exact for this degree along each axis."""
    line = gauss(1, degree)
    indices = grid_points(np.full(dim, len(line.weights)))
    return Rule(line.points[indices, 0], line.weights[indices].prod(axis=1))


def legendre_products(points: np.ndarray, degree: int) -> np.ndarray:
    """The products of Legendre's polynomials on [0, 1], up to this degree along each axis."""
    return tensor([legendre.legvander(2 * x - 1, degree) for x in np.moveaxis(points, -1, 0)])


@functools.cache
def from_moments(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """(degree + 1)^d Gauss points, and the matrix from Legendre moments to the weights there."""
    rule = tensor_gauss(dim, 2 * degree)
    norms = tensor([2.0 * np.arange(degree + 1) + 1] * dim)
    return rule.points, (legendre_products(rule.points, degree) * np.outer(rule.weights, norms)).T
