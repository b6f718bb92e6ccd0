"""Solids: the material's constants, the loads and the supports."""

from __future__ import annotations

import contextvars
import copy
import functools
import inspect
import numbers
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from .. import doors
from ..conditions import BndValue, Condition, Equation, listed
from ..conditions.keys import gathered, members
from ..errors import InputError, finite, floats, is_our_module, positive, unknown, warn
from ..geometry import SDF
from ..materials import DIMENSIONS
from ..symbolic import ARGUMENTS, Expr, Term, as_expression, at_rest, call, nothing, zero
from ..symbolic.past import Past
from ..units import ACCELERATION, LENGTH, RISE, SPIN, STRESS, Units, millimetres
from .bolts import Preload
from .coefficients import Coefficient, coefficient, numbers_of
from .contact import Contact
from .coupling import table_of
from .loads import PointMass
from .problem import Family, Problem
from .quantities import has_quantity
from .ramping import names_t, ramped
from .supports import Roller, guided

LOCKING = 0.48
"""From this Poisson's ratio on, displacement elements are noticeably too stiff."""

_MODULI = {1.0: (0.0, 2e6), 1e3: (1e4, 2e12)}  # that materials have, by the unit of length in mm
_NO_INERTIA = "a solid with a density has inertia in time, and takes no {}; solve it steady"
_handed_on: contextvars.ContextVar[list[tuple]] = contextvars.ContextVar("handed_on")


