"""The steady state of a problem with shock capturing, by implicit steps in pseudo-time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..errors import InputError, SolveError
from ..symbolic import rows
from .algebra.newton import explaining
from .algebra.scalars import solver_of
from .algebra.system import System
from .forms.batches import Moment
from .forms.terms.shocks import ShockData
from .setup import Setup
from .shocks import ShockSensor

MOST_STEPS = 150
_FIRST = {False: 3.0, True: 30.0}  # Courant numbers, by whether the guess is from another grid
_LEAST, _NEWTON, _MOST = 1e-4, 1e3, 1e9  # from the second on, a step is all but Newton's
_SHARES = (0.5, 0.25, 0.1)  # of a step that would leave too little of a density or a pressure
_FADING = 0.5  # of a raised viscosity, from one good step to the next
_FADED = 0.05  # below which it ends
_SETTLED, _MOVING = 1e-3, 0.05  # relative changes of U that freeze the viscosity, and thaw it
_STEADY = 0.9  # a viscosity that falls to a smaller share is still on its way
_MOST_UPDATES = 15  # of the viscosity in Newton's steps, since it may swing for ever
_SERVES = 0.7  # a Jacobian is kept while the changes shrink by this factor
_TOLERANCE = 1e-7
_LINEAR_TOLERANCE = 1e-3


def relaxed(setup: Setup, U: np.ndarray, is_near: bool = False) -> tuple[np.ndarray, int, System]:
    """From the guess U: the root, the number of steps, and the equations with its viscosity.

    Each cell takes its own step, at a Courant number that grows as the steps succeed.
    """
    form, bodies, sensor = setup.form, setup.bodies, ShockSensor(setup, setup.form)
    BT, ranks, shape, U = form.model.BT, bodies.space.ranks, U.shape, U.ravel()
    passes = (
        c.is_open or 0 in c.rows(form.m) and c.takes_data for _, c in BT.diffuse + BT.on_walls
    )
    if BT.equation.positive and not any(passes):
        raise InputError("a gas in a closed vessel keeps what it started with; step it in time")
    system = System(form, setup.assembler)
    system.hold(0.0)
    amount = rows(form.shocks.mass, form.shocks.data.frequency * form.U)
    local = lambda: form.with_terms(-rows(form.model.weight(form.x, form.m), amount))
    inertia = System(form.kept("local inertia", local), setup.assembler)
    least: np.ndarray | float = 0.0 if is_near else 1.0  # an upwind scheme makes a safe start
    Z, courant, updates, cause = sensor(0.0, U, least), _FIRST[is_near], 0, ""
    change, matrix, solve = np.inf, None, None
    for step in range(1, MOST_STEPS + 1):
        system.moment = inertia.moment = Moment(Z=Z)
        with explaining():
            residual, matrix = (system.residual(U), matrix) if solve else system.linearise(U)
        try:
            if solve is None:
                matrix = matrix + sparse.diags_array(inertia.linearise(U)[1].diagonal() / courant)
                solve = solver_of(
                    system, bodies, system.reduced(matrix), _LINEAR_TOLERANCE, often=True
                )
                is_newton = courant >= _NEWTON
            delta = system.correction(matrix, solve, U, residual)
            is_falling, share = sensor.falls(U, U + delta), 1.0
            if ranks.any(is_falling):
                least, updates = sensor.raised(least, is_falling), 0
                Z = np.maximum(Z, sensor(0.0, U, least))
                cause = f", since {sensor.falling_at(is_falling)}"
                safe = (s for s in _SHARES if not ranks.any(sensor.falls(U, U + s * delta)))
                share = next(safe, 0.0)
            elif courant > _FIRST[False]:
                least = _FADING * least * (least > _FADED)
            sensed = sensor(0.0, trial := U + share * delta, least)
            with explaining():
                system.residual(trial)
        except SolveError as error:
            share, cause = 0.0, f", since {error}"
        if (courant := min(courant * (3.0 if share == 1 else max(share, 0.25)), _MOST)) < _LEAST:
            break
        if not share:
            solve = None
            continue
        last, change, U, cause = change, bodies.relative_change(delta, trial), trial, ""
        if not (is_newton and share == 1 and change < min(_MOVING / 2, _SERVES * last)):
            solve = None
        if is_newton and change < _TOLERANCE:
            return U.reshape(shape), step, system
        updates = 0 if change > _MOVING else updates + (courant >= _NEWTON)
        held, wanted = (system.sharing.total(ShockData.of(a).viscosity) for a in (Z, sensed))
        is_settled = change < (
            _SETTLED if sensor.has_shock(sensed) and wanted > _STEADY * held else 100 * _TOLERANCE
        )
        if not updates or (not is_settled and updates < _MOST_UPDATES):
            Z = np.minimum(Z + (sensed - Z) / max(2, updates / 2), 4 * sensed)
        else:
            updates = _MOST_UPDATES
    raise SolveError(
        f"no steady state was reached in {step} steps of pseudo-time{cause}; if the flow is "
        "unsteady, step it with TimeStepper"
    )
