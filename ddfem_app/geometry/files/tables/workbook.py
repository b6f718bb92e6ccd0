"""The sheets of an Excel workbook as rows of cells."""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from ....errors import InputError, counted, unknown
from ..reading import Reading, check, parsing
from . import headers
from .rows import UNIT, Row, is_number, plain, row_of

_COMPOUND = b"\xd0\xcf\x11\xe0"
_SHEET = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_FORMAT_WITH_UNIT = re.compile(rf"(?:General|[#0,.]*[#0]) ?({UNIT})")  # such as 0.0 "mm"
_COLUMNS = 2**14  # as many as a sheet can have


@dataclass
class Sheet:
    """The rows that a sheet shows, and a note if it hides numbers."""

    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    size: int = 0


def sheets_of(data: bytes, reading: Reading) -> dict[str, Sheet]:
    """The sheet that is asked for, by name or number; or else all that are visible."""
    if data.startswith(_COMPOUND):
        raise InputError("it has a password or the old .xls format; save it as plain .xlsx or CSV")
    with parsing("Excel workbook", "openpyxl"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check("bytes when unpacked", sum(entry.file_size for entry in archive.infolist()))
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        names = [sheet.title for sheet in book.worksheets]
        if reading.sheet is None:
            names = [name for name in names if book[name].sheet_state == "visible"]
        else:
            choices = {str(k): name for k, name in enumerate(names, start=1)}
            choices |= {name.lower(): name for name in names}
            if str(reading.sheet).lower() not in choices:
                raise unknown("sheet", reading.sheet, names)
            names = [choices[str(reading.sheet).lower()]]
        sheets: dict[str, Sheet] = {}
        for name in names:
            sheets[name] = _shown(book[name], reading, sum(s.size for s in sheets.values()))
        return sheets


def _shown(source: ReadOnlyWorksheet, reading: Reading, cells_before: int) -> Sheet:
    """A hidden column stays as empty cells, so that the others keep their numbers."""
    hidden_rows, hidden_columns = _hidden(source)
    hidden_columns = hidden_columns if reading.columns is None else set()
    source.reset_dimensions()  # some programs state them wrongly
    sheet, blanks, lost = Sheet(), 0, 0
    for number, stored in enumerate(source.iter_rows(), start=1):
        sheet.size += len(stored) + 1
        check("cells", cells_before + sheet.size)
        cells = [_text(cell) for cell in stored]
        for k in hidden_columns.intersection(range(len(cells))):
            lost, cells[k] = lost + is_number(cells[k]), ""
        while cells and not cells[-1]:
            cells.pop()
        row = Row(number, ", ".join(cells), cells)
        if len(row.filled) == 1 and not is_number(row.filled[0]):
            row = row_of(number, row.filled[0])  # a title, or a line of CSV that was never split
        # A header says what the points mean even if it is hidden.
        if number in hidden_rows and not (headers.names_axes(row) or headers.units_in(row)):
            lost += sum(map(is_number, row.cells))
            continue
        blanks = 0 if cells else blanks + 1
        if blanks < 4:
            sheet.rows.append(row)
    if lost:
        numbers = counted(lost, "number in a hidden cell was", "numbers in hidden cells were")
        sheet.notes.append(f"{numbers} left out; unhide the rows and columns of the outline")
    return sheet


def _text(cell: ReadOnlyCell) -> str:
    """What a cell holds, and the unit that its format shows."""
    if cell.value is None:
        return ""
    if cell.data_type != "n":
        return plain(str(cell.value)).strip()
    shown = cell.has_style and _FORMAT_WITH_UNIT.fullmatch(
        plain(re.sub(r'["\\]', "", cell.number_format))
    )
    return f"{cell.value} {shown[1]}" if shown else str(cell.value)


def _hidden(source: ReadOnlyWorksheet) -> tuple[set[int], set[int]]:
    """The hidden rows (from 1) and columns (from 0). Refuses a shown formula without a result.

    openpyxl tells these only if it holds the whole workbook in memory, which no limit would bound.
    """
    rows, number = set(), 0
    columns: set[int] = set()
    with source._get_source() as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_SHEET}col" and _is_hidden(element, "width"):
                first, last = int(element.attrib["min"]), int(element.attrib["max"])
                columns.update(range(max(first - 1, 0), min(last, _COLUMNS)))
            elif element.tag == f"{_SHEET}row":
                number = int(float(element.get("r", number + 1)))
                if _is_hidden(element, "ht"):
                    rows.add(number)
                for cell in () if number in rows else element.iterfind(f"*[{_SHEET}f]"):
                    if cell.get("t", "n") == "n" and not cell.findtext(f"{_SHEET}v"):
                        raise InputError(
                            f"the formula in {cell.get('r', f'row {number}')} has no stored "
                            "result; open the workbook in a spreadsheet program and save it"
                        )
                element.clear()
    return rows, columns


def _is_hidden(element: ElementTree.Element, size: str) -> bool:
    return element.get("hidden") in ("1", "true") or float(element.get(size, 1)) == 0
