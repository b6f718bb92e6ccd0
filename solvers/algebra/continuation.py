"""Continuation, in the load or in pseudo-time, for problems that Newton's method cannot start."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from scipy import sparse

from ...errors import SolveError
from ...symbolic import Expr, indicator
from ..forms.batches import Moment, NotFinite
from ..forms.history import History
from .components import ConnectedComponents
from .newton import Corrector, explaining, newton
from .null_space import check_balance, warn_of_null_spaces
from .scalars import solver_of
from .steady import SteadySystem, Tangent, load_of
from .system import System

MOST_HALVINGS = 8
_LINEAR_TOLERANCE = 1e-5  # Newton corrects what a linear solve leaves
_NUDGE = 1e-4  # of the step, to differentiate by the load

MOST_RELAXATIONS = 150


class _StepFailed(SolveError):
    """A shorter step may still succeed."""


class LoadSteps:
    """Predictor–corrector continuation in t, the share of the load, by steps up to `longest`.

    `system(loads)` gives a system that is valid at those loads. If it `is_solid`, no element may
    invert. If it `is_approach`, it only seeks a state from which Newton's method converges.
    """

    past = History()
    """It remembers no earlier step."""

    def __init__(
        self,
        system: Callable[[Sequence[float]], System],
        bodies: ConnectedComponents,
        longest: float,
        is_solid: bool = True,
        is_approach: bool = False,
    ) -> None:
        self._system_for, self._bodies, self._longest = system, bodies, longest
        self._is_solid, self._is_approach = is_solid, is_approach
        self._last: tuple[np.ndarray, System, Tangent] | None = None
        self._has_reported = is_approach
        self.iterations = 0

    def start(self) -> np.ndarray:
        """The state before any load."""
        return self._bodies.space.zeros().ravel()

    def advance(
        self, load: float, U: np.ndarray, proposal: float, stop: float
    ) -> tuple[float, np.ndarray, float, int]:
        """Take one step towards `stop`. Returns its load, U, the next step, and the halvings."""
        step, halvings = proposal or self._longest, 0
        while True:
            end = stop if load + step > stop - 1e-9 else load + step
            try:
                reached = self._step(load, end, U)
                return end, reached, step if halvings else min(2 * step, self._longest), halvings
            except _StepFailed as failure:
                step, halvings = (end - load) / 2, halvings + 1
                # Only the start of an approach may need steps of any size.
                usual = min(self._longest, 1e-4 + 8 * load) if self._is_approach else self._longest
                if step < usual / 2**MOST_HALVINGS:
                    raise SolveError(
                        f"{failure} even for {end - load:.1g} more of the load; "
                        "the body may buckle or collapse there, or the grid is too coarse"
                    ) from None

    def _at(self, load: float) -> System:
        self._system.moment = Moment(load, load)
        self._system.hold(load)
        return self._system

    def _predict(self, load: float, end: float, start: np.ndarray) -> np.ndarray:
        """The predictor: Taylor's formula of second order in the load, by finite differences."""
        system = self._at(load)
        if self._last is None or self._last[0] is not start or self._last[1] is not system:
            self._last = start, system, Tangent(system, self._bodies, start, _LINEAR_TOLERANCE)
        tangent, values = self._last[2], system.values

        def change(k: int, U: np.ndarray) -> np.ndarray:
            residual = self._at(load + k * _NUDGE * (end - load)).residual(U)
            return np.array([residual - tangent.residual, system.values - values])

        def response(residual: np.ndarray, gap: np.ndarray) -> np.ndarray:
            return tangent.correction(system.values - gap, residual, system.values - gap)

        first = response(*(rate := change(1, start) / _NUDGE))
        if tangent.null_spaces:
            gross = np.abs(rate[0]) + load_of(self._at(load), self._bodies, start + first * _NUDGE)
            imbalance = check_balance(self._bodies, tangent.null_spaces, tangent.added, gross)
            if not self._has_reported:
                warn_of_null_spaces(self._bodies, tangent.null_spaces, imbalance, False)
                self._has_reported = True
        once, twice = (change(k, start + k * _NUDGE * first) for k in (1, 2))
        second = response(*(twice - 2 * once) / (2 * _NUDGE**2))
        return start + first + second * (self._bodies.norm(second) < self._bodies.norm(first) / 2)

    def _step(self, load: float, end: float, start: np.ndarray) -> np.ndarray:
        loads = [*(load + k * _NUDGE * (end - load) for k in range(3)), end]
        self._system = self._system_for(loads)
        with explaining():
            U = self._predict(load, end, start)
        self._at(end)
        U = self._correct(U, start)
        measure, dim = self._bodies.measure, self._bodies.space.dim
        if self._is_solid:
            if measure.integrate(U.reshape(-1, dim), measure.compiled(_is_inverted, dim)) > 0:
                raise _StepFailed("an element inverts")
        elif self._system.crosses_pole(start, U):
            raise _StepFailed("U crosses a pole")
        return U

    def _correct(self, U: np.ndarray, start: np.ndarray) -> np.ndarray:
        strategy = Corrector(self._bodies, self._bodies.norm(U - start))
        steady = SteadySystem(self._system, self._bodies, np.zeros_like(U), _LINEAR_TOLERANCE)
        try:
            return newton(steady.equations, U, strategy)[0]
        except NotFinite:
            raise _StepFailed("an element inverts") from None
        except SolveError:
            raise _StepFailed("Newton's method does not converge") from None
        finally:
            self.iterations += strategy.corrections


