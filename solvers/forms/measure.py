"""Integration of results over Ω, with the quadratures that the form is assembled by."""

from __future__ import annotations

import abc
import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ufl.classes import Coefficient

from ... import threads
from ...geometry.arrays import norm
from ...geometry.piecewise import choosing
from ...symbolic import Expr, coordinate, function_of_points, space
from ..grid import EmbeddedDiscretisation, Quadrature, Rule
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.quadrature import CutQuadrature
from .density import Density
from .form import WeakForm
from .presence import Presence

_INSIDE = 0.05
"""Points that move to the boundary go this many ε further, off any cell face that lies on it."""


class Measure(abc.ABC):
    """The measure dx on Ω, for the nodal values of one space."""

    def __init__(self, embedding: EmbeddedDiscretisation, form: WeakForm) -> None:
        self.embedding, self.space, self._form = embedding, embedding.space, form
        self.epsilon = embedding.spec.band.traits.width(
            embedding.spec.epsilon, embedding.spec.finest
        )
        # A cycle of references would keep a whole grid until the collector next runs.
        self.compiled = functools.lru_cache(4)(
            functools.partial(Measure._compile, weakref.proxy(self))
        )

    @abc.abstractmethod
    def quadratures(self, precise: bool = False, degree: float = math.inf) -> Iterator[Quadrature]:
        """This rank's, for the arguments of `EmbeddedDiscretisation.quadratures`."""

    @abc.abstractmethod
    def integrate(
        self, values: np.ndarray, density: Callable[..., np.ndarray], precise: bool = False
    ) -> np.ndarray:
        """∫ `density(x, U, DU)`, whose arguments and result have one row a point. Collective."""

    @abc.abstractmethod
    def on_boundary(
        self, values: np.ndarray, density: Callable, boundary: CutQuadrature, gradients: Callable
    ) -> np.ndarray:
        """∮ `density(x, U, DU)`. If the cells are not cut, DU is `gradients(x)`. Collective."""

    def integral(self, values: np.ndarray) -> np.ndarray:
        """∫ U, each component over its own place, for the cost of one product. Collective."""
        totals = self.space.sharing.total(self.weights[:, None] * values)
        for trace in self.presence.traces:
            on_piece = trace.reader @ values[:, trace.rows]
            totals[trace.rows] = self.space.ranks.sum(trace.weights @ on_piece)
        return totals

    @property
    def presence(self) -> Presence:
        """Where the components live."""
        return Presence.of(self.embedding, self._form)

    def is_present(self, x: Expr) -> list[Expr]:
        """For each component, 0 in the materials that lack it, and else 1."""
        return self._form.model.BT.presence(x, self._form.m)

    def component_weights(self) -> np.ndarray:
        """`node_weights` for each component, over its own place: nodes × m. Collective."""
        weights = self.node_weights()[:, None] * ~self.presence.is_absent
        for trace in self.presence.traces:
            weights[:, trace.rows] = self.space.sharing.whole(trace.weights @ trace.reader)[:, None]
        return weights

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The weight of each node in `integral`."""
        return self.node_weights()

    def node_weights(self) -> np.ndarray:
        """The integral of each node's shape function. Collective."""
        return self._of_shape_functions(self.quadratures(degree=self.space.order))

    def _of_shape_functions(self, quadratures: Iterable[Quadrature]) -> np.ndarray:
        integrals = np.zeros(len(self.space.nodes))
        for quadrature in quadratures:
            shares = quadrature.weights[:, None] @ self.space.element.values(quadrature.points)
            np.add.at(integrals, self.space.cells[quadrature.cells].ravel(), shares.ravel())
        return self.space.sharing.whole(integrals)

    def _revolved(self, quadrature: Quadrature) -> Quadrature:
        return quadrature.revolved(self.space.grid) if self._form.is_axisymmetric else quadrature

    @functools.cached_property
    def _weight(self) -> Callable[[np.ndarray], np.ndarray]:
        weight = self.embedding.spec.band.traits.weight
        return function_of_points(lambda x: weight(x[0], self.epsilon), 2)

    def phi(self, r: np.ndarray) -> np.ndarray:
        """The method's weight φ at these signed distances."""
        return self._weight(np.column_stack([r, r]))

    def _compile(self, density: Callable[..., Expr], m: int) -> Density:
        """A UFL density of (x, U, DU) as a function of arrays."""
        dim = self.space.dim
        symbols = [coordinate(dim), *(Coefficient(space(dim, s)) for s in ((m,), (m, dim)))]
        with choosing(self.embedding.spec.region.shape):
            return self.program(density(*symbols), symbols)

    def program(self, formula: Expr, symbols: list[Expr]) -> Density:
        """A formula in these symbols as a function of arrays."""
        return Density(formula, symbols, self.embedding.spec)


