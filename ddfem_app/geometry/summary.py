"""A first look at a shape: where it is, how large, and whether there is anything there."""

from __future__ import annotations

import math
import weakref
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..errors import InputError, coordinates, show
from .arrays import area_normals, by_number, dot, norm
from .bounds import Bounds
from .distance import Distance
from .lattice import SAFETY, Lattice, corners, grid_points
from .shapes.cad import CadModel
from .shapes.polyhedron import Polyhedron
from .shapes.sdf import SDF

_SAMPLES = {2: 4_000, 3: 30_000}  # boundary cubes: enough for the measure to a per cent or two
_MOST_SAMPLES = 1_000_000
_of_models: weakref.WeakKeyDictionary[SDF, dict] = weakref.WeakKeyDictionary()


def as_box(box: Any, dim: int | None) -> Bounds:
    """A user's box, given as (lower, upper) or as a shape, checked."""
    if isinstance(box, SDF):
        box = box.bounds
    if not hasattr(box, "__len__") or len(box) != 2:
        raise InputError(f"box must be (lower, upper), such as ((0, 0), (2, 1)), not {box!r}")
    lower, upper = (coordinates("a corner of the box", corner) for corner in box)
    if len(lower) != len(upper) or dim not in (None, len(lower)):
        raise InputError(
            f"the box's corners have {len(lower)} and {len(upper)} coordinates, but the shape is "
            f"{dim or 2}D; the dimensions must agree"
        )
    if (lower >= upper).any():
        raise InputError(
            f"the box from {show(lower)} to {show(upper)} is empty; give (lower, upper) corners"
        )
    return lower, upper


@dataclass(frozen=True)
class GeometrySummary:
    """The part of `shape` inside `box`, measured roughly and independently of any grid."""

    shape: SDF
    box: Bounds | None
    distance: Distance
    bounds: Bounds
    measure: float
    """Area or volume."""
    surface: float
    """The length or area of the boundary, without the box's walls."""
    periodic: tuple[int, ...] = ()
    """The axes along which the box repeats."""
    choices: tuple[Any, ...] = ()
    """Each `Choice` that divides the shape into materials."""

    pose: Any = None
    """If the shape moves, its `Pose`."""

    @property
    def dim(self) -> int:
        return len(self.bounds[0])

    @property
    def mean_thickness(self) -> float:
        """The thickness of a slab with the shape's measure and surface."""
        return 2 * self.measure / self.surface if self.surface else math.inf


def summarise(shape: SDF, box: Any = None) -> GeometrySummary:
    """Measure a shape, refusing one that is empty or has no end."""
    box = None if box is None else as_box(box, shape.dimension)
    dim = shape.dimension or (2 if box is None else len(box[0]))
    lower, upper = shape._bounds_in(dim)
    if box is not None:
        lower, upper = np.maximum(lower, box[0]), np.minimum(upper, box[1])
    if (lower < upper).all() and not np.isfinite([lower, upper]).all():
        raise InputError(
            "the shape has no end; intersect it with a bounded one, or give box=(lower, upper)"
        )
    distance = Distance(shape, dim)
    # A model is data that never changes, and is costly to measure.
    known = _of_models.setdefault(shape, {}) if type(shape).sdf is Polyhedron.sdf else {}
    if (key := (*lower, *upper)) not in known:
        known.clear()
        if model := whole_model(shape, box):
            known[key] = _measure_model(model)
        else:
            known[key] = _measure(distance, lower, upper) if (lower < upper).all() else (0.0, 0.0)
    measure, surface = known[key]
    if measure == 0:
        raise InputError(
            f"the shape is empty{'' if box is None else ' inside the box'}; check that "
            "intersected parts overlap and that a subtraction leaves something"
        )
    return GeometrySummary(shape, box, distance, (lower, upper), measure, surface)


def whole_model(shape: SDF, box: Bounds | None) -> Polyhedron | None:
    """Return the shape if it is a Polyhedron whose triangles are just its boundary, else None."""
    is_model = isinstance(shape, Polyhedron) and type(shape).sdf is Polyhedron.sdf
    return cast(Polyhedron, shape) if is_model and shape.is_seamless and box is None else None


def _measure_model(model: Polyhedron) -> tuple[float, float]:
    """Return the volume and area. A CAD model's volume includes the lens over each triangle."""
    corners, normals = model.facets
    areas = norm(area_normals(corners)) / 2
    heights = dot(corners[:, 0] - corners[0, 0], normals) / 3
    if isinstance(model, CadModel):
        patch, surfaces, _ = model.patches
        middles = (corners + np.roll(corners, 1, axis=1)) / 2  # exact for a parabolic gap
        for number, rows in by_number(patch):
            distances = surfaces[number](middles[rows].reshape(-1, 3))[0]
            heights[rows] -= distances.reshape(-1, 3).mean(1)
    return float(areas @ heights), float(areas.sum())


def _measure(distance: Distance, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """Halve the cubes on the boundary until there are enough of them and some point is inside."""
    dim = len(lower)
    lattice = Lattice.over(lower, upper, (upper - lower).max() / 16)
    points, spacing = lattice.position(grid_points(lattice.counts) + 0.5), lattice.spacing
    inside = 0.0
    for _ in range(24):
        r, n = distance(points)
        edges, volume, reach = spacing, spacing.prod(), SAFETY * norm(spacing) / 2
        near = np.abs(r) < reach
        inside += volume * np.count_nonzero(r <= -reach)
        has_inside = inside > 0 or (r < -1e-9 * (np.abs(n) @ spacing)).any()
        count = np.count_nonzero(near)
        # Half of a cube's parts stay on a resolved boundary. Among many small holes, more do.
        is_resolved = has_inside and count < 0.6 * len(points)
        if count == 0 or count > (_SAMPLES[dim] if is_resolved else _MOST_SAMPLES / 2**dim):
            break
        spacing = spacing / 2
        shifts = ((corners(dim) - 0.5) * spacing).ravel()
        points = (np.tile(points.compress(near, axis=0), 2**dim) + shifts).reshape(-1, dim)
    if not has_inside:
        return 0.0, 0.0
    r, width = r[near], np.abs(n.compress(near, axis=0)) @ edges
    surface = volume * (np.clip(1 - np.abs(r) / width, 0, 1) / width).sum()
    return float(inside + volume * np.clip(0.5 - r / width, 0, 1).sum()), float(surface)
