"""The points of a table, in runs between whatever may end a loop."""

from __future__ import annotations

import enum
import re
from dataclasses import dataclass, field

import numpy as np

from ....errors import InputError
from ..reading import DEGREES, Reading
from . import headers
from .margins import MISSING, announced, check_footer, check_widths, without_heading
from .numerals import SLIP, is_number, values_of
from .rows import EXPECTED, Row
from .table import Table

_NO_OUTLINE = re.compile(r"(?i)(camber|chord|mean) ?line\W*")
_SIDE = re.compile(r"(?i)\b(upper|lower|top|bottom|suction|pressure)\b")
_SUMMARY = re.compile(r"(?i)(grand )?(total|sum|summe|mean|average|centroid)s?:?")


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
    rows = without_heading(rows, [is_point(row) for row in rows], table, columns, reading)
    gaps: list[list[Row]] = [[]]
    points: list[Row] = []
    for row in rows:
        if not is_point(row) or row.cell(0) == row.cell(1) in ("999.0", "999."):  # MSES
            gaps[-1].append(row)
        elif any(map(_SUMMARY.fullmatch, row.cells)):
            reading.notes.append(f"line {row.number} is a summary, and was skipped")
        else:
            points.append(row)
            gaps.append([])
    if not points:
        raise InputError(f"it holds no points; {EXPECTED}")
    check_widths(points, table, columns, reading)
    check_footer(gaps[-1], columns, reading)
    runs = _cut(points, gaps, _labels(points, table, columns, reading), table, columns)
    _check_count(gaps[0], runs, reading)
    if len(columns) == 4:
        lower = [row for row in points if all(is_number(row.cell(k)) for k in columns[2:])]
        sides = [(points, columns[:2]), (lower, columns[2:])]
        runs = [Run(Break.BLANK, points[0], points + lower)]
    else:
        sides = [(run.rows, columns) for run in runs]
    cells = [row.cells[k] for own, pair in sides for row in own for k in pair]
    values = values_of(cells, points[0].separator, reading).reshape(-1, 2)
    for k in np.flatnonzero(~(np.abs(values) < 1e100).all(axis=1)):
        raise [row for run in runs for row in run.rows][k].refusal()
    _note_arcs(table, reading)
    values = _factor(gaps[0]) * _as_named(values, [table.name(k) for k in columns[:2]], reading)
    ends = np.cumsum([len(run.rows) for run in runs])
    for run, own in zip(runs, np.split(values, ends[:-1]), strict=True):
        run.points = own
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
    has_counts = announced(gaps[0]) is not None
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
    own = [row.cell(k) for k in columns[:2]]
    if row.is_comment or not row.cells:
        return Break.BLANK
    if headers.names_axes(row):
        axes = lambda header: [found[0] for found in map(headers.axis, header.cells) if found]
        if table.header and axes(row) != axes(table.header):
            raise InputError(f"line {row.number} names other columns; give all loops the same")
        return Break.BLANK
    if all(map(is_number, own)) or row.cells[0][:1] == ">" or has_counts and announced([row]):
        return Break.LOOP
    if all(map(MISSING.fullmatch, own)):
        return Break.TEXT
    is_title = re.match(r"\W*[^\W\d_]{3}", row.filled[0]) and not SLIP.fullmatch(row.filled[0])
    if not is_title or min(columns) > 0 and any(map(is_number, own)) and len(row.filled) > 2:
        raise row.refusal()
    return Break.BLANK if _SIDE.search(row.text) else Break.TEXT


def _check_count(heading: list[Row], runs: list[Run], reading: Reading) -> None:
    count, sizes = announced(heading), np.cumsum([len(run.rows) for run in runs])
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


def _as_named(values: np.ndarray, names: list[str], reading: Reading) -> np.ndarray:
    """Apply what the header says of units and angles."""
    units = [headers.unit(name) for name in names]
    if headers.polar(names) == [0, 1]:
        radius, angle = values.T
        is_degrees = (units[1] or "").startswith("deg") or "°" in names[1]
        if is_degrees or not units[1] and np.abs(angle).max() > 2 * np.pi + 0.01:
            angle = np.radians(angle)
        values, units = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), units[:1]
    elif all(map(headers.is_degrees, names)):
        reading.notes.append(DEGREES)
        units = ["degrees"]
    if len(known := sorted(set(filter(None, units)))) > 1:
        reading.notes.append(
            f"x is in {units[0]} and y in {units[1]}, and neither was converted; use one unit"
        )
    reading.units = known[0] if len(known) == 1 else reading.units
    return values
