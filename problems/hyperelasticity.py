"""The family of finite-strain elasticity."""

from __future__ import annotations

from typing import Any

import ufl

from ..errors import InputError, whole
from ..symbolic import Expr, along, derivative, nothing
from .coefficients import coefficient
from .solid import Solid, in_space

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

    def strain_energy(self, F: Expr, x: Expr) -> Expr:
        """W for the 3×3 deformation gradient F; neo-Hookean by default. x may be left out."""
        (lam, mu), J = self.constants(x), ufl.det(F)
        return mu / 2 * (ufl.inner(F, F) - 3 - 2 * ufl.ln(J)) + lam / 2 * (J - 1) ** 2

    def _steps(self) -> int | None:
        return whole("load_steps", self.load_steps, 1)

    def _lacks(self) -> dict[str, str]:
        own = {"buckling": "buckling factors", "harmonic": "a harmonic response"}
        return super()._lacks() | {use: f"for {what}, use Elasticity" for use, what in own.items()}

    def _check_material(self) -> None:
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
        return self._loads_within(t, x, U) + self._hoop(x, U, DU)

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
