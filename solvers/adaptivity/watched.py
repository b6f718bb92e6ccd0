"""The quantities that a study or a tolerance follows."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...conditions import key_name
from ...errors import DDFEMWarning, recording, show
from ...units import STRESS, Dimension
from ..grid import MeshSpec
from ..results.conditions import ConditionFluxes, Flux
from ..results.estimate import NEAR_ZERO, Norm, mean_size, rms
from ..results.flow_solution import FlowSolution
from ..results.gas_solution import GasSolution
from ..results.peak import Peak
from ..results.solution import Quantities, Solution

Points = Sequence[float] | Sequence[Sequence[float]] | np.ndarray
"""One point, or several."""

_SAMPLES = 4000

SMALL_FLUX = 0.01
"""The usual size of any flux is at least this share of the largest of its kind."""

SMALL_SHIFT = 0.25
"""A solid's mean displacement along an axis is small below this share of its usual one. It depends
on how the part lies, and to hold a slight sideways drift to 1 % of itself takes many more cells."""

SMALL_LIFT = 0.03
"""The usual size of one component of the force on a body, as a share of the whole force."""


class Reading(NamedTuple):
    """A quantity's value, the usual size of such a value, and what of U it was made from."""

    value: float | np.ndarray
    usual: float = 0.0
    component: int | None = None
    """The component, if the quantity is the integral of one."""
    points: tuple[tuple[np.ndarray, bool], ...] = ()
    """Where U was read, each time with whether it was the gradient."""
    singularity: str | None = None
    """What makes its true value infinite, if the shape and the conditions tell."""
    peak_of: str | None = None
    """If it is the peak of a quantity that reads the gradient, that quantity's name."""
    is_field: bool = False
    """Whether the quantity is U itself, as samples all over Ω."""
    dimension: Dimension | None = None
    small: float = NEAR_ZERO
    """The share of the usual size below which it is measured against that."""
    norm: Norm = rms

    @property
    def is_like_energy(self) -> bool:
        """Whether nothing is known of what it reads. Then U and its gradient count everywhere."""
        return not self.points and self.component is None and not self.is_field

    @property
    def is_near_zero(self) -> bool:
        return bool(rms(self.value) < self.small * self.usual)

    @property
    def scale(self) -> float:
        """The size that the quantity's error is relative to."""
        return (self.usual if self.is_near_zero else rms(self.value)) or 1.0

    def distance(self, other: Reading) -> float:
        """The root mean square of the difference from another reading."""
        return rms(np.subtract(self.value, other.value))


