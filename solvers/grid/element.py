"""Finite elements: the polynomials on one reference cell.

The reference simplex has its vertices at the origin and at the unit vectors. We evaluate Lagrange's
functions from their product formula, since every cut cell has points of its own, and Basix takes
four to fourteen times as long there. The tests hold them to Basix's.
"""

from __future__ import annotations

import abc
import functools
import itertools
from dataclasses import dataclass

import numpy as np

# VTK's order of the edges and faces of a simplex.
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]


def barycentric(points: np.ndarray) -> np.ndarray:
    """Barycentric coordinates from reference coordinates, along the last axis."""
    weights = np.empty((*points.shape[:-1], points.shape[-1] + 1))
    weights[..., 0], weights[..., 1:] = 1 - points @ np.ones(points.shape[-1]), points
    return weights


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The monomials up to `degree` at points (… × d), by rising degree: … × monomials."""
    coordinates = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    axes = range(len(coordinates))
    products = [
        p for k in range(degree + 1) for p in itertools.combinations_with_replacement(axes, k)
    ]
    table = np.empty((len(products), *points.shape[:-1]))
    table[0] = 1
    for k, product in enumerate(products[1:], 1):
        np.multiply(table[products.index(product[:-1])], coordinates[product[-1]], table[k, ...])
    return np.moveaxis(table, 0, -1)


@dataclass(frozen=True)
class Element(abc.ABC):
    """Shape functions of one `degree` on a reference cell with `dim` dimensions.

    Derivatives are not tabulated at points. They are expanded in the functions of a second element,
    so that assembly can integrate those once and apply each cell's geometry afterwards.
    """

    dim: int
    degree: int

    @abc.abstractmethod
    def values(self, points: np.ndarray) -> np.ndarray:
        """The shape functions at reference points: … × functions."""

    @property
    @abc.abstractmethod
    def derivative(self) -> Element:
        """The element whose functions span the derivatives of this one's."""

    @property
    @abc.abstractmethod
    def gradient_table(self) -> np.ndarray:
        """[p, k, a] is the share of `derivative`'s function p in ∂ₐ of function k."""

    @property
    def hessian_table(self) -> np.ndarray:
        """[q, k, a, b] is the share of function q of the second `derivative` in ∂ₐ∂_b of k."""
        return np.einsum("qpa,pkb->qkab", self.derivative.gradient_table, self.gradient_table)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The reference gradients at reference points: … × functions × d."""
        return np.tensordot(self.derivative.values(points), self.gradient_table, axes=1)


class NodalElement(Element):
    """An element whose coefficients can be the nodal values of a `FunctionSpace`."""

    @property
    @abc.abstractmethod
    def nodes(self) -> np.ndarray:
        """For each function, the reference point where its coefficient is a linear U's value."""

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.nodes)

    @property
    def vertex_count(self) -> int:
        """So many of the first functions reach all the cells that touch this one."""
        return self.size


