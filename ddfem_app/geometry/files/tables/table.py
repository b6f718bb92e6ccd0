"""Find the body of a table among its rows, and line up its cells with their names."""

from __future__ import annotations

import collections
import re
from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ..reading import Reading
from . import headers
from .rows import NO_POINTS, SLIP, Row, is_number, rough

COLUMNS = "give columns= (--columns) with the names or numbers of x and y"


@dataclass
class Table:
    """`body` has the rows that look like points, and `numbers` their columns of numbers."""

    rows: list[Row]
    body: list[Row]
    numbers: dict[int, np.ndarray]
    names: list[str]
    header: Row | None

    @property
    def is_headed(self) -> bool:
        """Whether a header names the axes, so that what follows it is no title."""
        return self.header is not None and headers.names_axes(self.header)

    def name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else ""


def is_counter(values: np.ndarray) -> bool:
    """Whether the column numbers the rows, perhaps afresh in each loop."""
    steps = np.diff(values)
    restarts = (steps < -1) & (values[1:] == values[0])
    return len(values) > 2 and values[0] % 1 == 0 and bool(((steps == 1) | restarts).all())


def table_of(rows: list[Row], reading: Reading) -> Table:
    """The rows' cells are moved into their columns."""
    rows = _upright(rows)
    body = [row for row in rows if not row.is_comment and sum(map(is_number, row.cells)) > 1]
    counts = collections.Counter(_is_prose(row) for row in body)
    body = [row for row in body if counts[True] > counts[False] or not _is_prose(row)]
    if not body:
        raise InputError(NO_POINTS)
    if body[0].is_range and len(body[-1].filled) == len(body[0].filled) + 1:
        rows = [row for row in rows if row.number > body[0].number]
        body = body[1:]
    # A header may stand below numbers, such as a date or a scale, but not below an outline.
    early = [row for row in rows if row.number <= body[min(len(body) // 2, 50)].number]
    found = [row for row in early if row.cells and headers.names_axes(row)]
    found = [
        row
        for row in found
        if row.number <= body[0].number or not row.is_comment and row is found[0]
    ]
    first = min((row.number for row in found if not row.is_comment), default=0)
    body = [row for row in body if row.number > first]
    if not body:
        raise InputError(NO_POINTS)
    _line_up(body, max((len(headers.spellings(row)[0]) for row in found), default=0))
    width = max(collections.Counter(len(row.cells) for row in body[::-1]).most_common(1)[0][0], 2)
    numbers = {}
    for k in range(min(width, 1000)):
        column = np.array([rough(row.cell(k)) for row in body])
        if np.isfinite(column).mean() > 0.5:
            numbers[k] = np.where(np.isinf(column), np.nan, column)
    table = Table(rows, body, numbers, [], None)
    above = [row for row in early if row.number < body[0].number and row.cells]
    above = [row for row in above if not headers.units_in(row)]
    plain = [row for row in above[:-3:-1] if not any(map(SLIP.fullmatch, row.cells))]
    for row in sorted(found, key=lambda row: (row.is_comment, -row.number)) + plain:
        if names := _names(row, table, width, row in found, reading):
            table.names, table.header = names, row
            break
    return table


def _is_prose(row: Row) -> bool:
    """Whether words and numbers are mingled, as in "Drawn 12 March 2019"."""
    if row.separator != " " or len(row.cells) < 4:
        return False
    kinds = "".join("0" if is_number(cell) else "a" for cell in row.cells)
    return "00" not in kinds


def _upright(rows: list[Row]) -> list[Row]:
    """A table with a row for x and a row for y, turned."""
    full = [row for row in rows if len(row.cells) > 2 and not row.is_comment]
    if not 2 <= len(full) <= 4 or len({len(row.cells) for row in full}) > 1:
        return rows
    full = [row for row in full if all(map(is_number, row.cells[1:]))]
    named = sum(bool(headers.axis(row.cells[0])) for row in full) > 1
    is_flat = len(full) == 3 and len(full[0].cells) > 4 and len(set(full[2].cells)) == 1
    others = any(len(row.cells) == 2 and all(map(is_number, row.cells)) for row in rows)
    if others or not (named or is_flat or len(full) == 2):
        return rows
    columns = zip(*(row.cells for row in full), strict=True)
    return [
        Row(k, " ".join(cells), list(cells), full[0].separator)
        for k, cells in enumerate(columns, start=1)
    ]


def _line_up(body: list[Row], words: int) -> None:
    """Spaces leave no trace of an empty cell, and tabs may be mere padding.

    The header has so many `words`.
    """
    places = lambda row: [k for k, cell in enumerate(row.cells) if is_number(cell)]
    if (
        any(row.separator == "\t" and "" in row.cells for row in body)
        and len({tuple(places(row)) for row in body}) > 1
        and len({len(places(row)) for row in body}) == 1
        and (len(places(body[0])) == 2 or len({len(row.cells) for row in body}) > 1)
    ):
        for row in body:
            row.cells, row.separator = row.filled, " "
    spaced = [row for row in body if row.separator == " "]
    if len({len(row.cells) for row in spaced}) < 2:
        return
    for row in spaced:  # the words of a label are one cell
        kinds = [is_number(cell) for cell in row.cells]
        row.cells = [c for k, c in enumerate(row.cells) if not k or kinds[k] or kinds[k - 1]]
    # A title or a footer may have numbers too, so it is no pattern for the rest.
    usual = collections.Counter(len(places(row)) for row in spaced).most_common(1)[0][0]
    inner = [row for row in spaced[1:-1] if len(places(row)) >= usual]
    ends = [row for row in (spaced[0], spaced[-1]) if len(row.cells) <= words]
    widest = max(inner + ends or spaced, key=lambda row: len(row.cells))
    spans = [match.span() for match in re.finditer(r"\S+", widest.text)]
    wanted = places(widest)
    for row in (row for row in spaced if len(row.cells) < len(widest.cells)):
        if len(places(row)) == len(wanted):
            targets, cells = wanted, [row.cells[k] for k in places(row)]
        else:  # columns of fixed width
            targets, cells = [], row.cells
            for match in re.finditer(r"\S+", row.text):
                targets += [
                    k for k, (a, b) in enumerate(spans) if a < match.end() and match.start() < b
                ]
        if len(targets) == len(set(targets)) == len(cells) and (words or targets is wanted):
            placed = dict(zip(targets, cells, strict=True))
            row.cells = [placed.get(k, "") for k in range(len(widest.cells))]


def _names(row: Row, table: Table, width: int, has_axes: bool, reading: Reading) -> list[str]:
    """A name for each column, or none if this row is not the header."""
    sample = table.body[:200]
    used = [k for k in range(width) if any(other.cell(k) for other in sample)]
    ways = headers.spellings(row)
    fits = lambda names: sum(bool(headers.axis(names[k])) for k in table.numbers if k < len(names))
    for names in ways:
        if len(names) == len(used) < width and all(names):
            placed = dict(zip(used, names, strict=True))
            names = [placed.get(k, "") for k in range(width)]
        is_open = row.separator != " " and len(names) > used[-1] and not row.is_comment
        if (len(names) == width or is_open) and (not has_axes or fits(names) > 1):
            return names
    names = ways[0]
    if not has_axes:
        return []
    if len(names) < len(used):
        is_clear = len(names) == len(used) - 1 or not row.is_comment
        return _beside_unnamed(names, used, table, reading) if is_clear else []
    if row.is_comment:
        return []
    # More words than columns: some names have several.
    axes = [k for k, name in enumerate(names) if headers.axis(name)]
    free = [k for k, values in table.numbers.items() if not is_counter(values)]
    if len(axes) == len(free):
        placed = {k: names[place] for k, place in zip(free, axes, strict=True)}
        return [placed.get(k, "") for k in range(width)]
    if axes and axes[-1] == len(axes) - 1:
        return names[:width]
    return names[-width:] if axes and axes[0] == len(names) - len(axes) else []


def _beside_unnamed(names: list[str], used: list[int], table: Table, reading: Reading) -> list[str]:
    """R and pandas leave the index unnamed, in the first column; people add remarks last."""
    first, spare = table.numbers.get(used[0]), used[len(names) :]
    varies = [k for k in spare if k in table.numbers and len(np.unique(table.numbers[k])) > 1]
    shift = 0
    if first is None or is_counter(first) and (varies or not headers.axis(names[-1])):
        shift = len(spare) if first is not None else 1
    elif varies and not reading.columns:
        cells = [row.cell(k) for row in table.body for k in used]
        if len(spare) > 1 and table.body[0].separator == "," and "." not in "".join(cells):
            raise InputError(
                f"its rows have {len(used)} numbers under {len(names)} names, as if commas were "
                f"both separators and decimal marks; save it with semicolons, or {COLUMNS}"
            )
        is_whole = all(row.cell(used[0]).isdigit() for row in table.body)
        shift = int(is_whole and len(np.unique(first)) >= len(first) - 1)
        if is_whole and not (shift and (np.diff(first) > 0).all()):
            reading.notes.append(
                f"its rows have more numbers than the header has names, and the "
                f"{'first' if shift else 'last'} column was left out; to choose, {COLUMNS}"
            )
    placed = dict(zip(used[shift:], names, strict=False))
    return [placed.get(k, "") for k in range(used[-1] + 1)]
