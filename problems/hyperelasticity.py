"""The family of finite-strain elasticity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ufl

from ..conditions import BndValue, Condition
from ..errors import InputError, whole
from ..symbolic import Expr, along, coordinate, derivative, inputs, mesh, nothing, space, walk, zero
from ..symbolic.traces import placeholders
from .coefficients import coefficient
from .problem import Family
from .solid import Solid, in_space
from .supports import Pressure

FLOOR = 1e-4
"""The stiffness beyond the band, relative to the body's. With less, cells there invert."""


class Hyperelasticity(Solid):
    """A solid whose stress derives from `strain_energy`; in 2D, in plane strain.

    t is the share of the load, from 0 to 1. A load that does not name t is multiplied by it.
    But with a density, a `TimeStepper` takes t as the time, and every load as it is written.
    """

    load_steps = 4
    """The fewest steps in which the load is applied."""
    _finite_strain = True
    _ramps_loads = True

    def strain_energy(self, F: Expr, x: Expr) -> Expr:
        """W for the 3×3 deformation gradient F; neo-Hookean by default. x may be left out."""
        (lam, mu), J = self.constants(x), ufl.det(F)
        return mu / 2 * (ufl.inner(F, F) - 3 - 2 * ufl.ln(J)) + lam / 2 * (J - 1) ** 2

    def _family(self) -> Family:
        return replace(super()._family(), load_steps=self.load_steps)

    def _check_material(self) -> None:
        whole("load_steps", self.load_steps, 1)
        if self._is_plane_stress(2):
            raise InputError("finite strain has no plane stress; extrude the shape and solve in 3D")
        if not (self._overrides("strain_energy") and self.young is None and self.lame is None):
            super()._check_material()

    def _stored(self, x: Expr, DU: Expr) -> Expr:
        return coefficient(self, "strain_energy", (), F=ufl.Identity(3) + in_space(DU), x=x)

    def _piola(self, x: Expr, DU: Expr) -> Expr:
        return derivative(lambda G: self._stored(x, G), in_space(DU))

    def _hooke(self, x: Expr, G: Expr, free: Expr = 0.0) -> Expr:
        return along(lambda H: self._piola(x, H), nothing(3, 3), in_space(G))

    def _nominal_stress(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._piola(x, self._gradient(x, U, DU))

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._flux(self._nominal_stress, x, U, DU)

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        is_ramped = self._ramps_loads and not _names_t(self._force, len(x))
        spinning = self._spinning(x, U) * (t if self._ramps_loads else 1)
        return self._force(t, x) * (t if is_ramped else 1) + spinning + self._hoop(x, U, DU)

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._stored(x, self._gradient(x, U, DU))

    def strain(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The 3×3 Green–Lagrange strain."""
        G = self._gradient(x, U, DU)
        return (G + G.T + G.T * G) / 2

    def stress(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        F = ufl.Identity(3) + self._gradient(x, U, DU)
        return self._nominal_stress(x, U, DU) * F.T / ufl.det(F)

    def model(self) -> Any:
        model = super().model()
        model.compact_floor = FLOOR
        return model

    def _load(self, condition: Condition, dim: int) -> Condition:
        return _ramped(condition, dim) if self._ramps_loads else condition


def _names_t(function: Callable[[Expr, Expr], Expr], dim: int) -> bool:
    """Whether the formula `function(t, x)` depends on t."""
    t = placeholders(mesh(dim), dim, dim)["t"]
    try:
        return any(node is t for node in walk([function(t, coordinate(dim))], inputs))
    except Exception:  # it wants t as a number; any other fault is raised where it is traced
        return True


def _ramped(condition: Condition, dim: int) -> Condition:
    """The condition with its load multiplied by t. What depends on U, as a spring does, stays."""
    at_rest = [zero(dim), zero(dim, dim)]
    n = ufl.classes.Coefficient(space(dim, (dim,), degree=0))
    rest = [] if isinstance(condition, BndValue) else [*at_rest, n]
    if not condition.takes_data or _names_t(lambda t, x: condition.data(dim, t, x, *rest), dim):
        return condition

    def data(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
        full = condition.data(m, t, x, *state)
        if not state or isinstance(condition, Pressure):
            return t * full
        return full - (1 - t) * condition.data(m, t, x, *at_rest, state[-1])

    return condition.derived(data)