class Solid(Problem):
    """−∇·stress = body_force + density · gravity, for the displacement U.

    In time, a solid with a density has density · ∂ₜ²U on the left too.
    """

    material: Any = None
    """A name or a `Material`, or those by part. It gives the constants that are not set."""
    young: Coefficient = None
    """Young's modulus: a number, or a function of x."""
    poisson: Coefficient = 0.3
    """Poisson's ratio, likewise."""
    lame: Coefficient = None
    """(λ, μ), instead of `young` and `poisson`."""
    plane = "strain"
    """In 2D, "strain" for a long body or "stress" for a thin one."""
    body_force: Coefficient = None
    """Force on a unit of volume: d numbers, or a function of t and x."""
    density: Coefficient = None
    """Mass on a unit of volume, for a weight, for natural frequencies and for inertia in time."""
    gravity: Coefficient = None
    """The acceleration of gravity: d numbers, or a function of t and x."""
    spin: Any = None
    """The angular velocity about the origin: three numbers, or in 2D one."""
    yield_stress: Coefficient = None
    """For the safety factor: a number, or a function of x."""
    damping: Any = None
    """Rayleigh's (a, b), for the damping matrix a M + b K in time and in a harmonic response."""
    is_displacement = True

    _dimensions = DIMENSIONS | {
        "lame": STRESS, "body_force": STRESS.times_length(-1), "gravity": ACCELERATION,
        "spin": SPIN, "temperature": RISE, "initial": LENGTH,
    }  # fmt: skip
    _of_material: tuple[str, ...] = ("young", "poisson", "density", "yield_stress")
    _of_value, _of_flux, _is_thermal = LENGTH, STRESS, False
    _finite_strain = False
    _ramps_loads = True
    _bolts: tuple[Preload, ...] = ()
    _locking_ratio = 0.0
    """The largest Poisson's ratio, or 0 in plane stress, where nothing locks."""

    def component_names(self) -> list[str]:
        self.components = dim = self._dimension()
        return super().component_names() if self.names else ["ux", "uy", "uz"][:dim]

    def model(self) -> Any:
        model = super().model()
        self._check_material()
        if "motion" in model._stated and self.mass is None:  # its boundary sweeps up no U
            model._stated["mass"] = (0.0,) * model.components
        for condition in (c for given in model.boundary.values() for c in given):
            if isinstance(condition, PointMass):
                condition.acceleration = self._acceleration
        model.finite_strain, stated = self._finite_strain, model._stated
        self._bolts = self._split_bolts(model)
        stated |= {"damping": self._damping(), "preloads": tuple(b.force for b in self._bolts)}
        stated |= {"has_contact": bool(self._contacts()), "has_path": self._has_path}
        stated["may_turn"] = self._is_ramped and names_t(self._force, model.components)
        if (stated["has_contact"] or self._has_path) and "motion" in stated:
            raise InputError("a shape that moves takes no Contact, Preload or Plasticity")
        if self._finite_strain and (
            self._bolts or any(c.is_contact for *_, c in stated["places"].interfaces)
        ):
            raise InputError(
                "finite strain takes no Preload or Contact between parts; use Elasticity"
            )
        hooke = lambda t, x, U, DU: in_plane(self._hooke(x, DU), len(x))
        is_users = self._overrides("F_v") or self._overrides("stress")
        model.F_v_linear = at_rest(model.F_v) if is_users else Term("F_v", hooke, ARGUMENTS["F_v"])
        boundary: dict[Any, list[Condition]] = {}
        for key, given in listed(equation := Equation.of(model)):
            if given.lacks_direction(model.components, model.components):
                other = "Pressure" if given.term else "components="
                warn(
                    f"{given} is given one number, which has no direction, so it acts alike along "
                    f"every axis; give a vector of {model.components} numbers, or use {other}"
                )
            condition = ramped(given, model.components) if self._is_ramped else given
            stated["may_turn"] |= self._is_ramped and condition is given and given.takes_data
            if isinstance(key, SDF | str):
                is_partial = len(condition.rows(model.components)) < model.components
                if isinstance(condition, BndValue) and is_partial:
                    condition = guided(condition, equation)
            elif isinstance(condition, Roller) and not callable(key):
                for wall in key if isinstance(key, Collection) else [key]:
                    same_rank = (wall,) if isinstance(key, Collection) else wall
                    boundary.setdefault(same_rank, []).append(condition.on_wall(wall))
                continue
            boundary.setdefault(key, []).append(condition)
        model.boundary = boundary
        return model

    def _inertia(self) -> dict[str, Term]:
        if self.density is None:
            return {}
        each = lambda x, U: [coefficient(self, "density", x=x)] * len(U)
        return {"density": Term("density", each, ARGUMENTS["S_i"])}

    def _is_users(self, name: str) -> bool:
        """Whether a subclass has one number of this name, which is then a constant of its own."""
        given = inspect.getattr_static(type(self), name)
        return isinstance(given, numbers.Real) or (name == "damping" and callable(given))

    def _damping(self) -> tuple[float, ...]:
        if self._is_users("damping") or self.damping is None:
            return 0.0, 0.0
        pair = floats(self.damping)
        if pair.shape != (2,) or not (np.isfinite(pair) & (pair >= 0)).all():
            raise InputError(
                f"damping is Rayleigh's (a, b), neither negative, not {self.damping!r}; for the "
                "share ζ of the critical damping at the frequency f, give (2π f ζ, ζ / (2π f))"
            )
        return tuple(pair.tolist())

    def _overrides(self, name: str) -> bool:
        """Whether the user has put another function in the place of this method."""
        return not is_our_module(getattr(getattr(self, name), "__module__", ""))

    def _family(self) -> Family:
        advice = functools.partial(_locking, self._locking_ratio)
        family = super()._family()
        lacks = self._lacks()
        if any(isinstance(c, PointMass) for _, given in gathered(self.boundary) for c in given):
            lacks["inertia"] = _NO_INERTIA.format("PointMass")
        own: dict[str, Any] = {"solution": doors.SolidSolution, "lacks": lacks, "advice": advice}
        is_linear = not (self._finite_strain or self._overrides("F_v") or self._contacts())
        scheme = "trapezoid2" if self.density is not None and is_linear else None
        return replace(family, has_density=True, scheme=scheme, load_steps=self._steps(), **own)

    def _lacks(self) -> dict[str, str]:
        """The family's refusals."""
        lacks = {}
        if self._has_path:
            lacks["time"] = "Plasticity, friction and a Preload take load steps; use LoadStepper"
        if self._has_path or self._contacts():
            lacks["harmonic"] = "a harmonic response takes no Contact or Preload; bond the parts"
        if self.spin is None:
            return lacks
        return lacks | {
            "modes": "a spin stiffens the modes; give prestress=True, or leave it out",
            "harmonic": "a spin is no load that oscillates; leave it out of a harmonic response",
            "inertia": _NO_INERTIA.format("spin"),
        }

    def _fits(self, system: Units) -> bool:
        """A bare modulus tells: in mm it is taken for MPa, and in metres for Pa."""
        given = inspect.getattr_static(self, "young")
        if self._is_from_material("young") or has_quantity(given, as_text=True):
            return True
        low, high = _MODULI.get(round(millimetres(system.length) or 0.0, 6), (1.0, 0.0))
        moduli = [young for young in numbers_of(given) if isinstance(young, numbers.Real)]
        return low < high and all(low < young < high for young in moduli)  # type: ignore[operator]

    def _results(self) -> dict[str, Term]:
        state = ("x", "U", "DU")
        results = {name: Term(name, getattr(self, name), state) for name in ("strain", "stress")}
        spinning = lambda t, x, U, DU: self._spinning(x, U, is_moved=True)
        results |= super()._results() | {"spinning": Term("spin", spinning, ("t", *state))}
        if self._overrides("F_v"):
            if not self._overrides("stress"):
                results["stress"] = Term("stress", self._stress_of_flux, ("t", *state))
            if "energy" in results and not self._overrides("energy"):
                results["energy"] = Term("energy", self._energy_of_flux, ("t", *state))
        if self.yield_stress is not None:
            strength = lambda x, U, DU: coefficient(self, "yield_stress", (), x=x)
            results["yield_stress"] = Term("yield_stress", strength, state)
        if bolts := self._bolts:
            stress = lambda x, U, DU: in_plane(self.stress(x, U, DU), len(x))
            forces = lambda x, U, DU: [ufl.inner(b.profile(x), stress(x, U, DU)) for b in bolts]
            results["bolt_forces"] = Term("Preload", forces, state)
        if self._overrides("von_mises"):
            results["von_mises"] = Term("von_mises", self.von_mises, state)
        return results

    def _nominal_stress(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The family's F_v as 3×3: the first Piola–Kirchhoff stress."""
        return Solid.stress(self, x, U, DU)

    def _flux(self, stress: Callable[..., Expr], x: Expr, U: Expr, DU: Expr) -> Expr:
        """A family's F_v, from its 3×3 stress."""
        _handed_on.get([]).append((x, U, DU))
        return in_plane(stress(x, U, DU), len(x))

    def _users_flux(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        """An overridden F_v as 3×3.

        In plane strain, zz is the family's, at the state that the override handed on, and
        gains the mean of what xx and yy gain.
        """
        token = _handed_on.set([])
        try:
            flux = as_expression("F_v", call("F_v", self.F_v, {"t": t, "x": x, "U": U, "DU": DU}))  # type: ignore[attr-defined]
            states = _handed_on.get()
        finally:
            _handed_on.reset(token)
        if len(x) == 3 or self._is_plane_stress(len(x)):
            return in_space(flux)
        usual = self._nominal_stress(*states[0] if len(states) == 1 else (x, U, DU))
        return in_space(flux, usual[2, 2] + ufl.tr(flux - in_plane(usual, 2)) / 2)

    def _stress_of_flux(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The Cauchy stress that goes with an overridden F_v."""
        flux, F = self._users_flux(t, x, U, DU), ufl.Identity(3) + self._gradient(x, U, DU)
        return flux * F.T / ufl.det(F) if self._finite_strain else flux

    def _energy_of_flux(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The work along a straight path from rest, and what a stress at rest has stored."""
        nodes, weights = np.polynomial.legendre.leggauss(5)
        work = sum(
            w / 2 * ufl.inner(self._users_flux(t, x, s * U, s * DU), self._gradient(x, U, DU))
            for s, w in zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
        )
        rest = self._users_flux(t, x, nothing(len(U)), nothing(*DU.ufl_shape))
        unit = self._hooke(x, ufl.as_matrix(np.diag(np.eye(len(x))[0]).tolist()))
        two_mu = unit[0, 0] - unit[1, 1]
        lam = unit[1, 1] * two_mu / (two_mu - unit[1, 1] * self._is_plane_stress(len(x)))
        bulk = lam / (3 * lam + two_mu) * ufl.tr(rest) ** 2
        return work + (ufl.inner(rest, rest) - bulk) / (2 * two_mu)

    def _is_plane_stress(self, dim: int) -> bool:
        return str(self.plane).lower() == "stress" and dim == 2

    def _contacts(self) -> list[Contact]:
        """The user's, against a rigid shape and between parts."""
        tables = self.boundary, dict(enumerate(table_of(self, "interfaces").values()))
        return [
            c
            for table in tables
            for _, own in gathered(table)
            for c in own
            if isinstance(c, Contact)
        ]

    @property
    def _has_path(self) -> bool:
        """Whether the answer depends on the order in which the loads come."""
        has_bolts = any(isinstance(c, Preload) for _, own in gathered(self.boundary) for c in own)
        return has_bolts or any(contact.friction for contact in self._contacts())

    def _steps(self) -> int | None:
        """The fewest load steps, if it takes any."""
        return 1 if self._has_path else None

    @property
    def _is_ramped(self) -> bool:
        return self._ramps_loads and self._steps() is not None

    def _split_bolts(self, model: Any) -> tuple[Preload, ...]:
        """Give each bolt of a key a Preload of its own, and return those."""
        bolts: list[Preload] = []
        for key, conditions in list(model.boundary.items()):
            for given in [c for c in conditions if isinstance(c, Preload)]:
                conditions.remove(given)
                for member in members(key, self._first_shape()):
                    (bolt := copy.copy(given)).is_axisymmetric = self._is_axisymmetric
                    bolt._prepare()
                    model.boundary.setdefault(member, []).append(bolt)
                    bolts.append(bolt)
        model.boundary = {key: own for key, own in model.boundary.items() if own}
        return tuple(bolts)

    def _loads_within(self, t: Expr, x: Expr, U: Expr) -> Expr:
        """The forces on a unit of volume. In load steps, those that do not name t rise with it."""
        share = t if self._is_ramped else 1
        is_given = self._is_ramped and names_t(self._force, len(x))
        return self._force(t, x) * (1 if is_given else share) + self._spinning(x, U) * share

    def _check_material(self) -> None:
        if str(self.plane).lower() not in ("strain", "stress"):
            raise unknown("plane", self.plane, ["strain", "stress"])
        for strength in numbers_of(self.yield_stress) if self.yield_stress is not None else ():
            positive("yield_stress", strength)
        if self.density is None and self.spin is not None:
            raise InputError("a spin needs a density, for its centrifugal force; give that too")
        if self._is_axisymmetric and self._is_plane_stress(2):
            raise InputError("an axisymmetric solid has no plane stress; leave plane out")
        if isinstance(self.density, numbers.Real):
            finite("density", self.density)
        if self.density is None and self.gravity is not None:
            raise InputError("a weight needs both density and gravity; or give body_force")
        self._check_moduli()

    def _check_moduli(self) -> None:
        if (self._needed("young") is None) == (self.lame is None):
            raise InputError(
                f"{type(self).__name__} needs either young and poisson, or lame=(λ, μ), "
                "or a material"
            )
        if self.lame is None:
            for young in numbers_of(self.young):
                positive("young", young)
            ratios = [finite("poisson", ratio) for ratio in numbers_of(self.poisson)]
        else:
            ratios = list(map(_ratio_of, numbers_of(self.lame)))
        for ratio in ratios:
            if not -1 < ratio < 0.5:
                raise InputError(
                    f"Poisson's ratio is {ratio:.3g}, but must lie between -1 and 0.5; "
                    "for rubber try 0.499"
                )
        is_thin = self._is_plane_stress(self._dimension())
        self._locking_ratio = 0.0 if is_thin else max(ratios, default=0.0)

    def constants(self, x: Expr) -> tuple[Expr, Expr]:
        """Lamé's λ and μ at x."""
        if self.lame is not None:
            return tuple(coefficient(self, "lame", x=x)) if callable(self.lame) else self.lame
        ratio = coefficient(self, "poisson", x=x) if callable(self.poisson) else self.poisson
        mu = coefficient(self, "young", x=x) / (2 * (1 + ratio))
        return 2 * mu * ratio / (1 - 2 * ratio), mu

    def _gradient(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """DU as 3×3, with what bolts are shortened by. About an axis, the last entry is u_r/r."""
        if self._bolts:
            lengths = Past("shortening", len(self._bolts)).at(x)
            DU = DU + sum(lengths[k] * bolt.profile(x) for k, bolt in enumerate(self._bolts))
        if not self._is_axisymmetric:
            return in_space(DU)
        bounds = np.nan_to_num(self._first_shape().bounds, posinf=0, neginf=0)
        least = 1e-9 * float(np.ptp(bounds) or 1.0)
        return in_space(
            DU, ufl.conditional(x[0] > least, U[0] / ufl.max_value(x[0], least), DU[0, 0])
        )

    def _small_strain(self, x: Expr, G: Expr, free: Expr = 0.0) -> Expr:
        """The 3×3 strain of a gradient G. `free` is the stress-free strain along each axis."""
        if not self._is_plane_stress(len(x)):
            return ufl.sym(in_space(G))
        (lam, mu), G = self.constants(x), in_plane(G, 2)
        thins = ((3 * lam + 2 * mu) * free - lam * ufl.tr(G)) / (lam + 2 * mu)
        return in_space(ufl.sym(G), thins)

    def _hooke(self, x: Expr, G: Expr, free: Expr = 0.0) -> Expr:
        """The 3×3 stress by Hooke's law, from the arguments of `_small_strain`."""
        (lam, mu), unit = self.constants(x), ufl.Identity(3)
        strain = self._small_strain(x, G, free) - free * unit
        return 2 * mu * strain + lam * ufl.tr(strain) * unit

    def _free_strain(self, x: Expr) -> Expr:
        return 0.0

    def _hoop(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The force with which the hoop stress pulls towards the axis."""
        if not self._is_axisymmetric:
            return zero(len(x))
        stress = self._nominal_stress(x, U, DU) if self._finite_strain else self.stress(x, U, DU)
        return ufl.as_vector([-stress[2, 2] / ufl.max_value(x[0], 1e-100), 0.0])

    def _force(self, t: Expr, x: Expr) -> Expr:
        total = zero(len(x))
        for name in ("body_force", "gravity"):
            if getattr(self, name) is not None:
                force = coefficient(self, name, x.ufl_shape, t=t, x=x)
                total += force * (coefficient(self, "density", x=x) if name == "gravity" else 1)
        return total

    def _centrifugal(self, x: Expr) -> Expr:
        """The acceleration −ω × (ω × x) of the `spin`, at the point x."""
        spin = floats(self.spin)
        if spin.shape != (3,) * (len(x) == 3) or not np.isfinite(spin).all():
            raise InputError(f"spin is three numbers, or in 2D one, not {self.spin!r}")
        if len(x) == 2:  # about the axis of symmetry, or else about the one across the plane
            spin = spin * np.eye(3)[1 if self._is_axisymmetric else 2]
        outward = (spin @ spin * np.eye(3) - np.outer(spin, spin))[: len(x), : len(x)]
        return ufl.as_matrix(outward.tolist()) * x

    def _spinning(self, x: Expr, U: Expr, is_moved: bool = False) -> Expr:
        """The centrifugal force on a unit of volume."""
        if self.spin is None:
            return zero(len(x))
        return coefficient(self, "density", x=x) * self._centrifugal(
            x + U if self._finite_strain or is_moved else x
        )

    def _acceleration(self, t: Expr, place: Expr) -> Expr:
        """The force on a unit of mass at one place."""
        total = zero(len(place)) if self.spin is None else self._centrifugal(place)
        if self.gravity is None:
            return total
        gravity = lambda t, x: coefficient(self, "gravity", x.ufl_shape, t=t, x=x)
        return total + Term("gravity", gravity, ("t", "x"))(t, place)

    def strain(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The 3×3 strain."""
        return self._small_strain(x, self._gradient(x, U, DU), self._free_strain(x))

    def stress(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The 3×3 Cauchy stress."""
        return self._hooke(x, self._gradient(x, U, DU), self._free_strain(x))

    def von_mises(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The von Mises stress."""
        return von_mises_of(self.stress(x, U, DU))


def _ratio_of(lame: Any) -> float:
    if not isinstance(lame, list | tuple) or len(lame) != 2:
        raise InputError(f"lame must be two numbers, (λ, μ), not {lame!r}")
    lam, mu = finite("Lamé's λ", lame[0]), positive("Lamé's μ", lame[1])
    return lam / (2 * (lam + mu) or 1e-300)


def _locking(ratio: float, order: int) -> str | None:
    if ratio < LOCKING or order >= 3:
        return None
    return (
        f"Poisson's ratio {ratio:.4g} is near 0.5, where locking can make the body too stiff; "
        "use order=3"
    )


def von_mises_of(stress: Expr) -> Expr:
    """The von Mises stress of a 3×3 stress."""
    deviator = ufl.dev(stress)
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


def principal_of(stress: Expr) -> Expr:
    """The largest eigenvalue of a 3×3 stress, by its Lode angle."""
    size = 2 / 3 * von_mises_of(stress) + 1e-100
    cosine = ufl.min_value(ufl.max_value(4 * ufl.det(ufl.dev(stress) / size), -1.0), 1.0)
    return ufl.tr(stress) / 3 + size * ufl.cos(ufl.acos(cosine) / 3)


def in_space(tensor: Expr, zz: Expr = 0.0) -> Expr:
    """A d×d tensor as 3×3."""
    if tensor.ufl_shape == (3, 3):
        return tensor
    return ufl.as_matrix([[*(tensor[i, j] for j in range(2)), 0] for i in range(2)] + [[0, 0, zz]])


def in_plane(tensor: Expr, dim: int) -> Expr:
    """The first d rows and columns."""
    return ufl.as_matrix([[tensor[i, j] for j in range(dim)] for i in range(dim)])
