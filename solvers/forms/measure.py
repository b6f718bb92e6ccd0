"""Integration over Ω, with the weight that the method asks for."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ufl.classes import Coefficient

from ... import threads
from ...geometry.arrays import norm
from ...geometry.piecewise import choosing
from ...symbolic import Expr, coordinate, function_of_points, space
from ..grid import EmbeddedDiscretisation, Rule, in_batches
from ..grid.cuts import CutDiscretisation
from ..grid.quadrature import rings
from ..grid.slabs import band_rules
from .density import Density
from .form import WeakForm

_INSIDE = 0.05
"""Samples that move to the boundary go this many ε further, off any cell face that lies on it."""


@dataclass(frozen=True)
class Samples:
    """Reference points in some cells, with weights (cells × points) that hold φ."""

    cells: np.ndarray
    local: np.ndarray
    weights: np.ndarray
    outside: np.ndarray
    """Where in the flattened weights r > 0."""
    feet: np.ndarray
    """For those, the nearest point of Ω."""
    held: np.ndarray
    """For those, whether a value condition owns that point."""


class Measure:
    """Quadrature over Ω on a grid. The form tells value pieces from flux pieces."""

    def __init__(self, embedding: EmbeddedDiscretisation, form: WeakForm) -> None:
        self.embedding, self.space, self._form = embedding, embedding.space, form
        traits = embedding.spec.band.traits
        self.epsilon = traits.width(embedding.spec.epsilon, embedding.spec.finest)
        self.compiled = functools.lru_cache(4)(self._compile)
        self._kept: list[Samples] | None = None

    @functools.cached_property
    def _weight(self) -> Callable[[np.ndarray], np.ndarray]:
        weight = self.embedding.spec.band.traits.weight
        return function_of_points(lambda x: weight(x[0], self.epsilon), 2)

    def phi(self, r: np.ndarray) -> np.ndarray:
        """The method's weight at these distances."""
        return self._weight(np.column_stack([r, r]))

    def _compile(self, density: Callable[..., Expr], m: int) -> Density:
        """A UFL density of (x, U, DU) as a NumPy one."""
        dim = self.space.dim
        symbols = [coordinate(dim), *(Coefficient(space(dim, s)) for s in ((m,), (m, dim)))]
        with choosing(self.embedding.spec.region.shape):
            return self.program(density(*symbols), symbols)

    def program(self, formula: Expr, symbols: list[Expr]) -> Density:
        """The same for a formula in these symbols."""
        return Density(formula, symbols, self.embedding)

    def samples(self, precise: bool = False, degree: float = math.inf) -> Iterator[Samples]:
        """All quadrature points. With `precise`, deep cells take the band's rule too.

        For a polynomial of a known `degree`, they may be fewer and lie outside the shape.
        """
        for part in self._in_the_plane(precise, degree):
            if self._form.is_axisymmetric:
                points = self.space.grid.points(part.cells, part.local)
                part = replace(part, weights=part.weights * rings(points))
            yield part

    def _in_the_plane(self, precise: bool, degree: float) -> Iterator[Samples]:
        embedding, space, grid = self.embedding, self.space, self.space.grid
        rule = space.fine_rule if precise else space.rule
        for cells in in_batches(np.flatnonzero(~embedding.in_band), len(rule.weights)):
            weights = np.outer(np.abs(grid.determinant[cells]), rule.weights)
            none = np.empty(0, dtype=int)
            yield Samples(cells, rule.points, weights, none, np.empty((0, space.dim)), none > 0)
        if self._kept is None:
            touched = embedding.in_band & (embedding.low < self.epsilon)
            levels = (-self.epsilon, self.epsilon)
            owners = self._form.owners(embedding.spec.region)
            batches = band_rules(embedding, np.flatnonzero(touched), levels, owners)
            self._kept = [self._weigh(*batch) for batch in batches]
        yield from self._kept

    def _weigh(self, cells: np.ndarray, rule: Rule) -> Samples:
        grid, region = self.space.grid, self.embedding.spec.region
        points = grid.points(cells, rule.points).reshape(-1, region.dim)
        r = region.mitred_distance(points)
        weights = np.abs(grid.determinant[cells, None]) * rule.weights
        weights *= self.phi(r).reshape(weights.shape)
        outside = np.flatnonzero((r > 0) & (r < self.epsilon))
        feet = region.pulled_in(points[outside], _INSIDE * self.epsilon)
        held = self._form.is_held(points[outside], region)
        return Samples(cells, rule.points, weights, outside, feet, held)

    def integrate(
        self, values: np.ndarray, density: Callable[..., np.ndarray], precise: bool = False
    ) -> np.ndarray:
        """∫ `density(x, U, DU)`, whose arguments and result have one row a point.

        Beyond a value piece U means nothing, so it is read on the boundary instead. Beyond a flux
        piece it is read where it stands: that is the integral which a run conserves.
        """
        space, feet, shares = self.space, [np.empty((0, self.space.dim))], [np.empty(0)]
        total: Any = 0.0
        with space.ranks.together(), np.errstate(invalid="ignore"):
            for part in self.samples(precise):
                state = space.state(values, part.cells, part.local)
                result = density(*(a.reshape(-1, *a.shape[2:]) for a in state))
                defined = np.isfinite(result[part.outside]).all(axis=tuple(range(1, result.ndim)))
                moved, weights = part.held | ~defined, part.weights.flatten()
                feet.append(part.feet[moved])
                shares.append(weights[part.outside[moved]])
                weights[part.outside[moved]] = 0
                total = total + np.tensordot(weights[weights > 0], result[weights > 0], axes=1)
        x = np.concatenate(feet)
        result = density(x, *space.at_own_points(values, x, self.embedding.search))
        with np.errstate(invalid="ignore"):
            return space.ranks.sum(total + np.tensordot(np.concatenate(shares), result, axes=1))

    def integral(self, values: np.ndarray) -> np.ndarray:
        """∫ U, as `integrate` gives it, for the cost of one product."""
        weights, feet, shares = self._linear
        space, beyond = self.space, 0.0
        if space.ranks.sum(len(feet)):
            U = space.at_own_points(values, feet, self.embedding.search)[0]
            beyond = space.ranks.sum(shares @ U)
        return space.sharing.total(weights[:, None] * values) + beyond

    @functools.cached_property
    def _linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes' weights without the samples beyond value pieces; those samples' own."""
        parts = list(self.samples(degree=self.space.order))
        feet = [np.empty((0, self.space.dim)), *(part.feet[part.held] for part in parts)]
        shares = [np.empty(0), *(part.weights.flat[part.outside[part.held]] for part in parts)]
        return self.node_weights(held=False), np.concatenate(feet), np.concatenate(shares)

    @property
    def weights(self) -> np.ndarray:
        """The nodes' in `integral`, where no value holds."""
        return self._linear[0]

    def node_weights(self, held: bool = True) -> np.ndarray:
        """The integral of each node's shape function; unless `held`, not beyond value pieces."""
        weights = np.zeros(len(self.space.nodes))
        for part in self.samples(degree=self.space.order):
            own = part.weights.copy()
            own.flat[part.outside[part.held]] *= held
            shares = own[:, None] @ self.space.element.values(part.local)
            np.add.at(weights, self.space.cells[part.cells].ravel(), shares.ravel())
        return self.space.sharing.whole(weights)


