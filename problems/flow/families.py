"""The families of incompressible flow."""

from typing import Any

import numpy as np
import ufl

from ... import doors
from ...errors import InputError, positive, show
from ...geometry.summary import as_box
from ...symbolic import ARGUMENTS, Expr, Term, evaluate, vector, zero
from ..coefficients import coefficient, numbers_of, wrong_shape
from ..problem import Family, Problem
from .conditions import flow_boundary


class Stokes(Problem):
    """density ∂ₜu − ∇·σ = body_force and ∇·u = 0, for U = (u, p).

    The stress is σ = viscosity (∇u + ∇uᵀ) − p I. The fluid sticks wherever there is no condition.
    With more `components` than d + 1, a subclass adds the terms of what the fluid carries.
    """

    viscosity: Any = 1.0
    """The dynamic one: a number, or a function of t, x, U and DU."""

    density: Any = 1.0
    """A number."""

    body_force: Any = None
    """Force on a unit of volume: d numbers, or a function of t, x and U."""

    initial: Any = None
    """The velocity at the start, or all of U: numbers, or a function of x. At rest by default."""

    _is_turned = False

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        d, mu = len(x), self._viscosity(t, x, U, DU)
        shear = lambda i: vector([DU[i, a] + DU[a, i] for a in range(d)])
        return _padded([mu * shear(i) - U[d] * ufl.unit_vector(i, d) for i in range(d)], len(U))

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        d, force = len(x), zero(len(x))
        if self.body_force is not None:
            force = coefficient(self, "body_force", t=t, x=x, U=U)
            if force.ufl_shape != x.ufl_shape:
                raise wrong_shape("body_force", force, x.ufl_shape)
        if self._is_turned:
            r = ufl.max_value(x[0], 1e-100)
            hoop_stress = 2 * self._viscosity(t, x, U, DU) * U[0] / r - U[d]
            force -= vector([hoop_stress / r, 0.0])
        return _padded([*force, self._divergence(x, U, DU)], len(U))

    def _divergence(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        in_plane = sum(DU[i, i] for i in range(len(x)))
        return in_plane + U[0] / ufl.max_value(x[0], 1e-100) if self._is_turned else in_plane

    def _developed_traction(self, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        """μ ∇uᵀ n, which the fluid beyond an open boundary exerts, so that μ ∂ₙu − p n is left.

        Taking away μ (∇·u) n, which is zero, leaves only derivatives along the boundary. With a
        constant μ the form is then that of μ ∇u : ∇v + μ ∇·u ∇·v, which is symmetric and coercive.
        """
        axes = range(len(x))
        transposed = vector([sum(DU[a, i] * n[a] for a in axes) for i in axes])
        return self._viscosity(t, x, U, DU) * (transposed - self._divergence(x, U, DU) * n)

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The kinetic one."""
        return self.density / 2 * sum(U[i] ** 2 for i in range(len(x)))

    def _viscosity(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        if (mu := coefficient(self, "viscosity", t=t, x=x, U=U, DU=DU)).ufl_shape:
            raise wrong_shape("viscosity", mu, ())
        return mu

    def component_names(self) -> list[str]:
        own = [*["ux", "uy", "uz"][: self._dimension()], "p"]
        self.components = max(self.components, len(own), np.size(self.names or ()))
        extra = [f"c{k}" for k in range(self.components - len(own))]
        return super().component_names() if self.names else own + extra

    def mass_diagonal(self) -> list[float]:
        if self.mass is not None:
            return super().mass_diagonal()
        d, m = self._dimension(), len(self.component_names())
        return [positive("density", self.density)] * d + [0.0] + [1.0] * (m - d - 1)

    def _lower_order(self) -> Any:
        return self.lower_order or [self._dimension()]

    def model(self) -> Any:
        positive("density", self.density)
        model = super().model()
        self._is_turned = model._stated["axisymmetric"]
        self._check_viscosity(model)
        model.boundary = flow_boundary(
            model, self._first_shape(), self._dimension(), self._developed_traction
        )
        return model

    def _check_viscosity(self, model: Any) -> None:
        """A function is read all over the shape, at the start and nearly at rest."""
        for own in numbers_of(self.viscosity):
            positive("viscosity", own)
        shape, d, m = self._first_shape(), self._dimension(), model.components
        lower, upper = shape._bounds_in(d)
        if box := getattr(model, "box", None) is not None and as_box(model.box, d):
            lower, upper = np.maximum(lower, box[0]), np.minimum(upper, box[1])
        if not callable(self.viscosity) or not np.isfinite([lower, upper]).all():
            return
        points = lower + np.random.default_rng(0).random((4000, d)) * (upper - lower)
        points = points[shape(points) < 0]
        state = vector([1e-9] * m), ufl.as_matrix(np.full((m, d), 1e-9).tolist())
        term = Term("viscosity", self._viscosity, ARGUMENTS["F_v"])
        values = evaluate(lambda x: term(0.0, x, *state), points)
        if (wrong := values <= 0).any():
            raise InputError(
                f"viscosity must be positive, but is {values[wrong][0]:.3g} at "
                f"{show(points[wrong][0])}; keep it above zero all over the shape"
            )

    def _start(self) -> Any:
        def padded(x: Expr) -> Expr:
            given, m = coefficient(self, "initial", x=x), len(self.component_names())
            return _padded(list(given), m) if given.ufl_shape == x.ufl_shape else given

        return None if self.initial is None else padded

    def _family(self) -> Family:
        return Family(doors.FlowSolution, is_displacement=False)


class NavierStokes(Stokes):
    """density (∂ₜu + u·∇u) − ∇·σ = body_force and ∇·u = 0, with the stress σ of `Stokes`."""

    implicit_advection = True

    def F_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        u = vector([U[i] for i in range(len(x))])
        return _padded([self.density * own * u for own in u], len(U))


def _padded(entries: list[Expr], m: int) -> Expr:
    """With zeros for the further rows."""
    entries = list(map(ufl.as_ufl, entries))
    return ufl.as_tensor(entries + [zero(*entries[0].ufl_shape)] * (m - len(entries)))
