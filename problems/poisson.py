"""The family of steady diffusion problems."""

from __future__ import annotations

from typing import Any

from ..symbolic import Expr, Term
from .coefficients import capacity_of, diffusive_flux, rate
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
    capacity: Any = 1.0
    """The factor on ∂ₜU, such as ρ c: a scalar, or one entry a component."""

    def _inertia(self) -> dict[str, Term]:
        return capacity_of(self)

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return diffusive_flux(self, t, x, U, DU)

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return rate(self, "source", t, x, U, DU) + rate(self, "reaction", t, x, U, DU)
