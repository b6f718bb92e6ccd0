"""The family of linear elasticity at small strain."""

from __future__ import annotations

import inspect
from typing import Any

import ufl

from ..errors import InputError, warn
from ..symbolic import Expr, as_expression, call
from ..symbolic.past import Past
from . import anisotropy
from .coefficients import Coefficient, coefficient
from .quantities import each_of
from .solid import Solid, in_plane, in_space
from .watch import making

_THERMAL = ("expansion", "temperature")


class Elasticity(Solid):
    """A solid at small strain, in 2D or 3D. Its `energy` is the stored one."""

    stiffness: Coefficient = None
    """In place of `young` and `poisson`: an `Orthotropic`, or a 6 × 6 matrix in Voigt's order."""
    expansion: Coefficient = None
    """The strain along each axis for a unit of `temperature`: a number, or a function of x."""
    temperature: Coefficient = None
    """The rise from the state with no stress: a number, a function of x, or a Solution."""

    _of_material = (*Solid._of_material, "expansion")

    @property
    def _is_heated(self) -> bool:
        # This is no read, so that either one alone gets the warning that it has no effect.
        is_set = [inspect.getattr_static(self, name) is not None for name in _THERMAL]
        return is_set[1] and (is_set[0] or self._is_from_material("expansion"))

    @property
    def _is_anisotropic(self) -> bool:
        return not self._is_users("stiffness") and self.stiffness is not None

    def model(self) -> Any:
        heat, is_turned = self.temperature if self._is_heated else None, self._is_axisymmetric
        if getattr(heat, "_is_axisymmetric", is_turned) != is_turned:
            warn("only one of the solid and its temperature is axisymmetric; make both so")
        return super().model()

    def _lacks(self) -> dict[str, str]:
        refusal = "a temperature is no load that oscillates; leave it out of a harmonic response"
        return super()._lacks() | ({"harmonic": refusal} if self._is_heated else {})

    def _check_moduli(self) -> None:
        if not self._is_anisotropic:
            super()._check_moduli()

    def _stiffness(self, x: Expr) -> Expr:
        given = each_of(self.stiffness, lambda own: anisotropy.checked(own, self._system(), len(x)))
        with making("stiffness"):
            matrix = as_expression("stiffness", call("stiffness", given, {"x": x}))
        if matrix.ufl_shape != (6, 6):
            raise InputError(f"stiffness has shape {matrix.ufl_shape}, but must be 6 × 6")
        return matrix

    def _small_strain(self, x: Expr, G: Expr, free: Expr = 0.0) -> Expr:
        if not (self._is_anisotropic and self._is_plane_stress(len(x))):
            return super()._small_strain(x, G, free)
        stiffness, strain = self._stiffness(x), ufl.sym(in_plane(G, 2))
        across = anisotropy.stress_of(stiffness, in_space(strain) - free * ufl.Identity(3))[2, 2]
        return in_space(strain, -across / stiffness[2, 2])

    def _hooke(self, x: Expr, G: Expr, free: Expr = 0.0) -> Expr:
        if not self._is_anisotropic:
            return super()._hooke(x, G, free)
        strain = self._small_strain(x, G, free) - free * ufl.Identity(3)
        return anisotropy.stress_of(self._stiffness(x), strain)

    def _free_strain(self, x: Expr) -> Expr:
        if not self._is_heated:
            return 0.0
        with making("expansion"):
            self._needed("expansion")
        factors = [coefficient(self, name, (), (1,), x=x) for name in _THERMAL]
        expansion, rise = (factor[0] if factor.ufl_shape else factor for factor in factors)
        return expansion * rise * (Past("load").at(x)[0] if self._is_ramped else 1)

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._flux(self.stress, x, U, DU)

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._loads_within(t, x, U) + self._hoop(x, U, DU)

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        elastic = self.strain(x, U, DU) - self._free_strain(x) * ufl.Identity(3)
        return ufl.inner(self.stress(x, U, DU), elastic) / 2
