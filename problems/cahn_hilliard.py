"""The Cahn–Hilliard equation of phase separation, in mixed form."""

from __future__ import annotations

from typing import Any

import ufl

from ..symbolic import Expr, derivative
from .coefficients import Coefficient, coefficient
from .problem import Problem

FLOOR = 1e-4
"""The least tanh φ. The energy bounds only φ c⁴, so with less c runs wild outside the shape."""


class CahnHilliard(Problem):
    """∂ₜc = ∇·(mobility ∇μ) with μ = f′(c) − stiffness Δc, for U = (c, μ).

    A subclass gives `concentration(x)` at the start; μ is made consistent with it.
    """

    components = 2
    names = ("c", "mu")
    mass = (1.0, 0.0)
    potential: Coefficient = lambda c: 100 * c**2 * (1 - c) ** 2
    """f, as a function or method of c."""
    stiffness: Coefficient = 0.01
    """λ, the weight of the gradient in the energy."""
    mobility: Coefficient = 1.0
    """A number, or a function of c and x."""
    concentration: Coefficient = 0.5
    """A number, or a function of x."""

    def model(self) -> Any:
        model = super().model()
        model.tanh_floor = FLOOR
        return model

    def _potential(self, c: Expr) -> Expr:
        return coefficient(self, "potential", c=c)

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        mobility = coefficient(self, "mobility", c=U[0], x=x)
        return ufl.as_tensor([mobility * DU[1, :], -self.stiffness * DU[0, :]])

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return ufl.as_vector([0.0, derivative(self._potential, U[0]) - U[1]])

    def initial(self, x: Expr) -> Expr:
        return ufl.as_vector([coefficient(self, "concentration", x=x), 0.0])

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self.stiffness / 2 * ufl.dot(DU[0, :], DU[0, :]) + self._potential(U[0])
