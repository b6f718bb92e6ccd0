"""Ways to get near enough for Newton's method: by load, and by time."""

from typing import Any

import numpy as np

from ...errors import SolveError
from .components import ConnectedComponents
from .load_steps import LoadSteps
from .system import System

MOST_RELAXATIONS = 150


class _Ramp(System):
    """R(U) − (1 − s) R(U₀), which U₀ solves at s = 0. For a body at rest, s scales the load."""

    def __init__(self, system: System, start: np.ndarray) -> None:
        vars(self).update(vars(system))
        self._ends = np.array([system.fixed * start, system.values])
        self._rest, self._share = system.residual(start), 0.0

    def hold(self, t: float) -> None:
        self._share, self.values = t, np.array([1 - t, t]) @ self._ends

    def _assemble(self, U: np.ndarray, tangent: bool) -> tuple[np.ndarray, Any]:
        residual, matrix = super()._assemble(U, tangent)
        return residual - (1 - self._share) * self._rest, matrix


def by_load(
    system: System, bodies: ConnectedComponents, U: np.ndarray, is_solid: bool = False
) -> tuple[np.ndarray, int]:
    """Raise the load from the one that U balances to the full one."""
    ramp = _Ramp(system, U)
    steps = LoadSteps(lambda loads: ramp, bodies, 0.25, is_solid=is_solid, is_approach=True)
    load = proposal = 0.0
    while load < 1:
        load, U, proposal, _ = steps.advance(load, U, proposal, 1.0)
    return U, steps.iterations


def by_time(
    system: System, bodies: ConnectedComponents, U: np.ndarray, mass: Any
) -> tuple[np.ndarray, int]:
    """Follow the problem in time, with ever longer steps, until the steps no longer matter."""
    size = bodies.size
    total = lambda matrix: system.sharing.ranks.sum(np.abs(matrix.diagonal()).sum())
    residual, matrix = system.linearise(U)
    dt = total(mass) / total(matrix) if total(matrix) else 1.0
    for step in range(1, MOST_RELAXATIONS + 1):
        try:
            whole = matrix + mass / dt
            solve = system.inverse(system.reduced(whole), bodies.modes)
            delta = system.correction(whole, solve, U, residual)
            inertia = system.sharing.whole(mass @ delta) / dt
            after = system.linearise(U + delta)
            left = size(system.correction(whole, solve, U + delta, after[0] + inertia))
            is_good = left <= size(delta) / 2 and not system.crosses_pole(U, U + delta)
        except SolveError:
            is_good = False
        if not is_good:
            dt /= 8
            continue
        U, (residual, matrix) = U + delta, after
        held_back = size(system.correction(whole, solve, U, inertia))
        if held_back <= 0.02 * size(delta) <= 1e-3 * size(U):
            return U, step
        dt *= 4 if left < size(delta) / 5 else 1.5
    raise SolveError("U does not come to rest")
