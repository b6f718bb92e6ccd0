"""Explicit residual indicators (Babuška and Rheinboldt, 1978) for smooth splines.

Their gradients have no jumps. So what a solution leaves of the equations is the strong residual in
each cell, and the misfit of the flux on its facets. Both are read off the form's own coefficients.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import threads
from ...geometry.arrays import whole_groups
from ...geometry.cutting import simplices as sx
from ...symbolic import vector
from ..forms.batches import Batch, Coefficients, Integrand, Moment
from ..forms.form import WeakForm
from ..forms.surface import CutBoundary
from ..grid import Quadrature, Rule, gauss, in_batches
from ..grid.boxes.embedding import BoxDiscretisation
from ..grid.boxes.splines import kron, tensor_gauss
from ..grid.quadrature import rings

_STEP = 1e-6  # of a cell, for the divergence of the flux
_NUDGE = 1e-6  # of a state's size, for the derivative of its residual
_ALONG = (
    0.55  # of a stretch. U is stiffer along a beam than the shear that the indicator divides by
)
_SUPPORT = 1.4  # where a support ends, U is so singular that the residuals miss some of the error
_HOLE = 1.5  # the same where splines tie a hole's two sides together
_SAMPLES = 4  # facets in a cell at the least, and for each half of its side
_FACETS = 10_000  # that one thread takes at a time


def _constants(order: int) -> tuple[float, float]:
    """The energy of an error of one wave a cell, over h² ∫ r² / k and over h ∮ r² / k.

    The error of a spline is a Bernoulli polynomial, which tends to a sine as the order rises.
    """
    return (1 / 12, 1 / 60, 1 / 42, 1 / 40)[min(order, 4) - 1], 1 / 6


def _stretching(stretch: np.ndarray, order: int, contrast: float) -> np.ndarray | None:
    """The matrix that enlarges what of a residual varies along a long cell, by its stretch."""
    if (stretch == 1).all():
        return None
    factors = 1 + min(_ALONG / contrast, 1.0) * (stretch - 1)
    mean = np.outer(gauss(1, 2 * order - 2).weights, np.ones(order))
    return kron([mean + factor * (np.eye(order) - mean) for factor in factors])


def _table(
    batch: Batch, values: np.ndarray, moment: Moment, terms: Coefficients | None = None
) -> np.ndarray:
    """The source and the flux, m × (1 + d) × cells × points."""
    form = batch.integrand.form
    table = np.zeros((form.m, 1 + form.dim, *batch.quadrature.weights.shape))
    for i, entries in (terms or batch.coefficients(values, False, moment)).residual.items():
        for a, entry in entries:
            table[i, a] += entry
    return table


class _Samples(NamedTuple):
    """Points in some cells, at which `read(values)` gives the residual as m × cells × points."""

    cells: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]
    residual: np.ndarray
    weights: np.ndarray
    stretching: np.ndarray | None = None
    stored: float = 0.0
    """The energy of a Robin condition at these points."""

    def summed(self, residual: np.ndarray, count: int) -> np.ndarray:
        residual = residual if self.stretching is None else residual @ self.stretching
        squares = np.nan_to_num(residual**2 * self.weights, posinf=0).sum(axis=(0, 2))
        return np.bincount(self.cells, np.abs(squares), count)


class Residuals:
    """What the nodal `values` leave of a form's equations.

    `squares` has each cell's η², whose sum is about the square of the error in the energy norm.
    """

    def __init__(
        self, form: WeakForm, embedding: BoxDiscretisation, values: np.ndarray, moment: Moment
    ) -> None:
        self._embedding, self._values, self._moment, self._m = embedding, values, moment, form.m
        self._dim, self._is_axisymmetric = form.dim, form.is_axisymmetric
        self._inside, self._boundary = Integrand.deep_in(form), CutBoundary(embedding, form)
        self._count, boundary = len(embedding.space.cells), self._boundary
        self._stiffness = np.empty((form.m, self._count))  # k / h², with advection and decay
        self._contrasts = np.empty(self._count)  # the largest k along an axis, over the least
        self._sizes = np.zeros((2, self._count))  # of U and of the flux, as energies
        self._energies: dict[int, Callable[[np.ndarray], float]] = {}
        cells = in_batches(np.arange(self._count), (form.dim + 1) * embedding.space.order**form.dim)
        self._inner = threads.each(self._in_cells, cells)
        free = np.flatnonzero(~boundary.has_terms & boundary.is_open)
        free = free[boundary.facets.cells[free].argsort(kind="stable")]
        groups = [free[rows] for rows in whole_groups(boundary.facets.cells[free], _FACETS)]
        self._outer = sum(threads.each(self._on_free_facets, groups if len(free) else []), [])
        self._outer += threads.each(self._on_conditions, list(boundary.batches(2)))
        self.squares = self._summed(
            [s.summed(s.residual, self._count) for s in self._inner + self._outer]
        )

    def scale(self, tolerance: float, with_boundary: bool) -> float:
        """The energy that an error's is relative to, `with_boundary` that of Robin conditions too.

        A gradient counts as no smaller than changes U by the `tolerance` across the shape.
        """
        (level, rounding), (lower, upper) = (
            self._sizes.sum(axis=1),
            self._embedding.spec.region.bounds,
        )
        least = level * (tolerance / (upper - lower).max()) ** 2 + 1e-14 * rounding
        stored = sum(samples.stored for samples in self._outer) * with_boundary
        return self.energy(self._values) + stored + least + 1e-290

    @functools.cached_property
    def _widening(self) -> np.ndarray:
        """The factor on each cell's volume by which a sliver's facets have half a cell behind."""
        grid, areas = self._embedding.grid, self._embedding.cut_cells.areas
        return (areas / (2 * grid.flat_shares * grid.sizes(slice(None)) ** (grid.dim - 1))).clip(
            min=1
        )

    @functools.cached_property
    def local_errors(self) -> np.ndarray:
        """About the error of the flux in each cell, relative to the flux there."""
        return np.sqrt(self.squares / (self._widening * self._sizes[1] + 1e-290))

    @functools.cached_property
    def is_beside_support(self) -> np.ndarray:
        """For each cell, whether it shares a spline with one in which a given value ends."""
        boundary, nodes = self._boundary, self._embedding.space.cells
        is_held = (boundary.at_middles([vector(boundary.patch.omega)])[0] > 0.5).all(axis=1)
        cells = boundary.facets.cells
        ends = np.minimum(*(np.bincount(cells, h, self._count) for h in (is_held, ~is_held))) > 0
        return np.isin(nodes, nodes[ends], kind="table").sum(axis=1) > 0

    def around(self, points: np.ndarray) -> np.ndarray:
        """The cells that share a spline with those of these points."""
        nodes = (space := self._embedding.space).cells
        return np.flatnonzero(np.isin(nodes, nodes[space.grid.search(points)[0]]).any(axis=1))

    def error_in(self, near: np.ndarray) -> float:
        """About the largest error of U in these cells."""
        space = self._embedding.space
        volumes = self._widening[near] * space.grid.flat_shares[near] * space.grid.volumes(near)
        if self._is_axisymmetric:
            volumes *= rings(space.grid.points(near, space.grid.centroids[near, None]))[:, 0]
        sizes = self._stiffness[:, near].max(axis=0) * volumes
        return float(np.sqrt(self.squares[near] / sizes).max()) / np.pi

    def energy(self, values: np.ndarray) -> float:
        """About the square of the energy norm of any nodal values."""
        return abs(sum(threads.each(lambda k: self._energies[k](values), sorted(self._energies))))

    def of_change(self, change: np.ndarray, loads: Sequence[np.ndarray] = ()) -> np.ndarray:
        """Each cell's η² for the equations that are linearised here, and have no data.

        That is the indicator of an adjoint solution. The `loads` are at the samples.
        """
        step = 1.0 if self._inside.is_linear else _NUDGE
        step *= (np.abs(self._values).mean() or 1.0) / (np.abs(change).mean() or 1.0)
        moved, both = self._values + step * change, self._inner + self._outer

        def summed(k: int) -> np.ndarray:
            residual = (both[k].read(moved) - both[k].residual) / step
            return both[k].summed(residual - (loads[k] if k < len(loads) else 0.0), self._count)

        return self._summed(threads.each(summed, range(len(both))))

    def of_modes(
        self,
        modes: np.ndarray,
        eigenvalues: np.ndarray,
        mass: WeakForm,
        hanging: list[tuple[WeakForm, np.ndarray]],
    ) -> np.ndarray:
        """Each cell's η² for each mode of the equations that are linearised here.

        `hanging` has the forms of `point_masses`, each with its residual.
        """
        grid, integrand = self._embedding.grid, Integrand.deep_in(mass)
        quadratures = (Quadrature.in_cells(grid, s.cells, self._rule(s.cells)) for s in self._inner)
        batches = [Batch(integrand, self._embedding, quadrature) for quadrature in quadratures]
        pushes = [
            [
                _table(b, self._values, self._moment)[:, 0]
                for b in CutBoundary(self._embedding, form).batches(2)
            ]
            for form, _ in hanging
        ]

        def inertia(mode: np.ndarray, value: float) -> list[np.ndarray]:
            shifts = np.array([column @ mode.ravel() for _, column in hanging])
            of_masses = [np.tensordot(shifts, parts, axes=1) for parts in zip(*pushes, strict=True)]
            loads = [_table(b, mode, self._moment)[:, 0] for b in batches]
            loads += [np.zeros(())] * (len(self._outer) - len(of_masses)) + of_masses
            return [value * load for load in loads]

        pairs = zip(modes, eigenvalues, strict=True)
        return np.array([self.of_change(mode, inertia(mode, value)) for mode, value in pairs])

    def _widths(self, cells: np.ndarray) -> np.ndarray:
        """The size h of each cell, without its stretch."""
        return self._embedding.grid.sizes(cells) / self._embedding.spec.stretch.prod() ** (
            1 / self._dim
        )

    def _rule(self, cells: np.ndarray) -> Rule:
        grid, order = self._embedding.grid, self._embedding.space.order
        return grid.like_pieces(cells, tensor_gauss(grid.dim, 2 * order - 2))

    def _summed(self, parts: list[np.ndarray]) -> np.ndarray:
        return sum(parts, np.zeros(self._count)) * self._hidden

    @functools.cached_property
    def _hidden(self) -> np.ndarray:
        """The factor on each cell's η² for the error that smooth splines hide there."""
        # η² is over the least stiffness, so it has room where another is larger, as in a solid.
        holes = (_HOLE * self._contrasts ** (-1 / 3)).clip(min=1)
        holes *= self._embedding.around_holes.clip(max=2) ** 1.5
        return np.maximum(_SUPPORT * self.is_beside_support, holes.clip(min=1))

    def _diagonal(self, terms: Coefficients, a: int, b: int) -> np.ndarray:
        """The size of the factor of D_b uᵢ Dₐvᵢ in the tangent, m × cells × points."""
        sizes = np.zeros((self._m, *terms.quadrature.weights.shape))
        for i in range(self._m):
            for *derivatives, entry in terms.tangent.get((i, i), ()):
                sizes[i] += entry if derivatives == [a, b] else 0.0
        return np.abs(sizes)

    def _in_cells(self, cells: np.ndarray) -> _Samples:
        space, grid, m = self._embedding.space, self._embedding.grid, self._m
        rule, dim, axes = self._rule(cells), grid.dim, range(1, grid.dim + 1)
        points = rule.points[:, None] + _STEP * np.eye(dim + 1, dim, -1)[:, None]
        shifted = Rule(points.reshape(len(cells), -1, dim), np.tile(rule.weights, dim + 1))
        batch = Batch(self._inside, self._embedding, Quadrature.in_cells(grid, cells, shifted))
        moment, is_axisymmetric = self._moment, self._is_axisymmetric  # `read` must not keep self
        circles = rings(grid.points(cells, rule.points)) if is_axisymmetric else 1.0

        def read(values: np.ndarray, terms: Coefficients | None = None) -> np.ndarray:
            table = _table(batch, values, moment, terms).reshape(
                m, dim + 1, len(cells), dim + 1, -1
            )
            if is_axisymmetric:  # the divergence has the radial flux over r
                table[:, 0, :, 0] -= 2 * np.pi * table[:, 1, :, 0] / circles
            steps = enumerate(_STEP * grid.edges[cells].T[..., None], 1)
            return table[:, 0, :, 0] - sum(
                (table[:, a, :, a] - table[:, a, :, 0]) / s for a, s in steps
            )

        terms, h = batch.coefficients(self._values, True, self._moment), self._widths(cells)
        mean = lambda a, b: self._diagonal(terms, a, b).mean(axis=2)
        # The least along the axes, since a nearly incompressible solid gives way by shear.
        along = np.array([mean(a, a) for a in axes])
        diffusion, factor = along.min(axis=0), _constants(space.order)[0]
        others = sum(mean(0, a) + mean(a, 0) for a in axes) / h + mean(0, 0)
        self._stiffness[:, cells] = stiffness = diffusion / h**2 + factor * others + 1e-290
        volumes, count = (
            circles * rule.weights * grid.volumes(cells)[:, None],
            rule.weights.shape[1],
        )
        moduli = [
            (i, a - 1, j, b - 1, entry[..., :count] if np.ndim(entry) else entry)
            for (i, j), entries in terms.tangent.items()
            for a, b, entry in entries
            if a and b
        ]

        def energy(values: np.ndarray) -> float:
            DU = space.in_cells(values, cells, rule.points)[1]
            return float(
                np.sum(volumes * sum(c * DU[..., i, a] * DU[..., j, b] for i, a, j, b, c in moduli))
            )

        self._energies[int(cells[0])], U = (
            energy,
            space.in_cells(self._values, cells, rule.points)[0],
        )
        fluxes = (_table(batch, self._values, moment, terms)[:, 1:, :, :count] ** 2).sum(axis=1)
        self._sizes[0, cells] = np.einsum("cq,ic,cqi->c", volumes, stiffness * h**2, U**2)
        self._sizes[1, cells] = np.einsum("cq,icq,ic->c", volumes, fluxes, 1 / (stiffness * h**2))
        weights = factor * volumes / stiffness[..., None]
        self._contrasts[cells] = contrast = (along.max(axis=0).sum() + 1e-290) / (
            diffusion.sum() + 1e-290
        )
        stretching = _stretching(self._embedding.spec.stretch, space.order, contrast)
        return _Samples(cells, read, read(self._values, terms), weights, stretching)

    def _on_facets(
        self, quadrature: Quadrature, normals: np.ndarray, given: Batch | None = None
    ) -> _Samples:
        """The form's boundary term, if it has one, is `given`. A stiff one damps the misfit."""
        cells, moment = quadrature.cells, self._moment
        inside = Batch(self._inside, self._embedding, quadrature)
        areas = (given or inside).quadrature.weights
        stiffness = (self._stiffness[:, cells] * self._widths(cells) / _constants(2)[1])[..., None]

        def read(values: np.ndarray, terms: Coefficients | None = None) -> np.ndarray:
            misfits = np.einsum("iacq,acq->icq", _table(inside, values, moment)[:, 1:], normals)
            return misfits + _table(given, values, moment, terms)[:, 0] if given else misfits

        if given is None:
            return _Samples(cells, read, read(self._values), areas / stiffness)
        terms = given.coefficients(self._values, True, self._moment)
        transfer = self._diagonal(terms, 0, 0)
        fluxes = _table(given, self._values, moment, terms)[:, 0]
        U = self._embedding.space.in_cells(self._values, cells, quadrature.points)[0]
        # The first is small under Nitsche's penalty, and the second where a flux is given.
        energies = np.minimum(fluxes**2 / (transfer + 1e-200), transfer * U.transpose(2, 0, 1) ** 2)
        weights, stored = areas / (stiffness + transfer), energies * areas
        return _Samples(cells, read, read(self._values, terms), weights, None, abs(stored.sum()))

    def _on_free_facets(self, facets: np.ndarray) -> list[_Samples]:
        """Of a cell's many small facets, a few that are drawn by their area stand for all."""
        grid, whole, order = (
            self._embedding.grid,
            self._boundary.facets,
            self._embedding.space.order,
        )
        cells, areas = whole.cells[facets], sx.spans(whole.corners[facets]) + 1e-200
        which = np.unique(cells, return_inverse=True)[1]
        totals = np.bincount(which, areas)[which]
        counts = np.ceil(_SAMPLES * totals / self._widths(cells) ** (self._dim - 1)).clip(
            min=_SAMPLES
        )
        chances = (areas * counts / totals).clip(max=1)
        is_drawn = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
        surface, normals = whole[facets[is_drawn]].rule(1, order)
        weights = surface.weights / chances[is_drawn].repeat(len(surface) // is_drawn.sum())
        batches = replace(surface, weights=weights).batches(grid)
        return [self._on_facets(rule, normals.T[:, rows]) for rule, rows in batches]

    def _on_conditions(self, batch: Batch) -> _Samples:
        return self._on_facets(batch.quadrature, batch.data[self._boundary.patch.face.n], batch)
