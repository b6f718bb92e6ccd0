"""`Domain`: all that a diffuse domain method may know of the shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl

from ..errors import InputError
from ..symbolic import Expr, balanced, derivative, indicator, length
from .pieces import BoundaryPartition, Key, in_tree
from .shapes.sdf import SDF, also_numeric, phase_field, unit

FLOOR = 1e-10
"""The least φ. tanh rounds to 1 a few ε outside, which would leave rows of the matrix empty."""


@dataclass(frozen=True, eq=False)
class FaceProjection:
    """A part of the boundary as seen from a point x, in UFL."""

    r: Expr
    """The signed distance."""
    n: Expr
    """The outward unit normal."""
    point: Expr
    """Where boundary data is read: the nearest point of the face."""
    anchor: Expr
    """Where it is decided which condition holds: `point`, moved off any corner."""


@dataclass(frozen=True, eq=False)
class Limit:
    """The phase field for ε → 0. Its values are those of the quadrature point, not of x."""

    phi: Expr
    """1 at a point of the volume, and 0 at one of the boundary."""

    delta: Expr
    """The other way round."""

    penalty: Expr
    """Nitsche's β there, which is one over a length."""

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
        """If the shape moves, `first` stays that at the start."""
        self.dimension = omega.dimension
        self._epsilon = epsilon
        self.floor = FLOOR
        """The least φ. A model may set it, as `compact_floor` or `tanh_floor`."""
        self._known: dict[Any, Any] = {}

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

    @property
    def length(self) -> Expr:
        """`size`, for a formula."""
        return self.size

    def _once(self, key: Any, build: Callable[[], Any]) -> Any:
        """UFL is quick only where equal expressions are the same object."""
        if key not in self._known:
            self._known[key] = build()
        return self._known[key]

    def _gradient(self, x: Expr) -> Expr:
        return self._once(("gradient", x), lambda: derivative(self.omega.sdf, x))

    def _slope(self, x: Expr) -> Expr:
        """|∇r|, taken as 1 where there is no gradient."""
        slope = length(self._gradient(x))
        return ufl.conditional(ufl.gt(slope, 1e-100), slope, 1.0)

    def nearest(self, x: Expr) -> FaceProjection:
        """The boundary as the signed distance sees it."""

        def build() -> FaceProjection:
            r, n = self.omega.sdf(x), unit(self._gradient(x))
            point = x - r * n
            return FaceProjection(r, n, point, point)

        return self._once(("nearest", x), build)

    def faces(self, x: Expr) -> list[FaceProjection]:
        """The nearest face and, where the domain knows corners, the one that meets it."""
        return [self.nearest(x)]

    def limit(self, x: Expr) -> Limit:
        """For a method with no band."""
        raise InputError(
            "SharpDDM integrates over the true boundary, which another backend cannot do; "
            "solve with Solver, or use CompactDDM"
        )

    def tabulate(self, function: Callable[[SDF, Expr], Expr], point: Expr) -> Expr:
        """`function(omega, point)`, for a function that holds the shape's tree."""
        return self._once((function, point), lambda: function(self.omega, point))

    @property
    def has_flush_face(self) -> bool:
        """Whether a face of the shape may lie on a wall. A symbolic domain knows no walls."""
        return False

    def on_wall(self, x: Expr) -> Expr:
        """1 on a wall of the box, and 0 elsewhere."""
        return 0.0

    def only_on_walls(self, holds: Callable[[Expr], Any]) -> Callable[[Expr], Any]:
        """A predicate, limited to the walls if they are known."""
        return holds

    def flush(self, x: Expr) -> tuple[Expr, Expr]:
        """For x on a wall: 1 where the wall is also the shape's boundary, and the anchor there."""
        return 0.0, x

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        """The signed distance r."""
        return self.nearest(x).r

    @also_numeric
    def normal(self, x: Expr) -> Expr:
        """The outward unit normal n = ∇r/|∇r|."""
        return self.nearest(x).n

    @also_numeric
    def chi(self, x: Expr) -> Expr:
        """1 inside and on the boundary, 0 outside."""
        return indicator(ufl.le(self.sdf(x), 0.0))

    @also_numeric
    def phi(self, x: Expr) -> Expr:
        """The phase field ½ (1 − tanh(3r/ε)), kept above `floor`."""
        return 1 - (1 - self.floor) * (1 - phase_field(self.sdf(x), self.epsilon))

    @also_numeric
    def surface_delta(self, x: Expr) -> Expr:
        """|∇φ|, in closed form because UFL's derivative of tanh overflows."""
        phi = phase_field(self.sdf(x), self.epsilon)
        return 6 / self.epsilon * phi * (1 - phi) * self._slope(x)

    @also_numeric
    def scaled_normal(self, x: Expr) -> Expr:
        """−∇φ."""
        return self.surface_delta(x) * self.normal(x)

    @also_numeric
    def boundary_projection(self, x: Expr) -> Expr:
        """The nearest boundary point P(x)."""
        return self.nearest(x).point

    @also_numeric
    def external_projection(self, x: Expr) -> Expr:
        """`x` inside the shape and P(x) outside: where coefficients are read."""
        face = self.nearest(x)
        return self._once(("external", x), lambda: outside_to(face, x))

    def bndProjSDFs(self, name: Key) -> Callable[[Any], Expr]:
        """The weight w(x) = 4 φ_i (1 − φ_i) at P(x) of the piece with this name, or this shape."""
        pieces = BoundaryPartition(self.omega if in_tree(self.omega, name) else name, [name])  # type: ignore

        def weight(omega: SDF, point: Expr) -> Expr:
            weights = zip(pieces.closeness(point, self.epsilon), pieces.groups, strict=True)
            return balanced(ufl.max_value, [w for w, group in weights if group])

        at = also_numeric(lambda domain, x: domain.tabulate(weight, domain.nearest(x).anchor))
        return lambda x: at(self, x)


def outside_to(face: FaceProjection, x: Expr) -> Expr:
    """`x` behind the face, and the face's point in front of it."""
    return ufl.as_vector(
        [ufl.conditional(face.r > 0.0, face.point[i], x[i]) for i in range(len(x))]
    )


def as_domain(omega: SDF | Domain) -> Domain:
    """`omega` if it is a Domain, else its symbolic Domain."""
    return omega if isinstance(omega, Domain) else Domain(omega)
