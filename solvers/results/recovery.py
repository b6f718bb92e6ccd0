"""Gradient recovery: a continuous gradient from the cells' own, which jump between cells."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...geometry.arrays import search_tree, sparse_rows
from ...geometry.cutting.simplices import centres
from ...symbolic import Expr
from ...transformers.profile import Cells
from ..forms.measure import Measure
from ..grid import EmbeddedDiscretisation, Lagrange, in_batches, monomials

if TYPE_CHECKING:
    from ..grid.boxes.embedding import BoxDiscretisation

NEIGHBOURS = {2: (50, 250), 3: (320, 1500)}
"""Cells in a fit beside a band: deep inside, and near the boundary, where it must extrapolate."""

_BAND_WEIGHT = 1e-6  # samples within ε of the boundary only decide where there are no others
_BATCH = 200_000  # samples held at once
_WALL_RIDGE = 1e-3  # keeps a linear fit flat across a wall that has one layer of cells
_SLIVER_RIDGE = 1e-9  # keeps a patch's fit flat across a sliver of the shape


class GradientRecovery:
    """Nodal averaging, for cells whose own gradients hold up to the boundary. Collective.

    Each cell counts by its volume within Ω. At order 1 the mean would be one-sided on the boundary,
    so it is a linear least-squares fit over two rings of cells.
    """

    def __init__(self, embedding: EmbeddedDiscretisation, values: np.ndarray) -> None:
        self._embedding, self._space, self._values = embedding, embedding.space, values

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The gradient at points of Ω: points × m × d."""
        gradients = self._space.at_points(self.at_nodes, points)[0]
        return gradients.reshape(len(points), self._space.m, self._space.dim)

    def at_samples(self) -> np.ndarray:
        """The gradient at the points of the discretisation's `readings`: points × md."""
        return self._embedding.readings() @ self.at_nodes

    def at_output(self) -> np.ndarray:
        """The gradient at the points of its `output_mesh`: points × md."""
        return self._embedding.output_mesh.reader @ self.at_nodes

    def with_values(self, points: np.ndarray) -> list[np.ndarray]:
        """U and the gradient at many points, for a picture."""
        both = self._space.at_points(np.hstack([self._values, self.at_nodes]), points)[0]
        return np.hsplit(both, [self._space.m])

    @functools.cached_property
    def at_nodes(self) -> np.ndarray:
        """The gradient at this rank's nodes: nodes × md."""
        volumes = self._embedding.shares * np.abs(self._space.grid.determinant)
        return self._linear_fits(volumes) if self._space.order == 1 else self._means(volumes)

    def smoothed(self, measure: Measure, density: Callable[..., Expr]) -> np.ndarray | None:
        """Two nodal fields, nodes × 2, whose quotient is `density(x, U, DU)` without its
        oscillation within the cells. None if the recovered gradient is to serve instead."""
        return None

    def _means(self, cell_weights: np.ndarray) -> np.ndarray:
        space, local = self._space, self._space.element.nodes
        sums = np.zeros((1 + space.m * space.dim, len(space.nodes)))
        for cells in in_batches(np.arange(len(space.cells)), len(local)):
            nodes, weights = space.cells[cells].ravel(), cell_weights[cells].repeat(len(local))
            DU = space.in_cells(self._values, cells, local)[1].reshape(len(nodes), -1)
            for total, column in zip(sums, (1.0, *DU.T), strict=True):
                np.add.at(total, nodes, weights * column)
        sums = space.sharing.whole(sums.T.copy())
        return sums[:, 1:] / sums[:, :1]

    def _linear_fits(self, cell_weights: np.ndarray) -> np.ndarray:
        space, dim, count = self._space, self._space.dim, len(self._space.cells)
        lower, upper = self._embedding.spec.region.bounds
        scaled = lambda points: (points - (lower + upper) / 2) / (upper - lower).max()
        DU = space.in_cells(self._values, np.arange(count), np.zeros((1, dim)))[1]
        basis = monomials(scaled(centres(space.nodes[space.cells])), 1)
        samples = np.hstack([basis, DU.reshape(count, -1)])
        sums = np.einsum("c,ci,cj->cij", cell_weights, basis, samples)
        incidence = sparse_rows(np.ones(space.cells.size), space.cells, len(space.nodes))
        ring = space.sharing.whole(incidence.T @ sums.reshape(count, -1))
        sums = space.sharing.whole(incidence.T @ (incidence @ ring)).reshape(-1, *sums.shape[1:])
        means = sums / sums[:, :1, :1]
        covariances = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]
        of_x, with_DU = covariances[..., :dim], covariances[..., dim:]
        ridge = _WALL_RIDGE * np.einsum("naa->n", of_x) + 1e-13
        slopes = np.linalg.solve(of_x + ridge[:, None, None] * np.eye(dim), with_DU)
        offsets = scaled(space.nodes) - means[:, 1:, 0]
        return means[:, 0, 1 + dim :] + np.einsum("na,nak->nk", offsets, slopes)


