"""Units: lengths as files spell them, and quantities as numbers in a problem's own system.

A system has the shape's unit of length, seconds and °C. Its unit of mass makes forces newtons, or
in a thermal system makes powers watts. In metres both are SI. Pint loads only for a quantity.
"""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError

_SURVEY_FOOT = 1200e3 / 3937
_UNITS = {
    1e-9: ("pm", "picometer"),
    1e-7: ("å", "angstrom", "ångström"),
    1e-6: ("nm", "nanometer"),
    1e-3: ("um", "μm", "micron", "micrometer"),
    1.0: ("mm", "millimeter"),
    10.0: ("cm", "centimeter"),
    1e2: ("dm", "decimeter"),
    1e3: ("m", "meter"),
    1e4: ("dam", "decameter"),
    1e5: ("hm", "hectometer"),
    1e6: ("km", "kilometer"),
    25.4e-6: ("microinch", "microinches"),
    25.4e-3: ("mil", "thou"),
    25.4: ("in", "inch", "inches"),
    304.8: ("ft", "foot", "feet"),
    914.4: ("yd", "yard"),
    1609344.0: ("mi", "mile"),
    _SURVEY_FOOT / 12: ("ussurveyinch",),
    _SURVEY_FOOT: ("ussurveyfoot", "ussurveyfeet", "ftus"),
    _SURVEY_FOOT * 3: ("ussurveyyard",),
    _SURVEY_FOOT * 5280: ("ussurveymile",),
    25.4 / 72: ("pt",),
    25.4 / 6: ("pc",),
    0.25: ("q",),
}
_MILLIMETRES = {name: length for length, names in _UNITS.items() for name in names}

ZERO_CELSIUS = 273.15
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TEXT = re.compile(rf"[(\[]?\s*({_NUMBER}(?:[\s,]+{_NUMBER}(?!/)){{0,8}})\s*[)\]]?\s*(.{{0,40}})")
_UNIT = re.compile(r"(?:[^\W\d]|[°%()/·⁻ ]|\*(?!\*)|1(?=/)|(?:\^|\*\*)-?\d(?![\d^]|\*\*))*")
_AS_WRITTEN = {
    r"(?<=[a-zA-Z])([234])(?![\d/]\d)": r"^\1",  # m2
    r"\b([kmM]?N)([cm]?m)\b": r"\1*\2",  # Nm, which is a count of yarn to Pint
    r"/([cm]?m(?:\^\d|[²³])?|k?g)[ ·*]?(K|°C)$": r"/\1/\2",  # W/mK, and not by millikelvin
    r"^/": "1/",
}
_NAMES = {
    "N/mm²": "MPa", "N·s²/mm": "t", "N·s²/mm⁴": "t/mm³", "N/m²": "Pa", "N·s²/m": "kg",
    "N·s²/m⁴": "kg/m³", "W·s/mm³/K": "J/mm³/K", "W·s/m³/K": "J/m³/K",
}  # fmt: skip
_BASES = "[mass]", "[length]", "[time]", "[temperature]"
_MOST_ENTRIES = 9  # of a list that may hold quantities


class Dimension(NamedTuple):
    """The powers of a quantity's base units. Of two that are alike, the `name` tells which."""

    mass: int = 0
    length: int = 0
    time: int = 0
    temperature: int = 0
    name: str = ""

    def times_length(self, power: int) -> Dimension:
        return self._replace(length=self.length + power)


NUMBER, LENGTH, TIME = Dimension(), Dimension(length=1), Dimension(time=1)
MASS, DENSITY, ACCELERATION = Dimension(1), Dimension(1, -3), Dimension(0, 1, -2)
FORCE, STRESS, VISCOSITY = Dimension(1, 1, -2), Dimension(1, -1, -2), Dimension(1, -1, -1)
FREQUENCY = Dimension(time=-1, name="Hz")
VELOCITY, SPIN = Dimension(0, 1, -1), Dimension(time=-1, name="rad/s")
TEMPERATURE, RISE = Dimension(temperature=1, name="°C"), Dimension(temperature=1, name="K")
EXPANSION, HEAT_FLUX = Dimension(temperature=-1), Dimension(1, 0, -3)
CONDUCTIVITY, CAPACITY = Dimension(1, 1, -3, -1), Dimension(1, -1, -2, -1)


def millimetres(units: str | None) -> float | None:
    """The length in mm of a unit such as "in", "Metres" or "0.25 × µm".

    None for what has no physical length, such as pixels, degrees or an unknown word.
    """
    *factors, unit = (units or "").split("×")
    name = "".join(unit.casefold().split()).replace("metre", "meter")
    singular = name.removesuffix("s") if len(name) > 3 else name  # "ms" is a time
    length = _MILLIMETRES.get(name, _MILLIMETRES.get(singular))
    return None if length is None else length * math.prod(map(float, factors))


