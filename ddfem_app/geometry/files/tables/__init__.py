"""Outlines from tables of points: CSV, TSV, columns of text, airfoil files and workbooks."""

from __future__ import annotations

import dataclasses
import re

from ....errors import InputError
from ...shapes.sdf import SDF
from ..reading import CURVED_WKT, GIS_COMMENT, JSON_START, Reading, decode
from .columns import coordinates_of, has_sides, stacked
from .conversion import mark_units
from .loops import shape_of
from .rows import NO_POINTS, Row, rows_of
from .runs import runs_of
from .table import table_of

_GIS = re.compile(  # the start of GeoJSON, perhaps below comments; or an outline in WKT
    rf"\A(?:\s*+{GIS_COMMENT})*+{JSON_START}|{CURVED_WKT}"
    r"|(?:POLYGON|LINESTRING|LINEARRING)\s*[ZM]*\s*\([\s(]*[-+.\d]+\S* ",
    re.IGNORECASE,
)


def read_text(data: bytes, reading: Reading) -> SDF:
    """Text that holds GeoJSON or WKT, such as a CSV file from QGIS, is read as that."""
    text = decode(data)
    if reading.columns is None and ("(" in text or "{" in text) and _GIS.search(text):
        from .. import gis  # it needs shapely, which plain tables do not

        return gis.read(data, reading)
    return _shape(rows_of(text), reading)


def read_workbook(data: bytes, reading: Reading) -> SDF:
    """The first sheet that holds an outline."""
    from .workbook import sheets_of  # it needs openpyxl, which text does not

    found, errors, hidden = [], [], []
    for name, sheet in sheets_of(data, reading).items():
        attempt = dataclasses.replace(reading, notes=list(sheet.notes))
        hidden += sheet.notes
        try:
            found.append((name, _shape(sheet.rows, attempt), attempt))
        except InputError as error:
            if "no points" not in str(error) and "three different" not in str(error):
                errors.append((name, error))
    if not found:
        cause = "sheet {!r}: {}".format(*errors[0]) if errors else NO_POINTS
        raise InputError("; note that ".join([cause, *(n for n in hidden[:1] if n not in cause)]))
    name, shape, attempt = found[0]
    reading.notes, reading.units = attempt.notes, attempt.units
    if others := [repr(other[0]) for other in (*found[1:], *errors)]:
        reading.notes.append(
            f"sheet {name!r} was read, but there are numbers in {', '.join(others)} too; "
            "choose with sheet= (--sheet)"
        )
    return shape


def _shape(rows: list[Row], reading: Reading) -> SDF:
    table = table_of(rows, reading)
    mark_units(table)
    if not has_sides(table) and (loops := stacked(table, reading)):
        table = table_of(loops, reading)
    runs = runs_of(table, coordinates_of(table, reading), reading)
    try:
        return shape_of(runs, table.is_headed, reading)
    except InputError as error:  # a row that was skipped may be the cause
        raise InputError("; note that ".join([str(error), *reading.notes[:1]])) from None
