"""Solids in steps: of the time, with inertia or quasi-statically, and of the load."""

from __future__ import annotations

import copy
import functools

import numpy as np

from ..errors import InputError
from ..problems.snapshot import ProblemSnapshot
from ..solvers import Solution
from ..solvers.algebra.newton import (
    Correct,
    Corrector,
    ModifiedNewton,
    Residual,
    explaining,
    newton,
)
from ..solvers.algebra.null_space import warn_of_null_spaces
from ..solvers.algebra.steady import SemismoothNewton, SteadySystem
from ..solvers.algebra.system import System
from ..solvers.equilibrium import load_steps_of
from ..solvers.forms.batches import Moment
from ..solvers.forms.form import WeakForm
from ..solvers.forms.loading import loads_of
from ..solvers.grid.cuts import CutMeshSpec
from ..solvers.setup import Setup
from .loop import Stepper
from .observers import Observers
from .operators import Operator
from .stages import Stages


def has_inertia(snapshot: ProblemSnapshot) -> bool:
    """Whether the problem is a solid with a density."""
    return snapshot.equation.density is not None


def is_quasi_static(snapshot: ProblemSnapshot) -> bool:
    """Whether the problem is a solid with no density. One with a `mass` keeps its M ∂ₜU."""
    is_solid = snapshot.family.has_density
    return is_solid and not has_inertia(snapshot) and snapshot.problem.mass is None


def with_loads_in_full(setup: Setup) -> Setup:
    """For a solid that takes load steps: the setup in which t is the time, not a share of load."""
    problem = copy.copy(setup.snapshot.problem)
    vars(problem).update(_ramps_loads=False, prepare=lambda solve: None)  # it has been prepared
    snapshot = ProblemSnapshot(problem, lambda other: None, setup.snapshot)
    return Setup(snapshot, setup.method, setup.spec, setup.engine, setup)


class _VectorNewton(ModifiedNewton):
    """Takes one norm of the whole displacement, since a small component has much rounding error."""

    tolerance = 1e-8

    def change(self, U: np.ndarray, delta: np.ndarray) -> float:
        return self._bodies.norm(delta) / max(self._bodies.norm(U + delta), 1e-290)


class DynamicStages(Stages):
    """Elastodynamics as ∂ₜU = V and M ∂ₜV = −I. A state is U followed by the velocity V.

    With Rayleigh's damping and the loads f, the momentum P = M V + a M U + b (I + f) has ∂ₜP = −I.
    With w = dt aᵢᵢ, stage i has U = Û + w V and P = P̂ − w I(U), where the earlier stages give Û and
    P̂. So (1 + a w) M U + w (w + b) I(U) = M Û + w P̂ − w b f, a static problem.
    """

    def _split(self, form: WeakForm) -> None:
        super()._split(form)
        self._damping = self.setup.snapshot.equation.damping
        if not self._damping[1]:
            return
        if not self._implicit.system.is_linear or not isinstance(self.setup.spec, CutMeshSpec):
            raise InputError("damping by b K takes a linear solid and SharpDDM; give (a, 0)")
        self._against_loads = Operator(System(loads_of(form), self.setup.assembler, False))

    def _strategy(self, residual: Residual) -> ModifiedNewton:
        return _VectorNewton(self._bodies)

    def decay_rates(self, t: float, U: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Damping is left out, which errs on the safe side."""
        return np.zeros(len(self._mass))

    def _stages(self, times: list[float], dt: float, start: np.ndarray) -> np.ndarray:
        table, (U, V) = dt * self._scheme.implicit, np.split(start, 2)
        first = Moment(times[0], times[0], U)
        (a, b), momentum = self._damping, self.mass(first, V + self._damping[0] * U)
        if b:
            momentum = momentum + b * (self._implicit(first, U) - self._against_loads(first, U))
        displacements, momenta = (np.tile(row, (len(table), 1)) for row in (U, momentum))
        for i, time in enumerate(times[1:]):
            moment, weight, later = Moment(time, first.t, first.U0), table[i, i], table[i + 1 :, i]
            if weight:  # else it is the first stage, and at the start
                known = self.mass(moment, displacements[i]) + weight * momenta[i]
                known += weight * b * self._against_loads(moment, U) if b else 0.0
                slowing = 1 + a * weight
                U = self.solve(moment, weight * (weight + b) / slowing, known / slowing, U)
                V = (U - displacements[i]) / weight
            if later.any():
                displacements[i + 1 :] += np.outer(later, V)
                momenta[i + 1 :] -= np.outer(later, self._implicit(moment, U))
        return np.concatenate([U, V])


class QuasiStaticStages(Stages):
    """A solid with no inertia: a stage is a steady solve. A constant matrix is factorised once."""

    def _split(self, form: WeakForm) -> None:
        super()._split(form)
        zero = np.zeros(len(self.evolves))
        self._steady = SteadySystem(self._implicit.system, self._bodies, zero)
        self._correct: Correct | None = None

    def consistent(self, t: float, U: np.ndarray) -> np.ndarray:
        """The equilibrium at t. Like a steady solve, it names a body that nothing holds."""
        self.prepare_for(t)
        with explaining():
            U = self.solve(Moment(t, t, U), 0.0, U, U)
        if null_spaces := self._steady.tangent.null_spaces:
            warn_of_null_spaces(self._bodies, null_spaces, self._steady.imbalance(U), False)
        return U

    def solve(self, moment: Moment, weight: float, known: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Solve I(U) = 0. With no mass, the stage's weight and its past do not matter."""
        steady, system = self._steady, self._implicit.system
        system.hold(moment.t)
        system.moment = moment
        equations = steady.equations._replace(linearised=functools.partial(self._linear, moment))
        has_kinks = self._bodies.has_contact
        U = newton(
            equations,
            U,
            SemismoothNewton(steady, U) if has_kinks else Corrector(self._bodies, np.inf),
        )[0]
        steady.imbalance(U)
        return U

    def _linear(self, moment: Moment, U: np.ndarray) -> tuple[np.ndarray, Correct]:
        if self._correct and self._implicit.is_constant:
            return self._implicit(moment, U), self._correct
        residual, self._correct = self._steady.equations.linearised(U)
        self.factorisations += 1
        return residual, self._correct


class LoadStepper(Stepper):
    """Takes the load steps of `solver.solve()` one by one. Its t is the share of the load."""

    scheme_name = "load steps"
    variable = "load"

    def _adopt(self, setup: Setup) -> None:
        self.solver._standing()
        self._loading = load_steps_of(setup)
        super()._adopt(setup)

    def run(self, until: float = 1.0, observers: Observers = ()) -> Solution:
        """Raise the load to this share of it."""
        return super().run(until, observers)

    def _begin(self) -> None:
        self._accept(self._loading.start(), 0.0, 0.0)

    def _accept(self, U: np.ndarray, t: float, dt: float) -> None:
        before, self._past = self._past, self._loading.past
        try:
            super()._accept(U, t, dt)
        except BaseException:
            self._past = before  # that of the last good state
            raise

    def _advance(self, stop: float) -> None:
        self._loading.past = self._past
        end, U, proposal, halvings = self._loading.advance(self.t, self.values, self.proposal, stop)
        self._accept(U, end, end - self.t)
        self.proposal, self.halvings = proposal, self.halvings + halvings
