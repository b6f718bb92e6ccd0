"""Choose the grid before any engine builds it: its box, its h, and how often to halve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, coordinates
from ...geometry.lattice import Lattice, grid_points
from ...geometry.region import Region
from ...geometry.summary import GeometrySummary
from ...transformers.diffuse_domain import DiffuseDomain
from .memory import Size, size_of
from .mesh_spec import MeshSpec

_FOR_MOTION = {2: 2, 3: 0}  # the most halvings that a default grid takes


def make_spec(
    kind: type[MeshSpec],
    summary: GeometrySummary,
    method: DiffuseDomain,
    h: float | None,
    order: int,
    refine: int,
    stretch: Any,
    check: Callable[[Size], None],
) -> MeshSpec:
    """The plan for these settings. `check` refuses a grid that is too large to build."""
    band, given = method.band, kind.honoured(method.epsilon or summary.shape.epsilon)
    stretch = np.ones(summary.dim) if stretch is None else coordinates("stretch", stretch)
    if len(stretch) != summary.dim or stretch.min() != 1:
        raise InputError("stretch has one factor an axis, the least of them 1, as in (1, 1, 3)")

    def refined(refine: int, h: float | None = h) -> MeshSpec:
        if h is None:
            h = kind.default_h(summary, order)
            h = h if given is None else min(h, given / band.epsilon * 2**refine)
        finest = h / 2**refine
        epsilon = given or band.epsilon * finest
        if finest > (summary.bounds[1] - summary.bounds[0]).max() / 2:
            usual = kind.default_h(summary, order)
            raise InputError(f"h = {h:g} is about as large as the shape; try h = {usual:g}")
        check(size_of(summary, band, h, refine, epsilon, order, stretch.prod()))
        lattice = _lattice(summary, h * stretch, margin=band.keep * epsilon + h * stretch)
        if math.prod(float(n) * 2 ** (refine + 1) + 1 for n in lattice.counts) > 2**62:
            raise InputError(
                "the box is too large for cells this small; use a smaller box or larger h"
            )
        reach = max(band.keep, min(band.depth, 10.0)) * epsilon + 3 * h
        region = Region(summary, finest, reach)
        spec = kind(region, lattice, band, h, refine, order, epsilon, stretch)
        check(spec.size())
        return spec

    spec = refined(refine)
    if h is not None or given:
        return spec
    return _for_motion(spec, refined) if summary.pose else spec.graded(refined)


def _for_motion(spec: MeshSpec, finer: Callable[[int], MeshSpec]) -> MeshSpec:
    """A feature moves, so the cells are halved for it all along the boundary."""
    for _ in range(_FOR_MOTION[spec.region.dim]):
        spec = finer(spec.refine + 1) if spec.too_thin else spec
    return spec


def moved_to(spec: MeshSpec, summary: GeometrySummary) -> MeshSpec:
    """A plan with the same cells, for the shape at another time."""
    h = spec.h * spec.stretch
    lattice = _lattice(summary, h, spec.band.keep * spec.epsilon + h)
    region = Region(summary, spec.region.resolution, spec.region.reach)
    settings = spec.band, spec.h, spec.refine, spec.order, spec.epsilon, spec.stretch
    moved = type(spec)(region, lattice, *settings)
    return moved.for_flow() if getattr(spec, "has_layers", False) else moved


def coarser(spec: MeshSpec, factor: float) -> MeshSpec:
    """An ungraded plan of cut cells that are so many times larger, to refine from."""
    summary, h = spec.region.summary, spec.h * factor
    lattice = _lattice(
        summary, h * spec.stretch, (spec.band.keep * spec.band.epsilon + spec.stretch) * h
    )
    if summary.box is None:
        lattice = _along_faces(lattice, *spec.region.cloud)
    region = Region(summary, h, spec.region.reach * factor)
    return type(spec)(
        region, lattice, spec.band, h, 0, spec.order, spec.epsilon * factor, spec.stretch
    )


def _along_faces(lattice: Lattice, points: np.ndarray, normals: np.ndarray) -> Lattice:
    """One like it, with planes on the two largest flat faces across each axis.

    Those then waste no nodes outside, and their edges, where U is singular, lie on the cells' own.
    """
    lower, steps = lattice.lower.copy(), lattice.spacing
    for axis, step in enumerate(lattice.spacing):
        own = points[np.abs(normals[:, axis]) > 1 - 1e-9, axis]
        _, first, counts = np.unique((own / step).round(6), return_index=True, return_counts=True)
        faces = own[first[np.argsort(-counts, kind="stable")[: (counts > len(points) / 200).sum()]]]
        if len(faces):
            apart = next((gap for gap in np.abs(faces - faces[0]) if gap > 1.5 * step), step)
            steps[axis] = apart / round(apart / step)
            lower[axis] = faces[0] - np.ceil((faces[0] - lower[axis]) / steps[axis]) * steps[axis]
    counts = np.ceil((lattice.upper - lower) / steps).astype(int)
    return Lattice(lower, lower + counts * steps, counts)


def _lattice(summary: GeometrySummary, h: np.ndarray, margin: np.ndarray) -> Lattice:
    """Walls that the shape reaches stay where they are. The others leave room for the band."""
    lower, upper = summary.bounds
    roomy = np.floor((lower - margin) / h + 1e-9) * h, np.ceil((upper + margin) / h - 1e-9) * h
    if summary.box is None:
        return Lattice.over(*roomy, h)
    if summary.pose:  # it may reach any wall later
        return Lattice.over(*summary.box, h)
    real = [
        [_reaches(summary, h.min(), axis, end) for axis in range(summary.dim)] for end in (0, 1)
    ]
    steps = np.ceil((upper - lower + margin) / h) * h
    low, high = summary.box
    first = np.where(real[0], low, np.where(real[1], high - steps, roomy[0]))
    return Lattice.over(first, np.where(real[1], high, np.where(real[0], low + steps, roomy[1])), h)


def _reaches(summary: GeometrySummary, h: float, axis: int, end: int) -> bool:
    """Whether a wall cuts the shape or lies on a face. One that only touches would cut the band."""
    assert summary.box is not None
    if abs(summary.bounds[end][axis] - summary.box[end][axis]) > 1e-4 * h:
        return False
    lower, upper = summary.bounds
    most = {2: 100_000, 3: 400}[summary.dim]
    counts = np.minimum(np.ceil(4 * (upper - lower) / h), most).astype(int)
    counts[axis] = 1
    points = lower + (grid_points(counts) + 0.382) / counts * (upper - lower)  # off any symmetry
    points[:, axis] = summary.bounds[end][axis]
    level, slope, _ = summary.distance.level(points)
    return bool((level / slope <= 1e-13 * np.abs(summary.bounds).max()).any())
