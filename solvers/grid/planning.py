"""Choose a `MeshSpec` before any engine builds it: its box, its h, and how often to halve."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, coordinates
from ...geometry.arrays import search_tree
from ...geometry.lattice import Lattice, grid_points
from ...geometry.region import Region
from ...geometry.summary import GeometrySummary
from ...transformers.diffuse_domain import DiffuseDomain
from .cuts import CutMeshSpec
from .memory import Size, TooLarge, size_of
from .mesh_spec import MeshSpec

_MOST_ON_BOUNDARY = 12_000  # cubes that a default grid may take to resolve a thin feature
_FOR_MOTION = {2: 2, 3: 0}  # the most halvings for a thin feature that moves


def make_spec(
    kind: type[MeshSpec],
    summary: GeometrySummary,
    method: DiffuseDomain,
    check_memory: Callable[[Size], None],
    h: float | None,
    order: int,
    refine: int,
    stretch: ArrayLike | None,
) -> MeshSpec:
    """The spec for these settings. With neither h nor ε, a band is halved at thin features."""
    band, dim = method.band, summary.dim
    given = (method.epsilon or summary.shape.epsilon) if kind.has_band else None
    factors = np.ones(dim) if stretch is None else coordinates("stretch", stretch)
    if len(factors) != dim or factors.min() != 1:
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
        check_memory(size_of(summary, band, h, refine, epsilon, order, factors.prod()))
        lattice = _lattice(summary, h * factors, band.keep * epsilon)
        if math.prod(float(n) * 2 ** (refine + 1) + 1 for n in lattice.counts) > 2**62:
            raise TooLarge(
                "the box is too large for cells this small; use a smaller box or larger h"
            )
        reach = max(band.keep, min(band.depth, 10.0)) * epsilon + 3 * h
        region = Region(summary, finest, reach)
        spec = kind.create(region, lattice, band, h, refine, order, epsilon, factors)
        check_memory(spec.size())
        return spec

    spec = refined(refine)
    while h is None and not given and spec.too_thin:
        if summary.pose and spec.refine - refine < _FOR_MOTION[dim]:
            spec = refined(spec.refine + 1)  # all along the boundary, since the feature moves
        elif not summary.pose and summary.surface / spec.finest ** (dim - 1) < _MOST_ON_BOUNDARY:
            focus = search_tree(np.vstack([feature.points for feature in spec.too_thin]))
            spec = replace(refined(spec.refine + 1), focus=focus)
        else:
            break
    return spec


def moved_to(spec: MeshSpec, summary: GeometrySummary) -> MeshSpec:
    """A spec with the same cells, for the shape as it is at another time."""
    lattice = _lattice(summary, spec.h * spec.stretch, spec.band.keep * spec.epsilon)
    region = Region(summary, spec.region.resolution, spec.region.reach)
    settings = spec.h, spec.refine, spec.order, spec.epsilon, spec.stretch, spec.has_layers
    return spec.create(region, lattice, spec.band, *settings)


def coarser(spec: MeshSpec, factor: float) -> CutMeshSpec:
    """An ungraded spec of cut cells that are `factor` times larger, to refine from."""
    summary, h, epsilon = spec.region.summary, spec.h * factor, spec.epsilon * factor
    lattice = _lattice(summary, h * spec.stretch, spec.band.keep * epsilon)
    if summary.box is None:
        lattice = _along_faces(lattice, *spec.region.cloud)
    region = Region(summary, h, spec.region.reach * factor)
    return CutMeshSpec.create(region, lattice, spec.band, h, 0, spec.order, epsilon, spec.stretch)


def _along_faces(lattice: Lattice, points: np.ndarray, normals: np.ndarray) -> Lattice:
    """A similar lattice, with planes on the two largest flat faces across each axis.

    No nodes are then wasted beyond those faces, and their singular edges lie on the cells' edges.
    """
    lower, steps = lattice.lower.copy(), lattice.spacing
    for axis, step in enumerate(lattice.spacing):
        heights = points[np.abs(normals[:, axis]) > 1 - 1e-9, axis]
        _, first, _, counts = np.unique_all((heights / step).round(6))
        largest = np.argsort(-counts, kind="stable")[: (counts > len(points) / 200).sum()]
        faces = heights[first[largest]]
        if len(faces):
            apart = next((gap for gap in np.abs(faces - faces[0]) if gap > 1.5 * step), step)
            steps[axis] = apart / round(apart / step)
            lower[axis] = faces[0] - np.ceil((faces[0] - lower[axis]) / steps[axis]) * steps[axis]
    counts = np.ceil((lattice.upper - lower) / steps).astype(int)
    return Lattice(lower, lower + counts * steps, counts)


def _lattice(summary: GeometrySummary, h: np.ndarray, band: float) -> Lattice:
    """A lattice of spacing h. Walls that the shape reaches stay; others leave room for the band."""
    (lower, upper), margin = summary.bounds, band + h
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
