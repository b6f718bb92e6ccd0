"""Observers that follow a run: its progress, its probes, and whether it has come to rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError, positive, warn
from ...solvers.algebra.components import NEGLIGIBLE
from ..state import RunState
from .observer import Observer

_ROUNDING = 1e-13  # a step's relative change that is no change
_CALM_STEPS = 2  # one may be the turn of an oscillation


class Progress(Observer):
    """A bar on a terminal, with t, dt, the energy, and the unknowns if they change."""

    def start(self, stepper: RunState, until: float) -> None:
        from tqdm import tqdm

        style = "{percentage:3.0f}% {bar:20} {elapsed}<{remaining} {desc}"
        hidden = stepper.solver.ranks.rank > 0
        done = min(stepper.t, until)
        self._bar = tqdm(total=until, initial=done, bar_format=style, disable=hidden or None)

    def observe(self, stepper: RunState) -> None:
        t, dt, energy = (stepper.rows[name][-1] for name in ("t", "dt", "energy"))
        size = f", {stepper.rows['dofs'][-1]:,} unknowns" if stepper.levels else ""
        self._bar.set_description_str(
            f"{stepper.variable} = {t:.4g}, dt = {dt:.2g}, energy = {energy:.6g}{size}", False
        )
        self._bar.update(t - self._bar.n)

    def finish(self, stepper: RunState) -> None:
        self._bar.close()


class Probes(Observer):
    """Adds `history["probes"]`, steps × points × m. It is NaN while a moving shape is away."""

    def __init__(self, points: Any) -> None:
        super().__init__()
        self.points = points

    def start(self, stepper: RunState, until: float) -> None:
        wanted = np.atleast_2d(stepper.solver.spec.watched(self.points)).tolist()
        if not stepper.rows:
            stepper.memory["probes"] = wanted
        elif stepper.memory.get("probes") != wanted:
            warn("the run began with other probes or none, and its history keeps to those")


class Forces(Observer):
    """Adds `history["forces"]` of a flow, steps × keys × d. A key is a piece's name or a wall."""

    def __init__(self, *keys: str | int) -> None:
        super().__init__()
        if not keys or not all(isinstance(key, str | int) for key in keys):
            raise InputError(f"Forces takes the names of pieces, or walls, not {keys!r}")
        self.keys = list(keys)

    def start(self, stepper: RunState, until: float) -> None:
        if not stepper.solver.problem._family().has_wall_forces:
            raise InputError("Forces is for a Stokes or a NavierStokes; use flux in an observer")
        if not stepper.rows:
            stepper.memory["forces"] = self.keys
        elif stepper.memory.get("forces") != self.keys:
            warn("the run began with other forces or none, and its history keeps to those")


class SteadyState(Observer):
    """Ends the run once no component has more than `rate` times its size left to change.

    What is left follows from how fast the change dies away, so the unit of time does not matter.
    A run goes on while its data has a switch or a pulse to come, or its shape will move.
    """

    def __init__(self, rate: float = 1e-6) -> None:
        super().__init__()
        self.rate, self.reached = positive("rate", rate), False

    def start(self, stepper: RunState, until: float) -> None:
        self.reached = False
        self._peak: Any = 0.0
        self._pace: tuple[float, Any] | None = None
        self._calm = 0

    def observe(self, stepper: RunState) -> bool:
        last, sizes = stepper.before, stepper.bodies.sizes(stepper.values)
        self._peak = np.maximum(self._peak, sizes)
        if not len(last):
            return False
        # What dies away altogether is measured against a share of what it once was.
        scale = np.maximum(sizes, NEGLIGIBLE * np.maximum(self._peak, sizes.max()))
        dt, change = stepper.rows["dt"][-1], stepper.bodies.sizes(stepper.values - last)
        before, self._pace = self._pace, (dt, change / dt)
        left = np.where(change <= _ROUNDING * scale, 0.0, np.inf)
        if before is not None:
            with np.errstate(all="ignore"):
                life = (dt + before[0]) / 2 / np.log(before[1] * dt / change)
            left = np.where(life > 0, np.minimum(left, change * np.maximum(life / dt, 1)), left)
        self._calm = self._calm + 1 if (left <= self.rate * scale).all() else 0
        self.reached = self._calm >= _CALM_STEPS and not stepper.has_more()
        return self.reached
