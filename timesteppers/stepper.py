"""`TimeStepper`: steps in time, halved where they fail or chosen by their error."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..errors import SolveError, warn
from ..solvers import Solver
from ..solvers.algebra.system import System
from ..solvers.engines.engine import load_engine
from ..solvers.grid.memory import check_size
from ..solvers.setup import Setup
from ..symbolic import rows, vector
from .control import Adaptive, Schedule, landing
from .loop import Stepper
from .schemes import Tableau, as_tableau
from .signals import NEAR
from .stages import FACTORS_KEPT, Stages

MOST_HALVINGS = 10
_CHECK_EVERY = 25  # steps between checks of the Courant number

RUNAWAY = (12, 1.5)
"""This many steps in a row that each multiply U by this much, without slowing, are a blow-up,
unless the equation itself makes U grow."""


class TimeStepper(Stepper):
    """Steps the solver's problem from `initial(x)` at t = 0.

    `dt` is a number, a list of `(until, dt)` pairs, or `Adaptive`. `scheme` is a `Tableau` or the
    name of one.
    """

    def __init__(self, solver: Solver, dt: Any, scheme: Tableau | str = "imex-euler") -> None:
        self.dt, self._scheme = dt, as_tableau(scheme)
        self._earlier_factorisations = self._grows_until = 0
        super().__init__(solver)

    @property
    def dt(self) -> Any:
        """The steps as they were given. Setting it changes those to come."""
        return self._dt

    @dt.setter
    def dt(self, dt: Any) -> None:
        self._control = dt if isinstance(dt, Adaptive) else Schedule(dt)
        self._dt, self._warned, self._check_at = dt, False, 0

    @property
    def scheme(self) -> Tableau:
        """Setting it changes the steps to come."""
        return self._scheme

    @scheme.setter
    def scheme(self, scheme: Tableau | str) -> None:
        self._scheme = as_tableau(scheme)
        self._adopt(self._setup)

    @property
    def scheme_name(self) -> str:  # type: ignore[override]
        return self._scheme.name

    @property
    def factorisations(self) -> int:
        """How often a matrix was factorised."""
        return self._earlier_factorisations + self._stages.factorisations

    def _adopt(self, setup: Setup) -> None:
        factors = FACTORS_KEPT if isinstance(self._control, Adaptive) else 1
        advects = "F_c" in setup.statement.equation.terms
        check_size(setup.plan.size(), setup.form.m, load_engine(setup.engine), factors, advects)
        if setup.rough_data:
            warn(setup.rough_data)
        super()._adopt(setup)
        if "_stages" in vars(self):
            self._earlier_factorisations = self.factorisations
        self._stages: Stages = Stages(setup, self._scheme)
        self._check_at = 0
        vars(self).pop("_conserved", None)

    def _begin(self) -> None:
        with self.solver.ranks.together():
            start = self._setup.initial_values().ravel()
        self._accept(self._stages.consistent(0.0, start), 0.0, 0.0)

    def _advance(self, stop: float) -> None:
        if isinstance(self._control, Adaptive):
            self._adapt(self._control, stop)
            return
        stop = min([stop, *(end for end in self._control.ends if end > self.t)])
        dt, end = landing(self.t, self._control.length(self.t), stop)
        if self.steps >= self._check_at and not self._warned:
            self._check_at = self.steps + _CHECK_EVERY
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
        order, signals = self.scheme.order, self.signals
        proposal, cause = self.proposal or control.first or 1e-3 * (stop - self.t), ""
        span, is_fresh = stop - self.t, self.steps == 0 or signals.is_switch(self.t)
        if (switch := signals.next_switch(self.t)) < stop * (1 - 10 * NEAR):
            stop = switch
        # On a switch, a step reads the data of its own side.
        window = (
            self.t * (1 + NEAR) if signals.is_switch(self.t) else 0.0,
            stop * (1 - NEAR) if signals.is_switch(stop) else np.inf,
        )
        step = functools.partial(self._stages.step, window=window)
        for _ in range(25):
            proposal = min(proposal, control.largest)
            dt, end = landing(self.t, proposal, stop)
            if (seen := signals.longest_step(self.t, dt)) < dt:
                dt, end = landing(self.t, proposal := seen, stop)
            if end <= self.t or proposal < 1e-11 * self.t:
                break
            try:
                rough = step(self.t, dt, self.values)
                fine = step(self.t + dt / 2, dt / 2, step(self.t, dt / 2, self.values))
            except SolveError as failure:
                proposal, cause, self.halvings = dt / 2, f", and {failure}", self.halvings + 1
                continue
            # What starts from zero has no size yet, so count a share of its size by `stop`.
            starts = is_fresh | (self.bodies.sizes(self.values) == 0)
            expected = self.bodies.sizes(fine) * starts * 1e-3 * span / dt
            floor = np.maximum(control.atol / control.rtol, expected)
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
        return float(self.bodies.space.sharing.total(U * self._stages.amount(t, U))) / 2

    @functools.cached_property
    def _conserved(self) -> np.ndarray | None:
        """The nodes' weights in what a tanh method conserves, where there are no values."""
        form, BT = self._setup.form, self._setup.form.model.BT
        if self._setup.plan.band.needs.conserves_weight or BT.BndValueExt or BT.has_supports:
            return None
        part = form.part({})
        part.source = -rows(form.model.weight(form.x, form.m), vector([1.0] * form.m))
        ones = np.ones((len(self.bodies.space.nodes), form.m))
        return System(part, self._setup.discretisation).residual(ones).reshape(ones.shape)

    def _integral(self, values: np.ndarray) -> np.ndarray:
        if self._conserved is None:
            return super()._integral(values)
        return self.bodies.space.sharing.total(self._conserved * values)

    def _accept(self, U: np.ndarray, t: float, dt: float) -> None:
        count, factor = RUNAWAY
        sizes = [*self.rows.get("largest", [])[-count:], self._largest(U)]
        if not sizes[-1] < 1e100:
            raise _blow_up(sizes[-1])
        if len(sizes) > count and min(sizes) > 0 and self.steps >= self._grows_until:
            ratios = np.divide(sizes[1:], sizes[:-1])
            if min(ratios) > factor and ratios[-1] > 0.9 * ratios[0]:
                if self._own_growth(dt) < np.log(ratios[-1]) / 4:
                    raise _blow_up(sizes[-1])
                self._grows_until = self.steps + count
        super()._accept(U, t, dt)

    def _own_growth(self, dt: float) -> float:
        """dt times the rate at which U grows by the equation itself, from a very short step."""
        after = self._stages.step(self.t, 1e-6 * dt, self.values)
        sizes = [self.bodies.size(U) for U in (self.values, after)]
        return float(1e6 * np.log(sizes[1] / sizes[0]))


def _blow_up(size: float) -> SolveError:
    return SolveError(
        f"U blows up, to {size:.2g}; most likely dt is too long for the explicit terms, "
        "so shorten it or use backward-euler"
    )
