"""The shape derivative as a density on the boundary, and the speeds that it is weighed with."""

from __future__ import annotations

import functools

import numpy as np

from ...errors import InputError
from ...geometry import SDF
from ...geometry.arrays import dot
from ...geometry.distance import Distance
from ...geometry.faces import Face, faces_of
from ...geometry.piecewise import Choice
from ..results.boundary import BoundarySelection
from .deformation import nodal_forces
from .extension import Extension
from .lagrangian import Lagrangian


def _level(shape: SDF, points: np.ndarray) -> np.ndarray:
    return np.divide(*Distance(shape, points.shape[1]).level(points)[:2])


class ShapeGradient:
    """The quantity changes by ∮ g s if the boundary and the interfaces move by s along n."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        solution, self._setup = lagrangian.solution, lagrangian.setup
        if solution._run:
            raise InputError("a run in time has no derivative by the shape; compare two runs")
        if solution._space.ranks.size > 1:
            raise InputError("a derivative by the shape takes one process; run it without MPI")
        if self._setup.snapshot.equation.places.on_boundary:
            raise InputError("with `surfaces` or `scalars`, there is no derivative by the shape")
        if lagrangian.is_normalised:
            raise InputError(
                "nothing fixes the level or the position that this quantity depends on, so it has "
                "no derivative by the shape; add a value or a support, or take a difference"
            )
        if "extension" not in (kept := solution._for_derivatives):
            kept["extension"] = Extension(self._setup)
        self.extension: Extension = kept["extension"]
        self.densities = self.extension.densities(nodal_forces(lagrangian))
        """g at the points of each of the extension's `surfaces`."""
        self._shape, self._outer = self._setup.spec.region.shape, self.extension.boundary
        is_own = self.extension.facets.is_own[self._outer.facets]
        self.shares = self.densities[0] * self._outer.weights * is_own
        """What each point of the boundary adds. Where the box cuts the shape off, nothing moves."""

    @functools.cached_property
    def face_numbers(self) -> np.ndarray:
        """That of the face of each point of the boundary, or 0."""
        return faces_of(self._shape).at(self._outer.points)

    @functools.cached_property
    def _levels(self) -> np.ndarray:
        return _level(self._shape, self._outer.points)

    def of_piece(self, key: object) -> float:
        """The derivative if a face or a piece moves outward."""
        if isinstance(key, Face) and key.shape is self._shape:
            return float(self.shares[self.face_numbers == key.number].sum())
        selection = BoundarySelection(self._setup.form, self._setup.spec, key, "a sensitivity")
        if not (chosen := selection.on_facets(self.extension.facets)).any():
            raise InputError(f"{key!r} has no part of the boundary, so it cannot be moved")
        return float(self.shares[chosen[self._outer.facets]].sum())

    def change_to(self, other: SDF) -> float:
        """The change of the quantity for a shape that is very near."""
        change = self.shares @ (self._levels - _level(other, self._outer.points))
        if inner := self.extension.interfaces:
            change += (self.densities[1] * inner.weights) @ self._inner_moves(other)
        return float(change)

    def _inner_moves(self, other: SDF) -> np.ndarray:
        """How far the interfaces move along their normals: each with the key that it bounds."""
        inner, spec = self.extension.interfaces, self._setup.spec
        assert inner is not None
        nodes = [list(shape.nodes()) for shape in (self._shape, other)]
        if len(nodes[0]) != len(nodes[1]):
            raise InputError("the shape is put together differently after a small change")
        successors = {id(old): new for old, new in zip(*nodes, strict=True)}
        before, after, ahead = [], [], []
        for choice in spec.region.summary.choices:
            keys = tuple(successors.get(id(key), key) for key in choice.keys)
            before.append(choice.levels(inner.points))
            after.append(Choice(other, keys, choice.is_whole).levels(inner.points))
            ahead.append(choice.levels(inner.points + 1e-3 * spec.finest * inner.normals))
        old, new, beyond = map(np.hstack, (before, after, ahead))
        nearest = np.eye(old.shape[1])[np.abs(old).argmin(axis=1)]
        return dot((old - new) * np.sign(beyond - old), nearest)
