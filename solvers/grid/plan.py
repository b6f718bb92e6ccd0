"""Choose the grid before any engine builds it: its box, its cells, and which to refine or keep."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, coordinates, show, warn
from ...geometry.distance import norm
from ...geometry.lattice import Lattice, grid_points
from ...geometry.region import Region
from ...geometry.survey import Survey
from ...geometry.thickness import ThinFeature, thin_features
from ...transformers import Band
from ...transformers.diffuse_domain import DiffuseDomain
from ..engines.fitted import Mesh, make_mesh, require_gmsh
from .memory import Size, check_size, size_of

DEFAULT_CUBES = {2: 6_000, 3: 20_000}
"""Cubes inside the shape at the default h: an answer within a per cent, in seconds."""

CELLS_ACROSS = 8
"""Cells that the default h puts across the shape's mean thickness, within `_MOST_THINNING`."""

_MOST_THINNING = {2: 4.0, 3: 1.6}
_MOST_ON_BOUNDARY = {
    2: 12_000,
    3: 12_000,
}  # cubes, which a default grid may take to resolve a feature


@dataclass(frozen=True)
class Plan:
    """A lattice of edge `h`, halved `refine` times in the method's band."""

    region: Region
    lattice: Lattice
    band: Band
    h: float
    refine: int
    order: int
    epsilon: float
    stretch: np.ndarray
    """How many times longer than h the cells are along each axis."""

    focus: Any = None
    """A search tree of points on small features. If given, the last halving is near them alone."""

    @property
    def least_thickness(self) -> float:
        """The bands of two sides must not overlap, and a cell must fit between them."""
        return max(2 * self.finest, (4 if self.band.compact else 2) * self.epsilon)

    @functools.cached_property
    def too_thin(self) -> list[ThinFeature]:
        """The walls and gaps that the grid does not resolve."""
        return thin_features(self.region, self.least_thickness)

    @functools.cached_property
    def mesh(self) -> Mesh:
        """For `Fitted`, the mesh of the shape."""
        return make_mesh(self)

    @property
    def finest(self) -> float:
        """The edge of the smallest cells."""
        return self.h / 2**self.refine

    def size(self, factor: float = 1.0) -> Size:
        """That of this grid, or of one whose h and ε are `factor` times these."""
        settings = self.h * factor, self.refine, self.epsilon * factor, self.order
        return size_of(self.region.survey, self.band, *settings, self.stretch.prod())

    def cubes(self) -> np.ndarray:
        """The lattice's cubes that may hold a cell to keep."""
        return self.lattice.cubes(
            self.region.mitred_distance, -np.inf, self.band.keep * self.epsilon
        )

    def span(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on r in cells given by their corners, cells × (d + 1) × d."""
        vertices = corners.swapaxes(0, 1)  # NumPy reduces a short axis slowly
        centres = functools.reduce(np.add, vertices) / len(vertices)
        radius = functools.reduce(np.maximum, (norm(vertex - centres) for vertex in vertices))
        r = self.region.mitred_distance(centres)
        return r - radius, r + radius

    def to_refine(self, corners: np.ndarray) -> np.ndarray:
        """Which cells reach the band."""
        low, high = self.span(corners)
        inner, outer = self.band.refine
        marked = (low < outer * self.epsilon) & (high > inner * self.epsilon)
        if self.focus is not None:
            own, dim = corners[marked], corners.shape[2]
            shares = np.abs(np.linalg.det(own[:, 1:] - own[:, :1])) / self.lattice.spacing.prod()
            gaps = self.focus.query(own.mean(axis=1), distance_upper_bound=6 * self.finest)[0]
            marked[marked] = (shares > 1.01 / 2 ** (dim * (self.refine - 1))) | np.isfinite(gaps)
        return marked

    def to_keep(self, corners: np.ndarray) -> np.ndarray:
        """Which cells reach far enough in to be solved on."""
        limit = self.band.keep * self.epsilon
        low, high = self.span(corners)
        keep = low + high < 2 * limit
        doubtful = np.flatnonzero(~keep & (low < limit))
        r = self.region.mitred_distance(corners[doubtful].reshape(-1, corners.shape[2]))
        keep[doubtful] = r.reshape(-1, corners.shape[1]).min(axis=1) < limit
        return keep


def make_plan(
    survey: Survey,
    method: DiffuseDomain,
    h: float | None,
    order: int,
    refine: int,
    m: int,
    engine: Any,
    stretch: Any = None,
) -> Plan:
    """The plan for these settings. Refuses a grid that is too large or too coarse to build."""
    settings = survey, method, h, order, refine, m, engine, stretch
    plan = _plan(*settings)
    if h is not None or plan.band.fitted or method.epsilon or survey.shape.epsilon:
        return plan
    # The grid is ours to choose, so halve further while that resolves small features.
    affordable = lambda finest: (
        survey.surface / finest ** (survey.dim - 1) < _MOST_ON_BOUNDARY[survey.dim]
    )
    while plan.too_thin and affordable(plan.finest):
        from scipy.spatial import KDTree

        finer = _plan(*settings[:4], plan.refine + 1, *settings[5:])
        plan = replace(
            finer, focus=KDTree(np.vstack([feature.points for feature in plan.too_thin]))
        )
    return plan


def _plan(
    survey: Survey,
    method: DiffuseDomain,
    h: float | None,
    order: int,
    refine: int,
    m: int,
    engine: Any,
    stretch: Any,
) -> Plan:
    band, epsilon = method.band, method.epsilon or survey.shape.epsilon
    stretch = np.ones(survey.dim) if stretch is None else coordinates("stretch", stretch)
    if len(stretch) != survey.dim or stretch.min() != 1:
        raise InputError("stretch has one factor an axis, the least of them 1, as in (1, 1, 3)")
    if band.fitted:
        require_gmsh()
        epsilon = None
    if h is None:
        h = _default_h(survey, order)
        h = h if epsilon is None else min(h, epsilon / band.epsilon * 2**refine)
    finest = h / 2**refine
    epsilon = epsilon or band.epsilon * finest
    if finest > (survey.bounds[1] - survey.bounds[0]).max() / 2:
        raise InputError(
            f"h = {h:g} is about as large as the shape; try h = {_default_h(survey, order):g}"
        )
    check_size(size_of(survey, band, h, refine, epsilon, order, stretch.prod()), m, engine)
    lattice = _lattice(survey, h * stretch, margin=band.keep * epsilon + h * stretch)
    if math.prod(float(n) * 2 ** (refine + 1) + 1 for n in lattice.counts) > 2**62:
        raise InputError("the box is too large for cells this small; use a smaller box or larger h")
    reach = max(band.keep, min(band.depth, 10.0)) * epsilon + 3 * h
    return Plan(Region(survey, finest, reach), lattice, band, h, refine, order, epsilon, stretch)


def _mean_thickness(survey: Survey) -> float:
    return 2 * survey.measure / survey.surface if survey.surface else math.inf


def _default_h(survey: Survey, order: int) -> float:
    h = (survey.measure / DEFAULT_CUBES[survey.dim]) ** (1 / survey.dim)
    h = min(h, max(_mean_thickness(survey) / CELLS_ACROSS, h / _MOST_THINNING[survey.dim]))
    return float(f"{h * (1.5 if survey.dim == 3 and order == 2 else 1):.2g}")


def _lattice(survey: Survey, h: np.ndarray, margin: np.ndarray) -> Lattice:
    """Walls that the shape reaches stay where they are. The others leave room for the band."""
    lower, upper = survey.bounds
    roomy = np.floor((lower - margin) / h + 1e-9) * h, np.ceil((upper + margin) / h - 1e-9) * h
    if survey.box is None:
        return Lattice.over(*roomy, h)
    real = [[_reaches(survey, h.min(), axis, end) for axis in range(survey.dim)] for end in (0, 1)]
    steps = np.ceil((upper - lower + margin) / h) * h
    return Lattice.over(
        np.where(real[0], survey.box[0], np.where(real[1], survey.box[1] - steps, roomy[0])),
        np.where(real[1], survey.box[1], np.where(real[0], survey.box[0] + steps, roomy[1])),
        h,
    )


def _reaches(survey: Survey, h: float, axis: int, end: int) -> bool:
    """Whether a wall cuts the shape or lies on a face. One that only touches would cut the band."""
    assert survey.box is not None
    if abs(survey.bounds[end][axis] - survey.box[end][axis]) > 1e-4 * h:
        return False
    lower, upper = survey.bounds
    counts = np.minimum(np.ceil(4 * (upper - lower) / h), {2: 100_000, 3: 400}[survey.dim]).astype(
        int
    )
    counts[axis] = 1
    points = lower + (grid_points(counts) + 0.382) / counts * (upper - lower)  # off any symmetry
    points[:, axis] = survey.bounds[end][axis]
    level, slope, _ = survey.distance.level(points)
    return bool((level / slope <= 1e-13 * np.abs(survey.bounds).max()).any())


def check_resolution(plan: Plan) -> None:
    """Warn of an interface, a wall or a gap that is too thin for the cells."""
    if plan.band.fitted:
        return
    if plan.epsilon < 0.4 * plan.band.epsilon * plan.finest / plan.order:
        suggested = plan.epsilon / plan.band.epsilon * 2**plan.refine
        warn(f"epsilon = {plan.epsilon:g} is too narrow for the cells; try h = {suggested:.2g}")
    least = plan.least_thickness
    thickness, what = _mean_thickness(plan.region.survey), "the shape"
    for feature in plan.too_thin[:1]:
        thickness = feature.thickness
        what = f"a {'gap' if feature.is_gap else 'part of the shape'} near {show(feature.point)}"
    if thickness < least:
        factor = thickness / (2 * least)
        set_by_user = not math.isclose(plan.epsilon, plan.band.epsilon * plan.finest)
        also = f" and epsilon = {plan.epsilon * factor:.2g}" if set_by_user else ""
        warn(
            f"{what} is about {thickness:.2g} thick, too thin for the grid to resolve; "
            f"try h = {plan.h * factor:.2g}{also}, or "
            f"refine = {plan.refine + math.ceil(-math.log2(factor))}"
        )