class Watched:
    """U itself, its integrals, the energy, U at the `probes`, and a user's `quantities`.

    On cut cells, also the flux or force of every condition.
    """

    def __init__(self, spec: MeshSpec, probes: Points, quantities: Quantities | None) -> None:
        probes = probes if len(probes) else np.empty((0, spec.region.dim))
        self._probes = np.atleast_2d(spec.probes(probes))
        self._quantities = dict(quantities or {})
        self._points = np.empty(0)
        self.weights = np.empty(0)
        """Each component's size in the first solution, since their units may differ widely."""
        self._jumps: dict[str, str] = {}  # see `ConditionFluxes.jumps`
        self._absent: set[str] = set()  # conditions that act nowhere

    @property
    def has_jumps(self) -> bool:
        """Whether the given values jump somewhere. It is known once a solution has been read."""
        return bool(self._jumps)

    def __call__(self, solution: Solution) -> dict[str, Reading]:
        """Read every quantity. Collective."""
        if not len(self.weights):
            self._points = solution._embedding.inner_samples(_SAMPLES)
        field, places = solution._read(self._points), solution._measure.presence.places
        boundary = solution._conditions()
        usual = solution._error_scales(np.sqrt(np.mean(field**2, axis=0)))
        if not len(self.weights):
            self.weights = np.where(usual, usual, 1.0)
            self._jumps = boundary.jumps(boundary.groups) if boundary else {}
            self._absent = boundary.absent() if boundary and boundary.groups else set()
            if self._jumps:  # a pressure grows as 1/r there, and its square has no integral
                self.weights[list(solution._space.constraints)] = np.inf
        readings = {"U in L2": Reading(field / self.weights, is_field=True)}
        if solution._setup and solution._setup.form.shocks.is_hyperbolic:  # L2 would see only jumps
            readings = {"U in L1": readings["U in L2"]._replace(norm=mean_size)}
        integrals, sizes = solution._totals()
        # A probe that the solver's own grid allows just outside must do on finer grids too.
        probed = solution._read(self._probes)
        units = solution._units
        amount = units.value and units.value._replace(name="").times_length(
            units.boundary_dimension + 1
        )
        small = SMALL_SHIFT if solution._is_solid else NEAR_ZERO
        for i, name in enumerate(solution._names):
            readings[name if i in places.scalars else f"integral of {name}"] = Reading(
                float(integrals[i]), usual[i] * sizes[i], i, dimension=amount, small=small
            )
            for point, value in zip(self._probes, probed[:, i].tolist(), strict=True):
                read = ((point[None], False),)
                readings[f"{name} at {show(solution._view.along_line(point))}"] = Reading(
                    value, usual[i], points=read, dimension=units.value
                )
        if (energy := solution.energy) is not None:
            # A solid's energy holds the square of the gradient.
            singularity = self._jumps.get("") if solution._is_solid else None
            work = STRESS.times_length(units.boundary_dimension + 1) if solution._is_solid else None
            readings["energy"] = Reading(energy, singularity=singularity, dimension=work)
        readings |= self._fluxes(solution, boundary) if boundary else {}
        readings |= _crossings(solution, readings)
        for name, quantity in self._quantities.items():
            readings[name] = _read(quantity, solution, usual.max())
        return readings

    def _fluxes(self, solution: Solution, boundary: ConditionFluxes) -> dict[str, Reading]:
        """A force counts as one vector. In a plane flow, drag and lift also count by themselves."""
        length = solution._space.dim * solution._has_vector
        is_fluid = isinstance(solution, FlowSolution)
        fluxes, readings = boundary.fluxes(solution._values, is_fluid), {}
        if view := solution._view:  # a complex flux has one usual size
            of_both = lambda gross: np.abs(view.joined(gross)).repeat(view.parts) / view.depth
            fluxes = {
                n: Flux(net / view.depth, of_both(gross)) for n, (net, gross) in fluxes.items()
            }
        largest = np.max([flux.gross for flux in fluxes.values()], axis=0, initial=0.0)
        scalars = set(range(length, len(solution._names))) - set(solution._space.constraints)
        scalars -= set(solution._measure.presence.places.lacking_volume)
        for group, (net, gross) in fluxes.items():
            if group in self._absent:
                continue
            if isinstance(solution, GasSolution):
                axes = slice(1 + solution._is_axisymmetric, -1)
                readings[f"force on {group}"] = Reading(net[axes], rms(largest[1:-1]))
                continue
            usual = np.maximum(gross, SMALL_FLUX * largest)
            reading = functools.partial(Reading, singularity=self._jumps.get(group))
            if length:
                force = net[:length] * (1.0 if is_fluid else -1.0)  # on a solid, or of a fluid
                force[0] *= not solution._is_axisymmetric  # the radial forces on a ring cancel
                readings[f"force on {group}"] = whole = reading(force, rms(usual[:length]))
            if is_fluid and length == 2 and group not in boundary.on_walls:
                for axis, value in zip("xy", force.tolist(), strict=True):
                    size = whole.scale * (1.0 if whole.is_near_zero else SMALL_LIFT)
                    readings[f"force on {group} along {axis}"] = reading(value, size)
            for i in sorted(scalars):
                name = f"flux of {solution._names[i]} through {group}"
                readings[name] = reading(float(net[i]), usual[i], dimension=solution._units.total)
        return readings


def _crossings(solution: Solution, others: dict[str, Reading]) -> dict[str, Reading]:
    """What crosses each of the `interfaces`. Its usual size is that of the `others` of its kind."""
    readings, m = {}, len(solution._names)
    for a, b, condition in solution._measure.presence.places.interfaces:
        flux = -solution._inflow((a, b), "a flux")
        for i in condition.rows(m):
            kind = f"flux of {solution._names[i]} "
            usual = max((r.usual for n, r in others.items() if n.startswith(kind)), default=0.0)
            if usual:  # with none through the boundary, it is what the sources give
                name = f"{kind}from {key_name(a)} to {key_name(b)}"
                readings[name] = Reading(float(flux[i]), usual, dimension=solution._units.total)
    return readings


def _read(quantity: Callable[[Solution], Any], solution: Solution, usual: float) -> Reading:
    """Read a user's quantity. A peak of U that is about zero is measured against `usual`."""
    with warnings.catch_warnings(), recording(is_apart=True), solution._logging_probes() as points:
        # The row of grids itself tells whether a peak is resolved.
        warnings.filterwarnings(
            "ignore", ".* is (probably too low|singular: it sits)", DDFEMWarning
        )
        value = quantity(solution)
    if isinstance(value, Peak):
        is_gradient = any(of_gradient for _, of_gradient in points)
        name = value.what if is_gradient and value.what in solution._quantities() else None
        size = 0.0 if is_gradient else usual
        return Reading(
            value.value,
            size,
            None,
            tuple(points),
            value.singularity,
            name,
            dimension=value.dimension,
        )
    value = np.array([value.real, value.imag]) if np.iscomplexobj(value) else value
    return Reading(value if np.ndim(value) else float(value), points=tuple(points))