def _is_inverted(x: Expr, U: Expr, DU: Expr) -> Expr:
    return indicator(ufl.det(ufl.Identity(len(x)) + DU) < 0)


class _Ramp(System):
    """The homotopy R(U) − (1 − s) R(U₀), which U₀ solves at s = 0. From rest, s scales the load."""

    def __init__(self, system: System, start: np.ndarray) -> None:
        vars(self).update(vars(system))
        self._ends = np.array([system.fixed * start, system.values])
        self._rest, self._share = system.residual(start), 0.0

    def hold(self, t: float) -> None:
        self._share, self.values = t, np.array([1 - t, t]) @ self._ends

    def _assemble(self, U: np.ndarray, tangent: bool) -> tuple[np.ndarray, sparse.csr_array]:
        residual, matrix = super()._assemble(U, tangent)
        return residual - (1 - self._share) * self._rest, matrix


def load_continuation(
    system: System, bodies: ConnectedComponents, U: np.ndarray, is_solid: bool = False
) -> tuple[np.ndarray, int]:
    """Continuation from the load that U balances to the full one. Returns U and the iterations."""
    ramp = _Ramp(system, U)
    steps = LoadSteps(lambda loads: ramp, bodies, 0.25, is_solid=is_solid, is_approach=True)
    load = proposal = 0.0
    while load < 1:
        load, U, proposal, _ = steps.advance(load, U, proposal, 1.0)
    return U, steps.iterations


def pseudo_transient(
    system: System, bodies: ConnectedComponents, U: np.ndarray, mass: sparse.csr_array
) -> tuple[np.ndarray, int]:
    """Pseudo-transient continuation (Kelley and Keyes, 1998). Returns U and the number of steps.

    It takes ever longer steps of the linearly implicit Euler method, until the mass hardly matters.
    """
    norm = bodies.norm
    total = lambda matrix: system.sharing.ranks.sum(np.abs(matrix.diagonal()).sum())
    residual, matrix = system.linearise(U)
    dt = total(mass) / total(matrix) if total(matrix) else 1.0
    for step in range(1, MOST_RELAXATIONS + 1):
        try:
            shifted = matrix + mass / dt
            solve = solver_of(system, bodies, system.reduced(shifted))
            delta = system.correction(shifted, solve, U, residual)
            inertia = system.sharing.whole(mass @ delta) / dt
            after = system.linearise(U + delta)
            left = norm(system.correction(shifted, solve, U + delta, after[0] + inertia))
            is_good = left <= norm(delta) / 2 and not system.crosses_pole(U, U + delta)
        except SolveError:
            is_good = False
        if not is_good:
            dt /= 8
            continue
        U, (residual, matrix) = U + delta, after
        held_back = norm(system.correction(shifted, solve, U, inertia))
        if held_back <= 0.02 * norm(delta) <= 1e-3 * norm(U):
            return U, step
        dt *= 4 if left < norm(delta) / 5 else 1.5
    raise SolveError("U does not come to rest")
