"""Elastodynamics: one Runge–Kutta step of M ∂ₜ²U + I(t, U) = 0, where M has the density."""

from __future__ import annotations

import numpy as np

from ...solvers.algebra.newton import Strategy
from ...solvers.algebra.stage_strategies import Residual
from ...solvers.algebra.strategies import ModifiedNewton
from ...solvers.forms.batches import Moment
from ..stages import Stages


class _AsOneVector(ModifiedNewton):
    """Judges the displacement as a whole: at finite strain, a small component has much rounding."""

    tolerance = 1e-8

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        return self._bodies.size(delta) / max(self._bodies.size(U + delta), 1e-290)


class DynamicStages(Stages):
    """A state is the displacement U followed by the velocity V, for ∂ₜU = V and M ∂ₜV = −I.

    With w = dt aᵢᵢ, stage i has U = Û + w V and M V = P̂ − w I(U), where the earlier stages give Û
    and the momentum P̂. So M U + w² I(U) = M Û + w P̂, which is no larger than a static problem.
    """

    def _strategy(self, residual: Residual) -> Strategy:
        return _AsOneVector(self._bodies)

    def decay_rates(self, t: float, U: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Nothing damps a vibration."""
        return np.zeros(len(self._mass))

    def _stages(self, times: list[float], dt: float, start: np.ndarray) -> np.ndarray:
        table, (U, V) = dt * self._scheme.implicit, np.split(start, 2)
        first = Moment(times[0], times[0], U)
        places, momenta = (np.tile(row, (len(table), 1)) for row in (U, self.mass(first, V)))
        for i, time in enumerate(times[1:]):
            moment, weight, later = Moment(time, first.t, first.U0), table[i, i], table[i + 1 :, i]
            if weight:  # else it is the first stage, and at the start
                known = self.mass(moment, places[i]) + weight * momenta[i]
                U = self.solve(moment, weight**2, known, U)
                V = (U - places[i]) / weight
            if later.any():
                places[i + 1 :] += np.outer(later, V)
                momenta[i + 1 :] -= np.outer(later, self._implicit(moment, U))
        return np.concatenate([U, V])
