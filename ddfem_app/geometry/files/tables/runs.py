"""Tell a table's points from its titles and footers, and cut them where a loop may end."""

from __future__ import annotations

import enum
import re
from dataclasses import dataclass, field

import numpy as np

from ....errors import InputError
from ..reading import Reading
from . import headers
from .conversion import as_lengths
from .rows import NO_POINTS, SLIP, Row, is_number, rough, values_of
from .table import Table

_NO_OUTLINE = re.compile(r"(?i)(camber|chord|mean) ?line\W*")
_SIDE = re.compile(r"(?i)\b(upper|lower|top|bottom|suction|pressure)\b")
_SUMMARY = re.compile(r"(?i)(grand )?(total|sum|summe|mean|average|centroid)s?:?")
_MISSING = re.compile(r"(?i)[+-]?nan|na|none|null")
_NUMBERS = re.compile(r"(?i)\W*+x?-?\d[\d.]*+(?:\W++y?-?\d[\d.]*+)++\W*")  # two or more, no words


class Break(enum.IntEnum):
    """What stands before a run, by how strongly it speaks for a new loop."""

    LABEL = 1
    BLANK = 2
    TEXT = 3
    LOOP = 4


@dataclass
class Run:
    """`row` is what stands before it, or else its first row."""

    before: Break
    row: Row
    rows: list[Row] = field(default_factory=list)
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


def runs_of(table: Table, columns: list[int], reading: Reading) -> list[Run]:
    """Raises for a row that is neither a point nor something that may stand between loops."""
    rows = [r for r in table.rows if not table.header or r.number > table.header.number]
    is_point = lambda row: not row.is_comment and all(is_number(row.cell(k)) for k in columns[:2])
    are_points = [is_point(row) for row in rows]
    kept = _without_heading(rows, are_points, table, columns, reading)
    gaps: list[list[Row]] = [[]]
    points: list[Row] = []
    for row, has_point in zip(kept, are_points[len(rows) - len(kept) :], strict=True):
        if not has_point or row.cell(0) == row.cell(1) in ("999.0", "999."):  # MSES
            gaps[-1].append(row)
        elif any(map(_SUMMARY.fullmatch, row.cells)):
            reading.notes.append(f"line {row.number} is a summary, and was skipped")
        else:
            points.append(row)
            gaps.append([])
    if not points:
        raise InputError(NO_POINTS)
    _check_widths(points, table, columns, reading)
    _check_footer(gaps[-1], columns, reading)
    runs = _cut(points, gaps, _labels(points, table, columns, reading), table, columns)
    _check_count(gaps[0], runs, reading)
    if len(columns) == 4:
        lower = [row for row in points if all(is_number(row.cell(k)) for k in columns[2:])]
        sides = [(points, columns[:2]), (lower, columns[2:])]
        runs = [Run(Break.BLANK, points[0], points + lower)]
    else:
        sides = [(run.rows, columns) for run in runs]
    places = [(row, pair) for side, pair in sides for row in side]
    cells = [row.cells[k] for row, pair in places for k in pair]
    values = values_of(cells, points[0].separator, reading).reshape(-1, 2)
    for k in np.flatnonzero(~(np.abs(values) < 1e100).all(axis=1)):
        raise places[k][0].refusal()
    _note_arcs(table, reading)
    values = as_lengths(_factor(gaps[0]) * values, places, table, reading)
    ends = np.cumsum([len(run.rows) for run in runs])
    for run, coordinates in zip(runs, np.split(values, ends[:-1]), strict=True):
        run.points = coordinates
    return runs


def _labels(
    points: list[Row], table: Table, columns: list[int], reading: Reading
) -> list[Break | None]:
    """For each point, whether a label changes there, or a count starts again."""
    found: list[Break | None] = [None] * len(points)
    for k in sorted(set(range(min(len(points[0].cells), 50))) - set(columns)):
        cells = [row.cell(k).lower().rstrip(".") for row in points]
        for j in range(1, len(cells)):  # a label may stand in its first row alone
            cells[j] = cells[j] or cells[j - 1]
        starts = [j for j in range(1, len(cells)) if cells[j] != cells[j - 1]]
        is_named = headers.is_loop(table.name(k))
        if len(starts) > len(cells) / 3 and all(cell.isdecimal() for cell in cells):
            starts, is_named = [j for j in starts if cells[j] == cells[0]], False
        if starts and np.diff([0, *starts, len(cells)]).min() > 2:
            is_id = table.name(k).lower() in ("id", "group")
            kind = Break.LOOP if is_named else Break.BLANK if is_id else Break.LABEL
            for j in starts:
                found[j] = max(kind, found[j] or kind)
        elif is_named and 1 < len(set(cells)) <= len(cells) / 2:
            reading.notes.append(
                f"the column {table.name(k)!r} was not used, since it gives some loop fewer than "
                "three rows in a run; sort by it, or remove it"
            )
    return found