class Lagrange(NodalElement):
    """Lagrange's element on a simplex, with equally spaced nodes in VTK's order.

    The vertices come first. Degree 0 is the constant. `lagrange()` makes each only once.
    """

    @functools.cached_property
    def node_vertices(self) -> np.ndarray:
        """For each node, the `degree` vertices that it is the mean of."""
        return np.array(_vtk_nodes(tuple(range(self.dim + 1)), self.degree), dtype=int)

    @functools.cached_property
    def multi_indices(self) -> np.ndarray:
        """For each node, its barycentric coordinates times the degree."""
        return np.eye(self.dim + 1, dtype=int)[self.node_vertices].sum(axis=1)

    @functools.cached_property
    def barycentric_nodes(self) -> np.ndarray:
        """The barycentric coordinates of the nodes, one row each."""
        return self.multi_indices / self.degree if self.degree else np.eye(1, self.dim + 1)

    @property
    def nodes(self) -> np.ndarray:
        """The reference coordinates of the nodes, one row each."""
        return self.barycentric_nodes[:, 1:]

    @property
    def vertex_count(self) -> int:
        """How many of the first nodes tell which cells hang together."""
        return self.dim + 1

    def node_numbers(self, multi_indices: np.ndarray) -> np.ndarray:
        """The nodes with these multi-indices, which run along the last axis."""
        numbers = np.zeros((self.degree + 1,) * (self.dim + 1), dtype=int)
        numbers[tuple(self.multi_indices.T)] = np.arange(self.size)
        return numbers[tuple(np.moveaxis(multi_indices, -1, 0))]

    def renumbered(self, vertices: np.ndarray) -> np.ndarray:
        """The nodes in the order that they have if the vertices are listed in this order."""
        return self.node_numbers(np.moveaxis(self.multi_indices[:, vertices.argsort()], 0, -2))

    @property
    def derivative(self) -> Lagrange:
        return lagrange(self.dim, self.degree - 1)

    @functools.cached_property
    def _factors(self) -> list[list[tuple[int, int]]]:
        """For each node, the vertices around it, each with its entry of the multi-index."""
        return [[(v, k) for v, k in enumerate(row) if k] for row in self.multi_indices.tolist()]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The function with the multi-index α is the product of the binomials (p λᵢ over αᵢ)."""
        if (degree := self.degree) < 2:
            return barycentric(points) if degree else np.ones((*points.shape[:-1], 1))
        scaled = np.empty((self.dim + 1, *points.shape[:-1]))
        scaled[1:] = degree * points.transpose(-1, *range(points.ndim - 1))
        scaled[0] = degree - scaled[1:].sum(axis=0)
        binomials = [scaled]
        for k in range(1, degree):
            binomials.append(binomials[-1] * ((scaled - k) / (k + 1)))
        table = np.empty((self.size, *scaled.shape[1:]))  # rows of one function are quick to fill
        for node, factors in enumerate(self._factors):
            first, *others = (binomials[k - 1][vertex] for vertex, k in factors)
            np.multiply(first, others.pop() if others else 1.0, out=table[node, ...])
            for factor in others:
                table[node] *= factor
        return table.transpose(*range(1, table.ndim), 0)

    @functools.cached_property
    def gradient_table(self) -> np.ndarray:
        vertices, degree = self.node_vertices, self.degree
        repeats = np.tril(vertices[:, :, None] == vertices[:, None], -1).sum(axis=2)
        at_nodes = degree * self.derivative.barycentric_nodes[:, vertices]
        factors = (at_nodes - repeats) / (repeats + 1)
        hat_gradients = np.vstack([-np.ones(self.dim), np.eye(self.dim)])
        slopes = degree * hat_gradients[vertices] / (repeats[..., None] + 1)
        others = [np.delete(factors, k, axis=2).prod(axis=2)[..., None] for k in range(degree)]
        return np.sum([others[k] * slopes[:, k] for k in range(degree)], axis=0)


@functools.cache
def lagrange(dim: int, degree: int) -> Lagrange:
    """Lagrange's element on a line, a triangle or a tetrahedron."""
    return Lagrange(dim, degree)


def lagrange_of_size(dim: int, size: int) -> Lagrange:
    """Lagrange's element with so many nodes."""
    return next(e for degree in itertools.count(1) if (e := lagrange(dim, degree)).size == size)


def _vtk_nodes(vertices: tuple[int, ...], degree: int) -> list[tuple[int, ...]]:
    """Vertices, edges, faces and interior, where each of the last two is a smaller simplex."""
    if degree <= 0:
        return [()] * (degree == 0)
    count = len(vertices)
    edges = [(vertices[a], vertices[b]) for a, b in _EDGES[: count * (count - 1) // 2]]
    nodes = [(vertex,) * degree for vertex in vertices]
    nodes += [(a,) * (degree - k) + (b,) * k for a, b in edges for k in range(1, degree)]
    for part in itertools.chain(_FACES * (count == 4), [vertices] * (count > 2)):
        nodes += [(*sorted(part), *node) for node in _vtk_nodes(part, degree - len(part))]
    return nodes
