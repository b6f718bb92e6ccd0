"""A quasi-static solid, which is in equilibrium with the loads of each time."""

from __future__ import annotations

import functools

import numpy as np

from ...solvers.algebra.newton import Correct, newton
from ...solvers.algebra.singular import report
from ...solvers.algebra.steady import Steady
from ...solvers.algebra.strategies import Nearby
from ...solvers.forms.batches import Moment, NotFinite
from ...solvers.forms.form import WeakForm
from ..stages import Stages


class QuasiStaticStages(Stages):
    """Each stage is a steady solve from the last state. A constant stiffness is factorised once."""

    def _split(self, form: WeakForm) -> None:
        super()._split(form)
        self._steady = Steady(self._implicit.system, self._bodies, np.zeros(len(self._evolves)))
        self._correct: Correct | None = None

    def consistent(self, t: float, U: np.ndarray) -> np.ndarray:
        """The equilibrium at t. Like a steady solve, it names a body that nothing holds."""
        self.prepare_for(t)
        try:
            U = self.solve(Moment(t, t, U), 0.0, U, U)
        except NotFinite as failure:
            raise failure.explain() from None
        if freedoms := self._steady.tangent.freedoms:
            report(freedoms, self._steady.imbalance(U), False, bool(self._bodies.repeats))
        return U

    def solve(self, moment: Moment, weight: float, known: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Solve I(U) = 0. With no mass, the stage's weight and its past do not matter."""
        steady, system = self._steady, self._implicit.system
        system.hold(moment.t)
        system.moment = moment
        equations = steady.equations._replace(linearised=functools.partial(self._linear, moment))
        U = newton(equations, U, Nearby(self._bodies, np.inf))[0]
        steady.imbalance(U)
        return U

    def _linear(self, moment: Moment, U: np.ndarray) -> tuple[np.ndarray, Correct]:
        if self._correct and self._implicit.is_constant:
            return self._implicit(moment, U), self._correct
        residual, self._correct = self._steady.equations.linearised(U)
        self.factorisations += 1
        return residual, self._correct
