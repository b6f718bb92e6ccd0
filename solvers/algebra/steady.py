"""Steady equations, which may be singular, and Newton's method for them from any guess."""

import contextlib
import functools
import itertools
from collections.abc import Callable

import numpy as np

from ...errors import SolveError, warn
from ..engines.engine import NEARLY_SYMMETRIC, Solve, skewness
from ..forms.batches import NotFinite
from ..rows import RowBands
from .components import NEGLIGIBLE, ConnectedComponents
from .inverse import ROUGH
from .inverse import TOLERANCE as LINEAR_TOLERANCE
from .newton import Correct, Diverged, Equations, Iterate, Strategy, line_search
from .null_space import (
    IMBALANCE,
    BorderedSolver,
    Imbalance,
    check_balance,
    check_net_flow,
    find_null_spaces,
    pressure_null_spaces,
)
from .scalars import solver_of
from .system import System

LEAST_DAMPING = {False: 1e-10, True: 0.02}
"""The shortest step, by whether it is a flow, which does better by continuation in its speed."""

_NEAR = 1e-3  # after so small a change of U, the same Jacobian tells whether it has converged
_MOST_ESCAPES = 3  # iterates in which a part flies off, since friction may not have its grip yet
_DECREASE = 0.05  # from far above its root, a full step on U^p shrinks the correction by 1/p
_SERVES = 0.03  # a flow keeps its costly Jacobian while corrections shrink by this factor
_ADJOINT_TOLERANCE = 1e-8
_EXPONENTS = (-300, *range(-48, 49, 4))  # the sizes that U may have in any system of units
_FOR_FLOWS = {False: 1e-4, True: 2e-6}
"""The linear solver's tolerance, by whether the flow is linear. Newton corrects the rest."""