def _cut(
    points: list[Row],
    gaps: list[list[Row]],
    labels: list[Break | None],
    table: Table,
    columns: list[int],
) -> list[Run]:
    spacing = min(map(len, gaps[1:-1]), default=0)  # some files have a blank after every row
    has_counts = _announced(gaps[0]) is not None
    runs = [Run(Break.LOOP, points[0])]
    is_skipped = False
    for k, (row, gap, label) in enumerate(zip(points, gaps, labels, strict=False)):
        marks = [(_kind(other, table, columns, has_counts), other) for other in gap if k]
        marks = [mark for mark in marks if mark[0] > Break.BLANK or len(gap) > spacing]
        if marks or label:
            runs.append(Run(*max([*marks, *[(label, row)] * bool(label)], key=lambda m: m[0] or 0)))  # type: ignore[arg-type]
        if titles := [other for other in gap if other.cells and not headers.names_axes(other)]:
            is_skipped = k > 0 and any(_NO_OUTLINE.fullmatch(" ".join(t.filled)) for t in titles)
        if not is_skipped:
            runs[-1].rows.append(row)
    return [run for run in runs if run.rows]


def _kind(row: Row, table: Table, columns: list[int], has_counts: bool) -> Break:
    """What a row between two points means."""
    pair = [row.cell(k) for k in columns[:2]]
    if row.is_comment or not row.cells or headers.units_in(row):
        return Break.BLANK
    if headers.names_axes(row):
        axes = lambda header: [found[0] for found in map(headers.axis, header.cells) if found]
        if table.header and axes(row) != axes(table.header):
            raise InputError(f"line {row.number} names other columns; give all loops the same")
        return Break.BLANK
    if all(map(is_number, pair)) or row.cells[0][:1] == ">" or has_counts and _announced([row]):
        return Break.LOOP
    if all(map(_MISSING.fullmatch, pair)):
        return Break.TEXT
    is_title = re.match(r"\W*[^\W\d_]{3}", row.filled[0]) and not SLIP.fullmatch(row.filled[0])
    if not is_title or min(columns) > 0 and any(map(is_number, pair)) and len(row.filled) > 2:
        raise row.refusal()
    return Break.BLANK if _SIDE.search(row.text) else Break.TEXT


def _check_count(heading: list[Row], runs: list[Run], reading: Reading) -> None:
    count, sizes = _announced(heading), np.cumsum([len(run.rows) for run in runs])
    if count and sizes[-1] + 1 < count < 4 * sizes[-1]:
        reading.notes.append(
            f"it announces {count} points but holds {sizes[-1]}; check that it is complete"
        )


def _factor(heading: list[Row]) -> float:
    """MATLAB prints a matrix below a common factor, such as "1.0e+03 *"."""
    found = [re.fullmatch(r"\s*(1\.0+e[+-]\d\d?\d?) \*\s*", row.text) for row in heading]
    return next((float(match[1]) for match in found if match), 1.0)


def _note_arcs(table: Table, reading: Reading) -> None:
    for k, values in table.numbers.items():
        if {"bulge", "fillet"} & set(headers.words(table.name(k))) and np.nan_to_num(values).any():
            reading.notes.append(
                f"the column {table.name(k)!r} was not used, so all edges are straight; "
                "for arcs, export the outline as DXF"
            )


def _without_heading(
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
    pair = [row.cell(k) for k in columns[:2]]
    if all(map(_MISSING.fullmatch, pair)) or _announced([row]) and is_number(row.cells[0]):
        return
    has_one = sum(map(is_number, pair)) == 1
    is_slip = all(map(SLIP.fullmatch, pair)) and len(row.filled) <= len(first.filled) + 1
    lacks_one = has_one and "" in pair and len(row.cells) > max(columns)
    if is_slip or lacks_one or has_one and table.is_headed and row.separator != " ":
        raise row.refusal()
    is_alike = has_one and row.separator != " " and len(row.cells) == len(first.cells)
    mended = [c if is_number(c) else first.cell(k) for c, k in zip(pair, columns, strict=False)]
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


def _check_widths(points: list[Row], table: Table, columns: list[int], reading: Reading) -> None:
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


def _check_footer(rows: list[Row], columns: list[int], reading: Reading) -> None:
    """Prose may follow the points, but no point with a slip in it."""
    for row in (row for row in rows if row.cells and not row.is_comment):
        pair = [row.cell(k) for k in columns[:2]]
        if all(map(_MISSING.fullmatch, pair)) or all(map(is_number, pair)):
            continue
        if _NUMBERS.fullmatch(row.text):
            raise row.refusal()
        is_prose = row.separator == " " and len(row.cells) > max(columns) + 2
        if any(map(SLIP.fullmatch, pair)) and not is_prose:
            if not re.fullmatch(r"[^\W\d_]{3,}.*", row.filled[0]) or min(columns) > 0:
                raise row.refusal()
            reading.notes.append(f"line {row.number}, below the points, is none and was skipped")


def _announced(gap: list[Row]) -> int | None:
    """The lone whole number that ends these rows."""
    lines = [row.filled for row in gap if row.cells and not row.is_comment]
    is_lone = lines and len(lines[-1]) == 1 and re.fullmatch(r"\d{1,9}(\.0*)?", lines[-1][0])
    return int(float(lines[-1][0])) if is_lone else None
