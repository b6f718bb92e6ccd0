"""The load steps that led to a state, from which a material's state follows at any point.

That state is a function of the strains that a point has been through. So the displacements of the
steps are all that is stored. Any quadrature, probe or picture replays them at its own points, so no
state is ever interpolated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...symbolic.past import Past
from ..grid import MeshSpec
from .density import Density
from .form import WeakForm

_KEPT = 3  # states, since a step is checked against another path before it is taken


class Step(NamedTuple):
    """The share of the load that a step has reached, and its nodal values, as nodes × d."""

    load: float
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class History:
    """The `steps` before a state, and the `shortenings` by which its bolts were tightened."""

    steps: tuple[Step, ...] = ()
    shortenings: tuple[float, ...] = ()

    def after(self, load: float, values: np.ndarray) -> History:
        """The history with one more step."""
        return replace(self, steps=(*self.steps, Step(load, values)))


class Recall:
    """The values of a `Past` at the points x. `read(values)` gives U and DU there, a row each."""

    def __init__(
        self,
        form: WeakForm,
        spec: MeshSpec,
        x: np.ndarray,
        material_ids: np.ndarray,
        read: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self._form, self._spec, self._x, self._ids, self._read = form, spec, x, material_ids, read
        self._known: list[tuple[Step, int, np.ndarray]] = []

    def __call__(self, past: Past, history: History, load: float) -> np.ndarray:
        """One row for each point, or one for all."""
        if past.what == "load":
            return np.array([[load]])
        if past.what == "shortening" and history.shortenings:
            return np.array([history.shortenings])
        if past.what == "shortening" or not history.steps:
            return np.zeros((1, past.size))
        if past.what == "displacement":
            return self._read(history.steps[-1].values)[0]
        return self._state(history, past.size)

    def _state(self, history: History, size: int) -> np.ndarray:
        steps, form = history.steps, self._form
        earlier = [
            (k, state) for last, k, state in self._known if k <= len(steps) and steps[k - 1] is last
        ]
        done, state = max(
            earlier, key=lambda pair: pair[0], default=(0, np.zeros((len(self._x), size)))
        )
        update = form.model.BT.equation.update
        assert update is not None
        make = lambda: Density(update(0.0, form.x, form.U, form.DU), form.symbols[:3], self._spec)
        for step in steps[done:]:
            recalled = lambda past, state=state, load=step.load: (
                state if past.what == "state" else self(past, history, load)
            )
            program = form.kept("update", make).on(self._spec)
            state = program(
                self._x, *self._read(step.values), material_ids=self._ids, past=recalled
            )
        if done < len(steps):
            self._known = [*self._known[1 - _KEPT :], (steps[-1], len(steps), state)]
        return state
