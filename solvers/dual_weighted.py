"""Two orders on one grid: their difference, and the cells where a quantity's error is made."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .equilibrium import SteadySolve
from .forms.roughness import conductivity_of, jumps_within_cells
from .jumps import Jumps
from .material_corners import MaterialCorners
from .results.indicators import indicators, moments
from .setup import Setup


class Goal(NamedTuple):
    """What a quantity reads of U, and its relative `difference` between the two orders."""

    points: tuple[tuple[np.ndarray, bool], ...]
    """Each with whether the gradient is read there."""
    component: int | None
    """If it is the integral of one."""
    is_field: bool
    difference: float


class DualWeightedResidual:
    """`settled` is the higher order, on `setup`, found from the lower as its guess.

    A quantity is any function of a Solution, so its derivative is not known. What stands in for
    it is that of the squared change in all that it reads, scaled to the quantity's own change.
    """

    def __init__(self, setup: Setup, settled: SteadySolve, sizes: np.ndarray) -> None:
        measure, snapshot = setup.measure, setup.snapshot
        self._measure, self._space, self._settled = measure, measure.space, settled
        self._values = settled.U.reshape(settled.guess.shape)
        self._change = self._values - settled.guess
        self._squared = moments(measure, self._change) / sizes**2
        size = self._dot(moments(measure, self._values) / sizes**2, self._values)
        self.difference = math.sqrt(abs(self._dot(self._squared, self._change)) / (size or 1.0))
        """In L2, relative, with each component in units of its size."""
        self._unseen: list[Jumps | MaterialCorners] = []  # errors that both orders make alike
        self.slow_corners = np.empty((0, self._space.dim))
        """Points where materials meet, and U is so singular that they need far smaller cells."""
        if jumps_within_cells(snapshot, setup.spec):
            self._unseen.append(Jumps(measure, conductivity_of(snapshot, measure)))
        if setup.spec.materials and (
            corners := MaterialCorners(measure, setup.form, conductivity_of(snapshot, measure))
        ):
            self._unseen.append(corners)
            self.slow_corners = corners.points
        self._goals: dict[str, Goal] = {}
        self._missed: dict[str, np.ndarray] = {}

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(self._space.sharing.total(a * b).sum())

    def _scaled(self, load: np.ndarray, change: float) -> np.ndarray:
        return load * (change / (self._dot(load, self._change) or math.inf))

    def _load(self, goal: Goal, change: float) -> np.ndarray:
        space = self._space
        parts = [space.squared_at(self._change, *read) for read in goal.points] or [self._squared]
        if goal.component is not None:
            parts = [moments(self._measure, 0 * self._values + np.eye(space.m)[goal.component])]
        return np.sum([self._scaled(part, change / len(parts)) for part in parts], axis=0)

    def watch(self, name: str, goal: Goal) -> float:
        """Note a quantity. Returns its relative error from jumps and corners of the material."""
        self._goals[name] = goal
        if not self._unseen:
            return 0.0
        if _is_unknown(goal):  # it is taken to be like the energy
            adjoint = self._values / (abs(self._settled.energy()) or math.inf)
        else:
            adjoint = self._settled.adjoint(self._load(goal, goal.difference))
        self._missed[name] = np.sum(
            [kind.missed(self._values, adjoint) for kind in self._unseen], 0
        )
        return float(self._space.ranks.sum(self._missed[name].sum()))

    def indicators(self, errors: dict[str, float]) -> np.ndarray:
        """For each cell, its share of these quantities' estimated errors."""
        residual, load, energy = self._settled.residual, 0 * self._values, 0.0
        missed, total, ranks = np.zeros(len(self._space.cells)), 0.0, self._space.ranks
        for name, error in errors.items():
            missed += (own := self._missed.get(name, 0 * missed))
            total += (error := max(error - ranks.sum(own.sum()), error / 10))
            load += self._load(self._goals[name], error)
            energy += error * _is_unknown(self._goals[name])
        adjoint = self._settled.adjoint(load)
        adjoint -= self._change * (energy / (self._dot(residual, self._change) or math.inf))
        found = indicators(self._space, residual, adjoint)
        return missed + found * (total / (ranks.sum(found.sum()) or 1.0))


def _is_unknown(goal: Goal) -> bool:
    """Then both U and its gradient count."""
    return not goal.points and goal.component is None and not goal.is_field
