"""The family of small-strain elasticity."""

from __future__ import annotations

import inspect
from typing import Any

import ufl

from ..errors import warn
from ..symbolic import Expr
from .coefficients import Coefficient, coefficient
from .solid import Solid

_THERMAL = ("expansion", "temperature")


class Elasticity(Solid):
    """An isotropic solid at small strain, in 2D or 3D. Its `energy` is the stored one."""

    expansion: Coefficient = None
    """The strain along each axis for a unit of `temperature`: a number, or a function of x."""
    temperature: Coefficient = None
    """The rise from the state with no stress: a number, a function of x, or a Solution."""

    @property
    def _is_heated(self) -> bool:
        # This is no read, so that either one alone gets the warning that it has no effect.
        return all(inspect.getattr_static(self, name) is not None for name in _THERMAL)

    def model(self) -> Any:
        is_turned = getattr(self.temperature, "_is_turned", None) if self._is_heated else None
        if is_turned not in (None, self._is_axisymmetric):
            warn("only one of the solid and its temperature is axisymmetric; make both so")
        return super().model()

    def _free_strain(self, x: Expr) -> Expr:
        if not self._is_heated:
            return 0.0
        factors = [coefficient(self, name, (), (1,), x=x) for name in _THERMAL]
        expansion, rise = (factor[0] if factor.ufl_shape else factor for factor in factors)
        return expansion * rise

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._flux(self.stress, x, U, DU)

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._force(t, x) + self._hoop(x, U, DU)

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        elastic = self.strain(x, U, DU) - self._free_strain(x) * ufl.Identity(3)
        return ufl.inner(self.stress(x, U, DU), elastic) / 2
