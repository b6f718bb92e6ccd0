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
_SKEW = 1e-6  # the share by which a stiffness may differ from its transpose


def check_mode(setup: Setup, origin: Origin, mode: np.ndarray) -> None:
    """Refuse an eigenvalue that has no derivative, or whose mode is not its own adjoint."""
    if origin.gap < _APART:
        raise InputError(
            "two modes share this eigenvalue, so it has no derivative; break the symmetry, or "
            "model a half"
        )
    if point_masses(setup.form, True):
        raise InputError("modes with a Mass have no sensitivities; model the mass as a part")
    other = mode * np.random.default_rng(0).uniform(1, 2, mode.shape[1])
    other *= 1 + np.sin(3 * setup.measure.space.nodes / np.ptp(setup.spec.region.bounds)).sum(
        axis=1, keepdims=True
    )
    ways = [total(_stiffness(setup, origin, *pair)) for pair in ((mode, other), (other, mode))]
    if abs(ways[0] - ways[1]) > _SKEW * abs(total(_stiffness(setup, origin, other, other))):
        raise InputError("the modes of equations that are not symmetric have no sensitivities")


def _stiffness(setup: Setup, origin: Origin, mode: np.ndarray, z: np.ndarray) -> list[Pairing]:
    """z · K mode, as a central difference of the residual about the steady state."""
    form, state, t = setup.form_at(origin.time), origin.state, origin.time or 0.0
    is_linear = System(form, setup.assembler, False).is_linear
    sizes = setup.measure.space.ranks.max(np.array([np.abs(state).max(), np.abs(mode).max()]))
    step = (1.0 if is_linear else 1e-4) * (sizes[0] or 1.0) / sizes[1]
    at = Pairing(setup.assembler, form, state, z, Moment(t, t, state.ravel()), True, not is_linear)
    return [replace(at, U=state + end * mode).times(0.5 / end) for end in (step, -step)]


def quotient(setup: Setup, origin: Origin, mode: np.ndarray) -> tuple[list[Pairing], list[Pairing]]:
    """The pairings of the numerator and of the denominator."""
    form, state, equation = setup.form_at(origin.time), origin.state, setup.snapshot.equation
    moment = Moment(t := origin.time or 0.0, t, state.ravel())
    own = Pairing(setup.assembler, form, mode, mode, moment, follows_state=False)
    stiffness = _stiffness(setup, origin, mode, mode)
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
