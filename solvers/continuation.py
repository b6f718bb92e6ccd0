"""The steady state of any problem: Newton's method, and ways to get near enough for it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import SolveError
from ..problems.hyperelasticity import FLOOR
from ..symbolic.terms import at_rest, has
from .bodies import Bodies
from .checks import mean_value
from .loading import Loading
from .newton import newton
from .setup import Setup
from .singular import Imbalance
from .system import System

MOST_RELAXATIONS = 150


def steady_state(setup: Setup, bodies: Bodies) -> tuple[np.ndarray, int]:
    """U as nodes × m, and the number of Newton steps."""
    system = System(setup.form, setup.discretisation)
    system.hold(0.0)
    with system.sharing.ranks.together():
        guess = start = setup.initial_values()
    if setup.statement.initial is None and not system.is_linear:
        guess = start + mean_value(setup.form, setup.plan, system)
    try:
        return newton(system, bodies, start, guess)
    except SolveError as error:
        if system.is_linear or isinstance(error, Imbalance):
            raise
        failure = error
    for own, approach in _ways(setup, system):
        with contextlib.suppress(SolveError):
            near, before = approach(own, bodies, guess.ravel())
            U, steps = newton(own, bodies, start, near.reshape(guess.shape))
            return U, before + steps
    raise failure


def _ways(setup: Setup, system: System) -> Iterator[tuple[System, Callable[..., Any]]]:
    model = setup.statement.model
    if setup.form.m == setup.form.dim and has(model, "F_v") and not has(model, "F_v_linear"):
        # It may be a solid, whose cells in the band invert unless it is treated like our own.
        members = {"F_v_linear": at_rest(model.F_v), "compact_floor": FLOOR}
        solid = System(setup.form_of(type(model.__name__, (model,), members)), setup.discretisation)
        solid.hold(0.0)
        yield solid, functools.partial(_by_load, is_solid=True)
    yield system, _by_load
    yield system, functools.partial(_by_time, mass=_inertia(setup, 0.0))
    # Where a flux has no slope at the start, as the p-Laplacian's, fronts would creep in time.
    lower, upper = setup.plan.region.bounds
    yield system, functools.partial(_by_time, mass=_inertia(setup, math.dist(lower, upper)))


def _inertia(setup: Setup, reach: float) -> Any:
    system = System(setup.form.of_inertia(setup.statement.mass, reach), setup.discretisation)
    return system.linearise(np.zeros_like(system.values))[1]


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


def _by_load(
    system: System, bodies: Bodies, U: np.ndarray, is_solid: bool = False
) -> tuple[np.ndarray, int]:
    ramp = _Ramp(system, U)
    loading = Loading(lambda loads: ramp, bodies, 0.25, is_solid=is_solid, is_approach=True)
    load = proposal = 0.0
    while load < 1:
        load, U, proposal, _ = loading.advance(load, U, proposal, 1.0)
    return U, loading.iterations


def _by_time(system: System, bodies: Bodies, U: np.ndarray, mass: Any) -> tuple[np.ndarray, int]:
    """Follow the problem in time, with ever longer steps, until the steps no longer matter."""
    size = lambda vector: float(np.linalg.norm(bodies.sizes(vector)))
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
