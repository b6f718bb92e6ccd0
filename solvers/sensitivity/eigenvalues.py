"""A mode's eigenvalue as a Rayleigh quotient of pairings. The mode is its own adjoint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...symbolic import expand
from ...symbolic.nodes import substitute
from ..algebra.system import System
from ..forms.batches import Moment
from ..forms.point_masses import point_masses
from ..modes import stress_stiffness_of
from ..results.solution import Origin
from ..setup import Setup
from .pairings import Pairing

_APART = 2e-3  # the relative gap below which two eigenvalues count as one


def check_mode(setup: Setup, origin: Origin) -> None:
    """Refuse an eigenvalue that has no derivative, or whose mass is no pairing."""
    if origin.gap < _APART:
        raise InputError(
            "two modes share this eigenvalue, so it has no derivative; break the symmetry, or "
            "model a half"
        )
    if point_masses(setup.form, True):
        raise InputError("modes with a Mass have no sensitivities; model the mass as a part")


def quotient(setup: Setup, origin: Origin, mode: np.ndarray) -> tuple[list[Pairing], list[Pairing]]:
    """The pairings of the numerator and of the denominator."""
    form, state, equation = setup.form_at(origin.time), origin.state, setup.snapshot.equation
    moment = Moment(t := origin.time or 0.0, t, state.ravel())
    own = Pairing(setup.assembler, form, mode, mode, moment, follows_state=False)
    is_linear = System(form, setup.assembler, False).is_linear
    step = (1.0 if is_linear else 1e-4) * (np.abs(state).max() or 1.0) / np.abs(mode).max()
    difference = replace(own, has_ghost=True, follows_state=not is_linear)
    stiffness = [
        replace(difference, U=state + end * mode).times(0.5 / end) for end in (step, -step)
    ]
    stressed = []
    if origin.use == "buckling" or (origin.use == "prestress" and not equation.finite_strain):
        added = stress_stiffness_of(setup, form, t)
        swap = {form.U: form.U0, form.U0: form.U, form.DU: form.DU0, form.DU0: form.DU}
        terms = (substitute(expand(term), swap) for term in (added.source, added.flux))
        swapped = added.kept("swapped", lambda: added.with_terms(*terms))
        moment = Moment(t, t, mode.ravel())
        by_state = Pairing(setup.assembler, swapped, state, mode, moment, is_slope_only=True)
        stressed = [replace(own, form=added), by_state]
    if origin.use == "buckling":
        return stiffness, [pairing.times(-1.0) for pairing in stressed]
    mass = form.of_mass(setup.snapshot.mass, equation.density or equation.capacity)
    return stiffness + stressed, [replace(own, form=mass)]


def total(pairings: list[Pairing]) -> float:
    """The sum of their values. Collective."""
    return sum(pairing.value() for pairing in pairings if not pairing.is_slope_only)