class Tangent:
    """A system linearised at U: its residual, its Jacobian, and that matrix's null spaces."""

    def __init__(
        self,
        system: System,
        bodies: ConnectedComponents,
        U: np.ndarray,
        tolerance: float = LINEAR_TOLERANCE,
    ) -> None:
        if system.tangents and (known := system.tangents.get(tolerance)):
            vars(self).update(vars(known), _system=system, residual=system.residual(U))
            return
        if system.tangents is not None and system.is_linear:
            system.tangents[tolerance] = self
        self._system, self._bodies, self._tolerance = system, bodies, tolerance
        # A rough solve can bear the rounding of a product, which is quicker than the integrals.
        is_rough = system.is_linear and tolerance >= ROUGH
        self.residual, self._matrix = system.linearise(U * (not is_rough))
        if is_rough:
            self.residual += system.sharing.whole(RowBands(self._matrix) @ U)
        self._reduced = system.reduced(self._matrix)
        self.diagonal = diagonal = np.abs(system.sharing.whole(RowBands(self._reduced).diagonal()))
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        self._skew = system.sharing.ranks.max(skewness(self._reduced, scale))
        self.null_spaces = find_null_spaces(bodies, self._reduced, self._skew, diagonal)
        self.pressures = pressure_null_spaces(bodies, self._reduced)
        self._solve: Callable | None = None
        self.added = np.zeros_like(U)
        """The uniform source that made the last right-hand side compatible."""

    def correction(self, U: np.ndarray, residual: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Newton's correction from U. In the null space, U keeps the means of `start`."""
        system, bodies = self._system, self._bodies
        singular, start = self.null_spaces + self.pressures, start * ~bodies.space.is_constraint
        tolerance = LINEAR_TOLERANCE if self.null_spaces else self._tolerance
        inverse = lambda matrix: solver_of(system, bodies, matrix, tolerance)
        if not singular and not self._solve and system.is_free and self._skew < NEARLY_SYMMETRIC:
            self._solve = solver_of(system, bodies, self._reduced, tolerance, is_spent=True)
            self._matrix = self._reduced = None
        if not singular:
            self._solve = self._solve or inverse(self._reduced)
            return system.correction(self._matrix, self._solve, U, residual)
        self._solve = solve = self._solve or BorderedSolver(
            bodies, singular, self._reduced, inverse
        )

        def bordered(b: np.ndarray) -> np.ndarray:
            delta, self.added = solve(b, start - U)
            return delta

        return system.correction(self._matrix, bordered, U, residual)

    def response(self, residual: np.ndarray) -> np.ndarray:
        """The change of U that undoes a change of the residual. Fixed unknowns stay."""
        return self.correction(self._system.values, residual, self._system.values)

    def adjoint(self, load: np.ndarray) -> np.ndarray:
        """Solve with the transposed Jacobian; if it is singular, with the Jacobian itself."""
        if self._transposed:
            return self._transposed(load)
        return self.correction(np.zeros_like(load), -load, np.zeros_like(load))

    @functools.cached_property
    def _transposed(self) -> Solve | None:
        if self.null_spaces or self.pressures or self._skew < NEARLY_SYMMETRIC:
            return None
        tolerance = max(self._tolerance, _ADJOINT_TOLERANCE)
        return solver_of(self._system, self._bodies, self._reduced.T.tocsr(), tolerance)


class SteadySystem:
    """A system's steady `equations`. In a null space, the root has the means of `start`."""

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
        """The latest linearisation."""

    @property
    def equations(self) -> Equations:
        is_linear = self.system.is_linear and self._tolerance <= LINEAR_TOLERANCE
        return Equations(is_linear, self.system.residual, self._linearised)

    def _linearised(self, U: np.ndarray) -> tuple[np.ndarray, Correct]:
        self.tangent = Tangent(self.system, self.bodies, U, self._tolerance)
        return self.tangent.residual, functools.partial(self.tangent.correction, start=self._start)

    def imbalance(self, U: np.ndarray) -> float:
        """The share by which the data on a free body is incompatible. Raises if it is large."""
        if doubt := check_net_flow(self.system, self.bodies, self.tangent.pressures, U):
            warn(doubt)
        if not self.tangent.null_spaces:
            return 0.0
        load = load_of(self.system, self.bodies, U)
        return check_balance(self.bodies, self.tangent.null_spaces, self.tangent.added, load)


class DampedNewton(Strategy):
    """Damped Newton with the natural monotonicity test (Deuflhard, 2004), from any guess.

    A step is shortened until the next correction is smaller, and until it crosses no pole.
    """

    most_steps = 60

    def __init__(self, steady: SteadySystem, guess: np.ndarray) -> None:
        self._steady, self._norms, self._guess = steady, steady.bodies.field_norms, guess
        self._damping, self._is_flow = 1.0, bool(steady.bodies.space.constraints)
        self.U, self.steps, self.last_change = guess, 0, np.inf
        self.obstacle: NotFinite | None = None
        """The failure of the last trial step that led to NaN."""

    def restart(self, U: np.ndarray) -> np.ndarray | None:
        self.U, self.steps = U, self.steps + 1
        return _balanced_state(self._steady.system, self._steady.tangent, U)

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        raise failure if self.steps < 2 or isinstance(failure, NotFinite) else Diverged("singular")

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        scale = np.maximum(self._norms(U), self._norms(delta))
        largest = max(scale.max(), self._norms(self._guess).max(), 1e-290)
        self._scale = np.maximum(scale, NEGLIGIBLE * largest)
        self._scale += self._steady.bodies.noise(U + delta) / self.tolerance
        self.last_change = self._norm(delta)
        return self.last_change

    def _norm(self, vector: np.ndarray) -> float:
        return (self._norms(vector) / self._scale).max()

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        damping = self._damping
        while damping >= LEAST_DAMPING[self._is_flow]:
            trial, left = U + damping * delta, np.inf
            try:
                residual = self._steady.system.residual(trial)
                if self._steady.system.crosses_pole(U, trial):
                    damping /= 2
                    continue
                left = self._norm(simplified := correct(trial, residual))
            except NotFinite as failure:
                self.obstacle = failure
            except SolveError:
                pass  # too far for the linear solver
            if left <= (1 - _DECREASE * damping) * change:
                self._damping = min(1.0, 4 * damping)
                if damping == 1 and left <= self.tolerance * min(1.0, self._norm(trial)):
                    return Iterate(trial + simplified, is_answer=True)
                if damping == 1 and left < _SERVES * change and self._is_flow:
                    return Iterate(trial + simplified, keeps_jacobian=True)
                return Iterate(trial)
            damping /= 2 if left < 10 * change else 8
        raise Diverged("no step is short enough")


class LineSearchNewton(DampedNewton):
    """Newton's method with a line search, for a residual that is the gradient of a convex energy.

    A step ends about where that energy is least along it, which is where δ·R(U + s δ) = 0.
    """

    most_steps = 150

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        system = self._steady.system
        if system.sharing.total(system.fixed * (delta != 0)):  # Dirichlet values are set first
            return Iterate(np.where(system.fixed, system.values, U))
        slope = lambda share: system.sharing.total(delta * system.residual(U + share * delta))
        if (first := slope(0.0)) >= 0:
            return super().advance(U, delta, change, correct)
        return Iterate(U + line_search(slope, first) * delta)


class SemismoothNewton(DampedNewton):
    """Newton's method with a line search, for the kinks of contact and plasticity.

    `check(U)` sees each iterate, and may give up.
    """

    most_steps = 40
    tolerance = 1e-6

    def __init__(
        self, steady: SteadySystem, guess: np.ndarray, check: Callable | None = None
    ) -> None:
        super().__init__(steady, guess)
        self._check, self._is_kept, self._escapes = check, False, 0

    def recover(self, U: np.ndarray, failure: SolveError) -> np.ndarray:
        raise failure

    def restart(self, U: np.ndarray) -> np.ndarray | None:
        """Move the parts that nothing holds along their loads, until they touch."""
        system, tangent = self._steady.system, self._steady.tangent
        self.U, self.steps = U, self.steps + (not self._is_kept)
        for kernel in () if self._is_kept else tangent.null_spaces:
            motions = kernel.padded(len(U))
            motion = -motions @ system.sharing.total(motions * tangent.residual[:, None])
            motion /= system.sharing.ranks.max(np.abs(motion).max(initial=1e-300))
            net, gross, rounding = (
                system.sharing.total(np.abs(motion) * forces)
                for forces in (
                    -np.sign(motion) * tangent.residual,
                    np.abs(tangent.residual),
                    tangent.diagonal,
                )
            )
            if net <= max(1e-3 * gross, 1e-13 * rounding * self._steady.bodies.norm(U)):
                continue
            if (amount := _balancing(system, U, motion, tangent, (1.0,))) is not None:
                return U + 1.01 * amount * motion
            self._escapes += net > IMBALANCE[1] * gross
            if self._escapes == _MOST_ESCAPES:
                raise Imbalance(
                    f"nothing holds {kernel.body} against {kernel.what}, and its loads lift it off "
                    "or slide it away; give it a support, or more friction"
                )
        return None

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        norm = self._steady.bodies.norm
        self.last_change = norm(delta) / max(norm(U + delta), norm(self._guess), 1e-290)
        return self.last_change

    def advance(self, U: np.ndarray, delta: np.ndarray, change: float, correct: Correct) -> Iterate:
        system, was_kept = self._steady.system, self._is_kept

        def slope(share: float) -> float:
            try:
                return system.sharing.total(delta * system.residual(U + share * delta))
            except NotFinite:
                return np.inf

        first = (
            slope(0.0) if was_kept else system.sharing.total(delta * self._steady.tangent.residual)
        )
        share = line_search(slope, first) if first < 0 else 0.5
        self._is_kept = share == 1 and change < _NEAR and not was_kept
        if self._check:
            self._check(U + share * delta)
        return Iterate(U + share * delta, keeps_jacobian=self._is_kept)


def _balanced_state(system: System, tangent: Tangent, U: np.ndarray) -> np.ndarray | None:
    """U moved along a null vector until the net force on its body is zero, or None.

    Radiation has no slope at U = 0, so the Jacobian is singular there though the problem is not.
    """
    for kernel in tangent.null_spaces:
        for column in kernel.motions.T:
            motion = np.zeros_like(U)
            motion[kernel.rows] = column
            high, low = system.sharing.ranks.max([motion.max(), -motion.min()])
            motion /= high if high >= low else -low
            if (amount := _balancing(system, U, motion, tangent)) is not None:
                return U + amount * motion
    return None


def _balancing(
    system: System,
    U: np.ndarray,
    motion: np.ndarray,
    tangent: Tangent,
    signs: tuple[float, ...] = (1.0, -1.0),
) -> float | None:
    """The multiple of the motion at which its net force is zero. Positive ones are tried first."""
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

    for sign in signs:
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
    if bodies.periodic_axes:  # a mean flux cancels between opposite walls, but leaves its rounding
        flat = np.abs(flat) + 1e-6 * system.sharing.whole(np.abs(system.own_residual(U)))
    # With no data at all, what is left is rounding, of a size that the matrix tells.
    return np.abs(flat) + 1e-10 * system.sharing.whole(abs(system.linearise(U)[1]) @ np.abs(U))
