"""Dual-weighted residuals (Becker and Rannacher, 2001): the cells that make a quantity's error.

A solution is compared with one of the next order on the same cells. With R the residual of the
first in the space of the second, and z the adjoint solution there, R · z is the quantity's error.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ... import threads
from ..engines.multigrid import from_vertices
from ..equilibrium import SteadySolve
from ..forms.measure import Measure
from ..forms.roughness import conductivity_of, jumps_within_cells
from ..grid import FunctionSpace, Quadrature, lagrange
from .material_errors import Jumps, MaterialCorners
from .watched import Reading


class DualWeightedResidual:
    """From a `higher` solve, and the values in its space of a `lower` order or a coarser grid.

    A quantity is any function of a Solution, so its derivative is not known. What stands in for
    it is the derivative of the squared change in all that it reads, scaled to its own change.
    """

    def __init__(self, higher: SteadySolve, lower: np.ndarray, sizes: np.ndarray) -> None:
        setup = higher.setup
        measure, snapshot = setup.measure, setup.snapshot
        self._measure, self._space, self._higher = measure, measure.space, higher
        self._values = higher.U.reshape(lower.shape)
        self._change = self._values - lower
        self._sizes = sizes
        self._unseen: list[Jumps | MaterialCorners] = []  # errors that both orders make alike
        self.slow_corners = np.empty((0, self._space.dim))
        """Points where materials meet, and U is so singular that they need far smaller cells."""
        if jumps_within_cells(snapshot, setup.spec):
            self._unseen.append(Jumps(measure, conductivity_of(snapshot, measure)))
        if setup.spec.materials:
            corners = MaterialCorners(measure, setup.form, conductivity_of(snapshot, measure))
            self.slow_corners = corners.points
            self._unseen += [corners] if len(corners.points) else []
        self._goals: dict[str, Reading] = {}
        self._missed: dict[str, np.ndarray] = {}

    @functools.cached_property
    def _weighted(self) -> list[np.ndarray]:
        """The mass matrix times the change, and times the solution, over the `sizes` squared."""
        both = _mass_times(self._measure, np.hstack([self._change, self._values]))
        return [part / self._sizes**2 for part in np.hsplit(both, 2)]

    @functools.cached_property
    def size(self) -> float:
        """The L2 norm of the solution, with each component over its `sizes`. Collective."""
        return math.sqrt(abs(self._dot(self._weighted[1], self._values))) or 1.0

    @functools.cached_property
    def difference(self) -> float:
        """The relative difference of the two solutions in that norm. Collective."""
        return math.sqrt(abs(self._dot(self._weighted[0], self._change))) / self.size

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(self._space.sharing.total(a * b).sum())

    def _load(self, goal: Reading, change: float) -> np.ndarray:
        """The adjoint's right-hand side, scaled so that the two orders differ by `change` in it."""
        space = self._space
        parts = [space.squared_at(self._change, *read) for read in goal.points] or [
            self._weighted[0]
        ]
        if goal.component is not None:
            parts = [_mass_times(self._measure, 0 * self._values + np.eye(space.m)[goal.component])]
        scale = lambda part: change / len(parts) / (self._dot(part, self._change) or math.inf)
        return np.sum([part * scale(part) for part in parts], axis=0)

    def watch(self, name: str, goal: Reading, difference: float) -> float:
        """Note a quantity in which the two orders have this relative `difference`.

        Returns its relative error from jumps and corners of the material, which they do not show.
        """
        self._goals[name] = goal
        if not self._unseen:
            return 0.0
        if goal.is_like_energy:
            adjoint = self._values / (abs(self._higher.energy()) or math.inf)
        else:
            adjoint = self._higher.adjoint(self._load(goal, difference))
        self._missed[name] = np.sum([e.missed(self._values, adjoint) for e in self._unseen], 0)
        return float(self._space.ranks.sum(self._missed[name].sum()))

    def adjoint(self, errors: dict[str, float]) -> tuple[np.ndarray, float, float, np.ndarray]:
        """One adjoint solution for all these watched quantities, each weighted by its error.

        Also returns the sum of the errors of those that are like the energy, that of the others,
        and each cell's error that the difference does not show.
        """
        load, sums, missed = 0 * self._values, [0.0, 0.0], np.zeros(len(self._space.cells))
        for name, error in errors.items():
            unseen = self._missed.get(name, 0 * missed)
            seen = max(error - self._space.ranks.sum(unseen.sum()), error / 10)
            load, missed = load + self._load(self._goals[name], seen), missed + unseen
            sums[not self._goals[name].is_like_energy] += seen
        return self._higher.adjoint(load), sums[0], sums[1], missed

    def indicators(self, errors: dict[str, float]) -> np.ndarray:
        """For each cell, its share of these quantities' errors, if the lower was the guess."""
        (adjoint, energy, others, missed), residual = self.adjoint(errors), self._higher.residual
        adjoint -= self._change * (energy / (self._dot(residual, self._change) or math.inf))
        weighted = cell_indicators(self._space, residual, adjoint)
        return missed + weighted * (
            (energy + others) / (self._space.ranks.sum(weighted.sum()) or 1.0)
        )


