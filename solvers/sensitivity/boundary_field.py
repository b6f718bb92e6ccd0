"""`Solution.shape_sensitivity`: the shape derivative at each point of the boundary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.arrays import search_tree
from ...progress import stages
from ...writing import PathLike
from ..grid.quadrature import rings
from ..results.solution import Solution
from .by_shape import ShapeGradient
from .lagrangian import Lagrangian
from .recording import Quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEIGHBOURS = {2: 24, 3: 48}  # the quadrature points that a value is the mean of
_RIM = 0.02  # of a 2D shape's size: the width in which a picture shows the boundary


class ShapeSensitivity:
    """The change of a quantity per volume that is added at a point of the boundary."""

    def __init__(self, solution: Solution, quantity: Quantity, scale: float = 1.0) -> None:
        with stages("taking derivatives"):
            self._gradient = gradient = ShapeGradient(Lagrangian(solution, quantity))
        self._solution, self._surface = solution, gradient.extension.boundary
        self._name = quantity if isinstance(quantity, str) else "the quantity"
        sweeps = rings(self._surface.points) if solution._is_axisymmetric else 1.0
        self._areas = self._surface.weights * sweeps / solution._view.depth
        self._shares, self._tree = scale * gradient.shares, search_tree(self._surface.points)

    def __call__(self, point: ArrayLike) -> np.ndarray | float:
        """The value where the boundary is nearest to a point, or to each of many."""
        return self._solution._probe(point, self._near)[()]

    def by_faces(self) -> dict[int, float]:
        """Its mean over each face, by the face's number."""
        numbers = self._gradient.face_numbers
        sums, areas = (np.bincount(numbers, each) for each in (self._shares, self._areas))
        return {int(k): float(sums[k] / areas[k]) for k in np.flatnonzero(areas) if k}

    def _near(self, points: np.ndarray) -> np.ndarray:
        """The mean over about a cell, on the same side of an edge or of a thin wall."""
        surface, space = self._surface, self._solution._space
        nearest = self._tree.query(points)[1]
        feet, normals = surface.points[nearest], surface.normals[nearest]
        feet += (offsets := points - feet) - normals * (offsets * normals).sum(1, keepdims=True)
        gaps, others = self._tree.query(feet, min(_NEIGHBOURS[space.dim], len(surface.points)))
        widths = np.maximum(0.7 * space.grid.sizes(surface.cells[nearest]), gaps[:, 0])
        facing = np.einsum("pka,pa->pk", surface.normals[others], normals) > 0.7
        kernel = np.exp(-((gaps / widths[:, None]) ** 2)) * facing
        areas = (kernel * self._areas[others]).sum(axis=1)
        return (kernel * self._shares[others]).sum(axis=1) / areas.clip(min=1e-300)

    def plot(
        self, path: PathLike | None = None, limits: Sequence | None = None, title: str = ""
    ) -> Figure:
        """Draw it on the shape. `limits` is (low, high); by default singular edges lie beyond."""
        from ...pictures.field import draw_field

        solution, points = self._solution, self._surface.points
        region, rows = solution._embedding.spec.region, slice(None, None, len(points) // 5000 + 1)
        reach = _RIM * math.dist(*region.bounds) if region.dim == 2 else np.inf

        def sample(x: np.ndarray) -> np.ndarray:
            return np.where(region.beyond(x) > -reach, self._near(x), np.nan)[:, None]

        if limits is None:
            values = self._near(points[rows])
            areas = self._areas[rows][order := values.argsort()].cumsum()
            limits = values[order][areas.searchsorted(np.array([0.02, 0.98]) * areas[-1])].tolist()
        titles = [title or f"change of {self._name} per added volume"]
        figure = draw_field(region, sample, titles, [limits], [], solution._skin, [""])
        return solution._finished(figure, path)
