"""Units of length, as files spell them."""

from __future__ import annotations

import math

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


def millimetres(units: str | None) -> float | None:
    """The length in mm of a unit such as "in", "Metres" or "0.25 × µm".

    None for what has no physical length, such as pixels, degrees or an unknown word.
    """
    *factors, unit = (units or "").split("×")
    name = "".join(unit.casefold().split()).replace("metre", "meter")
    singular = name.removesuffix("s") if len(name) > 3 else name  # "ms" is a time
    length = _MILLIMETRES.get(name, _MILLIMETRES.get(singular))
    return None if length is None else length * math.prod(map(float, factors))
