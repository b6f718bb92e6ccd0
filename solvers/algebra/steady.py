"""The steady equations of a system, also where nothing holds a body."""

import contextlib
import functools
import itertools
from typing import Any

import numpy as np

from ...errors import warn
from ..engines.engine import skewness
from ..forms.batches import NotFinite
from ..rows import Rows
from .components import ConnectedComponents
from .inverse import TOLERANCE as LINEAR_TOLERANCE
from .newton import Correct, Equations
from .pressures import free_pressures, leak, leak_warning
from .singular import Bordered, check_balance, find_freedoms
from .system import System

_ADJOINT_TOLERANCE = 1e-8
_EVEN = 2e-13  # a matrix of unit diagonal that is less skew is symmetric to rounding
_EXPONENTS = (-300, *range(-48, 49, 4))  # the sizes that U may have in any system of units
_FOR_FLOWS = {False: 1e-4, True: 2e-6}
"""By whether it is linear. Newton's method corrects the rest, and judges it by the velocity."""


class Tangent:
    """The system linearised at U. `correction` is the Newton step for any residual."""

    def __init__(
        self,
        system: System,
        bodies: ConnectedComponents,
        U: np.ndarray,
        tolerance: float = LINEAR_TOLERANCE,
    ) -> None:
        self._system, self._bodies, self._tolerance = system, bodies, tolerance
        self.residual, self._matrix = system.linearise(U)
        self._reduced = system.reduced(self._matrix)
        self.diagonal = diagonal = np.abs(system.sharing.whole(Rows(self._reduced).diagonal()))
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        self._skew = system.sharing.ranks.max(skewness(self._reduced, scale))
        self.freedoms = find_freedoms(bodies, self._reduced, self._skew < _EVEN)
        self.pressures = free_pressures(bodies, self._reduced)
        self._solve: Any = None
        self.added = np.zeros_like(U)

    def correction(self, U: np.ndarray, residual: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The step from U. Free motions keep the mean that they have in `start`."""
        system, bodies = self._system, self._bodies
        freedoms, start = self.freedoms + self.pressures, start * ~bodies.space.is_constraint
        tolerance = LINEAR_TOLERANCE if self.freedoms else self._tolerance
        inverse = lambda matrix: system.inverse(matrix, bodies.modes, tolerance)
        if not freedoms and not self._solve and system.is_free and self._skew < _EVEN:
            self._solve = system.inverse(self._reduced, bodies.modes, tolerance, is_spent=True)
            self._matrix = self._reduced = None
        if not freedoms:
            self._solve = self._solve or inverse(self._reduced)
            return system.correction(self._matrix, self._solve, U, residual)
        self._solve = self._solve or Bordered(bodies, freedoms, self._reduced, inverse)

        def bordered(b: np.ndarray) -> np.ndarray:
            delta, self.added = self._solve(b, start - U)
            return delta

        return system.correction(self._matrix, bordered, U, residual)

    def adjoint(self, load: np.ndarray) -> np.ndarray:
        """The solution with the transposed matrix. For a free body, with the matrix itself."""
        if self._transposed:
            return self._transposed(load)
        return self.correction(np.zeros_like(load), -load, np.zeros_like(load))

    @functools.cached_property
    def _transposed(self) -> Any:
        if self.freedoms or self.pressures or self._skew < 1e-9:
            return None
        tolerance = max(self._tolerance, _ADJOINT_TOLERANCE)
        return self._system.inverse(self._reduced.T.tocsr(), self._bodies.modes, tolerance)


class Steady:
    """Its `equations` are for Newton. Free motions keep the mean that they have in `start`."""

    def __init__(
        self,
        system: System,
        bodies: ConnectedComponents,
        start: np.ndarray,
        tolerance: float = LINEAR_TOLERANCE,
    ) -> None:
        self.system, self.bodies, self._start, self._tolerance = system, bodies, start, tolerance
        if bodies.space.constraints:
            self._tolerance = max(tolerance, _FOR_FLOWS[system.is_linear])
        self.tangent: Tangent
        """The last one."""

    @property
    def equations(self) -> Equations:
        is_linear = self.system.is_linear and self._tolerance <= LINEAR_TOLERANCE
        return Equations(is_linear, self.system.residual, self._linearised)

    def _linearised(self, U: np.ndarray) -> tuple[np.ndarray, Correct]:
        self.tangent = Tangent(self.system, self.bodies, U, self._tolerance)
        return self.tangent.residual, functools.partial(self.tangent.correction, start=self._start)

    def imbalance(self, U: np.ndarray) -> float:
        """By what share the data on a free body is out of balance. Raises if that is large."""
        if doubt := leak_warning(leak(self.system, self.bodies, self.tangent.pressures, U)):
            warn(doubt)
        if not self.tangent.freedoms:
            return 0.0
        load = load_of(self.system, self.bodies, U)
        return check_balance(self.bodies, self.tangent.freedoms, self.tangent.added, load)


def off_the_flat(system: System, tangent: Tangent, U: np.ndarray) -> np.ndarray | None:
    """U moved along a free motion until its body is in balance, or None if none can be.

    Radiation has no slope at U = 0, so the Jacobian is singular there though the problem is not.
    """
    for freedom in tangent.freedoms:
        for column in freedom.motions.T:
            motion = np.zeros_like(U)
            motion[freedom.rows] = column
            high, low = system.sharing.ranks.max([motion.max(), -motion.min()])
            motion /= high if high >= low else -low
            if (amount := _balancing(system, U, motion, tangent)) is not None:
                return U + amount * motion
    return None


def _balancing(system: System, U: np.ndarray, motion: np.ndarray, tangent: Tangent) -> float | None:
    """How much of the motion brings the net force on it to zero. A positive amount comes first."""
    from scipy.optimize import brentq

    net = lambda forces: system.sharing.total(motion * forces)
    gross = lambda forces: system.sharing.total(np.abs(motion * forces))
    if abs(first := net(tangent.residual)) <= 1e-3 * gross(tangent.residual):
        return None
    rounding = 1e-13 * gross(motion * tangent.diagonal)

    def excess(exponent: float, sign: float) -> float:
        """By how much the net force has changed its sign, beyond what rounding could explain."""
        forces = system.residual(U + sign * 10.0**exponent * motion)
        noise = 1e-6 * gross(forces) + rounding * 10.0**exponent
        return -net(forces) * np.sign(first) - noise

    for sign in (1.0, -1.0):
        with contextlib.suppress(NotFinite):
            for low, high in itertools.pairwise(_EXPONENTS):
                if excess(high, sign) > 0:
                    return sign * 10.0 ** brentq(excess, low, high, (sign,), xtol=1e-3, disp=False)
    return None


def load_of(system: System, bodies: ConnectedComponents, U: np.ndarray) -> np.ndarray:
    """The sources and boundary fluxes: the residual of U's mean, in which no flux runs inside."""
    level = bodies.mean(U)
    try:
        flat = system.residual(np.tile(level, len(U) // len(level)))
    except NotFinite:
        flat = system.residual(U)
    if bodies.repeats:  # a mean flux cancels between opposite walls, but leaves its rounding
        flat = np.abs(flat) + 1e-6 * system.sharing.whole(np.abs(system.own_residual(U)))
    # With no data at all, what is left is rounding, of a size that the matrix tells.
    return np.abs(flat) + 1e-10 * system.sharing.whole(abs(system.linearise(U)[1]) @ np.abs(U))