class CutRecovery(GradientRecovery):
    """Nodal averaging on cut cells, where a density can also be smoothed by patch recovery."""

    def smoothed(self, measure: Measure, density: Callable[..., Expr]) -> np.ndarray:
        """Patch recovery (Zienkiewicz and Zhu, 1992), with integrals over Ω in place of samples.

        A polynomial is fitted over the cells around each vertex, and the hat functions blend the
        fits. Each counts by the volume that it was made from, so a sliver's counts for little.
        """
        space, compiled = self._space, measure.compiled(density, self._space.m)
        degree, vertices = max(space.order - 1, 1), space.cells[:, : space.dim + 1]
        count, radii = monomials(np.zeros(space.dim), degree).size, self._embedding.node_sizes

        def basis(points: np.ndarray, patches: np.ndarray) -> np.ndarray:
            return monomials((points - space.nodes[patches, None]) / radii[patches, None], degree)

        sums = np.zeros((len(space.nodes), count, count + 1))
        for part in measure.quadratures():
            state, shape = space.at_quadrature(self._values, part), part.weights.shape
            materials = space.grid.material_ids[part.cells].repeat(shape[1])
            raw = np.nan_to_num(compiled(*state, material_ids=materials)).reshape(*shape, 1)
            x = state[0].reshape(*shape, space.dim)
            for patches in vertices[part.cells].T:
                shapes = basis(x, patches)
                weighted = (shapes * part.weights[..., None]).swapaxes(1, 2)
                np.add.at(sums, patches, weighted @ np.concatenate([shapes, raw], axis=2))
        sums = space.sharing.whole(sums.reshape(len(sums), -1)).reshape(sums.shape)
        volumes = np.abs(sums[:, 0, 0]) + 1e-290
        ridge = np.diag([0.0] + [_SLIVER_RIDGE] * (count - 1)) + 1e-14 * np.eye(count)
        means = sums / volumes[:, None, None]
        fits = np.linalg.solve(means[..., :-1] + ridge, means[..., -1:])
        blended = np.zeros((*space.cells.shape, 2))
        for patches, hat in zip(vertices.T, space.lagrange.barycentric_nodes.T, strict=True):
            fitted = basis(space.nodes[space.cells], patches) @ fits[patches]
            weights = (volumes[patches, None] * hat)[..., None]
            blended += weights * np.concatenate([fitted, np.ones_like(fitted)], axis=2)
        nodal = np.zeros((len(space.nodes), 3))
        nodal[space.cells, :2], nodal[space.cells, 2] = blended, 1.0
        nodal = space.sharing.whole(nodal)
        return nodal[:, :2] / nodal[:, 2:].clip(min=1)


class SplineRecovery(GradientRecovery):
    """A spline's own gradient is continuous. To average it would only flatten its peaks."""

    _embedding: BoxDiscretisation

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.with_values(points)[1]

    def at_samples(self) -> np.ndarray:
        return self._space.in_each_cell(self._values, *self._embedding.samples)[1]

    def at_output(self) -> np.ndarray:
        mesh = self._embedding.output_mesh
        assert mesh.homes is not None
        return self._space.in_each_cell(self._values, mesh.homes, mesh.points)[1]

    def with_values(self, points: np.ndarray) -> list[np.ndarray]:
        return list(self._space.at_points(self._values, points))

    @functools.cached_property
    def at_nodes(self) -> np.ndarray:
        """Bézier projection (Thomas and others, 2015), which gives second derivatives.

        A spline's coefficient is the mean of those in its cells, by its integral over each.
        """
        space, element = self._space, self._space.element
        sums = np.zeros((1 + space.m * space.dim, len(space.nodes)))
        for part in self._embedding.quadratures(space.order):
            nodes, edges = space.cells[part.cells], self._embedding.grid.edges[part.cells]
            weights = (
                np.abs(part.weights @ element.values(part.points)) + 1e-30 * part.scale[:, None]
            )
            slopes = np.tensordot(self._values[nodes], element.gradient_table, (1, 1))
            slopes = (slopes / edges[:, None, None]).transpose(1, 3, 0, 2).reshape(-1, *nodes.shape)
            for total, column in zip(sums, (1.0, *slopes), strict=True):
                total += np.bincount(nodes.ravel(), (weights * column).ravel(), len(total))
        return space.interpolated((sums[1:] / sums[0]).T)


