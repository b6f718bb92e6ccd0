"""`BoxMeshSpec`: the description of an octree of boxes that the true boundary cuts."""

from __future__ import annotations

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

_TRIANGLES = 300  # about the most for a box. A point in a box with several pieces is tried on all
_MOST_STRETCH = 1.35  # by which boxes may differ from cubes, so that they end with the shape


class NotOnBoxes(InputError):
    """Boxes cannot serve something that simplices may."""

    @classmethod
    def of(cls, what: str) -> Self:
        return cls(f'boxes do not serve {what}; leave cells out, or give "simplices"')


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxMeshSpec(CutMeshSpec):
    """A lattice of boxes in 3D, of which the `marks` halve some. Its element is the B-splines'."""

    marks: Marks

    @classmethod
    def like(cls, spec: CutMeshSpec, h: float | None = None) -> Self:
        """Boxes of about the edge h for the same shape. By default they are few, to refine from."""
        summary = spec.region.summary
        count = FIRST_BOXES * spec.stretch.prod()
        usual = (summary.measure / count) ** (1 / 3), (summary.surface / count) ** 0.5
        lower, upper = summary.bounds
        triangles = sum(len(p.mesh.facets) for p in spec.cutter.solid.patches if p.mesh)
        largest = ((upper - lower).prod() * _TRIANGLES / max(triangles, 1)) ** (1 / 3)
        h = h or (min(max(usual), largest) if triangles > _TRIANGLES * count else max(usual))
        steps = h * spec.stretch
        lower, upper = lower - _MARGINS[0] * steps, upper + _MARGINS[1] * steps
        counts = np.maximum(np.rint((upper - lower) / steps), 1).astype(int)
        counts += (upper - lower) / counts > _MOST_STRETCH * steps
        # A plate lies midway in its boxes, or the error of its stretching would bend it.
        room = (counts * steps / _MOST_STRETCH - (upper - lower)).clip(min=0) / 2
        lattice = Lattice(lower - room, upper + room, counts)
        settings = {field.name: getattr(spec, field.name) for field in fields(spec)}
        return replace(
            cls(**settings), lattice=lattice, h=h, refine=0, spots=(), marks=Marks(lattice)
        )

    @property
    def element(self) -> BSpline:
        return b_spline(3, self.order)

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
        return replace(self, marks=marks)

    def size(self) -> Size:
        """The memory for a node is measured on solids, and most of it is the factor's."""
        summary, volume = self.region.summary, self.lattice.spacing.prod()
        boxes = summary.measure / volume + self.order * summary.surface / volume ** (2 / 3) / 2
        return Size(
            3, self.order, boxes + 4 * (self.marks.count if self.marks else 0), 0, 0, self.order**2
        )