class CutMeasure(Measure):
    """Over the true shape, with the rules that the form is integrated by."""

    embedding: CutDiscretisation

    def _in_the_plane(self, precise: bool, degree: float) -> Iterator[Samples]:
        space, none = self.space, np.empty(0, dtype=int)
        rule = space.fine_rule if precise else space.rule
        whole = in_batches(np.flatnonzero(self.embedding.parts.is_whole), len(rule.weights))
        cut = self.embedding.rules_for(degree)
        for cells, own, _ in [(cells, rule, False) for cells in whole] + cut:
            weights = np.abs(space.grid.determinant[cells, None]) * own.weights
            yield Samples(cells, own.points, weights, none, np.empty((0, space.dim)), none > 0)

    def integrate(
        self, values: np.ndarray, density: Callable[..., np.ndarray], precise: bool = False
    ) -> np.ndarray:
        """Where the density is undefined at a point just outside, it is read just inside."""
        space, p = self.space, self.space.order
        degree = density.degree(1, p, p - 1) if isinstance(density, Density) else math.inf
        with space.ranks.together(), np.errstate(invalid="ignore"):
            summed = functools.partial(self._sum, values, density)
            total = sum(
                threads.streamed(summed, self.samples(precise, degree), space.is_large), 0.0
            )
        return space.ranks.sum(total)

    def _sum(self, values: np.ndarray, density: Callable[..., np.ndarray], part: Samples) -> Any:
        space, count = self.space, part.weights.shape[1]
        if part.local.ndim == 3 and getattr(density, "may_jump", False):
            part = self._within_materials(self._within_pieces(part))
        state = [a.reshape(-1, *a.shape[2:]) for a in space.state(values, part.cells, part.local)]
        result = density(*state, layers=(layers := space.grid.layers[part.cells].repeat(count)))
        if not np.isfinite(result).all():
            lost = np.flatnonzero(~np.isfinite(result).reshape(len(result), -1).all(axis=1))
            x = self.embedding.spec.region.pulled_in(state[0][lost], 1e-3 * self.epsilon)
            cells = part.cells[lost // count]
            U, DU = space.in_cells(values, cells, space.grid.local(cells, x)[:, None])
            result[lost] = density(x, U[:, 0], DU[:, 0], layers=layers[lost])
        return np.tensordot(part.weights.ravel(), result, axes=1)

    def _within_pieces(self, part: Samples) -> Samples:
        """With the points that stray beyond a narrow gap moved back."""
        grid, local = self.space.grid, part.local.copy()
        if len(rows := np.flatnonzero(self.embedding.may_cross_gap(part.cells))):
            cells = part.cells[rows]
            points = self.embedding.kept_from_gaps(cells, grid.points(cells, local[rows]))
            local[rows] = grid.local(cells[:, None], points)
        return replace(part, local=local)

    def _within_materials(self, part: Samples) -> Samples:
        """A cut cell has points a little beyond its material, whose weights nearly cancel.

        That holds only for what runs on smoothly, so for other densities they move onto its edge.
        """
        grid, spec, local = self.space.grid, self.embedding.spec, part.local.copy()
        if spec.materials is None:
            return part
        level = functools.partial(spec.materials.level, grid.layers[part.cells[0]])
        x, depth = grid.points(part.cells, local).reshape(-1, grid.dim), 1e-9 * spec.finest
        own = np.arange(len(x))
        for _ in range(4):
            own, r = own[(r := level(x[own]) + 2 * depth) > depth], r[r > depth]
            steps = 1e3 * depth * np.eye(grid.dim)
            slopes = np.column_stack([level(x[own] + s) - level(x[own] - s) for s in steps])
            x[own] -= r[:, None] * slopes / norm(slopes).clip(min=1e-300)[:, None]
        return replace(part, local=grid.local(part.cells[:, None], x.reshape(local.shape)))


def measure_of(embedding: EmbeddedDiscretisation, form: WeakForm) -> Measure:
    """The kind that suits the overlay."""
    return (CutMeasure if isinstance(embedding, CutDiscretisation) else Measure)(embedding, form)