def is_quantity(value: object, as_text: bool = True) -> bool:
    """Whether a value is a Pint quantity or perhaps text, or a short list that holds one."""
    if isinstance(value, list | tuple):
        return len(value) <= _MOST_ENTRIES and any(is_quantity(v, as_text) for v in value)
    return as_text if isinstance(value, str) else hasattr(type(value), "to_base_units")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parsed(what: str, text: str) -> Any:
    """The quantity in text such as "0, 0, -2 kN". Only a plain unit gets as far as Pint."""
    match = _TEXT.fullmatch(text.strip())
    unit = match[2] if match else "?"
    for pattern, meant in _AS_WRITTEN.items():
        unit = re.sub(pattern, meant, unit)
    if match and _UNIT.fullmatch(unit):
        numbers = np.array(re.split(r"[\s,]+", match[1]), dtype=float)
        try:
            return _registry().Quantity(numbers.squeeze(), _registry().parse_units(unit))
        except Exception:  # its parser raises errors of many kinds
            pass
    raise InputError(f"{what} is {text!r}, which is no number with a unit, such as '10 W/m^2/K'")


@dataclass(frozen=True)
class Units:
    """A system of units. `length` is the shape's unit, if it has one."""

    length: str | None = None
    is_thermal: bool = False
    has_forces: bool = True
    """Whether the problem's bare numbers seem to be in this system, and not in lbf, say."""

    @property
    def is_known(self) -> bool:
        """Whether the unit of length is."""
        return millimetres(self.length) is not None

    def _powers(self, dimension: Dimension) -> tuple[int, int]:
        """Those of length and time, beside the newtons or watts."""
        of_length, of_time = (2, 3) if self.is_thermal else (1, 2)
        return (
            dimension.length - of_length * dimension.mass,
            dimension.time + of_time * dimension.mass,
        )

    def from_si(self, what: str, value: Any, dimension: Dimension) -> Any:
        """A number or an array in SI units, in this system."""
        if (power := self._powers(dimension)[0]) and not self.is_known:
            raise InputError(
                f'{what} has a unit, but the shape has none; set shape.units = "mm" or the like, '
                "or give --units"
            )
        return value * (1e3 / (millimetres(self.length) or 1.0)) ** power

    def number(self, what: str, value: Any, dimension: Dimension | None = None) -> Any:
        """`value` with each quantity in it as a number. That must have any `dimension` given."""
        if not is_quantity(value):
            return value
        if isinstance(value, list | tuple):
            return tuple(self.number(what, entry, dimension) for entry in value)
        quantity = _parsed(what, value) if isinstance(value, str) else value
        powers = dict(quantity.dimensionality)
        found = Dimension(*(powers.pop(base, 0) for base in _BASES))
        if quantity.unitless:
            result = quantity.to("").magnitude
        elif powers or (dimension and found[:4] != dimension[:4]):
            wanted = self._name(dimension, self.length or "m") if dimension else ""
            remedy = f"one like {wanted}" if wanted else "none" if dimension else "a bare number"
            raise InputError(f"{what} is '{value}', whose unit does not suit it; give {remedy}")
        elif found[:4] == TEMPERATURE[:4]:
            result = _temperature(what, quantity, dimension)
        elif dimension == SPIN and "hertz" in f"{quantity.units:D}":
            raise InputError(f"{what} in Hz may be meant as turns or as radians; give rpm or rad/s")
        else:
            result = self.from_si(what, quantity.to_base_units().magnitude, found)
        return tuple(np.asarray(result, float).tolist()) if np.ndim(result) else float(result)

    def _name(self, dimension: Dimension, length: str) -> str:
        length = _UNITS.get(millimetres(length) or 0.0, [f"({length})"])[0].replace("um", "µm")
        names = "NW"[self.is_thermal], length, "s", "K"
        powers = dimension.mass, *self._powers(dimension), dimension.temperature
        parts = [
            (n + ("", "²", "³", "⁴", "⁵")[abs(p) - 1], p)
            for n, p in zip(names, powers, strict=True)
            if p
        ]
        above = "·".join(part for part, power in parts if power > 0) or "1" * bool(parts)
        name = "/".join([above, *(part for part, power in parts if power < 0)])
        return dimension.name or _NAMES.get(name, name)

    def name(self, dimension: Dimension | None) -> str:
        """The unit of such a quantity, or an empty text if it is not known."""
        is_sure = self.is_known and (
            self.has_forces or not (dimension and (dimension.mass or dimension.time))
        )
        return self._name(dimension, self.length or "") if dimension and is_sure else ""

    def text(self, value: Any, dimension: Dimension | None, digits: int = 6) -> str:
        """A number or a vector, with its unit."""
        numbers = ", ".join(f"{entry + 0.0:.{digits}g}" for entry in np.ravel(value))
        return f"{f'({numbers})' if np.ndim(value) else numbers} {self.name(dimension)}".rstrip()


def _temperature(what: str, quantity: Any, dimension: Dimension | None) -> Any:
    """A temperature in °C, or a difference in K."""
    unit = f"{quantity.units:D}"
    if dimension == RISE or unit.startswith("delta_"):
        return (quantity - type(quantity)(0, quantity.units)).to("kelvin").magnitude
    if dimension is None and not unit.startswith("degree"):
        raise InputError(
            f"{what} in {unit} may be a temperature or a difference; give degC or delta_degC"
        )
    return quantity.to("degC").magnitude