class _Outside(NamedTuple):
    """The points of a quadrature in the band that lie outside Ω."""

    places: np.ndarray
    """Where they are in the flattened weights."""
    feet: np.ndarray
    """The nearest point of Ω to each."""
    is_held: np.ndarray
    """Whether a Dirichlet condition holds there."""


class BandMeasure(Measure):
    """φ dx for a diffuse boundary, and dx on a fitted mesh.

    Beyond a Dirichlet boundary U means nothing, so it is read on the boundary instead. Beyond a
    flux boundary it is read where it stands, since that is the integral which a run conserves.
    """

    @functools.cached_property
    def _band(self) -> list[tuple[Quadrature, _Outside]]:
        embedding, region, epsilon = self.embedding, self.embedding.spec.region, self.epsilon
        cells, band = np.flatnonzero(embedding.in_band & (embedding.low < epsilon)), []
        for batch in embedding.band_quadratures(
            cells, (-epsilon, epsilon), self._form.owners(region)
        ):
            points = embedding.grid.points(batch.cells, batch.points).reshape(-1, region.dim)
            r = region.mitred_distance(points)
            places = np.flatnonzero((r > 0) & (r < epsilon))
            feet = region.pulled_in(points[places], _INSIDE * epsilon)
            outside = _Outside(places, feet, self._form.is_held(points[places], region))
            weighted = batch.times(self.phi(r).reshape(len(batch.cells), -1))
            band.append((self._revolved(weighted), outside))
        return band

    def _inner(self, precise: bool = False) -> Iterator[Quadrature]:
        return map(self._revolved, self.embedding.inner_quadratures(precise))

    def quadratures(self, precise: bool = False, degree: float = math.inf) -> Iterator[Quadrature]:
        yield from self._inner(precise)
        yield from (quadrature for quadrature, _ in self._band)

    def integrate(
        self, values: np.ndarray, density: Callable[..., np.ndarray], precise: bool = False
    ) -> np.ndarray:
        space, feet, shares = self.space, [np.empty((0, self.space.dim))], [np.empty(0)]
        none, total = _Outside(np.empty(0, int), feet[0], np.empty(0, bool)), np.zeros(())
        with space.ranks.together(), np.errstate(invalid="ignore"):
            for quadrature, outside in [*((q, none) for q in self._inner(precise)), *self._band]:
                result = density(*space.at_quadrature(values, quadrature))
                defined = np.isfinite(result[outside.places]).all(axis=tuple(range(1, result.ndim)))
                moved, weights = outside.is_held | ~defined, quadrature.weights.ravel()
                feet.append(outside.feet[moved])
                shares.append(weights[outside.places[moved]])
                weights[outside.places[moved]] = 0
                total = total + np.tensordot(weights[weights > 0], result[weights > 0], axes=1)
        x = np.concatenate(feet)
        result = density(x, *space.at_own_points(values, x, self.embedding.search))
        with np.errstate(invalid="ignore"):
            return space.ranks.sum(total + np.tensordot(np.concatenate(shares), result, axes=1))

    def on_boundary(
        self, values: np.ndarray, density: Callable, boundary: CutQuadrature, gradients: Callable
    ) -> np.ndarray:
        x = boundary.points  # every rank has all of them
        result = density(x, self.space.at_points(values, x)[0], gradients(x))
        return np.tensordot(boundary.weights, result, axes=1)

    def integral(self, values: np.ndarray) -> np.ndarray:
        (feet, weights), space = self._held_points, self.space
        if not space.ranks.sum(len(feet)):
            return super().integral(values)
        U = space.at_own_points(values, feet, self.embedding.search)[0]
        U[:, list(self.presence.places.on_boundary)] = 0.0
        return super().integral(values) + space.ranks.sum(weights @ U)

    @functools.cached_property
    def _held_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The feet and the weights of the points beyond a Dirichlet boundary."""
        feet = [outside.feet[outside.is_held] for _, outside in self._band]
        weights = [q.weights.flat[outside.places[outside.is_held]] for q, outside in self._band]
        return np.vstack([np.empty((0, self.space.dim)), *feet]), np.concatenate([[], *weights])

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """They leave out the points beyond a Dirichlet boundary."""
        quadratures = list(self._inner())
        for quadrature, outside in self._band:
            counts = np.ones(quadrature.weights.shape)
            counts.flat[outside.places[outside.is_held]] = 0
            quadratures.append(quadrature.times(counts))
        return self._of_shape_functions(quadratures)


class CutMeasure(Measure):
    """dx on the true shape. A density that is undefined just outside is read just inside."""

    embedding: CutDiscretisation

    def quadratures(self, precise: bool = False, degree: float = math.inf) -> Iterator[Quadrature]:
        return map(self._revolved, self.embedding.quadratures(degree, precise))

    def integrate(
        self, values: np.ndarray, density: Callable[..., np.ndarray], precise: bool = False
    ) -> np.ndarray:
        space, slope = self.space, self.space.element.derivative.degree
        degree = density.degree(1, space.order, slope) if isinstance(density, Density) else math.inf
        with space.ranks.together(), np.errstate(invalid="ignore"):
            summed = functools.partial(self._sum, values, density)
            parts = threads.streamed(summed, self.quadratures(precise, degree), space.is_large)
            total = sum(parts, 0.0)
        return space.ranks.sum(total)

    def on_boundary(
        self, values: np.ndarray, density: Callable, boundary: CutQuadrature, gradients: Callable
    ) -> np.ndarray:
        space, x, cells = self.space, boundary.points, boundary.cells
        U, DU = space.in_each_cell(values, cells, x)
        result = density(x, U, DU, material_ids=space.grid.material_ids[cells])
        return space.ranks.sum(np.tensordot(boundary.weights, result, axes=1))

    def _sum(
        self, values: np.ndarray, density: Callable[..., np.ndarray], quadrature: Quadrature
    ) -> np.ndarray:
        space, count = self.space, quadrature.points.shape[-2]
        if quadrature.points.ndim == 3 and getattr(density, "may_jump", False):
            points = self._within_materials(quadrature.cells, self._within_pieces(quadrature))
            quadrature = replace(quadrature, rule=Rule(points, quadrature.rule.weights))
        state = space.at_quadrature(values, quadrature)
        result = density(
            *state,
            material_ids=(material_ids := space.grid.material_ids[quadrature.cells].repeat(count)),
        )
        if not np.isfinite(result).all():
            lost = np.flatnonzero(~np.isfinite(result).reshape(len(result), -1).all(axis=1))
            x = self.embedding.spec.region.pulled_in(state[0][lost], 1e-3 * self.epsilon)
            U, DU = space.in_each_cell(values, quadrature.cells[lost // count], x)
            result[lost] = density(x, U, DU, material_ids=material_ids[lost])
        return np.tensordot(quadrature.weights.ravel(), result, axes=1)

    def _within_pieces(self, quadrature: Quadrature) -> np.ndarray:
        """The reference points, with those that stray beyond a narrow gap moved back."""
        grid, local = self.space.grid, quadrature.points.copy()
        if len(rows := np.flatnonzero(self.embedding.may_cross_gap(quadrature.cells))):
            cells = quadrature.cells[rows]
            points = self.embedding.kept_from_gaps(cells, grid.points(cells, local[rows]))
            local[rows] = grid.local(cells[:, None], points)
        return local

    def _within_materials(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The reference points, with those beyond the cells' material moved onto its edge.

        Their weights nearly cancel, but only for a density that runs on smoothly.
        """
        grid, spec = self.space.grid, self.embedding.spec
        if spec.materials is None:
            return local
        level = functools.partial(spec.materials.level, grid.material_ids[cells[0]])
        x, depth = grid.points(cells, local).reshape(-1, grid.dim), 1e-9 * spec.finest
        beyond, steps = np.arange(len(x)), 1e3 * depth * np.eye(grid.dim)
        # The way back from outside the shape might cross a gap.
        if len(split := np.flatnonzero(self.embedding.is_split[cells].repeat(local.shape[1]))):
            beyond = np.delete(beyond, split[spec.cutter.solid.level(x[split]) > 0])
        for _ in range(4):
            beyond, r = beyond[(r := level(x[beyond]) + 2 * depth) > depth], r[r > depth]
            slopes = np.column_stack([level(x[beyond] + s) - level(x[beyond] - s) for s in steps])
            x[beyond] -= r[:, None] * slopes / norm(slopes).clip(min=1e-300)[:, None]
        return grid.local(cells[:, None], x.reshape(local.shape))


def measure_of(embedding: EmbeddedDiscretisation, form: WeakForm) -> Measure:
    """The measure that suits the cells."""
    kind = CutMeasure if isinstance(embedding, CutDiscretisation) else BandMeasure
    return kind(embedding, form)
