"""`Contact`, against a rigid shape or between two parts, by Nitsche's method.

The traction is the projection of a trial one, σ n − γ times the miss, on Coulomb's cone (Chouly and
Hild, 2013). That is exact for any γ > 0, so the penalty leaves no error of its own.
"""

from __future__ import annotations

import functools
from typing import Any

import ufl

from ..conditions import BndFlux_v, Condition, Equation
from ..conditions.kinds import Converter, Where
from ..errors import InputError, finite
from ..geometry import SDF
from ..geometry.distance import Distance
from ..symbolic import Expr, derivative, length, linearised, zero
from ..symbolic.past import Past

TOUCHING = 1e-11
"""Of the shape's size. Faces overlap by so much more, so that those which touch start closed."""


class Contact(BndFlux_v):
    """The piece may press on a rigid `obstacle` and lift off it, with Coulomb's `friction`.

    With no obstacle, it rests on one that fits it. In `interfaces`, it holds between two parts.
    """

    takes_data, is_contact, is_normal = False, True, True

    def __init__(
        self, obstacle: SDF | None = None, friction: float = 0.0, where: Where = None
    ) -> None:
        if obstacle is not None and not isinstance(obstacle, SDF):
            raise InputError(
                f"the obstacle of a Contact is a shape that stands still, not {obstacle!r}; name "
                "friction=, and move the body by a Displacement"
            )
        if finite("friction", friction) < 0:
            raise InputError(f"friction cannot be negative, but is {friction:g}")
        super().__init__(0.0, None, where)
        self.obstacle, self.friction = obstacle, float(friction)

    def described(self, units: Converter) -> str:
        return self.kind + f" with friction {self.friction:g}" * bool(self.friction)

    def of(self, model: type) -> Condition:
        if not getattr(model, "_stated", {}).get("has_contact"):
            raise InputError("Contact is for a solid; use Elasticity")
        self._is_finite = Equation.of(model).finite_strain
        return self

    @functools.cached_property
    def _distances(self) -> dict[int, Distance]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_distances"}

    def closing(self, x: Expr, U: Expr, n: Expr, size: float) -> tuple[Expr, Expr]:
        """How deep the point x is in the obstacle, and the direction into it."""
        if self.obstacle is None:
            return ufl.dot(U, n) + TOUCHING * size, n
        if self.obstacle.dimension not in (None, dim := len(x)):
            raise InputError(f"the obstacle is {self.obstacle.dimension}D, but the solid is {dim}D")
        if dim not in self._distances:
            self._distances[dim] = Distance(self.obstacle, dim)
        gap = lambda y: linearised(self._distances[dim], y, size)
        place = x + U if self._is_finite else x
        inward = -derivative(gap, place)
        depth = -gap(place) if self._is_finite else ufl.dot(U, inward) - gap(place)
        return depth + TOUCHING * size, inward

    def admitted(self, trial: Expr, inward: Expr) -> Expr:
        """The traction that the law allows, from a trial one. It pushes against `inward`."""
        normal = ufl.dot(trial, inward)
        pressure = ufl.conditional(normal <= 0.0, -normal, 0.0)
        if not self.friction:
            return -pressure * inward
        shear, most = trial - normal * inward, self.friction * pressure
        size = ufl.max_value(length(shear), 1e-100)
        return ufl.conditional(size <= most, 1.0, most / size) * shear - pressure * inward

    def traction(self, x: Expr, U: Expr, n: Expr, given: Expr, penalty: Expr, size: float) -> Expr:
        """That of the obstacle, if the stress leaves the traction `given` to it."""
        (depth, inward), slip = self.closing(x, U, n, size), zero(len(U))
        if self.friction:
            slip = U - Past("displacement", len(U)).at(x)
            slip -= ufl.dot(slip, inward) * inward
        return self.admitted(given - penalty * (depth * inward + slip), inward)
