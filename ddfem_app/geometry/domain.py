"""`Domain`: the shape as a method sees it, with distance, normal and phase field in UFL."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import ufl

from ..errors import InputError
from ..symbolic import Expr, balanced, derivative, indicator, length, vector
from .pieces import BoundaryPartition, Key, in_tree
from .shapes.sdf import SDF, also_numeric, phase_field, unit

FLOOR = 1e-10
"""The least φ. Without it φ rounds to 0 a few ε outside, and rows of the matrix are empty."""


@dataclass(frozen=True, eq=False)
class FaceProjection:
    """A part of the boundary as seen from a point x, in UFL."""

    r: Expr
    """The signed distance."""
    n: Expr
    """The outward unit normal."""
    point: Expr
    """The nearest point of the face, at which boundary data is read."""
    anchor: Expr
    """`point`, moved off any corner. The anchor decides which condition holds."""


@dataclass(frozen=True, eq=False)
class Limit:
    """The sharp limit ε → 0 of the phase field, as symbols that each quadrature point sets."""

    phi: Expr
    """1 at a point of the volume, and 0 at one of the boundary."""

    delta: Expr
    """0 at a point of the volume, and 1 at one of the boundary."""

    penalty: Expr
    """Nitsche's penalty β at a point of the boundary, which is one over a length."""

    wall: Expr
    """The number of the wall that the point is on, or 0."""

    is_own: Expr
    """1 on the shape's own boundary, and 0 where a wall cuts through the shape."""


class Domain:
    """The shape `omega` as symbolic UFL, for any backend. `epsilon` overrides the shape's own.

    Every method of a point takes UFL or numbers.
    """

    def __init__(self, omega: SDF, epsilon: float | None = None) -> None:
        if not isinstance(omega, SDF):
            raise InputError(f"a domain is a shape such as Ball(1, (0, 0)), not {omega!r}")
        self.omega = self.first = omega
        """If the shape moves, `first` remains the shape at the initial time."""
        self.dimension = omega.dimension
        self._epsilon = epsilon
        self.floor = FLOOR
        """The least φ. A model may set it, as `compact_floor` or `tanh_floor`."""
        self._cache: dict[Hashable, Any] = {}

    @property
    def epsilon(self) -> float:
        """The width of the interface."""
        return self.omega.width(self._epsilon)

    @property
    def size(self) -> float:
        """A length of the shape: the diagonal of its bounds, or 1 where it has no end."""
        lower, upper = self.omega.bounds
        diagonal = math.dist(lower, upper)
        return diagonal if math.isfinite(diagonal) else 1.0

    def _once(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """Cache `build()` by key, since UFL is quick only if equal expressions are one object."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def _gradient(self, x: Expr) -> Expr:
        return self._once(("gradient", x), lambda: derivative(self.omega.sdf, x))

    def _slope(self, x: Expr) -> Expr:
        """Return |∇r|, or 1 where there is no gradient."""
        slope = length(self._gradient(x))
        return ufl.conditional(ufl.gt(slope, 1e-100), slope, 1.0)

    def nearest(self, x: Expr) -> FaceProjection:
        """Project x onto the boundary, along the gradient of the signed distance."""

        def build() -> FaceProjection:
            r, n = self.omega.sdf(x), unit(self._gradient(x))
            point = x - r * n
            return FaceProjection(r, n, point, point)

        return self._once(("nearest", x), build)

    def faces(self, x: Expr) -> list[FaceProjection]:
        """Return the nearest face and, if the domain knows corners, the face that meets it."""
        return [self.nearest(x)]

    def limit(self, x: Expr) -> Limit:
        """Return the sharp limit, which SharpDDM uses in place of a phase field."""
        raise InputError(
            "SharpDDM integrates over the true boundary, which another backend cannot do; "
            "solve with Solver, or use CompactDDM"
        )

    def tabulate(self, function: Callable[[SDF, Expr], Expr], point: Expr) -> Expr:
        """Return `function(omega, point)`. A `FieldDomain` supplies it as data, not a formula."""
        return self._once((function, point), lambda: function(self.omega, point))

    @property
    def has_flush_face(self) -> bool:
        """Whether a face of the shape may lie on a wall. A symbolic domain knows no walls."""
        return False

    def on_wall(self, x: Expr) -> Expr:
        """Return 1 on a wall of the box, and 0 elsewhere."""
        return 0.0

    def only_on_walls(self, holds: Callable[[Expr], Any]) -> Callable[[Expr], Any]:
        """Restrict the predicate `holds` to the walls of the box, if the domain knows them."""
        return holds

    def flush(self, x: Expr) -> tuple[Expr, Expr]:
        """For x on a wall, return 1 if a face of the shape lies there, else 0, and the anchor."""
        return 0.0, x

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        """The signed distance r, which is negative inside."""
        return self.nearest(x).r

    @also_numeric
    def normal(self, x: Expr) -> Expr:
        """The outward unit normal n = ∇r/|∇r|."""
        return self.nearest(x).n

    @also_numeric
    def chi(self, x: Expr) -> Expr:
        """The indicator χ of the shape: 1 inside and on the boundary, and 0 outside."""
        return indicator(ufl.le(self.sdf(x), 0.0))

    @also_numeric
    def phi(self, x: Expr) -> Expr:
        """The phase field ½ (1 − tanh(3r/ε)), kept above `floor`."""
        return 1 - (1 - self.floor) * (1 - phase_field(self.sdf(x), self.epsilon))

    @also_numeric
    def surface_delta(self, x: Expr) -> Expr:
        """The surface delta |∇φ|, in closed form because UFL's derivative of tanh overflows."""
        phi = phase_field(self.sdf(x), self.epsilon)
        return 6 / self.epsilon * phi * (1 - phi) * self._slope(x)

    @also_numeric
    def scaled_normal(self, x: Expr) -> Expr:
        """The outward normal times the surface delta, −∇φ."""
        return self.surface_delta(x) * self.normal(x)

    @also_numeric
    def boundary_projection(self, x: Expr) -> Expr:
        """The nearest boundary point P(x)."""
        return self.nearest(x).point

    @also_numeric
    def external_projection(self, x: Expr) -> Expr:
        """The point at which coefficients are read: x inside the shape, and P(x) outside."""
        face = self.nearest(x)
        entry = lambda i: ufl.conditional(face.r > 0.0, face.point[i], x[i])
        return self._once(("external", x), lambda: vector(map(entry, range(len(x)))))

    def bndProjSDFs(self, name: Key) -> Callable[[Any], Expr]:
        """The weight w(x) = 4 φ_i (1 − φ_i) at P(x) of the piece with this name, or this shape."""
        pieces = BoundaryPartition(self.omega if in_tree(self.omega, name) else name, [name])  # type: ignore

        def weight(omega: SDF, point: Expr) -> Expr:
            weights = zip(pieces.closeness(point, self.epsilon), pieces.groups, strict=True)
            return balanced(ufl.max_value, [w for w, group in weights if group])

        at = also_numeric(lambda domain, x: domain.tabulate(weight, domain.nearest(x).anchor))
        return lambda x: at(self, x)
