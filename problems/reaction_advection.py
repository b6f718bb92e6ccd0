"""The family of species that are carried, diffuse and react."""

from __future__ import annotations

from typing import Any

import ufl

from ..symbolic import Expr, Term, zero
from .coefficients import capacity_of, coefficient, diffusive_flux, rate, wrong_shape
from .problem import Problem


class ReactionAdvection(Problem):
    """capacity ∂ₜU + ∇·(U ⊗ velocity − diffusivity ∇U) = source + reaction.

    Each coefficient is data, or a function or method of any of t, x, U and DU. IMEX schemes take
    diffusion implicitly, and advection too if `implicit_advection` is set.
    """

    velocity: Any = None
    """d numbers, or a function of t, x and U."""
    diffusivity: Any = 1.0
    """A scalar, one entry a component, or a d×d matrix."""
    source: Any = 0.0
    reaction: Any = 0.0
    capacity: Any = 1.0
    """The factor on ∂ₜU, such as ρ c: a scalar, or one entry a component."""

    def _inertia(self) -> dict[str, Term]:
        return capacity_of(self)

    def F_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        b = zero(len(x)) if self.velocity is None else coefficient(self, "velocity", t=t, x=x, U=U)
        if b.ufl_shape != x.ufl_shape:
            raise wrong_shape("velocity", b, x.ufl_shape)
        return ufl.outer(U, b)

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return diffusive_flux(self, t, x, U, DU)

    def S_e(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return rate(self, "source", t, x, U, DU) + rate(self, "reaction", t, x, U, DU)
