"""Operators that move, resize or sweep one shape."""

from __future__ import annotations

import copy

import numpy as np
import ufl

from ...errors import InputError, coordinates, finite, positive
from ...symbolic import Expr, length, vector
from ..bounds import Bounds
from .primitives import HalfSpace, Point, beyond, direction
from .sdf import SDF, BaseOperator, Carry, also_numeric, comparable


def _shifted(x: Expr, offset: np.ndarray) -> Expr:
    """x + offset, entry by entry: UFL recurses when it indexes a long chain of vector sums."""
    return vector([x[i] + float(step) for i, step in enumerate(offset)])


class _Transform(BaseOperator):
    """An operator that does to each piece of its shape what it does to the whole."""

    def __init__(self, shape: SDF, epsilon: float | None, name: str | None) -> None:
        super().__init__([shape], epsilon, name)
        self.dimension = shape.dimension
        self.is_seamless = shape.is_seamless and not isinstance(self, Revolution | Round)

    @property
    def shape(self) -> SDF:
        return self.child_sdf[0]

    def _require(self, dim: int, reason: str) -> None:
        if self.shape.dimension not in (None, dim):
            raise InputError(
                f"{type(self).__name__} {reason}, but {self.shape!r} is {self.shape.dimension}D; "
                "the dimensions must agree"
            )

    def _carry(self, piece: SDF) -> SDF:
        moved = copy.copy(self)
        moved.child_sdf, moved.name, moved.is_loaded = [piece], None, False
        vars(moved).pop("bounds", None)
        return moved

    def faces(self) -> list[SDF]:
        return [self._carry(face) for face in self.shape.faces()]

    def parts(self) -> list[tuple[SDF, Carry | None]]:
        return [(self.shape, self._carry)]

    solid_parts = parts


