"""Which columns of a table hold the coordinates, of one loop or of several side by side."""

from __future__ import annotations

import itertools
import numbers
import re
from typing import Any

import numpy as np

from ....errors import InputError, unknown
from ..reading import Reading
from . import headers
from .conversion import ALL
from .loops import are_sides
from .rows import Row, is_number
from .table import COLUMNS, Table, is_counter

_FLAT = 1e-6  # of the outline's size: a third coordinate that varies less is rounding
_KINDS = {"outer", "inner", "outside", "inside", "exterior", "interior", "start", "end"}


def coordinates_of(table: Table, reading: Reading) -> list[int]:
    """The columns of x and y; or four, for the two sides of an airfoil next to each other."""
    if reading.columns is not None:
        return [_given(column, table) for column in reading.columns]
    usual = headers.by_convention(table.names) or []
    usual = usual if set(usual) <= set(table.numbers) else []
    if len(usual) == 4 and _sides(usual, table):
        return usual
    if named := _named(table):
        return named
    if len(usual) == 2:
        return usual
    if (pair := headers.polar(table.names)) and set(pair) <= set(table.numbers):
        return pair
    return _unnamed(table, reading)


def _given(column: Any, table: Table) -> int:
    names = [name.lower() for name in table.names]
    text = str(column).strip()
    if not isinstance(column, numbers.Integral):
        for spelt, wanted in ((table.names, text), (names, text.lower())):
            if wanted in spelt and not text.isdigit():
                return spelt.index(wanted)
        same = [k for k, name in enumerate(names) if headers.axis(name) == (text.lower(), True)]
        if len(same) == 1:
            return same[0]
    if text.isdecimal() and int(text) - 1 in table.numbers:
        return int(text) - 1
    choices = [table.name(k) for k in table.numbers] + [str(k + 1) for k in table.numbers]
    raise unknown("column of numbers", column, filter(None, choices))


def _named(table: Table) -> list[int]:
    found: dict[str, list[tuple[bool, int]]] = {}
    for k, name in enumerate(table.names):
        if (meant := headers.axis(name)) and (k in table.numbers or meant[0] != "z" and meant[1]):
            found.setdefault(meant[0], []).append((meant[1], k))
    if len(found) < 2:
        return []
    best = []
    for _, candidates in sorted(found.items()):
        columns = [k for is_bare, k in candidates if is_bare == max(candidates)[0]]
        free = [k for k in columns if k in table.numbers and not is_counter(table.numbers[k])]
        best.append(free or columns)
    if len(best) == 3 and not any(is_bare for is_bare, _ in found["z"]):
        best.pop()
    columns = sorted(k for choices in best for k in choices)
    if len(columns) > len(best):
        if sides := _sides(columns, table):
            return sides
        listed = ", ".join(table.names[k] for k in columns)
        raise InputError(f"several columns may be the coordinates: {listed}; {COLUMNS}")
    columns = [choices[0] for choices in best]
    if len(columns) == 3 and set(columns) <= set(table.numbers):
        varying = _varying(columns, table)
        if len(varying) == 3:
            raise InputError(
                "it has three coordinates and the third varies, so the outline is in no plane of "
                f"two axes; to see it from above, {COLUMNS}"
            )
        return varying if len(varying) == 2 else columns[:2]
    return columns[:2]


def _full(table: Table) -> dict[int, np.ndarray]:
    """The columns without the rows that lack one, such as titles."""
    whole: Any = np.isfinite(list(table.numbers.values())).all(axis=0)
    whole[0] &= not all(cell.isdigit() for cell in table.body[0].filled) or not _is_heading(table)
    return {k: v[whole] if whole.sum() > 2 else v[np.isfinite(v)] for k, v in table.numbers.items()}


def _is_heading(table: Table) -> bool:
    """Whether the first row is pandas' 0, 1, 2, … or starts with the number of points."""
    first = table.body[0]
    return table.header is None and (first.is_range or first.filled[0] == str(len(table.body) - 1))


def _varying(columns: list[int], table: Table) -> list[int]:
    full = _full(table)
    spans = [np.ptp(full[k]) for k in columns]
    return [k for k, span in zip(columns, spans, strict=True) if span > _FLAT * max(spans)]


def has_sides(table: Table) -> bool:
    """Whether its columns of numbers are the two sides of an airfoil."""
    return bool(_sides(list(table.numbers), table))


def _sides(columns: list[int], table: Table) -> list[int]:
    if len(columns) not in (3, 4) or not set(columns) <= set(table.numbers):
        return []
    x, y, *rest = columns
    four, full = [x, y, *([x] * (len(rest) == 1)), *rest], _full(table)
    if len({len(full[k]) for k in four}) > 1:
        return []
    values = np.column_stack([full[k] for k in four])
    gap = values[:, 1] - values[:, 3]
    is_apart = (gap >= 0).all() or (gap <= 0).all()
    return four if is_apart and are_sides(values[:, :2], values[:, 2:]) else []


def _unnamed(table: Table, reading: Reading) -> list[int]:
    columns, full = list(table.numbers), _full(table) if table.numbers else {}
    if len(columns) <= 2:
        return columns if len(columns) == 2 else [0, 1]
    varying = _varying(columns, table)
    if len(varying) <= 2:
        return varying if len(varying) == 2 else columns[:2]
    is_thickness = any(re.search("(?i)camber|thick", name) for name in table.names)
    if not is_thickness and (sides := _sides(varying, table)):
        return sides
    for k in (*varying[:-2], *varying[:1:-1]):  # numbers of rows or loops, from the outside in
        if len(varying) == 2 or k not in (varying[0], varying[-1]):
            continue
        values, is_first = full[k], k == varying[0]
        is_whole = bool((values % 1 == 0).all())
        is_rising = is_whole and is_first and len(values) > 3 and (np.diff(values) > 0).all()
        lengths = np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan)))
        if is_counter(values) and (is_first or len(values) > 3) or is_rising:
            varying.remove(k)
        elif is_whole and lengths.min() > 2 and len(lengths) == len(np.unique(values)):
            varying.remove(k)
            if not is_first and not headers.is_loop(table.name(k)):
                reading.notes.append(
                    f"column {k + 1} was taken for a label, not for z; to confirm, {COLUMNS}"
                )
    if len(varying) > 2:
        cause = "three columns and the third varies" if len(varying) == 3 else "too many columns"
        raise InputError(f"it has {cause}; head two of them x and y, or {COLUMNS}")
    return varying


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
