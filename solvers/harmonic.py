"""A solid's response to loads that go as exp(iωt), by its modes and a static correction.

With Rayleigh's damping a M + b K, the equations are (K − s M) U = f / (1 + iωb) + g, where
s = (ω² − iωa) / (1 + iωb). The loads make f, and the supports' given displacements make g.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import InputError, floats
from ..units import FREQUENCY, Units, is_quantity
from .algebra.system import System
from .forms.loading import loads_of
from .modes import Found
from .results.estimate import Estimate
from .results.harmonic_solution import HarmonicSolution, Response
from .results.solution import solution_of

MOST_FREQUENCIES = 100_000


def frequencies_of(given: Any, units: Units) -> np.ndarray:
    """One frequency or many, which may have units, as an array."""
    each = given if isinstance(given, list | tuple) else [given]
    numbers = [units.number("a frequency", f, FREQUENCY) if is_quantity(f) else f for f in each]
    array = floats(numbers).ravel()
    if not 0 < len(array) <= MOST_FREQUENCIES or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(
            f"harmonic takes up to {MOST_FREQUENCIES:,} frequencies, none of them negative, such "
            f"as numpy.linspace(10, 500, 200), not {given!r:.60}"
        )
    return array


def response_of(found: Found, frequencies: np.ndarray) -> Response:
    """The responses on the grid of the modes, which pass the highest frequency. Collective."""
    problem, omega = found.problem, math.tau * frequencies
    setup, rest = problem.setup, 0 * problem.U
    if not problem.system.is_linear:
        raise InputError("a harmonic response is that of a linear solid; step this one in time")
    if not problem.is_loaded and not frequencies.all():
        raise InputError("a body that nothing holds has no response at the frequency 0")
    a, b = setup.snapshot.equation.damping
    loads = -System(loads_of(problem.form), setup.assembler, False).residual(rest)
    pushes = np.column_stack([loads, -problem.system.residual(rest) - loads])
    lags = 1 + 1j * omega * b
    shifts, weights = (omega**2 - 1j * omega * a) / lags, np.column_stack([1 / lags, 1 + 0 * lags])
    basis, rows = found.eigen.responses(pushes, weights, shifts)
    like = solution_of(setup, rest)
    response = Response(
        HarmonicSolution(like, f, lag, basis, row)
        for f, lag, row in zip(frequencies.tolist(), lags.tolist(), rows, strict=True)
    )
    if found.errors is not None:  # how far U moves if K is off by as much as the eigenvalues are
        K, M = found.eigen.projected()
        size = lambda y: math.sqrt(abs(y.conj() @ M @ y)) or 1.0
        error = max(2 * float(found.errors.max()), found.state_error)
        for solution, shift, row in zip(response, shifts, rows, strict=True):
            gain = max(size(np.linalg.solve(K - shift * M, K @ row)) / size(row), 1.0)
            solution.estimates = {"U in L2": Estimate(size(row), gain * error, None, False)}
    return response
