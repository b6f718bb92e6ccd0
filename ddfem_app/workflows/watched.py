"""The quantities that a study or a tolerance follows."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..errors import DDFEMWarning, show
from ..solvers.grid import Plan
from ..solvers.results.estimate import NEAR_ZERO, rms
from ..solvers.results.solution import Quantities, Solution

FIELD = "U in L2"
_SAMPLES = 4000


class Reading(NamedTuple):
    """A quantity's value, the usual size of such a value, and what of U it was made from."""

    value: Any
    usual: float = 0.0
    component: int | None = None
    """If it is the integral of one."""
    points: tuple[tuple[np.ndarray, bool], ...] = ()
    """Where U was read, each time with whether it was the gradient."""

    @property
    def is_near_zero(self) -> bool:
        return bool(rms(self.value) < NEAR_ZERO * self.usual)

    @property
    def scale(self) -> float:
        """What its error is relative to."""
        return (self.usual if self.is_near_zero else rms(self.value)) or 1.0


class Watched:
    """U itself, its integrals, the energy, U at the `probes`, and a user's `quantities`."""

    def __init__(self, plan: Plan, probes: Any, quantities: Quantities | None) -> None:
        region = plan.region
        self._probes = np.atleast_2d(
            plan.probes(probes if len(probes) else np.empty((0, region.dim)))
        )
        self._quantities = dict(quantities or {})
        lower, upper = region.bounds
        count = int(min(_SAMPLES * (upper - lower).prod() / region.survey.measure, 1e6))
        points = np.random.default_rng(0).uniform(lower, upper, (count, region.dim))
        self._points = points[region.distance(points) < 0]
        self.weights: Any = None
        """Each component's size in the first solution, since their units may differ widely."""

    def __call__(self, solution: Solution) -> dict[str, Reading]:
        field = solution(self._points)
        usual = solution._usual(np.sqrt(np.mean(field**2, axis=0)))
        if self.weights is None:
            self.weights = np.where(usual, usual, 1.0)
        found = {FIELD: Reading(field / self.weights)}
        integrals = solution.integrate(lambda x, U, DU: ufl.as_vector([*U, 1.0]))
        # A probe that the solver's own grid allows just outside must do on finer grids too.
        probed = solution._space.at_points(solution.values, self._probes)[0]
        for i, name in enumerate(solution.names):
            found[f"integral of {name}"] = Reading(float(integrals[i]), usual[i] * integrals[-1], i)
            for point, value in zip(self._probes, probed[:, i].tolist(), strict=True):
                read = ((point[None], False),)
                found[f"{name} at {show(point)}"] = Reading(value, usual[i], points=read)
        if (energy := solution.energy) is not None:
            found["energy"] = Reading(energy)
        return found | {name: _read(own, solution) for name, own in self._quantities.items()}


def _read(quantity: Callable[[Solution], Any], solution: Solution) -> Reading:
    with warnings.catch_warnings(), solution._noting() as points:
        # The row of grids itself tells whether a peak is resolved.
        warnings.filterwarnings(
            "ignore", ".* is (probably too low|singular: it sits)", DDFEMWarning
        )
        value = quantity(solution)
    return Reading(value if np.ndim(value) else float(value), points=tuple(points))
