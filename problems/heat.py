"""Heat conduction, and the ways in which a surface loses heat."""

from __future__ import annotations

from typing import Any

from ..conditions import BndFlux_v, Condition
from ..conditions.kinds import Converter, Where
from ..errors import InputError, finite, positive
from ..symbolic import Expr
from ..units import CAPACITY, CONDUCTIVITY, HEAT_FLUX, NUMBER, TEMPERATURE, ZERO_CELSIUS, Dimension
from .coefficients import Coefficient, coefficient, numbers_of
from .diffusion import Poisson

STEFAN_BOLTZMANN = 5.670374419e-8
"""In W/m²/K⁴."""

_TRANSFER = HEAT_FLUX._replace(temperature=-1)


class Heat(Poisson):
    """capacity ∂ₜT − ∇·(conductivity ∇T) = source, for the temperature T in °C."""

    names = ("temperature",)
    material: Any = None
    """A name or a `Material`, or those by part. It gives the constants that are not set."""
    conductivity: Coefficient = 1.0
    """A number, a d×d matrix, or a function of any of t, x, U and DU."""
    initial: Coefficient = 0.0

    _dimensions = Poisson._dimensions | {
        "conductivity": CONDUCTIVITY, "capacity": CAPACITY, "initial": TEMPERATURE,
        "source": HEAT_FLUX.times_length(-1),
    }  # fmt: skip
    _of_material = ("conductivity", "capacity")
    _of_value, _of_flux = TEMPERATURE, HEAT_FLUX

    def model(self) -> Any:
        for name in self._of_material:
            for number in numbers_of(self._needed(name)):
                if not isinstance(number, list | tuple):
                    positive(name, number)
        return super().model()

    def diffusivity(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:  # type: ignore[override]
        return coefficient(self, "conductivity", t=t, x=x, U=U, DU=DU)


class _Loss(BndFlux_v):
    """A flux whose `g` is made from its constants, once those are numbers."""

    def of(self, model: type) -> Condition:
        return self if callable(self.g) else self.in_units(Converter())


class Convection(_Loss):
    """A loss of `transfer` (T − `ambient`) on each unit of area."""

    def __init__(self, transfer: Any, ambient: Any, where: Where = None) -> None:
        super().__init__(0.0, None, where)
        self.transfer, self.ambient = transfer, ambient

    def _convert(self, units: Converter) -> None:
        what = "the heat transfer coefficient"
        self.transfer = transfer = positive(what, units.number(what, self.transfer, _TRANSFER))
        self.ambient = ambient = _ambient(units, self.ambient)
        self.g = lambda U: [transfer * (ambient - U[0])]

    def described(self, units: Converter) -> str:
        transfer = units.text(self.transfer, _TRANSFER)
        return f"{self} of {transfer} to {units.text(self.ambient, TEMPERATURE)}"


class Radiation(_Loss):
    """A grey body's loss to surroundings at `ambient`, in °C. The faces do not see each other."""

    def __init__(self, emissivity: Any, ambient: Any, where: Where = None) -> None:
        super().__init__(0.0, None, where)
        self.emissivity, self.ambient = emissivity, ambient

    def _convert(self, units: Converter) -> None:
        self.emissivity = positive(
            "emissivity", units.number("emissivity", self.emissivity, NUMBER)
        )
        if self.emissivity > 1:
            raise InputError(f"emissivity is at most 1, not {self.emissivity:g}")
        self.ambient = _ambient(units, self.ambient)
        factor = self.emissivity * units.from_si(
            self.kind, STEFAN_BOLTZMANN, Dimension(1, 0, -3, -4)
        )
        received = (self.ambient + ZERO_CELSIUS) ** 4
        self.g = lambda U: [factor * (received - (U[0] + ZERO_CELSIUS) ** 4)]

    def described(self, units: Converter) -> str:
        ambient = units.text(self.ambient, TEMPERATURE)
        return f"{self} with emissivity {self.emissivity:g} to {ambient}"


def _ambient(units: Converter, given: Any) -> float:
    what = "the ambient temperature"
    return finite(what, units.number(what, given, TEMPERATURE))
