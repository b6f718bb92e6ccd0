"""`LoadStepper`: a solid's load in steps, with a history, observers and checkpoints."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..solvers import Solution
from ..solvers.equilibrium import load_steps_of
from ..solvers.setup import Setup
from .loop import Stepper


class LoadStepper(Stepper):
    """Does what `solver.solve()` does for a `Hyperelasticity`. Its t is the share of the load."""

    scheme_name = "load steps"
    variable = "load"

    def _adopt(self, setup: Setup) -> None:
        self.solver._standing()
        self._loading = load_steps_of(setup)
        super()._adopt(setup)

    def run(self, until: float = 1.0, observers: Iterable[Any] = ()) -> Solution:
        """Raise the load to this share of it."""
        return super().run(until, observers)

    def _begin(self) -> None:
        self._accept(self.bodies.space.zeros().ravel(), 0.0, 0.0)

    def _advance(self, stop: float) -> None:
        end, U, proposal, halvings = self._loading.advance(self.t, self.values, self.proposal, stop)
        self._accept(U, end, end - self.t)
        self.proposal, self.halvings = proposal, self.halvings + halvings
