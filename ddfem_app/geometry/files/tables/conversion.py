"""The units that a table states, and its points as lengths in one of them."""

from __future__ import annotations

import re

import numpy as np

from ....errors import InputError
from ....units import millimetres
from ..degrees import are_degrees, in_metres
from ..reading import Reading
from . import headers
from .rows import UNIT, Row, unit_in
from .table import Table, is_counter

ALL = -1  # in place of a column, for a unit that holds for the whole table
_STATEMENT = re.compile(
    r"(?i)\W*(?:(?:length )?(?:units?|einheit)\W+(?:are |in )*"
    r"|(?:.*\b(?:dimensions|coordinates|lengths|maße) (?:are )?)?\(?in )(\w+)\W*"
)
_FACTOR = re.compile(rf"[(\[]([x×* ]*\d[-+\de.^x×*· ]*{UNIT}[)\]]|{UNIT} *[x×*/] *\d)")  # (0.5 mm)
_SIGNED = re.compile(r"""(?<![^\s,;|])(?:[-+]?[\d.]+(['"])|"[-+]?[\d.]+(")"")(?![^\s,;|])""")
_REVERSED = re.compile(r"(?i)(?!.*\b[en]\b).*(?<![a-z])(w|west|s|south)\b")  # as in "lon (°W)"


def mark_units(table: Table) -> None:
    """Give each row the units that the headers and rows of units above it state."""
    body = set(map(id, table.body))
    units = {ALL: _unit_beside(table)}
    for row in table.rows:
        if row.cells and id(row) not in body:
            units = units | {k: unit for k, unit in _stated(row, table).items() if unit}
        row.units = units


def _unit_beside(table: Table) -> str:
    """The one unit that a column of units gives, if any. Feet beside inches are refused too."""
    others = [k for k in range(len(table.body[0].cells)) if k not in table.numbers]
    columns = [{row.cell(k) for row in table.body} for k in others]
    found = {cell for cells in columns for cell in cells if re.fullmatch(UNIT, cell)}
    signs = {a or b for row in table.body if "'" in row.text for a, b in _SIGNED.findall(row.text)}
    if len(found) > 1 or len(signs) > 1:
        raise InputError(
            f"its rows give the units {' and '.join(sorted(found | signs))} beside the numbers; "
            "put each column's unit into the header, as in x (mm)"
        )
    return "".join(found) if found in columns else ""


def _stated(row: Row, table: Table) -> dict[int, str | None]:
    """The unit of each column, if this row tells it."""
    if row is table.header:
        return dict(enumerate(map(_named, table.names)))
    if (match := _STATEMENT.fullmatch(row.text)) and (unit := headers.as_unit(match[1])):
        return {ALL: unit}
    is_below = table.header is not None and row.number == table.header.number + 1
    if is_below and _FACTOR.match(row.text.lstrip()):
        raise InputError(f"the unit in line {row.number} has a factor; convert it to a plain unit")
    if is_below and row.separator != " " and any(map(headers.as_unit, row.cells)):
        return {k: headers.as_unit(cell) or cell.strip("-[]()") for k, cell in enumerate(row.cells)}
    if units := headers.units_in(row):
        if row.separator != " " or len(units) == len(table.names or table.body[0].cells):
            return dict(enumerate(units))
        columns = [k for k, values in table.numbers.items() if not is_counter(values)]
        return dict(zip(columns, filter(None, units), strict=False))
    names = [name for name in headers.spellings(row)[0] if name]
    named = [k for k, name in enumerate(table.names) if name]
    is_alike = list(map(headers.axis, names)) == [headers.axis(table.names[k]) for k in named]
    if is_alike and headers.names_axes(row):  # a later loop's header may have other units
        return dict(zip(named, map(_named, names), strict=True))
    return {}


def _named(name: str) -> str | None:
    """The unit in a column's name. A coordinate's brackets may hold an unknown one."""
    if headers.axis(name) and _FACTOR.search(name):
        raise InputError(f"the unit of {name!r} has a factor; convert the column to a plain unit")
    bracketed = re.search(r"[(\[](\w+)[)\]]", name) if headers.axis(name) else None
    return headers.unit(name) or (bracketed[1] if bracketed else None)


def as_lengths(
    values: np.ndarray, places: list[tuple[Row, list[int]]], table: Table, reading: Reading
) -> np.ndarray:
    """The points in the unit of x, or in metres if they are longitudes and latitudes.

    `places` has the row and the two columns of each point.
    """
    names = [table.name(k) for k in places[0][1]]
    unit = lambda row, k: unit_in(row.cells[k]) or row.units.get(k) or row.units[ALL]
    units = np.array([[unit(row, k) for k in pair] for row, pair in places])
    in_degrees, in_radians = (np.char.startswith(units, start) for start in ("deg", "rad"))
    if headers.polar(names) == [0, 1]:
        radius, angle = _in_one_unit(values[:, :1], units[:, :1], reading), values[:, 1]
        if in_degrees.any() or not in_radians.any() and np.abs(angle).max() > 2 * np.pi + 0.01:
            angle = np.radians(angle)
        return radius * np.column_stack([np.cos(angle), np.sin(angle)])
    has_lengths = any(re.fullmatch(UNIT, unit) for unit in np.unique(units))  # as in "long (mm)"
    if has_lengths or not all(map(headers.is_degrees, names)):
        return _in_one_unit(values, units, reading)
    degrees = np.where(in_radians, np.degrees(values), values)
    degrees *= [-1 if _REVERSED.match(name) else 1 for name in names]
    if {"lat", "latitude"} & set(headers.words(names[0])):
        degrees = degrees[:, ::-1]
    return in_metres(degrees, reading) if are_degrees(degrees, reading) else values


def _in_one_unit(values: np.ndarray, units: np.ndarray, reading: Reading) -> np.ndarray:
    """The values in the first unit that x has."""
    stated = [unit for unit in dict.fromkeys(units.T.ravel().tolist()) if unit]
    lengths = {unit: millimetres(unit) or 0.0 for unit in stated}
    reading.units = next((unit for unit in stated if lengths[unit] or headers.as_unit(unit)), None)
    if len(stated) < 2 or not any(lengths.values()):  # px and pixels need no conversion
        return values
    if not all(lengths.values()) or values[units == ""].any():
        raise InputError(
            f"its coordinates are in {' and '.join(stated)}, and some have no unit that can be "
            "converted; give all of them units such as mm"
        )
    factors = np.vectorize(lambda unit: lengths.get(unit, 0.0))(units)
    return values * factors / lengths[stated[0]]
