"""Text as rows of cells, whatever separates them."""

from __future__ import annotations

import collections
import csv
import re
import unicodedata
from dataclasses import dataclass, field

from ....errors import InputError
from .numerals import UNIT, is_number

EXPECTED = "each row must hold one point, x and y"

_CELL_ERROR = r"#(?:[A-Z/0]+[!?]|N/?[AV]\b|#+(?=[,;]))"  # a spreadsheet's #DIV/0! is no comment
_MARK = rf"(?!{_CELL_ERROR})(?:#+|//+|!|%(?=.)|```)"
_COMMENT = re.compile(rf"\s*{_MARK}")
_REMARK = re.compile(rf"(?<![^\W\d])\s{_MARK}.*|\s{_MARK}(?![,;\t\d]).*")  # but not "Point #,x,y"
_RULE = re.compile(r"[\s|+:]*+[-=_─]{2}[-=_─|+:\s]*|\[\d+ rows x \d+ columns\]")
_OPENING = re.compile(r"^\s*(\[\d+,\]|([\w.]+\s*=\s*)?([\w.]*array)?[(\[{][(\[{\s]*(?=[-+.\d]))")
_CLOSING = re.compile(r"(?<=[\d.])\s*(?:[,;]\s*)?[)\]}][)\]}\s]*[,;]?\s*$")
_NEXT_POINT = re.compile(r"(?<=[\d.]) *[)\]}] *,? *[(\[{](?= *[-+.\d])")
_BROKEN = re.compile(  # a row with a cell in quotes that goes on in the next lines
    r'(?m)^(?:[^"\n]|"[^"\n]*")*+(?<![^,;\t\n])"(?:[^"\n]*+\n){1,5}[^"\n]*+"(?![^,;\t\n]).*'
)
_MATRIX = re.compile(r"\s*(\w+\s*=\s*)?\[\s*[-+.\d]\S*[ ,]+[-+.\d][^;]*;")  # MATLAB's
_SCALAR = re.compile(r"np\.(?:float|int)\d\d\(([^()\n]*)\)")
_GLUED = re.compile(r"(\.\d+)(?=-\d*\.\d)")  # columns of fixed width, which a sign fills
_ASSIGNED = re.compile(r"\b[xyzXYZ] *= *(?=[-+.\d])")
_SPACED_UNIT = re.compile(rf"(?<=[\d.]) +({UNIT})(?!\S)")


@dataclass(slots=True)
class Row:
    """A line of a file. Empty cells keep their place, and a blank line has no cells."""

    number: int
    text: str
    cells: list[str]
    separator: str = ""
    is_comment: bool = False
    units: dict[int, str] = field(default_factory=dict)  # by column, as the rows above state them

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def refusal(self) -> InputError:
        """The error for a row that should have been a point."""
        return InputError(
            f"line {self.number} is not a point: {self.text.strip()[:60]!r}; {EXPECTED}"
        )


def rows_of(text: str) -> list[Row]:
    """A row for each line, and for each bracketed point of a line that has several."""
    rows = []
    if "°" in text and re.search(r"(?i)\blat", text):  # but 48° S is not 48
        text = re.sub(r"(?<=\d)°(?![\d.]| *[A-Za-z])", "", text)
    # A line break within quotes is moved to the end of its row, which keeps the lines' numbers.
    text = _BROKEN.sub(lambda m: m[0].replace("\n", " ") + "\n#" * m[0].count("\n"), plain(text))
    text = _SCALAR.sub(r"\1", text)
    for number, line in enumerate(text.splitlines(), start=1):
        if _MATRIX.match(line):
            line = re.sub(r";(?=\s*[-+.\d])", "][", line)
        rows += [row_of(number, part) for part in _NEXT_POINT.sub("]\n[", line).split("\n")]
    # A label may hold another separator than the file's.
    counts = collections.Counter(row.separator for row in rows if row.cells)
    usual = max(counts, key=counts.__getitem__, default=" ")
    for row in rows:
        if usual != " " and row.separator != usual and usual in row.text and not row.is_comment:
            cells = [cell.strip() for cell in _quoted(row.text, usual)]
            if sum(map(is_number, cells)) > sum(map(is_number, row.cells)):
                row.cells, row.separator = cells, usual
    if usual == " ":
        _join_units([row for row in rows if row.separator == " " and not row.is_comment])
    return rows


def _join_units(rows: list[Row]) -> None:
    """Where spaces part the cells, "12 mm" is one cell if many rows have the like.

    A lone "in" may be a label, with "out" in other rows.
    """
    found = [_SPACED_UNIT.findall(row.text) for row in rows]
    if sum(units not in ([], ["in"]) for units in found) > max(len(rows) / 3, 2):
        for row in rows:
            row.cells = _SPACED_UNIT.sub(r"\1", " ".join(row.cells)).split()


def plain(text: str) -> str:
    """Typographic digits and signs as ASCII."""
    signs = {0: None, 0x2212: "-", 0x2013: "-", 0x200B: None, 0x2019: "'", 0x201C: '"', 0x201D: '"'}
    return unicodedata.normalize("NFKC", text).translate(signs)


def row_of(number: int, line: str) -> Row:
    """A comment keeps its cells, since it may be the header."""
    comment = _COMMENT.match(line)
    body = line[comment.end() :] if comment else _REMARK.sub("", line)
    if _RULE.fullmatch(body):
        return Row(number, line, [], is_comment=True)
    body = _OPENING.sub("", body)
    if "(" not in body and "[" not in body:
        body = _CLOSING.sub("", body)
    cells, separator = _split(_ASSIGNED.sub(" ", body) if "=" in body else body)
    filled = [cell for cell in cells if cell]
    if len(filled) == 1 and (separator != " " or '"' in body):  # a whole row in one cell
        inner = _split(filled[0])
        if sum(map(is_number, inner[0])) > 1 and not (separator != " " and is_number(filled[0])):
            cells, separator = inner
    return Row(number, line, cells if filled else [], separator, bool(comment))


def _split(line: str) -> tuple[list[str], str]:
    bare = re.sub(r'"[^"]*"', "q", line) if '"' in line else line
    if ";" in bare or "|" in bare:
        separator = ";" if ";" in bare else "|"
    elif "\t" in bare.strip().replace(",\t", ",") or ("\t" in bare and "," not in bare):
        separator = "\t"
    else:
        separator = "," if "," in bare and not _has_commas_in_numbers(bare) else " "
    if '"' in line:
        cells = _quoted(line.strip() if separator == " " else line, separator)
    else:
        cells = _GLUED.sub(r"\1 ", line).split() if separator == " " else line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    if separator == "\t" and not any(map(is_number, cells)):  # tabs and spaces in one row
        words = line.split()
        if len(words) > 1 and all(map(is_number, words)):
            return words, " "
    return cells, separator


def _quoted(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _has_commas_in_numbers(line: str) -> bool:
    words = line.split()
    if len(words) < 2:
        return False
    return sum(map(is_number, words)) > 1 and all(is_number(w) for w in words if "," in w)