def _mass_times(measure: Measure, values: np.ndarray) -> np.ndarray:
    """The mass matrix times nodal values: each component's integral against each function."""
    space, columns = measure.space, values.T.copy()

    def local(part: Quadrature) -> tuple[np.ndarray, np.ndarray]:
        shapes, nodal = space.element.values(part.points), columns.take(space.cells[part.cells], 1)
        if shapes.ndim == 2:
            return part.cells, (part.weights * (nodal @ shapes.T)) @ shapes
        weighted = part.weights[..., None] * (shapes @ nodal.transpose(1, 2, 0))
        return part.cells, (shapes.mT @ weighted).transpose(2, 0, 1)

    parts = threads.streamed(local, measure.quadratures(degree=2 * space.order), space.is_large)
    loads = np.zeros_like(columns)
    for cells, vectors in parts:
        nodes = space.cells[cells].ravel()
        for load, vector in zip(loads, vectors, strict=True):
            np.add.at(load, nodes, vector.ravel())
    loads, presence = loads.T.copy(), measure.presence
    for trace in filter(presence.fields_on, presence.traces):  # a surface counts as much as Ω
        rows = [i for i in range(len(columns)) if i % space.m in presence.fields_on(trace)]
        scale = space.sharing.total(measure.weights) / space.ranks.sum(trace.weights.sum())
        on_piece = trace.weights[:, None] * (trace.reader @ values[:, rows])
        loads[:, rows] = scale * (trace.reader.T @ on_piece)
    return space.sharing.whole(loads)


def _surplus(space: FunctionSpace, values: np.ndarray) -> np.ndarray:
    """A field less its interpolant of one order less."""
    element, lower = space.element, lagrange(space.dim, space.order - 1)
    there_and_back = lower.values(element.nodes) @ element.values(lower.nodes)
    sums = np.zeros((len(values), values.shape[1] + 1))
    sums[space.cells, :-1] = values[space.cells] - there_and_back @ values[space.cells]
    sums[space.cells, -1] = 1.0
    sums = space.sharing.whole(sums)
    return sums[:, :-1] / sums[:, -1:]


def cell_indicators(space: FunctionSpace, residual: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """The size of each cell's share of R · z, localised by the hat functions of the vertices.

    R vanishes on the lower order, so only the surplus of z counts, apart from what the two orders'
    different quadrature and penalties make of each hat.
    """
    (vertices, hats), sharing = from_vertices(space), space.sharing
    products = (residual * _surplus(space, adjoint)).sum(axis=1, keepdims=True)
    sums = np.zeros((len(residual), residual.shape[1] + 2))
    sums[vertices, 1:] = hats.T @ (sharing.share[:, None] * np.hstack([products, residual]))
    corners = space.cells[:, : space.dim + 1]
    sums[:, 0] = np.bincount(corners.ravel(), minlength=len(sums))
    sums = sharing.whole(sums)
    at_vertices = np.abs(sums[:, 1] + (sums[:, 2:] * adjoint).sum(axis=1))
    return (at_vertices[corners] / sums[corners, 0]).sum(axis=1)
