"""`Material`, and common ones by name. Their constants are typical values near 20 °C."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from .errors import InputError, finite, unknown
from .units import CONDUCTIVITY, DENSITY, EXPANSION, NUMBER, STRESS, Dimension, Units, is_quantity

__all__ = ["MATERIALS", "Material"]

DIMENSIONS: dict[str, Any] = {
    "young": STRESS, "poisson": NUMBER, "density": DENSITY, "yield_stress": STRESS,
    "expansion": EXPANSION, "conductivity": CONDUCTIVITY,
    "specific_heat": Dimension(0, 2, -2, -1),
}  # fmt: skip


@dataclass(frozen=True)
class Material:
    """An isotropic material. Each constant is a quantity such as "70 GPa", and is kept in SI units.

    `source` says where they are from. A constant that a problem does not need may be left out.
    """

    name: str = "a material"
    young: Any = None
    poisson: Any = None
    density: Any = None
    yield_stress: Any = None
    expansion: Any = None
    conductivity: Any = None
    specific_heat: Any = None
    source: str = ""

    def __post_init__(self) -> None:
        for name, dimension in DIMENSIONS.items():
            if (given := getattr(self, name)) is None or isinstance(given, _InSI):
                continue
            what = f"{name} of {self.name}"
            if dimension != NUMBER and not is_quantity(given):
                raise InputError(f"{what} needs its unit, as in '1 {_SI.name(dimension)}'")
            object.__setattr__(self, name, _InSI(finite(what, _SI.number(what, given, dimension))))

    def __str__(self) -> str:
        return self.name

    @property
    def capacity(self) -> float | None:
        """The density times the specific heat."""
        return self.density and self.specific_heat and self.density * self.specific_heat


class _InSI(float):
    """A constant that needs no unit, since it has been converted."""


_SI = Units("m")
_CARD = "FreeCAD's material card {}".format
_STEEL = (
    "FreeCAD's material cards Steel-{} and CalculiX-Steel, with the mean of their densities; "
    "specific heat by EN 1993-1-2"
).format
_STAINLESS = "{}; yield stress and Poisson's ratio from FreeCAD's material card Steel-{}".format
_304 = _STAINLESS("makeitfrom.com on AISI 304", "X5CrNi18-10")
_316 = _STAINLESS("tubingchina.com on 316", "X5CrNiMo17-12-2")
_LOWER = ", whose tensile strength is below its yield stress and stands for it"

_SCALES = 1e9, 1, 1, 1e6, 1e-6, 1, 1  # GPa, kg/m³, MPa, µm/m/K, W/m/K and J/kg/K
_TABLE: dict[str, tuple] = {
    "steel": (210, 0.3, 7850, 235, 12, 43, 440, _STEEL("S235JR")),
    "steel S275": (210, 0.3, 7850, 275, 12, 43, 440, _STEEL("S275JR")),
    "steel S355": (210, 0.3, 7850, 355, 12, 43, 440, _STEEL("S355J2G3")),
    "steel C45": (210, 0.3, 7850, 340, 12, 43, 440, _STEEL("1C45")),
    "steel 34CrNiMo6": (210, 0.3, 7850, 1000, 12, 43, 440, _STEEL("34CrNiMo6")),
    "stainless 304": (200, 0.3, 7900, 210, 16.5, 16.3, 500, _304),
    "stainless 316": (200, 0.3, 8027, 220, 16.5, 14.6, 450, _316),
    "ductile iron": (167, 0.3, 7200, 250, 11, None, None, _CARD("Steel-EN-GJS-400-15")),
    "aluminium 6061": (68.9, 0.33, 2700, 276, 23.6, 167, 896, _CARD("Aluminum-6061-T6")),
    "aluminium 6082": (70, 0.3, 2700, 260, 23, 160, 896, _CARD("AlMgSi1F31")),
    "aluminium 7075": (71.7, 0.33, 2810, 503, 23.6, 130, 960, _CARD("Aluminum-7075-T6")),
    "copper": (119, 0.343, 8960, 33.3, 16.5, 398, 385, _CARD("Copper-Generic")),
    "brass": (96.5, None, 8410, 214, 21.2, 116, 377, _CARD("Copper-464")),
    "titanium": (114, 0.33, 4430, 910, 8.6, 6.7, 553, _CARD("Ti-6Al-4V")),
    "Invar": (140, 0.29, 8150, None, 1.25, 13.5, 515, _CARD("Invar-Generic")),
    "ABS": (2.3, 0.37, 1060, 38.8, 93, 0.158, 2050, _CARD("ABS-Generic") + _LOWER),
    "PLA": (3.64, 0.36, 1240, 26.4, 41, 0.13, 1800, _CARD("PLA-Generic") + _LOWER),
    "PET": (3.15, 0.36, 1380, 38.8, 72, 0.181, 1140, _CARD("PET-Generic") + _LOWER),
    "nylon": (2.93, 0.39, 1150, 70.5, 82, 0.262, 1670, _CARD("PA6-Generic")),
    "polypropylene": (1.47, 0.44, 916, 32.8, 123, 0.249, 1920, _CARD("PP-Generic")),
    "PVC": (2.8, 0.38, 1380, None, 75, 0.15, 1000, _CARD("PVC-Generic")),
    "glass": (72, 0.22, 2520, None, 9, None, None, _CARD("Glass-Generic")),
    "concrete": (32, 0.17, 2400, None, None, None, None, _CARD("Concrete-Generic")),
}
_SHORT = {"aluminium": "aluminium6061", "stainless": "stainless304", "steels235": "steel"}


def _listed(name: str, row: tuple) -> Material:
    constants = zip(DIMENSIONS, row, _SCALES, strict=False)
    return Material(
        name, source=row[-1], **{n: v and _InSI(v * scale) for n, v, scale in constants}
    )


MATERIALS = {name: _listed(name, row) for name, row in _TABLE.items()}
"""The materials that go by name."""


def material_of(given: object) -> Material:
    """A Material, or the one of this name. Letter case, spaces and hyphens do not count."""
    if isinstance(given, Material):
        return given
    bare = lambda name: re.sub(r"[\s_-]", "", str(name)).lower().replace("aluminum", "aluminium")
    for name, material in MATERIALS.items():
        if bare(name) == _SHORT.get(bare(given), bare(given)):
            return material
    raise unknown("material", given, MATERIALS)
