"""A Runge–Kutta step whose stages each solve on the shape of their own time."""

import math
from typing import Any

import numpy as np

from ...conditions import BndValue
from ...geometry.distance import Distance
from ...solvers.algebra.components import ConnectedComponents
from ...solvers.forms.batches import Moment, NotFinite
from ...solvers.setup import Setup
from ...symbolic.replay import UndefinedAt
from ..constrained import stages_of
from ..control import tidy
from ..schemes import Tableau
from ..stages import Stages
from .extension import carried
from .ledger import Ledger

TRAVEL = {1: 0.5, 2: 0.4, 3: 0.2}
"""By order, the share of a cell that the boundary may cross in a step. At twice as much, what is
extended beyond a held boundary grows from step to step."""

_MOST_PARTS = 10_000
_GRIDS_KEPT = 4  # those of a step and of its two halves
_LOOKS = (0.382, 1.0)  # the shares of a step at which its travel is measured


class MovingDomainStepper:
    """Steps as `Stages` does. A state at the time t is one on the grid of `setup_at(t)`."""

    def __init__(self, first: Setup, scheme: Tableau, earlier: Stages | None = None) -> None:
        self._first, self._scheme = first, scheme
        self._setups: list[tuple[float, Setup]] = []
        self._held = 0.0, first
        self._last = stages_of(first, scheme, earlier)

    def setup_at(self, t: float, step: float | None = None) -> Setup:
        """The problem on the shape at that time."""
        for time, setup in (self._held, *self._setups):
            if abs(time - t) <= 1e-13 * t:
                return setup
        self._setups = [(t, self._first.at(tidy(t), step)), *self._setups[: _GRIDS_KEPT - 1]]
        return self._setups[0][1]

    def stages_at(self, t: float, step: float | None = None) -> Stages:
        """The equations there."""
        if (setup := self.setup_at(t, step)) is not self._last.setup:
            self._last = stages_of(setup, self._scheme, self._last)
        return self._last

    def hold(self, t: float) -> Stages:
        """Keep the grid of this time, and forget the others."""
        self._held, self._setups = (t, self.setup_at(t)), []
        return self.stages_at(t)

    def bodies_at(self, t: float) -> ConnectedComponents:
        """Those of the shape at that time."""
        return self.setup_at(t).bodies

    def carried(self, t: float, U: np.ndarray, end: float) -> np.ndarray:
        """States, side by side, from the grid of t to that of `end`."""
        old, new = (self.setup_at(time).measure.embedding for time in (t, end))
        found = carried(old, U.reshape(len(old.space.nodes), -1), new)
        return found.ravel() if U.ndim == 1 else found

    def longest(self, t: float, dt: float) -> float:
        """dt, or an equal part of it in which the boundary does not outrun the grid."""
        spec, motion = self.setup_at(t).spec, self._first.snapshot.equation.motion
        assert motion is not None
        points, parts, most = spec.region.cloud[0], 1, TRAVEL[spec.order] * spec.finest
        start = spec.region.summary.distance.level(points)[0]

        def travel(share: float) -> float:
            there = Distance(motion.shape(t + share * dt / parts), spec.region.dim)
            level, slope, _ = there.level(points)
            # Where a gap closes or a hole vanishes, the level falls faster than anything moves.
            moves = ((level - start) / slope).clip(min=-4 * most)
            return float(np.abs(moves).max(initial=0)) / share

        while (excess := max(map(travel, _LOOKS)) / most) > 1.001:
            if (parts := math.ceil(parts * min(excess, 8.0))) > _MOST_PARTS:
                return dt / _MOST_PARTS  # it jumps, and the step will tell whether that can be
        return dt / parts

    def step(
        self, t: float, dt: float, U: np.ndarray, window: tuple[float, float] = (0.0, np.inf)
    ) -> np.ndarray:
        """The state at t + dt, with data read within the `window`. Raises `SolveError`."""
        try:
            return self._stages(t, dt, U, window)
        except (NotFinite, UndefinedAt) as failure:
            if t == window[0] == 0:  # data may be infinite at the start
                return self.step(t, dt, U, (dt / 4, window[1]))
            raise failure.explain() if isinstance(failure, NotFinite) else failure from None

    def _stages(self, t: float, dt: float, U: np.ndarray, window: tuple[float, float]) -> Any:
        """Stage i solves M (Uᵢ − Σ mixᵢⱼ Uⱼ) + dt aᵢᵢ R(Uᵢ) = 0, for U₀ and the stages before."""
        table, m = self._scheme.implicit, self._first.form.m
        inverse, places = np.linalg.inv(table), t + dt * np.append(0.0, self._scheme.times)
        times = np.clip(places, *window).tolist()
        stages, states = self.stages_at(t), U.reshape(-1, m)
        closed = _closed(stages)
        ledger = closed.any() and Ledger(stages.setup.bodies, stages.weights * states)
        for i, weight in enumerate(dt * table.diagonal()):
            stages = self.stages_at(places[i + 1], dt)
            states = self.carried(places[i], states, places[i + 1])
            stages.prepare_for(*times)
            own = [state.ravel() for state in np.hsplit(states, i + 1)]
            moments = [Moment(time, times[0], own[0]) for time in times]
            mix = -table[i, i] * inverse[i, :i]
            amounts = (stages.mass(*pair) for pair in zip(moments, own, strict=False))
            known = np.append(1 - mix.sum(), mix) @ np.array(list(amounts))
            guess = own[0] + (own[-1] - own[0]) * (
                (places[i + 1] - t) / (places[i] - t) if i else 0
            )
            U = stages.solve(moments[i + 1], weight, known, guess)
            if ledger:
                ledger.move(stages.setup.bodies)
                rate = (stages.mass(moments[i + 1], U) - known) / weight
                ledger.add(dt * table[-1, i] * (rate + stages.swept(moments[i + 1], U)))
            states = np.hstack([states, U.reshape(-1, m)])
        return ledger.balanced(U, own[0], stages.weights, closed) if ledger else U


def _closed(stages: Stages) -> np.ndarray:
    """The rows whose amount follows from their sources and their given fluxes."""
    form = stages.setup.form
    BT, coupling = form.model.BT, form.model.BT.coupling(form.x, form.m)
    found = (coupling.viscous.any(axis=1) | coupling.convects) & (np.array(BT.equation.mass) > 0)
    for _, condition in BT.diffuse + BT.on_walls:
        if isinstance(condition, BndValue) or condition.held:
            held = condition.rows(form.m)
            found[[*held, *filter(None, map(coupling.holder, held))]] = False
    return found & stages.has_fixed_capacity
