"""The rows above and below the points: titles, counts and footers, as against damaged points."""

from __future__ import annotations

import re

import numpy as np

from ..reading import Reading
from .numerals import SLIP, is_number, rough
from .rows import Row
from .table import Table

MISSING = re.compile(r"(?i)[+-]?nan|na|none|null")
_NUMBERS = re.compile(r"(?i)\W*+x?-?\d[\d.]*+(?:\W++y?-?\d[\d.]*+)++\W*")  # two or more, no words


def without_heading(
    rows: list[Row], is_point: list[bool], table: Table, columns: list[int], reading: Reading
) -> list[Row]:
    """Without titles that have numbers in them. A first point with a slip in it is no title."""
    places = np.flatnonzero(is_point)
    if not len(places):
        return rows
    start, first = places[0], rows[places[0]]
    for row in [row for row in rows[:start] if row.cells and not row.is_comment][-1:]:
        _check_title(row, first, table, columns, reading)
    if len(places) > 3 and not table.is_headed:
        extra = len(first.filled) - max(len(rows[k].filled) for k in places[1:])
        if all(map(is_number, first.filled)):
            is_count = first.filled[0] == str(len(places) - 1)
            is_title = extra > (not is_count)  # such as the box of an MSES airfoil
        else:
            is_title = extra > 0 and not _is_near([first.cell(k) for k in columns], table, columns)
        if is_title:
            return rows[start + 1 :]
    return rows


def _check_title(row: Row, first: Row, table: Table, columns: list[int], reading: Reading) -> None:
    """The row above the `first` point may be a point too, with a slip in it."""
    own = [row.cell(k) for k in columns[:2]]
    if all(map(MISSING.fullmatch, own)) or announced([row]) and is_number(row.cells[0]):
        return
    has_one = sum(map(is_number, own)) == 1
    is_slip = all(map(SLIP.fullmatch, own)) and len(row.filled) <= len(first.filled) + 1
    lacks_one = has_one and "" in own and len(row.cells) > max(columns)
    if is_slip or lacks_one or has_one and table.is_headed and row.separator != " ":
        raise row.refusal()
    is_alike = has_one and row.separator != " " and len(row.cells) == len(first.cells)
    mended = [c if is_number(c) else first.cell(k) for c, k in zip(own, columns, strict=False)]
    if _is_near(mended if is_alike else list(filter(is_number, row.cells)), table, columns):
        reading.notes.append(
            f"line {row.number}, {row.text.strip()[:40]!r}, was taken for a title; "
            "if it is a point, remove its words, and if not, start it with #"
        )


def _is_near(cells: list[str], table: Table, columns: list[int]) -> bool:
    """Whether two cells would be a point about as far out as the table's others."""
    if len(cells) != 2 or not set(columns) <= set(table.numbers) or len(table.body) < 3:
        return False
    others = np.column_stack([table.numbers[k][1:] for k in columns[:2]])
    others = others[(np.abs(others) < 1e100).all(axis=1)]
    if not len(others):
        return False
    away = np.abs([rough(cell) for cell in cells] - others.mean(axis=0))
    return bool(away.max() <= 2 * np.ptp(others, axis=0).max())


def check_widths(points: list[Row], table: Table, columns: list[int], reading: Reading) -> None:
    """A number too many or too few, in a column with no name, means that cells have slipped."""
    is_sheet = not points[0].separator  # its cells stay in their columns
    if reading.columns is not None or len(columns) == 4 or is_sheet and table.is_headed:
        return
    named = len(table.names) if table.header else 0
    spare = [sum(map(is_number, row.cells[named:])) for row in points]
    for row, count in zip(points, spare, strict=True):
        is_short = row.separator == " " and len(row.cells) < named and min(columns) > 0
        if count != spare[0] or is_short and len(row.cells) != len(points[0].cells):
            raise row.refusal()


def check_footer(rows: list[Row], columns: list[int], reading: Reading) -> None:
    """Prose may follow the points, but no point with a slip in it."""
    for row in (row for row in rows if row.cells and not row.is_comment):
        own = [row.cell(k) for k in columns[:2]]
        if all(map(MISSING.fullmatch, own)) or all(map(is_number, own)):
            continue
        if _NUMBERS.fullmatch(row.text):
            raise row.refusal()
        is_prose = row.separator == " " and len(row.cells) > max(columns) + 2
        if any(map(SLIP.fullmatch, own)) and not is_prose:
            if not re.fullmatch(r"[^\W\d_]{3,}.*", row.filled[0]) or min(columns) > 0:
                raise row.refusal()
            reading.notes.append(f"line {row.number}, below the points, is none and was skipped")


def announced(gap: list[Row]) -> int | None:
    """The lone whole number that ends these rows."""
    own = [row.filled for row in gap if row.cells and not row.is_comment]
    is_lone = own and len(own[-1]) == 1 and re.fullmatch(r"\d{1,9}(\.0*)?", own[-1][0])
    return int(float(own[-1][0])) if is_lone else None
