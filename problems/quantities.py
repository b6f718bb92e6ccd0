"""A Problem's attributes as numbers: quantities are converted, and a material fills the gaps."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ..geometry.piecewise import Piecewise
from ..materials import Material, material_of
from ..units import Dimension, Units, is_quantity


def each_of(value: Any, convert: Callable[[Any], Any]) -> Any:
    """`convert` of a value, or of each in a Piecewise. None, if that is any part's."""
    if not isinstance(value, Piecewise):
        return convert(value)
    values = {key: each_of(part, convert) for key, part in value.values.items()}
    default = None if value.default is None else each_of(value.default, convert)
    lacks = any(v is None for v in values.values()) or (default is None) != (value.default is None)
    return None if lacks else Piecewise(values, default)


def has_quantity(value: Any, as_text: bool) -> bool:
    """Like `is_quantity`, but also within a Piecewise."""
    if isinstance(value, Piecewise):
        return any(has_quantity(part, as_text) for part in (*value.values.values(), value.default))
    return is_quantity(value, as_text)


def converted(name: str, value: Any, units: Units, dimension: Dimension | None) -> Any:
    """An attribute without its quantities."""
    return each_of(value, lambda part: units.number(name, part, dimension))


def materials_in(given: Any) -> Material | Piecewise:
    """The attribute `material` as one Material, or as a Piecewise of them."""
    return each_of(Piecewise(given) if isinstance(given, Mapping) else given, material_of)


def constant_of(given: Any, name: str, units: Units, dimension: Dimension, usual: Any) -> Any:
    """A constant of the attribute `material`, with the `usual` one where a material lacks it."""

    def constant(material: Material) -> Any:
        value = getattr(material, name)
        return usual if value is None else units.from_si("material", float(value), dimension)

    return each_of(materials_in(given), constant)
