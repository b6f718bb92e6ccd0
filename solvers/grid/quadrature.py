"""Quadrature: rules on the reference simplex, and their images in a batch of cells."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.arrays import norm
from ...symbolic import CHUNK
from .element import barycentric, lagrange
from .grid import Grid


@dataclass(frozen=True)
class Rule:
    """Points (q × d) and weights (q) on the reference simplex.

    Either may have a leading axis, which gives each cell of a batch its own.
    """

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


@dataclass(frozen=True)
class Quadrature:
    """Points and weights in a batch of cells: over their volume, a boundary or an interface.

    Assembly and results both integrate over these, which an `EmbeddedDiscretisation` makes.
    """

    cells: np.ndarray
    rule: Rule
    scale: np.ndarray
    """For each cell, the Jacobian that takes the rule's weights to the cell or to its facet."""
    is_inside: bool = True
    """False if points may lie in a diffuse band, or a little outside a cut cell's part of Ω."""
    normals: np.ndarray | None = None
    """On a wall, the outward normal of each cell's facet."""
    neighbours: np.ndarray | None = None
    """On an interface, the other material's copy of each cell, which has the same vertices."""

    @staticmethod
    def in_cells(grid: Grid, cells: np.ndarray, rule: Rule, is_inside: bool = True) -> Quadrature:
        """The rule over the volume of these cells."""
        return Quadrature(cells, rule, np.abs(grid.determinant[cells]), is_inside)

    @staticmethod
    def in_batches(
        grid: Grid, cells: np.ndarray, rule: Rule, is_inside: bool = True
    ) -> Iterator[Quadrature]:
        """One rule over any number of cells."""
        for batch in in_batches(cells, len(rule.weights)):
            yield Quadrature.in_cells(grid, batch, rule, is_inside)

    @staticmethod
    def on_facets(grid: Grid, cells: np.ndarray, opposite: int, rule: Rule) -> Quadrature:
        """A rule of one dimension less over the facets `opposite` one vertex of the cells."""
        points = np.insert(barycentric(rule.points), opposite, 0.0, axis=1)[:, 1:]
        outward = -lagrange(grid.dim, 1).gradient_table[0, opposite] @ grid.inverse[cells]
        scale = np.abs(grid.determinant[cells]) * (lengths := norm(outward))
        return Quadrature(
            cells, Rule(points, rule.weights), scale, False, outward / lengths[:, None]
        )

    @property
    def points(self) -> np.ndarray:
        """The reference coordinates: q × d, or cells × q × d."""
        return self.rule.points

    @property
    def weights(self) -> np.ndarray:
        """The physical weights: cells × q."""
        return self.scale[:, None] * self.rule.weights

    def times(self, factors: np.ndarray | float) -> Quadrature:
        """The quadrature of a weighted integral, with a factor for each cell and point."""
        return replace(self, rule=Rule(self.points, self.rule.weights * factors))

    def revolved(self, grid: Grid) -> Quadrature:
        """The quadrature over the body that the cells sweep about the axis."""
        return self.times(rings(grid.points(self.cells, self.points)))

    def among(self, chosen: np.ndarray) -> Quadrature:
        """The quadrature over some of the cells, where each has a rule of its own."""
        rule = Rule(self.points[chosen], self.rule.weights[chosen])
        return Quadrature(self.cells[chosen], rule, self.scale[chosen], self.is_inside)


def rings(points: np.ndarray) -> np.ndarray:
    """The length of the circle that each point (r, z) sweeps. Beyond the axis there is none."""
    return 2 * np.pi * points[..., 0].clip(min=1e-100)


def in_batches(cells: np.ndarray, points_each: int) -> list[np.ndarray]:
    """The cells in batches of about `CHUNK` quadrature points."""
    return np.array_split(cells, len(cells) * points_each // CHUNK + 1) if len(cells) else []
