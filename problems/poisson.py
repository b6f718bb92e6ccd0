"""The family of steady diffusion problems."""

from __future__ import annotations

from typing import Any

import ufl

from ..symbols import Expr
from .coefficients import coefficient, wrong_shape
from .problem import Problem


class Poisson(Problem):
    """−∇·(diffusivity ∇U) = source + reaction.

    Each coefficient is a number, or a function or method of any of t, x, U and DU.
    """

    diffusivity: Any = 1.0
    """A scalar, one entry a component, or a d×d matrix."""
    source: Any = 0.0
    """A scalar, or one entry a component."""
    reaction: Any = 0.0
    """Like `source`, and meant for what depends on U: `lambda U: -2 * U` is a decay."""

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        k = coefficient(self, "diffusivity", t=t, x=x, U=U, DU=DU)
        m, d = DU.ufl_shape
        if not k.ufl_shape:
            return k * DU
        if k.ufl_shape == (m,):
            return ufl.diag(k) * DU
        if k.ufl_shape == (d, d):
            return DU * k.T
        raise wrong_shape("diffusivity", k, (), (m,), (d, d))

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        source, reaction = (self._rate(name, t, x, U, DU) for name in ("source", "reaction"))
        return source + reaction

    def _rate(self, name: str, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        rate = coefficient(self, name, t=t, x=x, U=U, DU=DU)
        if rate.ufl_shape not in ((), U.ufl_shape):
            raise wrong_shape(name, rate, (), U.ufl_shape)
        return rate if rate.ufl_shape else ufl.as_vector([rate] * len(U))
