"""`TimeStepper`: steps in time, halved where they fail or chosen by their error."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..errors import SolveError, warn
from ..solvers import Solver
from ..solvers.batches import Moment
from ..solvers.system import System
from ..symbols import rows, vector
from .control import Adaptive, Schedule, landing
from .loop import Stepper
from .schemes import Tableau, as_tableau
from .stages import Stages

MOST_HALVINGS = 10
_CHECK_EVERY = 25  # steps between checks of the Courant number

RUNAWAY = (12, 1.5)
"""This many steps in a row that each multiply U by this much, without slowing, are a blow-up."""


class TimeStepper(Stepper):
    """Steps the solver's problem from `initial(x)` at t = 0.

    `dt` is a number, a list of `(until, dt)` pairs, or `Adaptive`. `scheme` is a `Tableau` or the
    name of one.
    """

    def __init__(self, solver: Solver, dt: Any, scheme: Tableau | str = "imex-euler") -> None:
        self.scheme = as_tableau(scheme)
        self.scheme_name = self.scheme.name
        self._control = dt if isinstance(dt, Adaptive) else Schedule(dt)
        super().__init__(solver)
        self._stages = Stages(solver, self.bodies, self.scheme)
        self._warned = False

    @property
    def factorisations(self) -> int:
        """How often a matrix was factorised."""
        return self._stages.factorisations

    def _begin(self) -> None:
        with self.solver.ranks.together():
            start = self.solver.initial_values().ravel()
        self._accept(self._stages.consistent(0.0, start), 0.0, 0.0)

    def _advance(self, stop: float) -> None:
        if isinstance(self._control, Adaptive):
            self._adapt(self._control, stop)
            return
        stop = min([stop, *(end for end in self._control.ends if end > self.t)])
        dt, end = landing(self.t, self._control.length(self.t), stop)
        if self.steps % _CHECK_EVERY == 0 and not self._warned:
            self._check_stability(dt)
        self._accept(self._in_halves(self.t, dt, self.values, 0), end, dt)

    def _check_stability(self, dt: float) -> None:
        """A slow instability would otherwise pass for an answer."""
        stable = self._stages.stable_step(self.t, self.values)
        if dt > 1.2 * stable:
            self._warned = True
            warn(
                f"dt = {dt:.2g} is probably unstable for explicit advection; "
                f"use dt = {stable:.2g}, or set implicit_advection = True on the problem"
            )

    def _in_halves(self, t: float, dt: float, U: np.ndarray, depth: int) -> np.ndarray:
        """A step, or if it fails two of half the length."""
        try:
            return self._stages.step(t, dt, U)
        except SolveError as error:
            if depth == MOST_HALVINGS:
                raise SolveError(f"even with dt = {dt:.2g}, {error}") from None
        U = self._in_halves(t + dt / 2, dt / 2, self._in_halves(t, dt / 2, U, depth + 1), depth + 1)
        self.halvings += 1
        if self.halvings == 1:
            warn(f"the step at t = {t:g} failed and was halved; later ones are only counted")
        return U

    def _adapt(self, control: Adaptive, stop: float) -> None:
        step, order = self._stages.step, self.scheme.order
        proposal, cause = self.proposal or control.first or 1e-3 * (stop - self.t), ""
        for _ in range(25):
            proposal = min(proposal, control.largest)
            dt, end = landing(self.t, proposal, stop)
            if end <= self.t or proposal < 1e-11 * self.t:
                break
            try:
                rough = step(self.t, dt, self.values)
                fine = step(self.t + dt / 2, dt / 2, step(self.t, dt / 2, self.values))
            except SolveError as failure:
                proposal, cause, self.halvings = dt / 2, f", and {failure}", self.halvings + 1
                continue
            # What starts from zero has no size yet, so count a share of its size by `stop`.
            floor = np.maximum(
                control.atol / control.rtol,
                self.bodies.sizes(fine) * (self.steps == 0) * 1e-3 * (stop - self.t) / dt,
            )
            error = self.bodies.relative(fine - rough, fine, floor) / (2**order - 1)
            if error <= control.rtol:
                self._accept(fine, end, dt)
                self.proposal = proposal if dt < proposal else dt * control.factor(error, order)
                return
            proposal = dt * control.factor(error, order)
        raise SolveError(
            f"the step has shrunk to {proposal:.2g}{cause}; U probably blows up here, "
            "or starts from zero and needs Adaptive(atol=…)"
        )

    def _default_energy(self, U: np.ndarray, t: float) -> float:
        return float(self.solver.grid.sharing.total(U * self._stages.mass(Moment(t, t, U), U))) / 2

    @functools.cached_property
    def _conserved(self) -> np.ndarray | None:
        """The nodes' weights in what a tanh method conserves, where there are no values."""
        form = self.solver.form
        if self.solver.plan.band.compact or form.model.BT.BndValueExt:
            return None
        part = form.part({})
        part.source = -rows(form.model.weight(form.x, form.m), vector([1.0] * form.m))
        ones = np.ones((len(self.solver.grid.nodes), form.m))
        return System(part, self.solver.discretisation).residual(ones).reshape(ones.shape)

    def _integral(self, values: np.ndarray) -> np.ndarray:
        if self._conserved is None:
            return super()._integral(values)
        return self.solver.grid.sharing.total(self._conserved * values)

    def _accept(self, U: np.ndarray, t: float, dt: float) -> None:
        _check_growth([*self.rows.get("largest", [])[-RUNAWAY[0] :], self._largest(U)])
        super()._accept(U, t, dt)


def _check_growth(sizes: list[float]) -> None:
    count, factor = RUNAWAY
    ratios = np.divide(sizes[1:], sizes[:-1]) if len(sizes) > count and min(sizes) > 0 else [1.0]
    if not sizes[-1] < 1e100 or (min(ratios) > factor and ratios[-1] > 0.9 * ratios[0]):
        raise SolveError(
            f"U blows up, to {sizes[-1]:.2g}; most likely dt is too long for the explicit terms, "
            "so shorten it or use backward-euler"
        )
