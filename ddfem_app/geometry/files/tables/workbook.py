"""The sheets of an Excel workbook as rows of cells."""

from __future__ import annotations

import io
import itertools
import zipfile
from collections.abc import Iterator
from typing import Any

from ....errors import InputError, optional, unknown
from ..limits import check
from ..reading import parsing
from .numerals import is_number
from .rows import Row, plain, row_of

_COMPOUND = b"\xd0\xcf\x11\xe0"


def sheets_of(data: bytes, wanted: str | int | None) -> dict[str, list[Row]]:
    """The sheet that is `wanted`, by name or number; or else all that are visible."""
    openpyxl = optional("openpyxl", "files")
    if data.startswith(_COMPOUND):
        raise InputError("it has a password or the old .xls format; save it as plain .xlsx or CSV")
    with parsing("Excel workbook", "openpyxl"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check("bytes when unpacked", sum(entry.file_size for entry in archive.infolist()))
        values, formulas = (
            openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=only, keep_links=False
            )
            for only in (True, False)
        )
        names = [sheet.title for sheet in values.worksheets]
        if wanted is None:
            names = [name for name in names if values[name].sheet_state == "visible"]
        else:
            choices = {str(k): name for k, name in enumerate(names, start=1)}
            choices |= {name.lower(): name for name in names}
            if str(wanted).lower() not in choices:
                raise unknown("sheet", wanted, names)
            names = [choices[str(wanted).lower()]]
        seen = [0]
        return {name: list(_rows(values[name], formulas[name], seen)) for name in names}


def _rows(values: Any, formulas: Any, seen: list[int]) -> Iterator[Row]:
    values.reset_dimensions()  # some programs state them wrongly
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    was_blank = 0
    for number, (own, sources) in enumerate(pairs, start=1):
        seen[0] += len(own) + 1
        check("cells", seen[0])
        for cell, source in zip(own, sources, strict=True):
            if cell.value is None and source is not None and cell.data_type == "n":
                raise InputError(
                    f"the formula in {cell.coordinate} has no stored result; "
                    "open the workbook in a spreadsheet program and save it"
                )
        given = [cell.value for cell in own]
        cells = ["" if value is None else plain(str(value)).strip() for value in given]
        cells = list(itertools.dropwhile(lambda cell: not cell, cells[::-1]))[::-1]
        was_blank = 0 if cells else was_blank + 1
        filled = [cell for cell in cells if cell]
        if len(filled) == 1 and not is_number(filled[0]):
            yield row_of(number, filled[0])  # a title, or a line of CSV that was never split
        elif was_blank < 4:
            yield Row(number, ", ".join(cells), cells)
