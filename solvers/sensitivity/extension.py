"""From a normal speed on the boundary to a field V in the shape, and from forces back again."""

from __future__ import annotations

import functools
import itertools
import operator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import threads
from ...geometry.arrays import dot, norm
from ...symbolic import REGION, Pointwise
from ..algebra.inverse import Inverse
from ..forms.batches import Coefficients
from ..forms.surface import CutBoundary, switches_of
from ..grid import Components, DofMap, Quadrature
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.boundary_facets import BoundaryFacets, on_patches
from ..setup import Setup

_SLACK = 1e-3  # of a cell: V·n misses the speed by so much of its normal derivative


class Surface(NamedTuple):
    """A quadrature over the boundary or the interfaces."""

    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    """The number of each point's facet."""

    @staticmethod
    def of(facets: BoundaryFacets, embedding: CutDiscretisation) -> Surface:
        order = embedding.space.order
        rule, normals = facets.rule(order, 2 * order if embedding.space.dim == 2 else 2)
        numbers = np.arange(len(facets)).repeat(len(rule) // max(len(facets), 1))
        return Surface(rule.points, normals, rule.weights.clip(min=0), rule.cells, numbers)


class Extension:
    """The harmonic field V whose normal part is a given speed, and whose other parts are free.

    It is continuous across interfaces. Where a predicate ends a condition, it does not slide.
    """

    def __init__(self, setup: Setup) -> None:
        embedding: Any = setup.assembler.embedding
        self._setup, self._space = setup, embedding.space
        self._field, dim = embedding.space.fields[0], embedding.space.dim
        self.facets = CutBoundary(embedding, setup.form)
        outer = Surface.of(self.facets.facets, embedding)
        self.patches = self.facets.facets.patches[outer.facets]
        self.boundary = outer._replace(
            points=on_patches(embedding.cutter, self.patches, outer.points)
        )
        self.interfaces = (
            Surface.of(embedding.interfaces, embedding) if setup.spec.materials else None
        )
        self._readers = [self._reader(own.cells, own.points) for own in self.surfaces]
        blocks = [
            self._penalty(reader, own, own.normals)
            for reader, own in zip(self._readers, self.surfaces, strict=True)
        ]
        blocks += [
            self._penalty(self._readers[0], outer, along) for along in self._held_directions()
        ]
        scalar = self._laplacian()
        if inner := self.interfaces:
            across = embedding.interfaces.neighbours[inner.facets]
            jump = self._readers[1] - self._reader(across, inner.points)
            scalar += jump.T @ sparse.diags_array(self._stiffness(inner) * inner.weights) @ jump
        scalar += 1e-9 * sparse.diags_array(scalar.diagonal())  # a prism may slide along itself
        matrix = sparse.csr_array(sum(blocks, sparse.kron(scalar, np.eye(dim), "csr")))
        entries = (dim * self._field.nodes[:, None] + np.arange(dim)).ravel()
        dofs = DofMap(entries, Components(dim), self._space.sharing)
        constants = np.tile(np.eye(dim), (len(self._field.nodes), 1))
        self._solve = Inverse(setup.assembler, dofs, matrix, constants, 1e-8, True)

    @property
    def surfaces(self) -> list[Surface]:
        """The boundary, and then any interfaces."""
        return [self.boundary, self.interfaces] if self.interfaces else [self.boundary]

    def densities(self, forces: np.ndarray) -> list[np.ndarray]:
        """At the points of each surface, the g with ∮ g s = forces · V for every speed s."""
        load = (self._field.prolongation.T @ forces).ravel()
        response = self._solve(load).reshape(-1, self._space.dim)
        return [
            self._stiffness(own) * dot(reader @ response, own.normals)
            for reader, own in zip(self._readers, self.surfaces, strict=True)
        ]

    def _reader(self, cells: np.ndarray, points: np.ndarray) -> sparse.csr_array:
        return self._space.reader(cells, points) @ self._field.prolongation

    def _stiffness(self, surface: Surface) -> np.ndarray:
        return 1 / (_SLACK * self._space.grid.sizes(surface.cells))

    def _penalty(self, reader: Any, surface: Surface, directions: np.ndarray) -> sparse.csr_array:
        """The matrix of ∮ (V·e)(W·e) times the stiffness, for a direction e at each point."""
        dim, weights = self._space.dim, self._stiffness(surface) * surface.weights

        def block(axes: tuple[int, int]) -> sparse.csr_array:
            factors = weights * directions[:, axes].prod(axis=1)
            rows = reader[used := np.flatnonzero(np.abs(factors) > 1e-14 * weights)]
            (unit := np.zeros((dim, dim)))[axes, axes[::-1]] = 1
            product = rows.T.tocsr() @ (sparse.diags_array(factors[used]) @ rows)
            return sparse.kron(product, sparse.csr_array(unit), "csr")

        pairs = list(itertools.combinations_with_replacement(range(dim), 2))
        return functools.reduce(operator.add, threads.each(block, pairs, self._space.is_large))

    def _laplacian(self) -> sparse.csr_array:
        """That of one component over whole cells, which no small cut can spoil."""
        space, up = self._space, self._field.prolongation
        terms = {(0, 0): [(a, a, 1.0) for a in range(1, 1 + space.dim)]}
        batches = Quadrature.in_batches(space.grid, np.arange(len(space.cells)), space.rule)
        tables = (Coefficients(quadrature, {}, terms, {}, ()) for quadrature in batches)
        matrix: Any = self._setup.assembler.assemble(tables, True)[1]
        return up.T @ sparse.csr_array(matrix)[:: space.m][:, :: space.m] @ up

    def _held_directions(self) -> list[np.ndarray]:
        """For each predicate that divides a face, the direction across its border, near that."""
        form, region, outer = self._setup.form, self._setup.spec.region, self.boundary
        sizes, found = self._space.grid.sizes(outer.cells), []
        for switch in switches_of(form, region):
            program = Pointwise([switch], [form.x])
            read = lambda x, program=program: program({form.x: x, REGION: region}, len(x))[0]
            levels, steps = read(outer.points), 1e-4 * sizes[:, None, None] * np.eye(form.dim)
            rises = np.column_stack([read(outer.points + s) - levels for s in steps.swapaxes(0, 1)])
            lengths = norm(rises).clip(min=1e-300)
            cells_away = 1e-4 * levels / lengths
            sides = [np.unique(self.patches[sign * cells_away > 0.01]) for sign in (1, -1)]
            is_near = np.isin(self.patches, np.intersect1d(sides[0], sides[1])) & (
                np.abs(cells_away) < 0.7
            )
            if is_near.any():
                found.append(rises / lengths[:, None] * is_near[:, None])
        return found
