"""Damped Newton. Steps are judged by the size of corrections to U, so units do not matter."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import SolveError
from ..forms.batches import NotFinite
from .bodies import NEGLIGIBLE, Bodies
from .inverse import TOLERANCE as LINEAR_TOLERANCE
from .singular import Bordered, check_balance, find_freedoms, report
from .system import System

TOLERANCE = 1e-9
"""The last correction of each component, relative to that component."""

MOST_STEPS = 60
LEAST_DAMPING = 1e-10
_REMEDY = "give initial(x) nearer the answer, or check that the problem has a steady solution"


class Tangent:
    """The system linearised at U. `correction` is the Newton step for any residual."""

    def __init__(
        self, system: System, bodies: Bodies, U: np.ndarray, tolerance: float = LINEAR_TOLERANCE
    ) -> None:
        self._system, self._bodies, self._tolerance = system, bodies, tolerance
        self.residual, self._matrix = system.linearise(U)
        self._reduced = system.reduced(self._matrix)
        self.freedoms = find_freedoms(bodies, self._reduced)
        self._solve: Any = None
        self.added = np.zeros_like(U)

    def correction(self, U: np.ndarray, residual: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The step from U. Free motions keep the mean that they have in `start`."""
        system, bodies = self._system, self._bodies
        inverse = lambda matrix: system.inverse(
            matrix, bodies.modes, LINEAR_TOLERANCE if self.freedoms else self._tolerance
        )
        if not self.freedoms:
            self._solve = self._solve or inverse(self._reduced)
            return system.correction(self._matrix, self._solve, U, residual)
        self._solve = self._solve or Bordered(bodies, self.freedoms, self._reduced, inverse)

        def bordered(b: np.ndarray) -> np.ndarray:
            delta, self.added = self._solve(b, start - U)
            return delta

        return system.correction(self._matrix, bordered, U, residual)


def newton(
    system: System, bodies: Bodies, start: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, int]:
    """The steady state, nodes × m, and the number of steps. `start` fixes any free mean."""
    try:
        U, steps, tangent = _iterate(system, bodies, start.ravel(), guess)
    except NotFinite as failure:
        raise failure.explain() from None
    if tangent.freedoms:
        load = load_of(system, bodies, U)
        imbalance = check_balance(bodies, tangent.freedoms, tangent.added, load)
        report(
            tangent.freedoms, imbalance, is_started=bool(system.sharing.total(start.ravel() != 0))
        )
    return U.reshape(guess.shape), steps


def _iterate(
    system: System, bodies: Bodies, start: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, int, Tangent]:
    sizes = bodies.sizes
    U, damping, change = guess.ravel(), 1.0, np.inf
    obstacle = None
    for step in range(1, MOST_STEPS + 1):
        tangent = Tangent(system, bodies, U)
        if not system.is_linear and (shifted := _off_the_flat(system, tangent, U)) is not None:
            U = shifted
            continue
        try:
            delta = tangent.correction(U, tangent.residual, start)
        except SolveError:
            if step == 1:
                raise
            break
        if system.is_linear:
            return U + delta, step, tangent
        scale = np.maximum(sizes(U), sizes(delta))
        scale = np.maximum(scale, NEGLIGIBLE * max(scale.max(), sizes(guess).max(), 1e-290))
        change = (sizes(delta) / scale).max()
        if change <= TOLERANCE:
            return U + delta, step, tangent
        while damping >= LEAST_DAMPING:
            trial, left = U + damping * delta, np.inf
            try:
                residual = system.residual(trial)
                if system.crosses_pole(U, trial):
                    damping /= 2
                    continue
                rest = tangent.correction(trial, residual, start)
                left = (sizes(rest) / scale).max()
            except NotFinite as failure:
                obstacle = failure
            except SolveError:
                pass  # too far for the linear solver
            if left <= (1 - damping / 4) * change:
                break
            damping /= 2 if left < 10 * change else 8
        else:
            break
        if damping == 1 and left <= TOLERANCE * min(1.0, (sizes(trial) / scale).max()):
            return trial + rest, step, tangent
        U, damping = trial, min(1.0, 4 * damping)
    if tangent.freedoms:
        check_balance(bodies, tangent.freedoms, tangent.added, load_of(system, bodies, U))
    beyond = f". A step that it tried failed: {obstacle.explain()}" if obstacle else ""
    raise SolveError(
        f"Newton's method did not converge: after {step} steps U still changes by {change:.1e} "
        f"of its size; {_REMEDY}{beyond}"
    )


def _off_the_flat(system: System, tangent: Tangent, U: np.ndarray) -> np.ndarray | None:
    """U moved along a free motion until its body is in balance, or None if none can be.

    Radiation has no slope at U = 0, so the Jacobian is singular there though the problem is not.
    """
    for freedom in tangent.freedoms:
        for column in freedom.motions.T:
            motion = np.zeros_like(U)
            motion[freedom.rows] = column
            high, low = system.sharing.ranks.max([motion.max(), -motion.min()])
            motion /= high if high >= low else -low
            if (amount := _balancing(system, U, motion, tangent.residual)) is not None:
                return U + amount * motion
    return None


def _balancing(
    system: System, U: np.ndarray, motion: np.ndarray, residual: np.ndarray
) -> float | None:
    from scipy.optimize import brentq

    net = lambda forces: system.sharing.total(motion * forces)
    gross = lambda forces: system.sharing.total(np.abs(motion * forces))
    if abs(first := net(residual)) <= 1e-3 * gross(residual):
        return None
    for sign in (1.0, -1.0):
        for amount in sign * 1e3 ** np.arange(-4.0, 5):
            try:
                moved = system.residual(U + amount * motion)
            except NotFinite:
                break
            if net(moved) * np.sign(first) < -1e-6 * gross(moved):
                balance = lambda s: net(system.residual(U + s * motion))
                return brentq(balance, 0.0, amount, xtol=1e-300, rtol=1e-2, disp=False)
    return None


def load_of(system: System, bodies: Bodies, U: np.ndarray) -> np.ndarray:
    """The sources and boundary fluxes: the residual of U's mean, in which no flux runs inside."""
    level = bodies.mean(U)
    try:
        flat = system.residual(np.tile(level, len(U) // len(level)))
    except NotFinite:
        flat = system.residual(U)
    # With no data at all, what is left is rounding, of a size that the matrix tells.
    return np.abs(flat) + 1e-10 * system.sharing.whole(abs(system.linearise(U)[1]) @ np.abs(U))
