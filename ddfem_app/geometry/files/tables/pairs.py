"""Loops that stand side by side, each in two columns of its own."""

from __future__ import annotations

import itertools

import numpy as np

from ..reading import Reading
from . import headers
from .conversion import ALL
from .numerals import is_number
from .rows import Row
from .table import COLUMNS, Table

_KINDS = {"outer", "inner", "outside", "inside", "exterior", "interior", "start", "end"}


def stacked(table: Table, reading: Reading) -> list[Row] | None:
    """The rows of one loop below the other, for a header such as x, y, x_hole, y_hole."""
    if reading.columns is not None or table.header is None or len(pairs := _pairs(table)) < 2:
        return None
    below = [row for row in table.rows if row.number > table.header.number and not row.is_comment]
    below = list(itertools.dropwhile(lambda row: not any(map(is_number, row.cells)), below))
    loops = [[_cut(row, pair) for row in below] for pair in pairs]
    loops = [[row for row in loop if row.filled] for loop in loops]
    first, second = ([row.cells for row in loop] for loop in loops[:2])
    if len(loops) == 2 and first[1:] == second[:-1]:  # each row is an edge
        loops = [loops[0] + loops[1][-1:]]
    elif not any(_says_loop(table.names[x]) for x, _ in pairs):
        reading.notes.append(
            f"its {len(pairs)} pairs of columns were read as a loop each; for one alone, {COLUMNS}"
        )
    header, names = table.header, [table.names[k] for k in pairs[0]]
    rows = [Row(header.number, header.text, names, ",")]
    for loop in filter(None, loops):
        rows += [*loop, Row(loop[-1].number, "", [">"])]
    return rows


def _pairs(table: Table) -> list[tuple[int, int]]:
    """The columns of each x and the y after it, unless their names speak of something else."""
    axes = np.array([(headers.axis(name) or " ")[0] for name in table.names])
    found = np.flatnonzero((axes[:-1] == "x") & (axes[1:] == "y")).tolist()
    is_plain = lambda name: all(map(str.isdecimal, headers.besides(name))) or _says_loop(name)
    if not all(is_plain(table.names[k]) for k in found) or "z" in axes:
        return []
    if len({headers.is_degrees(table.names[k]) for k in found}) > 1:  # one outline in two systems
        return []
    return [(k, k + 1) for k in found]


def _says_loop(name: str) -> bool:
    return headers.is_loop(name) or bool(_KINDS & set(headers.words(name)))


def _cut(row: Row, pair: tuple[int, int]) -> Row:
    """The row with these two columns alone."""
    units = {new: row.units.get(old, "") for new, old in (*enumerate(pair), (ALL, ALL))}
    return Row(row.number, row.text, [row.cell(k) for k in pair], row.separator, units=units)
