"""The families of diffusion, with and without advection."""

import numbers

import ufl

from ..errors import positive
from ..symbolic import ARGUMENTS, Expr, Term, rows, vector, zero
from .coefficients import Coefficient, coefficient
from .problem import Problem


class _Diffusion(Problem):
    """The coefficients and the diffusive flux that both families have."""

    diffusivity: Coefficient = 1.0
    """A scalar, one entry a component, or a d×d matrix."""
    source: Coefficient = 0.0
    """A scalar, or one entry a component."""
    reaction: Coefficient = 0.0
    """Like `source`, and meant for what depends on U: `lambda U: -2 * U` is a decay."""
    capacity: Coefficient = 1.0
    """The factor on ∂ₜU, such as ρ c: a scalar, or one entry a component."""
    _dimensions = Problem._dimensions | dict.fromkeys(
        ("diffusivity", "source", "reaction", "capacity", "velocity")
    )

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        m, d = DU.ufl_shape
        k = coefficient(self, "diffusivity", (), (m,), (d, d), t=t, x=x, U=U, DU=DU)
        return DU * k.T if k.ufl_shape == (d, d) else rows(k, DU)

    def _by_row(self, name: str, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        """A coefficient as a vector like U. A scalar serves for every row."""
        value = coefficient(self, name, (), U.ufl_shape, t=t, x=x, U=U, DU=DU)
        return value if value.ufl_shape else vector([value] * len(U))

    def _inertia(self) -> dict[str, Term]:
        if isinstance(self.capacity, numbers.Real) and positive("capacity", self.capacity) == 1:
            return {}
        factor = lambda t, x, U, DU: self._by_row("capacity", t, x, U, DU)
        return {"capacity": Term("capacity", factor, ARGUMENTS["S_i"])}


class Poisson(_Diffusion):
    """−∇·(diffusivity ∇U) = source + reaction.

    Each coefficient is a number, or a function or method of any of t, x, U and DU.
    """

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._by_row("source", t, x, U, DU) + self._by_row("reaction", t, x, U, DU)


class ReactionAdvection(_Diffusion):
    """capacity ∂ₜU + ∇·(U ⊗ velocity − diffusivity ∇U) = source + reaction.

    Each coefficient is data, or a function or method of any of t, x, U and DU. IMEX schemes take
    diffusion implicitly, and advection too if `implicit_advection` is set.
    """

    velocity: Coefficient = None
    """d numbers, or a function of t, x and U."""

    def F_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        if self.velocity is None:
            return zero(len(U), len(x))
        return ufl.outer(U, coefficient(self, "velocity", x.ufl_shape, t=t, x=x, U=U))

    def S_e(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._by_row("source", t, x, U, DU) + self._by_row("reaction", t, x, U, DU)
