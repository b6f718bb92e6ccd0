"""Lists of points as people save them: CSV, TSV, columns of text and airfoil files."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from ...errors import InputError
from .text import decode

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_CELL_ERROR = r"#(?:[A-Z/0]+[!?]|N/?[AV]\b|#+(?=[,;]))"  # a spreadsheet's #DIV/0! is no comment
_COMMENT = re.compile(rf"(^|\s)(?!{_CELL_ERROR})(#|//|!|%(?=.)|```).*")
_COMMA_NUMBER = r"[+-]?\d*,?\d+([eE][+-]?\d+)?"
_SPACED_COMMA_NUMBERS = re.compile(rf"{_COMMA_NUMBER}( +{_COMMA_NUMBER})+")
_AXIS = re.compile(r"([xyz])(/c)?(?![a-z]).*", re.IGNORECASE)
_EXPECTED = "each row must hold one point, x and y"


def read_points(data: bytes) -> np.ndarray:
    """The points of one outline, in order. Text above the first point is a title or a header."""
    rows: list[list[float]] = []
    columns: list[int] | None = None
    above: list[str] = []
    for number, line in enumerate(_plain(decode(data)).splitlines(), start=1):
        cells = _cells(line)
        if not cells:
            continue
        values = [_number(cell) for cell in cells]
        if not rows:
            if _is_title(values, columns):
                columns, above = _header(cells) or columns, cells
                continue
            if columns is None and _is_damaged_point(above):
                raise InputError(f"the row {' '.join(above)[:60]!r} is not a point; {_EXPECTED}")
        if columns:
            values = [values[k] if k < len(values) else None for k in columns]
        point = [value for value in values if value is not None]
        if len(point) != len(values) or len(point) not in ((len(rows[0]),) if rows else (2, 3)):
            raise InputError(f"line {number} is not a point: {line.strip()[:60]!r}; {_EXPECTED}")
        rows.append(point)
    if not rows:
        raise InputError(f"it holds no points; {_EXPECTED}")
    points = np.array(rows)
    if points.shape[1] == 3 and np.ptp(points[:, 2]) > 0:
        raise InputError(
            "it has three columns and the third varies; keep x and y alone, or head them x and y"
        )
    return _in_order(points[:, :2])


def _plain(text: str) -> str:
    """Typographic digits and signs as ASCII."""
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x200B: None})


def _cells(line: str) -> list[str]:
    """A row's cells, with decimal commas turned into points and empty cells at its ends dropped."""
    line = _COMMENT.sub("", line).strip().strip("()[],").strip()
    if separator := next((mark for mark in ";|\t" if mark in line.replace(",\t", ",")), None):
        cells = line.split(separator)
    elif _SPACED_COMMA_NUMBERS.fullmatch(line):
        cells = line.split()
    elif "," in line:
        cells = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)' if '"' in line else ",", line)
    else:
        cells = line.split()
    cells = [cell.strip().strip("\"'").strip().replace(",", ".") for cell in cells]
    if separator == "\t":  # tabs also pad columns
        cells = [cell for cell in cells if cell]
    filled = [k for k, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _number(cell: str) -> float | None:
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.lower().replace("d", "e"))  # Fortran writes 1.0D-3
    return value if np.isfinite(value) else None


def _is_title(values: list[float | None], columns: list[int] | None) -> bool:
    if columns:
        return all(value is None for value in values)
    return len(values) == 1 or None in values


def _is_damaged_point(cells: list[str]) -> bool:
    """Whether the last row of a title looks like a point with a slip in it."""
    numeric = [
        re.fullmatch(r"[+-]?[\d.#]\S*|[+-]?(nan|inf)", cell, re.IGNORECASE) for cell in cells
    ]
    return len(cells) in (2, 3) and all(numeric)


def _header(cells: list[str]) -> list[int] | None:
    """Where x, y and perhaps z stand, if this row names them."""
    cells = [cell for cell in cells if not re.fullmatch(r"[(\[].*", cell)]  # x (mm) y (mm)
    axes = [match[1].lower() if (match := _AXIS.fullmatch(cell)) else None for cell in cells]
    if axes.count("x") == 1 and axes.count("y") == 1:
        return [axes.index(axis) for axis in "xyz" if axis in axes]
    return None


def _in_order(points: np.ndarray) -> np.ndarray:
    """Join the two sides of an airfoil in Lednicer order; return any other list as it is.

    Such a file starts with the number of points on each side, then runs from nose to tail twice.
    The counts are swapped in some files, so the place where x starts again decides.
    """
    counts, rest = points[0], points[1:]
    if not len(rest):
        return points
    restarts = np.flatnonzero(np.diff(rest[:, 0]) < -0.5 * np.ptp(rest[:, 0]))
    is_counts = (
        (counts == np.round(counts)).all() and counts.min() > 1 and counts.sum() == len(rest)
    )
    if is_counts and len(restarts) == 1 and restarts[0] + 1 in counts:
        return np.vstack([rest[restarts[0] :: -1], rest[restarts[0] + 1 :]])
    return points
