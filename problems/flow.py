"""Incompressible flow: the Stokes and Navier–Stokes equations, and their boundary conditions."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from .. import doors
from ..conditions import BndFlux_v, BndValue, Condition, Equation, Fallback, Outflow
from ..conditions.kinds import Converter, Where
from ..errors import InputError, positive, show
from ..geometry.summary import as_box
from ..symbolic import (
    ARGUMENTS,
    Expr,
    Term,
    coordinate,
    derivative,
    evaluate,
    has,
    state_term,
    vector,
    zero,
)
from ..symbolic.nodes import parameters_in
from ..units import DENSITY, STRESS, VELOCITY, VISCOSITY, Dimension
from .coefficients import Coefficient, coefficient, numbers_of
from .problem import Family, Problem
from .supports import Clamp, Displacement, Pressure, Roller, padded


class Velocity(BndValue):
    """An inflow or a sliding wall: d numbers, or a function of t and x."""

    is_of_space = True

    def _dimension(self, units: Converter) -> Dimension:
        return VELOCITY


class NoSlip(Velocity):
    """The fluid sticks to the boundary, and so moves with it."""

    takes_data = False

    def __init__(self, where: Where = None) -> None:
        super().__init__(0.0, None, where)

    def of(self, model: type) -> Condition:
        if (motion := Equation.of(model).motion) is None:
            return self
        return self.derived(lambda m, t, x: padded(motion.velocity(x), m))


class DevelopedTraction(BndFlux_v):
    """What the fluid beyond an opening exerts. A flow adds it to each `Outflow` and `Pressure`."""

    takes_data = False  # it is no load, so two do not add up where keys overlap


class Stokes(Problem):
    """density ∂ₜu − ∇·σ = body_force and ∇·u = 0, for U = (u, p).

    The stress is σ = viscosity (∇u + ∇uᵀ) − p I. The fluid sticks wherever there is no condition.
    With more `components` than d + 1, a subclass adds the terms of what the fluid carries.
    """

    viscosity: Coefficient = 1.0
    """The dynamic viscosity: a number, or a function of t, x, U and DU."""
    density: Coefficient = 1.0
    """The mass on a unit of volume: a number, or a function of x and U."""
    body_force: Coefficient = None
    """Force on a unit of volume: d numbers, or a function of t, x and U."""
    initial: Coefficient = None
    """The velocity at the start, or all of U: numbers, or a function of x. At rest by default."""

    _dimensions = Problem._dimensions | {
        "viscosity": VISCOSITY, "density": DENSITY, "body_force": STRESS.times_length(-1),
    }  # fmt: skip
    _is_thermal = False

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        d, mu = len(x), self._viscosity(t, x, U, DU)
        shear = lambda i: vector([DU[i, a] + DU[a, i] for a in range(d)])
        return padded([mu * shear(i) - U[d] * ufl.unit_vector(i, d) for i in range(d)], len(U))

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        d, force = len(x), zero(len(x))
        if self.body_force is not None:
            force = coefficient(self, "body_force", x.ufl_shape, t=t, x=x, U=U)
        if self._is_axisymmetric:
            r = ufl.max_value(x[0], 1e-100)
            hoop_stress = 2 * self._viscosity(t, x, U, DU) * U[0] / r - U[d]
            force -= vector([hoop_stress / r, 0.0])
        return padded([*force, self._divergence(x, U, DU)], len(U))

    def _divergence(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        in_plane = sum(DU[i, i] for i in range(len(x)))
        return in_plane + U[0] / ufl.max_value(x[0], 1e-100) if self._is_axisymmetric else in_plane

    def _developed_traction(self, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        """μ ∇uᵀ n, which the fluid beyond an open boundary exerts, so that μ ∂ₙu − p n is left.

        Taking away μ (∇·u) n, which is zero, leaves only derivatives along the boundary. With a
        constant μ the form is then that of μ ∇u : ∇v + μ ∇·u ∇·v, which is symmetric and coercive.
        """
        axes = range(len(x))
        transposed = vector([sum(DU[a, i] * n[a] for a in axes) for i in axes])
        return self._viscosity(t, x, U, DU) * (transposed - self._divergence(x, U, DU) * n)

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The density of kinetic energy."""
        return self._density(x, U) / 2 * sum(U[i] ** 2 for i in range(len(x)))

    def _viscosity(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return coefficient(self, "viscosity", (), t=t, x=x, U=U, DU=DU)

    def _density(self, x: Expr, U: Expr) -> Expr:
        return coefficient(self, "density", (), x=x, U=U)

    def _usual_density(self) -> float:
        """The density, or if it varies its median at the start. It is checked to be positive."""
        if not callable(self.density):
            return positive("density", self.density)
        m, start = len(self.component_names()), state_term("initial", self._start() or 0.0)
        values = self._sampled("density", lambda x: self._density(x, start(x, m=m)))
        return float(np.median(values)) if len(values) else 1.0

    def _inertia(self) -> dict[str, Term]:
        if not callable(self.density) or self.mass is not None:
            return {}
        usual = self._usual_density()

        def factor(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return vector([self._density(x, U) / usual] * len(x) + [1.0] * (len(U) - len(x)))

        return {"capacity": Term("density", factor, ARGUMENTS["S_i"])}

    def component_names(self) -> list[str]:
        usual = [*["ux", "uy", "uz"][: self._dimension()], "p"]
        self.components = max(self.components, len(usual), np.size(self.names or ()))
        extra = [f"c{k}" for k in range(self.components - len(usual))]
        return super().component_names() if self.names else usual + extra

    def mass_diagonal(self) -> list[float]:
        if self.mass is not None:
            return super().mass_diagonal()
        d, m = self._dimension(), len(self.component_names())
        return [self._usual_density()] * d + [0.0] + [1.0] * (m - d - 1)

    def model(self) -> Any:
        self._usual_density()
        model = super().model()
        self._check_viscosity()
        model.boundary = self._flow_boundary(model)
        return model

    def _flow_boundary(self, model: Any) -> dict[Any, list[Condition]]:
        """The model's conditions as ones for the velocity, with no slip wherever there is none."""
        shape, dim, m = self._first_shape(), self._dimension(), model.components
        no_slip = NoSlip()
        no_slip.components, no_slip.is_default = list(range(dim)), True
        boundary: dict[Any, list[Condition]] = {shape: []}
        for key, given in model.boundary.items():
            boundary[key] = [new for old in given for new in _for_flow(old, dim, has(model, "F_c"))]
            for condition in given:
                if isinstance(condition, Outflow | Pressure):
                    boundary[key] += _continued(condition, dim, self._developed_traction)
                elif condition.lacks_direction(m, dim):
                    raise InputError(
                        f"{condition} is given one number, which has no direction; "
                        f"give a vector of {dim}"
                    )
        everywhere = [c.components or range(dim) for c in boundary[shape] if not c.where]
        if free := set(range(dim)).difference(*everywhere):
            on_shape = copy.copy(no_slip)
            on_shape.components = sorted(free)
            boundary[shape].insert(0, on_shape)
        if has(model, "box"):
            boundary[Fallback(lambda x: 1.0, level=-1)] = [no_slip]
        return boundary

    def _check_viscosity(self) -> None:
        """Refuse a viscosity that is not positive. A function is sampled at t = 0, near rest."""
        for number in numbers_of(self.viscosity):
            positive("viscosity", number)
        if callable(self.viscosity):
            d, m = self._dimension(), len(self.component_names())
            state = vector([1e-9] * m), ufl.as_matrix(np.full((m, d), 1e-9).tolist())
            term = Term("viscosity", self._viscosity, ARGUMENTS["F_v"])
            self._sampled("viscosity", lambda x: term(0.0, x, *state))

    def _sampled(self, name: str, function: Callable[[Expr], Expr]) -> np.ndarray:
        """A coefficient at points all over the fluid, which must be positive there."""
        shape, d = self._first_shape(), self._dimension()
        lower, upper = shape._bounds_in(d)
        if box := self.box is not None and as_box(self.box, d):
            lower, upper = np.maximum(lower, box[0]), np.minimum(upper, box[1])
        lower[0] = max(lower[0], 0.0) if self._is_axisymmetric else lower[0]
        formula = ufl.as_ufl(function(coordinate(d)))
        if parameters_in([formula]) or not np.isfinite([lower, upper]).all():
            return np.empty(0)  # parameters were checked with their values
        points = lower + np.random.default_rng(0).random((4000, d)) * (upper - lower)
        values = evaluate(lambda x: formula, points := points[shape(points) < 0])
        if (wrong := values <= 0).any():
            raise InputError(
                f"{name} must be positive, but is {values[wrong][0]:.3g} at "
                f"{show(points[wrong][0])}; keep it above zero all over the shape"
            )
        return values

    def _start(self) -> Any:
        def state(x: Expr) -> Expr:
            given, m = coefficient(self, "initial", x=x), len(self.component_names())
            return padded(given, m) if given.ufl_shape == x.ufl_shape else given

        return None if self.initial is None else state

    def _family(self) -> Family:
        family = replace(super()._family(), solution=doors.FlowSolution, has_wall_forces=True)
        return replace(family, lower_order=family.lower_order or (self._dimension(),))


class NavierStokes(Stokes):
    """density (∂ₜu + u·∇u) − ∇·σ = body_force and ∇·u = 0, with the stress σ of `Stokes`."""

    implicit_advection = True

    def F_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        u = vector([U[i] for i in range(len(x))])
        return padded([self._density(x, U) * u_i * u for u_i in u], len(U))

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        if not callable(self.density):
            return super().S_i(t, x, U, DU)
        u = vector([U[i] for i in range(len(x))])  # ∇·F_c has u (u·∇density) too much
        slope = derivative(lambda y: self._density(y, U), x)
        slope += DU.T * derivative(lambda V: self._density(x, V), U)
        return super().S_i(t, x, U, DU) + padded(ufl.dot(u, slope) * u, len(U))


def _for_flow(condition: Condition, dim: int, convects: bool) -> Iterator[Condition]:
    """A user's condition as a flow takes it. Where a force is given, the fluid passes freely."""
    if isinstance(condition, Clamp | Displacement):
        raise InputError(f"{condition} is for a solid; a flow takes NoSlip or Velocity")
    if isinstance(condition, Outflow):
        yield condition if convects else _like(condition, BndFlux_v(0.0, condition.components))
        return
    is_whole = condition.components is None or condition.may_list_all
    condition.components = list(range(dim)) if is_whole else condition.components or []
    if dim in condition.components:
        raise InputError(
            f"{condition} names component {dim}, the pressure, which takes no condition of its "
            "own; use Pressure(p)"
        )
    if isinstance(condition, BndFlux_v) and min(condition.components) < dim:
        condition.is_open = not convects  # then no momentum is carried, by a moving wall either
        if convects and not isinstance(condition, Roller):
            yield _like(condition, Outflow(None if is_whole else condition.components))
    yield condition


def _continued(opening: Condition, dim: int, traction: Callable[..., Expr]) -> Iterator[Condition]:
    """The `traction` as a condition on those components of the velocity that pass an opening."""

    def data(t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        whole = traction(t, x, U, DU, n)
        return vector([whole[i] for i in axes])

    if axes := [i for i in opening.components or range(dim) if i < dim]:
        condition = _like(opening, DevelopedTraction(data, axes))
        condition.is_open = False  # the opening itself lets the fluid pass, and must count once
        yield condition


def _like(given: Condition, other: Condition) -> Condition:
    """The open condition `other`, with the place and the name of `given`."""
    other.where, other.kind, other._origin = given.where, given.kind, given._origin
    other.is_open = True
    return other.renewed()
