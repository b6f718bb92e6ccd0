"""The steady state of any problem: Newton's method, and ways to get near enough for it."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..conditions import BndValue
from ..errors import InputError, SolveError
from ..symbolic import Pointwise, vector
from .algebra.bodies import Bodies
from .algebra.continuation import by_load, by_time
from .algebra.load_steps import LoadSteps
from .algebra.newton import Diverged, newton
from .algebra.singular import Imbalance, report
from .algebra.steady import Steady
from .algebra.strategies import Damped
from .algebra.system import System
from .forms.batches import NotFinite
from .forms.form import WeakForm
from .forms.surface import Surface
from .grid import Overlay
from .grid.cuts import CutOverlay
from .setup import Setup


def steady_state(setup: Setup, bodies: Bodies) -> tuple[np.ndarray, int]:
    """U as nodes × m, and the number of Newton steps."""
    system = System(setup.form, setup.discretisation)
    system.hold(0.0)
    with system.sharing.ranks.together():
        guess = start = setup.initial_values()
    if setup.statement.initial is None and not system.is_linear:
        guess = start + _mean_value(setup.form, bodies.overlay, system)
    try:
        return _by_newton(system, bodies, start, guess)
    except SolveError as error:
        if system.is_linear or isinstance(error, Imbalance):
            raise
        failure = error
    for own, approach in _ways(setup, system):
        with contextlib.suppress(SolveError):
            near, before = approach(own, bodies, guess.ravel())
            U, steps = _by_newton(own, bodies, start, near.reshape(guess.shape))
            return U, before + steps
    raise failure


def _by_newton(
    system: System, bodies: Bodies, start: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, int]:
    """`start` fixes any free mean."""
    steady = Steady(system, bodies, start.ravel())
    strategy = Damped(steady, guess.ravel())
    try:
        U, steps = newton(steady.equations, guess.ravel(), strategy)
    except NotFinite as failure:
        raise failure.explain() from None
    except Diverged:
        steady.imbalance(strategy.U)
        obstacle = strategy.obstacle
        raise SolveError(
            f"Newton's method did not converge: after {strategy.steps} steps U still changes by "
            f"{strategy.last_change:.1e} of its size; give initial(x) nearer the answer, or check "
            "that the problem has a steady solution"
            + (f". A step that it tried failed: {obstacle.explain()}" if obstacle else "")
        ) from None
    if freedoms := steady.tangent.freedoms:
        is_started = bool(system.sharing.total(start.ravel() != 0))
        report(freedoms, steady.imbalance(U), is_started)
    return U.reshape(guess.shape), steps


def _ways(setup: Setup, system: System) -> Iterator[tuple[System, Callable[..., Any]]]:
    if model := setup.statement.as_solid():  # else its cells in the band would invert
        solid = System(setup.form_of(model), setup.discretisation)
        solid.hold(0.0)
        yield solid, functools.partial(by_load, is_solid=True)
    yield system, by_load
    yield system, functools.partial(by_time, mass=_inertia(setup, 0.0))
    # Where a flux has no slope at the start, as the p-Laplacian's, fronts would creep in time.
    lower, upper = setup.plan.region.bounds
    yield system, functools.partial(by_time, mass=_inertia(setup, math.dist(lower, upper)))


def _inertia(setup: Setup, reach: float) -> Any:
    system = System(setup.form.of_inertia(setup.statement.mass, reach), setup.discretisation)
    return system.linearise(np.zeros_like(system.values))[1]


def _mean_value(form: WeakForm, overlay: Overlay, system: System) -> np.ndarray:
    """For each component, the mean of its boundary values, or zero: a first guess for Newton."""
    BT = form.model.BT
    on_walls = (system.values, system.fixed)
    total, count = (system.sharing.total(a.reshape(-1, form.m)) for a in on_walls)
    finite_sum = lambda data: np.nan_to_num(data, posinf=0, neginf=0).sum(axis=0)
    if isinstance(overlay, CutOverlay):
        patch = (surface := Surface(overlay, form)).patch
        own = surface.at_middles([patch.value(form.t), vector(patch.omega)])
        total, count = (system.sharing.ranks.sum(finite_sum(part)) for part in own)
    elif any(isinstance(condition, BndValue) for _, condition in BT.diffuse):
        patch = BT.on(BT.domain.faces(form.x)[0], form.m)
        program = Pointwise([patch.value(form.t), vector(patch.omega)], [form.x])
        cloud = overlay.plan.region.cloud[0]
        data, share = program({form.x: cloud}, len(cloud))
        total, count = total + finite_sum(data), count + share.sum(axis=0)
    return total / np.maximum(count, 1.0)


def load_steps_of(setup: Setup, bodies: Bodies) -> LoadSteps:
    """What takes the load steps of a family that has them."""
    system = functools.lru_cache(1)(lambda form: System(form, setup.discretisation))
    if (steps := setup.statement.family.load_steps) is None:
        raise InputError("LoadStepper takes a Hyperelasticity; call solver.solve() for others")
    return LoadSteps(lambda loads: system(setup.timed_form(loads)), bodies, 1 / steps)