class BandRecovery(GradientRecovery):
    """A least-squares quadratic through the gradient at nearby quadrature points inside Ω.

    Within a diffuse band the cells' own gradients are wrong, so the fit extrapolates across it.
    """

    def __call__(self, points: np.ndarray) -> np.ndarray:
        spec, space = self._embedding.spec, self._space
        gradients = np.empty((len(points), space.m * space.dim))
        is_near = spec.region.distance(points) > -4 * max(spec.finest, spec.epsilon)
        for chosen, count in zip((~is_near, is_near), NEIGHBOURS[space.dim], strict=True):
            if chosen.any():
                gradients[chosen] = self._fits(points[chosen], count)[1][:, 0]
        return gradients.reshape(len(points), space.m, space.dim)

    @functools.cached_property
    def at_nodes(self) -> np.ndarray:
        """The mean of the gradients of a node's cells, where those deep inside count most.

        In 2D the nodes near the boundary take the fit, which would cost too much in 3D.
        """
        embedding, spec = self._embedding, self._embedding.spec
        depths = -(embedding.low + embedding.high) / (2 * spec.finest)
        gradients = self._means(np.exp(8 * np.clip(depths, -20, 0.5)))
        if self._space.dim == 2 and len(boundary := spec.region.cloud[0]):
            spread = np.unique(boundary // (4 * spec.finest), axis=0, return_index=True)[1]
            sites, is_near = boundary[spread], embedding.distance > -2 * spec.finest
            radii, coefficients = self._fits(sites, NEIGHBOURS[2][1])
            x = spec.region.pulled_in(self._space.nodes[is_near], 0.0)
            nearest = search_tree(sites).query(x)[1]
            basis = monomials((x - sites[nearest]) / (radii[nearest] * spec.stretch), 2)
            gradients[is_near] = (basis[:, None] @ coefficients[nearest])[:, 0]
        return gradients

    @functools.cached_property
    def _inner_cells(self) -> tuple[np.ndarray, Callable]:
        """The cells that reach into Ω, and a search for the nearest of them."""
        low, grid = self._embedding.low, self._space.grid
        cells = np.flatnonzero(low <= max(low.min(), 0.0))
        return cells, search_tree(grid.corners(cells).mean(axis=1) / grid.stretch).query

    def _fits(self, points: np.ndarray, count: int) -> list[np.ndarray]:
        """For each point, the radius and the coefficients of its fit over `count` cells."""
        size = max(_BATCH // (count * len(self._space.rule.weights)), 1)
        parts = (self._fit(points[k : k + size], count) for k in range(0, len(points), size))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _fit(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        spec, space, grid = self._embedding.spec, self._space, self._space.grid
        (inner, query), rule, distance = self._inner_cells, space.rule, spec.region.distance
        on_rank = min(count, len(inner))
        gaps, nearest = query(points / grid.stretch, np.arange(1, on_rank + 1))
        # Weights fall to zero at the count-th cell of all ranks, so ties there do not matter.
        radius = np.sort(np.hstack(space.ranks.gather(gaps)), axis=1)[:, :count][:, -1:]
        fade, cells = (1 - (gaps / radius) ** 4).clip(min=0), inner[nearest].ravel()
        x = grid.points(cells, rule.points)
        r = distance(x.reshape(-1, space.dim)).reshape(x.shape[:2])
        trust = np.where(r < -spec.epsilon, 1.0, np.where(r < 0, _BAND_WEIGHT, _BAND_WEIGHT**2))
        # A cell on the far side of a gap is near, but says nothing about this side.
        start, end = np.repeat(points, on_rank, axis=0), x.mean(axis=1)
        for fraction in (0.15, 0.3, 0.5, 0.7):
            trust[distance(start + fraction * (end - start)) > spec.finest / 2] = 0
        volumes = np.outer(np.abs(grid.determinant[cells]), rule.weights)
        weights = trust * fade.reshape(-1, 1) * volumes
        offsets = x.reshape(len(points), -1, space.dim) - points[:, None]
        basis = monomials(offsets / (radius[:, None] * grid.stretch), 2)
        weighted = (basis * weights.reshape(len(points), -1, 1)).transpose(0, 2, 1)
        DU = space.in_cells(self._values, cells, rule.points)[1]
        moments = space.ranks.sum(weighted @ DU.reshape(*basis.shape[:2], -1))
        gram = space.ranks.sum(weighted @ basis)
        return radius, np.linalg.pinv(gram, rcond=1e-13, hermitian=True) @ moments


def recovery_of(embedding: EmbeddedDiscretisation, values: np.ndarray) -> GradientRecovery:
    """The recovery that suits the method's cells, for these nodal values."""
    if not isinstance(embedding.space.element, Lagrange):
        return SplineRecovery(embedding, values)
    kinds = {Cells.LATTICE: BandRecovery, Cells.CUTS: CutRecovery, Cells.MESH: GradientRecovery}
    return kinds[embedding.spec.band.traits.cells](embedding, values)
