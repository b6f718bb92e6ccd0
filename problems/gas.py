"""Compressible flow of an ideal gas: the Euler and Navier–Stokes equations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import ufl

from .. import doors
from ..conditions import BndFlux_c, BndFlux_v, BndValue, Condition, Fallback, Outflow
from ..conditions.kinds import Where
from ..errors import InputError, finite, positive
from ..symbolic import Expr, Term, along, as_expression, scalar_term, vector, zero
from ..symbolic.terms import call
from .coefficients import Coefficient, coefficient, numbers_of
from .flow import NoSlip
from .problem import Family, Problem
from .supports import Roller

_FLOOR = 1e-300  # keeps a root real in a state that is about to be refused


@dataclass(frozen=True)
class GasState:
    """A state of a gas. Each entry may be a function of x, or in a `FarField` of t and x."""

    density: Any
    velocity: Any
    pressure: Any

    def __post_init__(self) -> None:
        for name in ("density", "pressure"):
            for number in numbers_of(getattr(self, name)):
                positive(f"a gas's {name}", number)

    def conserved(self, gamma: float, x: Expr, **more: Expr) -> Expr:
        """U = (ρ, ρu, E) at the point x."""
        read = lambda name: as_expression(name, call(name, getattr(self, name), {**more, "x": x}))
        density, velocity, pressure = map(read, ("density", "velocity", "pressure"))
        if not velocity.ufl_shape and (len(x) == 1 or isinstance(velocity, ufl.classes.Zero)):
            velocity = vector([velocity] * len(x))
        if velocity.ufl_shape != x.ufl_shape or density.ufl_shape or pressure.ufl_shape:
            raise InputError(
                f"a GasState has one density, a velocity of {len(x)} numbers, and one pressure"
            )
        energy = pressure / (gamma - 1) + density * ufl.dot(velocity, velocity) / 2
        return vector([density, *(density * u for u in velocity), energy])


class FarField(BndFlux_c):
    """An open boundary of a gas. Waves that enter bring this `state`, and the others leave."""

    takes_data, is_open = False, True

    def __init__(self, state: GasState, where: Where = None) -> None:
        if not isinstance(state, GasState):
            raise InputError(f"FarField takes a GasState(density, velocity, pressure), not {state}")
        super().__init__(0.0, None, where)
        self.state = state

    def of(self, model: type) -> Condition:
        raise InputError("FarField is for a CompressibleFlow; use BndValue and Outflow")


class GasFlux(BndFlux_c):
    """The flux of a wall or of a `FarField`. It is no load, so two do not add up."""

    takes_data = False


class CompressibleFlow(Problem):
    """∂ₜU + ∇·(F_c − F_v) = 0 for U = (density ρ, momentum ρu, total energy E).

    Wherever there is no condition there is an insulated wall. The gas slips along it if it has no
    viscosity, and else sticks.
    """

    gamma = 1.4
    """The ratio of the specific heats."""
    viscosity: Coefficient = 0.0
    """The dynamic viscosity: a number, or a function of t, x and U."""
    prandtl = 0.72
    body_force: Coefficient = None
    """Force on a unit of volume: d numbers, or a function of t, x and U."""
    initial: Any = None
    """A `GasState`, or all of U as a function of x. By default, the state of a `FarField`."""

    shock_capturing = True
    _is_thermal = False

    def pressure(self, U: Expr) -> Expr:
        """p = (γ − 1) (E − ρ |u|²/2)."""
        return (self._gamma - 1) * (U[len(U) - 1] - ufl.dot(_momentum(U), _velocity(U)) / 2)

    def sound_speed(self, U: Expr) -> Expr:
        """c = √(γ p/ρ)."""
        return ufl.sqrt(ufl.max_value(self._gamma * self.pressure(U) / U[0], _FLOOR))

    def F_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        u, p, d = _velocity(U), self.pressure(U), len(x)
        stresses = [U[1 + i] * u + p * ufl.unit_vector(i, d) for i in range(d)]
        return ufl.as_tensor([_momentum(U), *stresses, (U[d + 1] + p) * u])

    def _viscous_flux(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        d, mu, stress = len(x), self._viscosity(t, x, U), self._stress(t, x, U, DU)[0]
        heat = lambda V: self.pressure(V) / V[0] * self._gamma / (self._gamma - 1)  # c_p T
        conducted = mu / positive("prandtl", self.prandtl) * _gradient(heat, U, DU)
        work = stress * _velocity(U)
        return ufl.as_tensor([zero(d), *(stress[i, :] for i in range(d)), work + conducted])

    def _stress(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> tuple[Expr, Expr]:
        """The viscous stress, and with an axis the hoop stress. There is no bulk viscosity."""
        mu, u = self._viscosity(t, x, U), _velocity(U)
        slopes = ufl.as_tensor(
            [_gradient(lambda V, i=i: _velocity(V)[i], U, DU) for i in range(len(x))]
        )
        hoop = u[0] / ufl.max_value(x[0], 1e-100) if self._is_axisymmetric else 0.0
        mean = 2 / 3 * (ufl.tr(slopes) + hoop)
        return mu * (slopes + slopes.T - mean * ufl.Identity(len(x))), mu * (2 * hoop - mean)

    def _source(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        force = zero(len(x))
        if self.body_force is not None:
            force = coefficient(self, "body_force", x.ufl_shape, t=t, x=x, U=U)
        power = ufl.dot(force, _velocity(U))
        if self._is_axisymmetric:
            hoop = self.pressure(U) - (self._stress(t, x, U, DU)[1] if self._is_viscous else 0.0)
            force += hoop / ufl.max_value(x[0], 1e-100) * ufl.unit_vector(0, len(x))
        return vector([0.0, *force, power])

    F_v = property(lambda self: self._viscous_flux if self._is_viscous else None)
    S_e = property(
        lambda self: self._source if self._is_axisymmetric or self.body_force is not None else None
    )

    def _wall_flux(self, t: Expr, x: Expr, U: Expr, n: Expr) -> Expr:
        """Only the pressure acts. It is that of the wave which stops the gas."""
        gamma, mach = self._gamma, ufl.dot(_velocity(U), n) / self.sound_speed(U)
        expanded = ufl.max_value(1 + (gamma - 1) / 2 * mach, 1e-3) ** (2 * gamma / (gamma - 1))
        pressure = self.pressure(U) * ufl.conditional(mach < 0.0, expanded, 1 + gamma * mach)
        return vector([0.0, *(pressure * n[i] for i in range(len(n))), 0.0])

    def _open_flux(self, t: Expr, x: Expr, U: Expr, n: Expr, outer: Expr) -> Expr:
        """Roe's flux between U and the `outer` state: their mean less |A| times half the jump."""
        sides, last = (U, outer), len(U) - 1
        roots = [ufl.sqrt(ufl.max_value(V[0], _FLOOR)) for V in sides]
        mean = lambda f: (roots[0] * f(U) + roots[1] * f(outer)) / (roots[0] + roots[1])
        u, enthalpy = mean(_velocity), mean(lambda V: (V[last] + self.pressure(V)) / V[0])
        squared = ufl.max_value((self._gamma - 1) * (enthalpy - ufl.dot(u, u) / 2), _FLOOR)
        c, normal_speed = ufl.sqrt(squared), ufl.dot(u, n)
        rise = self.pressure(outer) - self.pressure(U)
        push = roots[0] * roots[1] * c * ufl.dot(_velocity(outer) - _velocity(U), n)
        damping = abs(normal_speed) * (outer - U)
        for sign in (-1, 1):  # the two sound waves
            wave = vector([1.0, *(u + sign * c * n), enthalpy + sign * c * normal_speed])
            lead = abs(normal_speed + sign * c) - abs(normal_speed)
            damping += lead * (rise + sign * push) / (2 * squared) * wave
        return ((self.F_c(t, x, U) + self.F_c(t, x, outer)) * n - damping) / 2

    @property
    def _gamma(self) -> float:
        if finite("gamma", self.gamma) <= 1:
            raise InputError(f"gamma must be above 1, not {self.gamma:g}; air has 1.4")
        return self.gamma

    @property
    def _is_viscous(self) -> bool:
        if any(finite("viscosity", number) < 0 for number in numbers_of(self.viscosity)):
            raise InputError("viscosity cannot be negative; zero gives the Euler equations")
        return callable(self.viscosity) or bool(self.viscosity)

    def _viscosity(self, t: Expr, x: Expr, U: Expr) -> Expr:
        return coefficient(self, "viscosity", (), t=t, x=x, U=U)

    def _axes(self) -> int:
        return 1 if self.domain is not None and self._first_shape()._is_line else self._dimension()

    def component_names(self) -> list[str]:
        usual = ["density", *(f"momentum_{axis}" for axis in "xyz"[: self._axes()]), "total_energy"]
        self.components = len(usual)
        return super().component_names() if self.names else usual

    def _positive(self) -> dict[str, Any]:
        return {"density": lambda U: U[0], "pressure": self.pressure}

    def _conditions(self) -> list[tuple[Any, list[Condition]]]:
        """The user's as the gas takes them, and walls wherever there is none."""
        given, shape = super()._conditions(), self._first_shape()
        entries = [(key, [new for old in own for new in self._for_gas(old)]) for key, own in given]
        walls = lambda: [*self._for_gas(NoSlip() if self._is_viscous else Roller(), True)]
        is_whole = lambda key: key is shape or (isinstance(key, str) and key == shape.name)
        if not any(is_whole(key) and not c.where for key, own in entries for c in own):
            entries.insert(0, (shape, walls()))
        if self.box is not None or self._is_axisymmetric:
            entries.append((Fallback(lambda x: 1.0, level=-1), walls()))
        return entries

    def _for_gas(self, given: Condition, is_default: bool = False) -> Iterator[Condition]:
        momentum = list(range(1, 1 + self._axes()))
        if isinstance(given, FarField):
            outer = lambda t, x: given.state.conserved(self._gamma, x, t=t)
            own: Condition = GasFlux(lambda t, x, U, n: self._open_flux(t, x, U, n, outer(t, x)))
            own.is_open = True
        elif isinstance(given, Roller):
            own = GasFlux(self._wall_flux)
        elif isinstance(given, NoSlip) and self._is_viscous:
            own = BndValue(0.0, momentum)
        elif type(given) in (Outflow, BndValue, BndFlux_c, BndFlux_v):
            yield given
            return
        else:
            raise InputError(
                f"a gas takes no {given}; use FarField, Outflow, Roller for a wall that it slips "
                "along, or with a viscosity NoSlip"
            )
        own.where, own.kind, own._origin = given.where, given.kind, given._origin
        own.is_default = is_default
        yield own.renewed()

    def _start(self) -> Any:
        opened = (c for _, own in super()._conditions() for c in own if isinstance(c, FarField))
        state = self.initial if self.initial is not None else next((c.state for c in opened), None)
        if state is None:
            raise InputError("a gas needs a state to start from; set initial = GasState(…)")
        if not isinstance(state, GasState):
            return state
        return lambda x: state.conserved(
            self._gamma, x, **({} if state is self.initial else {"t": 0.0})
        )

    def _results(self) -> dict[str, Term]:
        speed = lambda U: ufl.sqrt(ufl.dot(_velocity(U), _velocity(U)) + _FLOOR)
        formulas = {"pressure": self.pressure, "mach": lambda U: speed(U) / self.sound_speed(U)}
        formulas |= {"speed": speed, "energy": lambda U: U[len(U) - 1]}
        return {n: scalar_term(n, formula, ("x", "U", "DU")) for n, formula in formulas.items()}

    def _family(self) -> Family:
        scheme = None if self._is_viscous else "ars222"
        return replace(
            super()._family(), solution=doors.GasSolution, has_wall_forces=True, scheme=scheme
        )


def _momentum(U: Expr) -> Expr:
    return vector([U[i] for i in range(1, len(U) - 1)])


def _velocity(U: Expr) -> Expr:
    return _momentum(U) / U[0]


def _gradient(function: Any, U: Expr, DU: Expr) -> Expr:
    """That of a function of U, by the chain rule."""
    return vector([along(function, U, DU[:, a]) for a in range(DU.ufl_shape[1])])
