"""How a free boundary goes on from the state at the start of a step, to second order.

A `Front` moves a level set at the problem's `speed`, and a `Track` extrapolates the numbers that a
shape reads. Either is a `Path`, which then serves as a given motion for that step.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, SolveError, show
from ..geometry import SDF
from ..geometry.arrays import norm, search_tree
from ..geometry.distance import Distance
from ..geometry.lattice import Lattice
from ..geometry.motion import OfNumbers, SpeedLaw
from ..geometry.shapes.spline_level import SplineLevel, Window, spline_coefficients
from ..solvers import Solution
from ..symbolic import REGION, Pointwise, mesh
from ..symbolic.traces import placeholders

_SPACING = {2: 0.5, 3: 0.75}  # of the finest cell, for the level set's lattice
_BAND = 5.0  # spacings, within which distances and speeds are exact
_KEPT = 1.5  # spacings, within which a node keeps its level if that is below its distance
_MARGIN = 8
_MOST_NODES = 30_000_000
_SMOOTHING = 0.5  # of the finest cell: the length below which a measured speed is noise
_THIN = 0.3  # of the finest cell: a body, hole, neck or tip that shrinks below this depth is gone
_MOST_LOST = 0.1  # the share of the boundary that may be so thin at the start, as in cusps
_IMPLICIT = 2.2
"""σ² over b dt, where the speed falls by b times the curvature. At 2, a step is just stable."""

Arrays = dict[str, np.ndarray]


class Path(ABC):
    """The shape from the `time` on."""

    time: float
    miss: float
    """How far the path before had strayed from the solution by then, as a root mean square."""

    @abstractmethod
    def shape(self, t: float) -> SDF: ...

    @abstractmethod
    def after(self, solution: Solution) -> Path:
        """The path from a state that this one has led to. Collective."""

    def for_step(self, dt: float) -> Path:
        """The path for a step of this length."""
        return self

    def arrays(self) -> Arrays:
        """What a checkpoint keeps of it."""
        own = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return {name: np.asarray(value) for name, value in own.items() if name != "law"}


@dataclass(frozen=True, eq=False)
class Track(Path):
    """The numbers follow the parabola through their last three `values`, one row a time."""

    law: OfNumbers
    times: np.ndarray
    values: np.ndarray
    miss: float = 0.0

    time = property(lambda self: float(self.times[-1]))  # type: ignore[assignment]

    def shape(self, t: float) -> SDF:
        others = [np.delete(self.times, k) for k in range(len(self.times))]
        weights = [
            np.prod((t - rest) / (own - rest)) for own, rest in zip(self.times, others, strict=True)
        ]
        return self.law.shape(t, np.array(weights) @ self.values)

    def after(self, solution: Solution) -> Track:
        t, region = float(solution.time or 0.0), solution._embedding.spec.region
        numbers = solution._totals()[0][list(self.law.rows)]
        level, slope, _ = Distance(self.law.shape(t, numbers), region.dim).level(region.cloud[0])
        is_kept = (self.times < t) & (np.arange(len(self.times)) >= len(self.times) - 2)
        times, values = (
            np.append(self.times[is_kept], t),
            np.vstack([self.values[is_kept], numbers]),
        )
        return Track(self.law, times, values, _rms(level / slope))


@dataclass(frozen=True, eq=False)
class Front(Path):
    """The level set function is `distance` − τ `speed` − τ²/2 `rate`, at a time τ after `time`.

    That is the Adams–Bashforth method, with speeds that are constant along the normals. If they
    fall by `stiffness` times the curvature, they are smoothed over the length `reach`, which keeps
    a long step stable (Smereka, 2003).
    """

    law: SpeedLaw
    time: float
    spacing: float
    first: np.ndarray
    distance: np.ndarray
    speed: np.ndarray
    rate: np.ndarray
    stiffness: float = 0.0
    reach: float = 0.0
    miss: float = 0.0

    @property
    def _window(self) -> Window:
        return Window(float(self.spacing), self.first, np.array(self.distance.shape))

    @functools.cached_property
    def _coefficients(self) -> list[np.ndarray]:
        smooth = (
            _smoothed(values, self.reach / self.spacing) for values in (self.speed, self.rate)
        )
        return [spline_coefficients(values) for values in (self.distance, *smooth)]

    def _level(self, t: float) -> SplineLevel:
        (distance, speed, rate), span = self._coefficients, t - self.time
        return SplineLevel(self._window, distance - span * (speed + span / 2 * rate))

    def shape(self, t: float) -> SDF:
        return self.law.piece.shape(self._level(t))

    def for_step(self, dt: float) -> Front:
        return (
            replace(self, reach=math.sqrt(_IMPLICIT * self.stiffness * dt))
            if self.stiffness
            else self
        )

    @staticmethod
    def at_rest(law: SpeedLaw, spec: Any) -> Front:
        """The free piece as it is at the start."""
        dim, (lower, upper) = spec.region.dim, spec.region.bounds
        spacing, start = _SPACING[dim] * spec.finest, Distance(law.piece.start, dim)
        lattice = Lattice.around(lower, upper, 2 * spacing)
        if not len(cubes := lattice.cubes(lambda x: start(x)[0], 0, 0)):
            raise InputError("the `free` piece has no part of the boundary")
        window = _window_around(spacing, lattice.position(cubes + 0.5))
        distance = start(window.nodes)[0].reshape(window.counts)
        return Front(law, 0.0, spacing, window.first, distance, 0 * distance, 0 * distance)

    def after(self, solution: Solution) -> Front:
        front = self._after(solution)
        if not solution.time:
            front._check_start(solution._embedding.spec)
        return front

    def _shown(self, t: float) -> SplineLevel:
        """The level set without what has become too thin for the grid."""
        heights, least = self._level(t).at_nodes / self.spacing, _THIN / _SPACING[self.speed.ndim]
        heights = self.spacing * _opened(heights, self.speed, least)
        return SplineLevel(self._window, spline_coefficients(heights))

    def _check_start(self, spec: Any) -> None:
        x = spec.region.cloud[0]
        x = x[np.abs(Distance(self.law.piece.start, spec.region.dim)(x)[0]) < 0.1 * self.spacing]
        is_lost = np.abs(self._shown(0.0).measure(x)[0]) > self.spacing
        if is_lost.sum() > _MOST_LOST * len(x):
            raise InputError(
                f"the free boundary has parts under a cell across, as at {show(x[is_lost][0])}, "
                f"which would be lost; the finest cells are {spec.finest:.3g}, so use a smaller h"
            )

    def _after(self, solution: Solution) -> Front:
        from scipy import ndimage

        t, spec = float(solution.time or 0.0), solution._embedding.spec
        level, spacing, span = self._shown(t), float(self.spacing), t - self.time
        heights = level.at_nodes
        if not len(samples := level.samples()):  # it has vanished
            distance = np.full(heights.shape, np.copysign(_BAND * spacing, np.median(heights)))
            return Front(self.law, t, spacing, self.first, distance, 0 * distance, 0 * distance)
        window = _window_around(spacing, samples.clip(*spec.region.bounds))
        nodes, heights = window.nodes, window.taken(heights, self._window).ravel()
        is_near = np.abs(heights) < _BAND * spacing
        feet = level.feet(nodes[is_near], samples)
        speeds, stiffness, is_real = _speeds(self.law, solution, level, feet)
        # Further out, each node takes the foot of the nearest one that has its own.
        nearest = ndimage.distance_transform_edt(~is_near.reshape(window.counts), None, False, True)
        own = (is_near.cumsum() - 1)[np.ravel_multi_index(nearest, window.counts)]
        # A spline rounds the ridge within a thin neck, so new distances there would thicken it.
        gaps = norm(nodes - feet[own.ravel()])
        gaps = np.where(gaps < _KEPT * spacing, np.abs(heights).clip(gaps / 5, gaps), gaps)
        distance = np.copysign(gaps, heights).reshape(own.shape)
        speed = _smoothed(speeds[own], _SMOOTHING * spec.finest / spacing)
        before, rate = (window.taken(values, self._window) for values in (self.speed, self.rate))
        misses = (span / 2 * (speed - before - span * rate))[
            is_real[own] & (np.abs(distance) < spacing)
        ]
        rate = (speed - before) / span if span else 0 * speed
        return Front(
            self.law, t, spacing, window.first, distance, speed, rate, stiffness, 0.0, _rms(misses)
        )


def first_path(law: SpeedLaw | OfNumbers, spec: Any) -> Path:
    """The path that stays where the shape starts."""
    if isinstance(law, SpeedLaw):
        return Front.at_rest(law, spec)
    return Track(law, np.zeros(1), np.array([law.start]))


def stored_path(law: SpeedLaw | OfNumbers, arrays: Arrays) -> Path:
    """The path with these `arrays`."""
    stored: dict[str, Any] = {
        name: array if array.ndim else float(array) for name, array in arrays.items()
    }
    return Front(law, **stored) if isinstance(law, SpeedLaw) else Track(law, **stored)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _window_around(spacing: float, points: np.ndarray) -> Window:
    window = Window.around(spacing, points.min(axis=0), points.max(axis=0), _MARGIN)
    if window.counts.prod() > _MOST_NODES:
        raise InputError(
            f"the free boundary's level set would need {window.counts.prod():,} nodes, and may "
            f"have {_MOST_NODES:,}; use a larger h, or less refine"
        )
    return window


def _opened(heights: np.ndarray, speeds: np.ndarray, least: float) -> np.ndarray:
    """A level set, in spacings, without those shrinking parts of either side that no cell shows.

    They are the parts far from any node of the `least` depth. A speed read on them would be noise.
    """
    from scipy import ndimage

    for sign in (-1, 1):
        depths = sign * heights
        is_core = (depths >= least) | ((depths > 0) & (sign * speeds <= 0))
        gaps = ndimage.distance_transform_edt(~is_core) if is_core.any() else 2 * _BAND
        room = least + math.sqrt(heights.ndim) + 0.5 - gaps
        is_beside = ndimage.binary_dilation((depths > 0) & (room < depths), iterations=int(_BAND))
        heights = sign * np.where(is_beside & ~is_core, np.minimum(depths, room), depths)
    return heights


def _smoothed(values: np.ndarray, reach: float) -> np.ndarray:
    """2G − G² of nodal values, for G = (1 − reach² Δ)⁻¹ in spacings. Its error is O(reach⁴)."""
    from scipy import fft

    if not reach:
        return values
    waves = np.ix_(*(np.pi * np.arange(n) / n for n in values.shape))
    G = 1 / (1 + reach**2 * sum(k**2 for k in waves))
    return fft.idctn(G * (2 - G) * fft.dctn(values))


def _speeds(
    law: SpeedLaw, solution: Solution, level: SplineLevel, feet: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """The level's speed at its `feet`, the most by which it falls with the curvature, and whether
    each foot is on the shape's boundary. The others take the nearest such one's speed."""
    region, t, sign = solution._embedding.spec.region, solution.time or 0.0, law.piece.sign
    if solution._is_axisymmetric:
        feet = np.column_stack([np.abs(feet[:, 0]), feet[:, 1]])
    spacing = level.window.spacing
    slack = spacing * (1e-2 if t else 0.3)  # at the start, the corners are sharp
    is_real = np.abs(region.distance(feet)) < slack
    if region.box is not None:
        is_real &= (feet.clip(*region.box) == feet).all(axis=1)
    # In a channel that is narrower than the lattice's spacing, no foot need be real.
    is_lone = ~is_real & (region.beyond(feet) < spacing)
    if is_real.any():
        is_lone[is_lone] = search_tree(feet[is_real]).query(feet[is_lone])[0] > 2 * spacing
    if len(within := feet[is_lone]):
        within = region.pulled_in(within if region.box is None else within.clip(*region.box), 0.0)
        within = within[np.abs(level.measure(within)[0]) < slack]
    if not len(x := np.vstack([feet[is_real], within])):
        return np.zeros(len(feet)), 0.0, is_real
    dim, m, n = region.dim, len(solution._names), sign * level.measure(x)[1]
    symbols = placeholders(mesh(dim), dim, m)
    formula, turning = (
        law.speed(t, *map(symbols.get, ("x", "U", "DU", "n"))),
        ufl.grad(symbols["n"]),
    )
    program = Pointwise([formula], [*map(symbols.get, ("x", "U", "DU", "n")), turning])
    state = {symbols["x"]: x, symbols["n"]: n, REGION: region}
    if symbols["U"] in program.needs:
        state[symbols["U"]] = solution._read(x)
    if symbols["DU"] in program.needs:
        state[symbols["DU"]] = solution._gradients_at(x)
    if is_curved := turning in program.needs:
        state[turning] = sign * level.turning(x)
    speeds, stiffness = program(state, len(x))[0], 0.0
    for point in x[~np.isfinite(speeds)][:1]:
        raise SolveError(f"speed is NaN or infinite at {show(point)}; check its formula")
    if is_curved:
        bend = 1e-6 / spacing
        state[turning] += bend * (np.eye(dim) - n[:, :, None] * n[:, None]) / (dim - 1)
        slopes = (speeds - program(state, len(x))[0]) / bend
        if -slopes.min() > 1e-6 * np.abs(slopes).max():
            raise InputError(
                "speed rises with the curvature, so that the finest ripples would grow without "
                "bound; a surface tension has −ufl.div(n)"
            )
        stiffness = float(slopes.max())
    nearest = is_real.cumsum() - 1
    nearest[~is_real] = search_tree(x).query(feet[~is_real])[1]
    return sign * speeds[nearest], stiffness, is_real
