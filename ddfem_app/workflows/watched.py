"""The quantities that a study or a tolerance follows."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..errors import DDFEMWarning, show
from ..solvers.grid import MeshSpec
from ..solvers.grid.cuts import CutDiscretisation
from ..solvers.results.boundary.conditions import ConditionFluxes
from ..solvers.results.estimate import NEAR_ZERO, rms
from ..solvers.results.flow_solution import FlowSolution
from ..solvers.results.peak import Peak
from ..solvers.results.solution import Quantities, Solution

FIELD = "U in L2"
_SAMPLES = 4000

SMALL_FLUX = 0.01
"""The usual size of any flux is at least this share of the largest of its kind."""

SMALL_LIFT = 0.03
"""The usual size of one component of the force on a body, as a share of the whole force."""


class Reading(NamedTuple):
    """A quantity's value, the usual size of such a value, and what of U it was made from."""

    value: Any
    usual: float = 0.0
    component: int | None = None
    """If it is the integral of one."""
    points: tuple[tuple[np.ndarray, bool], ...] = ()
    """Where U was read, each time with whether it was the gradient."""
    singularity: str | None = None
    """What makes its true value infinite, if the shape and the conditions tell."""
    peak_of: str | None = None
    """If it is the peak of a quantity that reads the gradient, that quantity's name."""

    @property
    def is_near_zero(self) -> bool:
        return bool(rms(self.value) < NEAR_ZERO * self.usual)

    @property
    def scale(self) -> float:
        """What its error is relative to."""
        return (self.usual if self.is_near_zero else rms(self.value)) or 1.0


class Watched:
    """U itself, its integrals, the energy, U at the `probes`, and a user's `quantities`.

    On cut cells, also the flux or force of every condition.
    """

    def __init__(self, spec: MeshSpec, probes: Any, quantities: Quantities | None) -> None:
        region = spec.region
        self._probes = np.atleast_2d(
            spec.probes(probes if len(probes) else np.empty((0, region.dim)))
        )
        self._quantities = dict(quantities or {})
        lower, upper = region.bounds
        count = int(min(_SAMPLES * (upper - lower).prod() / region.summary.measure, 1e6))
        points = np.random.default_rng(0).uniform(lower, upper, (count, region.dim))
        self._points = points[region.distance(points) < 0]
        self.weights: Any = None
        """Each component's size in the first solution, since their units may differ widely."""
        self._jumps: dict[str, str] = {}  # see `ConditionFluxes.jumps`
        self._absent: set[str] = set()

    def __call__(self, solution: Solution) -> dict[str, Reading]:
        field, embedding = solution(self._points), solution._embedding
        boundary = None
        if isinstance(embedding, CutDiscretisation):
            boundary = ConditionFluxes(embedding, solution._form, solution.time or 0.0)
        usual = solution._usual(np.sqrt(np.mean(field**2, axis=0)))
        if self.weights is None:
            self.weights = np.where(usual, usual, 1.0)
            self._jumps = boundary.jumps(solution._vector_length > 0) if boundary else {}
            self._absent = boundary.absent() if boundary and boundary.groups else set()
            if self._jumps:  # a pressure grows as 1/r there, and its square has no integral
                self.weights[list(solution._space.constraints)] = np.inf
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
            is_stored = solution.is_displacement  # then it holds the square of the gradient
            found["energy"] = Reading(
                energy, singularity=self._jumps.get("") if is_stored else None
            )
        found |= self._fluxes(solution, boundary) if boundary else {}
        for name, quantity in self._quantities.items():
            found[name] = _read(quantity, solution, usual.max())
        return found

    def _fluxes(self, solution: Solution, boundary: ConditionFluxes) -> dict[str, Reading]:
        """A force counts as one vector. In a plane flow, drag and lift also count by themselves."""
        length, is_fluid = solution._vector_length, isinstance(solution, FlowSolution)
        fluxes, found = boundary.fluxes(solution.values, is_fluid), {}
        largest = np.max([flux.gross for flux in fluxes.values()], axis=0, initial=0.0)
        scalars = set(range(length, len(solution.names))) - set(solution._space.constraints)
        for group, (net, gross) in fluxes.items():
            if group in self._absent:
                continue
            usual = np.maximum(gross, SMALL_FLUX * largest)
            reading = functools.partial(Reading, singularity=self._jumps.get(group))
            if length:
                force = net[:length] * (1.0 if is_fluid else -1.0)  # on a solid, or of a fluid
                force[0] *= not solution._is_turned  # the radial forces on a ring cancel
                found[f"force on {group}"] = whole = reading(force, rms(usual[:length]))
            if is_fluid and length == 2 and group not in boundary.on_walls:
                for axis, value in zip("xy", force.tolist(), strict=True):
                    size = whole.scale * (1.0 if whole.is_near_zero else SMALL_LIFT)
                    found[f"force on {group} along {axis}"] = reading(value, size)
            for i in sorted(scalars):
                name = f"flux of {solution.names[i]} through {group}"
                found[name] = reading(float(net[i]), usual[i])
        return found


def _read(quantity: Callable[[Solution], Any], solution: Solution, usual: float) -> Reading:
    """`usual` is the size of U, against which a peak of U that is about zero is measured."""
    with warnings.catch_warnings(), solution._noting() as points:
        # The row of grids itself tells whether a peak is resolved.
        warnings.filterwarnings(
            "ignore", ".* is (probably too low|singular: it sits)", DDFEMWarning
        )
        value = quantity(solution)
    if isinstance(value, Peak):
        is_gradient = any(of_gradient for _, of_gradient in points)
        name = value.what if is_gradient and value.what in solution._quantities() else None
        size = 0.0 if is_gradient else usual
        return Reading(value.value, size, None, tuple(points), value.singularity, name)
    return Reading(value if np.ndim(value) else float(value), points=tuple(points))
