"""`BoxMeshSpec`: the description of an octree of boxes that the true boundary cuts."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ....errors import InputError
from ....geometry.lattice import Lattice
from ..cuts import CutMeshSpec
from ..marks import Marks
from ..memory import Size
from .splines import BSpline, b_spline

FIRST_BOXES = 90
"""About so many boxes fill a compact shape, or cover a thin one, on the grid to refine from."""

_MARGINS = np.array([[3.183, 4.142, 2.718], [5.772, 1.732, 6.931]]) * 1e-3
"""Boxes by which the lattice overhangs the shape. No designer's plane is then one of its own."""

WALL = 0.33183
"""Where a periodic wall lies in the first box of its axis, and in the last. Those are two parts of
one box. At a third, it stays clear of the finer boxes' faces too."""

_TRIANGLES = 300  # about the most for a box. A point in a box with several pieces is tried on all
_MOST_STRETCH = 1.35  # by which boxes may differ from cubes, so that they end with the shape


class NotOnBoxes(InputError):
    """Boxes cannot serve something that simplices may."""

    @classmethod
    def of(cls, what: str) -> Self:
        return cls(f'boxes do not serve {what}; leave cells out, or give "simplices"')


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxMeshSpec(CutMeshSpec):
    """A lattice of boxes, of which the `marks` halve some. Its element is the B-splines'."""

    marks: Marks

    @classmethod
    def like(cls, spec: CutMeshSpec, h: float | None = None) -> Self:
        """Boxes of about the edge h for the same shape. By default they are few, to refine from."""
        summary, dim = spec.region.summary, spec.region.dim
        count = FIRST_BOXES * spec.stretch.prod()
        usual = (summary.measure / count) ** (1 / dim), (summary.surface / count) ** (1 / (dim - 1))
        lower, upper = summary.bounds
        triangles = sum(len(p.mesh.facets) for p in spec.cutter.solid.patches if p.mesh)
        largest = ((upper - lower).prod() * _TRIANGLES / max(triangles, 1)) ** (1 / dim)
        h = h or (min(max(usual), largest) if triangles > _TRIANGLES * count else max(usual))
        steps = h * spec.stretch
        lower, upper = lower - _MARGINS[0, :dim] * steps, upper + _MARGINS[1, :dim] * steps
        counts = np.maximum(np.rint((upper - lower) / steps), 1).astype(int)
        counts += (upper - lower) / counts > _MOST_STRETCH * steps
        # A plate lies midway in its boxes, or the error of its stretching would bend it.
        room = (counts * steps / _MOST_STRETCH - (upper - lower)).clip(min=0) / 2
        lower, upper = lower - room, upper + room
        for axis in summary.periodic:
            assert summary.box is not None
            (start, end), count = np.array(summary.box)[:, axis], max(counts[axis], 2)
            shift = (end - start) / count * np.array([-WALL, 1 - WALL])
            (lower[axis], upper[axis]), counts[axis] = (start, end) + shift, count + 1
        lattice = Lattice(lower, upper, counts)
        settings = {field.name: getattr(spec, field.name) for field in fields(spec)}
        return replace(
            cls(**settings), lattice=lattice, h=h, refine=0, spots=(), marks=Marks(lattice)
        )

    @property
    def element(self) -> BSpline:
        return b_spline(self.region.dim, self.order)

    @property
    def finest(self) -> float:
        return min(super().finest, self.region.resolution)

    @property
    def sampling(self) -> float:
        """The step with which formulas are turned into triangles."""
        return self.finest

    @property
    def most_levels(self) -> int:
        """The first boxes are large, and each has 17 bits for its place along an axis."""
        return min(super().most_levels + 2, 17 - int(self.lattice.counts.max()).bit_length())

    def with_marks(self, marks: Marks, depth: int = 0) -> Self:
        """A box on a periodic wall is halved on both sides of it."""
        for axis, level in itertools.product(
            self.region.summary.periodic, range(len(marks.halved))
        ):
            places, period = marks.places(level), self.lattice.counts[axis] - 1 << level
            first, last = places[places[:, axis] < 1 << level], places[places[:, axis] >= period]
            shift = period * (np.arange(self.region.dim) == axis)
            marks = marks.plus(level, np.vstack([first + shift, last - shift]))
        return replace(self, marks=marks)

    def size(self) -> Size:
        """The memory for a node is measured on solids, and most of it is the factor's."""
        summary, volume, dim = self.region.summary, self.lattice.spacing.prod(), self.region.dim
        boxes = (
            summary.measure / volume + self.order * summary.surface / volume ** (1 - 1 / dim) / 2
        )
        boxes += 2 ** (dim - 1) * (self.marks.count if self.marks else 0)
        return Size(dim, self.order, boxes, 0, 0, self.order**2)