class Translate(_Transform):
    """A shape moved by `offset`."""

    def __init__(
        self, shape: SDF, offset: Point, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(shape, epsilon, name)
        self.offset = coordinates("a translation", offset)
        self.dimension = len(self.offset)
        self._require(self.dimension, f"got an offset in {self.dimension}D")

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return self.shape.sdf(_shifted(x, -self.offset))

    def extent(self, dim: int) -> Bounds:
        lower, upper = self.shape._limits(dim)
        return lower + self.offset, upper + self.offset


class Scale(_Transform):
    """A shape enlarged about the origin by `factor`, the same along every axis."""

    _rescales = True

    def __init__(
        self, shape: SDF, factor: float, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(shape, epsilon, name)
        self.factor = positive("a scale factor", factor)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return self.factor * self.shape.sdf(vector([y / self.factor for y in x]))

    def extent(self, dim: int) -> Bounds:
        lower, upper = self.shape._limits(dim)
        return self.factor * lower, self.factor * upper


class Rotate(_Transform):
    """A shape turned anticlockwise by `angle` radians about `center` (default: the origin).

    A 3D shape turns about `axis` (default: z), by the right-hand rule.
    """

    def __init__(
        self,
        shape: SDF,
        angle: float,
        axis: Point | None = None,
        center: Point | None = None,
        epsilon: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(shape, epsilon, name)
        self.angle = finite("an angle", angle)
        self.axis = direction("an axis", (0, 0, 1) if axis is None else axis)
        self.center = np.zeros(3) if center is None else coordinates("a center", center)
        if len(self.axis) != 3:
            raise InputError("an axis has three coordinates; to turn about a point, give center=")
        if self.axis[:2].any():
            self.dimension = 3
            self._require(3, "got an axis other than z")
        if center is not None:
            self.dimension = len(self.center)
            self._require(self.dimension, f"got a center in {self.dimension}D")

    @property
    def matrix(self) -> np.ndarray:
        cross = np.cross(np.eye(3), self.axis)
        matrix = np.eye(3) + np.sin(self.angle) * cross + (1 - np.cos(self.angle)) * cross @ cross
        return np.where(np.abs(matrix) < 1e-15, 0.0, matrix)  # quarter turns stay exact

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        dim, matrix = len(x), self.matrix
        offset = _shifted(x, -self.center[:dim])
        back = [sum(float(matrix[j, i]) * offset[j] for j in range(dim)) for i in range(dim)]
        return self.shape.sdf(_shifted(vector(back), self.center[:dim]))

    def extent(self, dim: int) -> Bounds:
        center, matrix = self.center[:dim], self.matrix[:dim, :dim]
        ends = np.array(self.shape._limits(dim)) - center
        terms = matrix * np.where(matrix == 0, 0.0, ends[:, None, :])
        return center + terms.min(axis=0).sum(axis=1), center + terms.max(axis=0).sum(axis=1)


def similarity(shape: SDF, dim: int) -> tuple[np.ndarray, float, np.ndarray]:
    """Return Q, s and b of the map x ↦ s Q x + b that a Translate, Scale or Rotate applies."""
    if isinstance(shape, Rotate):
        turn, centre = shape.matrix[:dim, :dim], shape.center[:dim]
        return turn, 1.0, centre - turn @ centre
    return np.eye(dim), getattr(shape, "factor", 1.0), getattr(shape, "offset", np.zeros(dim))


class Round(_Transform):
    """A shape grown by `radius`, which rounds its corners."""

    def __init__(
        self, shape: SDF, radius: float, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(shape, epsilon, name)
        self.radius = positive("a rounding radius", radius)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return self.shape.sdf(x) - self.radius

    def extent(self, dim: int) -> Bounds:
        # An intersection grows further at a sharp corner; a search finds how far.
        if any(len(node.child_sdf) > 1 for node in self.nodes()):
            return super().extent(dim)
        lower, upper = self.shape._limits(dim)
        return lower - self.radius, upper + self.radius

    def faces(self) -> list[SDF]:
        return [self]


class _Prism(_Transform):
    """A 2D shape continued along z without end."""

    _compares = True

    def __init__(self, shape: SDF) -> None:
        super().__init__(shape, None, None)
        self.dimension = 3

    def sdf(self, x: Expr) -> Expr:
        return comparable(self.shape, vector([x[0], x[1]]))


class Extrusion(_Transform):
    """The solid over a 2D shape for 0 ≤ z ≤ `height`.

    Names in the 2D shape name the side walls. The extrusion's own name covers the two ends.
    """

    _names_children, _compares = False, True

    def __init__(
        self, shape: SDF, height: float, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(shape, epsilon, name)
        self._require(2, "takes a 2D shape")
        self.dimension = 3
        self.height = positive("an extrusion's height", height)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        side = comparable(self.shape, vector([x[0], x[1]]))
        return beyond([side, ufl.max_value(-x[2], x[2] - self.height)])

    def extent(self, dim: int) -> Bounds:
        lower, upper = self.shape._limits(2)
        return np.append(lower, 0.0), np.append(upper, self.height)

    def faces(self) -> list[SDF]:
        ends = HalfSpace((0, 0, 0), (0, 0, -1)), HalfSpace((0, 0, self.height), (0, 0, 1))
        return [*map(_Prism, self.shape.faces()), *ends]

    def parts(self) -> list[tuple[SDF, Carry | None]]:
        return [(_Surface(self), None), (self.shape, lambda piece: _Surface(self, piece))]


class _Surface(SDF):
    """An extrusion's wall over `piece`, or else its two ends. Each stops where the solid does."""

    dimension = 3

    def __init__(self, solid: Extrusion, piece: SDF | None = None) -> None:
        self._solid, self._piece = solid, piece

    def sdf(self, x: Expr) -> Expr:
        side = comparable(self._piece or self._solid.shape, vector([x[0], x[1]]))
        ends = ufl.max_value(-x[2], x[2] - self._solid.height)
        across, along = (ends, side) if self._piece is None else (side, ends)
        return ufl.max_value(abs(across), along / 2)  # halved: past an edge, its own plane must win


class Revolution(_Transform):
    """The solid that a 2D shape sweeps about the z axis.

    The shape's x, plus `offset`, is the distance from the axis, and its y is z.
    """

    _compares = True

    def __init__(
        self, shape: SDF, offset: float = 0.0, epsilon: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(shape, epsilon, name)
        self._require(2, "takes a 2D shape")
        self.dimension = 3
        self.offset = finite("a revolution's offset", offset)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return comparable(self.shape, vector([length([x[0], x[1]]) - self.offset, x[2]]))

    def extent(self, dim: int) -> Bounds:
        lower, upper = self.shape._limits(2)
        reach = upper[0] + self.offset
        return np.array([-reach, -reach, lower[1]]), np.array([reach, reach, upper[1]])
