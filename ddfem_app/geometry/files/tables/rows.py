"""Text as rows of cells, whatever separates them, and cells as numbers in any spelling."""

from __future__ import annotations

import collections
import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ....errors import InputError
from ..reading import Reading

UNIT = (
    r"(?:[nμumcdk]?m|in|inch|inches|ft|feet|yd|[åÅ]|px|pixels?|mils?|microns?"
    r"|(?:nano|micro|milli|centi|deci|kilo)?met(?:er|re)s?)"
)
"""The spellings that can only mean a unit of length, even without brackets around them."""

SLIP = re.compile(r"(?i)[+-]?[\d.#]\S*|[+-]?(nan|inf)|n/?a")
"""A cell that is a number, or was meant to be one."""

_NUMBER = re.compile(
    r"([+-]?(?:(?:\d+(?:[.,]\d*)?(?<!,)|[.,]\d+)(?:[eEdD][+-]?\d+)?"
    r"|[1-9]\d{0,2}(?P<group>[., '])(?:\d{2,3}(?P=group))*\d{3}(?:(?!(?P=group))[.,]\d+)?))"
    rf"(?: ?(?P<unit>{UNIT}))?"
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
EXPECTED = "each row must hold one point, x and y"
NO_POINTS = f"it holds no points; {EXPECTED}"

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


def is_number(cell: str) -> bool:
    """Whether it is one in any country's spelling."""
    return _NUMBER.fullmatch(cell) is not None


def unit_in(cell: str) -> str | None:
    """The unit that follows a number, as in "12 mm"."""
    match = None if cell[-1].isdigit() else _NUMBER.fullmatch(cell)
    return match["unit"] if match else None


def rough(cell: str) -> float:
    """Its value if its last mark is the decimal one, which is enough to tell columns apart."""
    try:
        return float(cell)
    except ValueError:
        match = _NUMBER.fullmatch(cell)
        return _value(match[1], _decimal_mark(match[1])) if match else np.nan


def values_of(cells: Sequence[str], separator: str, reading: Reading) -> np.ndarray:
    """The coordinates of one table. Cells such as 1,200 are read as the others suggest."""
    texts = [match[1] for match in map(_NUMBER.fullmatch, cells) if match]
    unsure = {text for text in texts if _EITHER.fullmatch(text)}
    marks = {_decimal_mark(text) for text in texts if text not in unsure} - {""}
    if reading.decimal:
        if _OTHER[reading.decimal] in marks:
            text = next(t for t in texts if t not in unsure and _decimal_mark(t) != reading.decimal)
            raise InputError(
                f"decimal = {reading.decimal!r} does not suit numbers such as {text}; leave it out"
            )
        marks = {reading.decimal}
    elif unsure and not marks:
        whole = [abs(_value(text, "")) for text in texts if text not in unsure]
        marks = _guess(sorted(unsure), whole, separator, reading)
    mark = marks.pop() if len(marks) == 1 else None
    return np.array([_value(text, mark or _decimal_mark(text)) for text in texts])


def _decimal_mark(text: str) -> str:
    last = max(text.rfind("."), text.rfind(","))
    if last < 0:
        return ""
    return text[last] if text.count(text[last]) == 1 else _OTHER[text[last]]


def _value(text: str, mark: str) -> float:
    text = text.replace(_OTHER.get(mark, " "), "").replace(" ", "").replace("'", "")
    return float(text.replace(",", ".").lower().replace("d", "e"))  # Fortran writes 1.0D-3


def _guess(unsure: list[str], whole: list[float], separator: str, reading: Reading) -> set[str]:
    """The decimal mark, where every mark has three digits after it."""
    marks = {text[-4] for text in unsure}
    if len(marks) > 1:
        raise InputError(
            "it has both points and commas before three digits, so either may separate thousands; "
            "give decimal='.' or ',' (--decimal)"
        )
    mark = marks.pop()
    # A program that writes 500 without decimals would write 1.2, not 1.200.
    looks_grouped = bool(whole) and (max(whole) >= 100 or any(t[-1] == "0" for t in unsure))
    if mark == ",":
        is_grouped = separator == "," and bool(whole) or looks_grouped and separator != ";"
        is_round = separator == "\t" and all(text.endswith("00") for text in unsure)
        is_sure = not looks_grouped and not is_round and separator != ","
    else:
        is_grouped = separator == ";" and max(whole, default=0) >= 100
        is_sure = not looks_grouped or separator not in (";", "\t")
    chosen = _OTHER[mark] if is_grouped else mark
    if not is_sure:
        taken, other = (_value(unsure[0], m) for m in (chosen, _OTHER[chosen]))
        reading.notes.append(
            f"{unsure[0]} was read as {taken:g}, but may mean {other:g}; "
            f"give decimal={chosen!r} to confirm, or {_OTHER[chosen]!r} (--decimal)"
        )
    return {chosen}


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

    @property
    def is_range(self) -> bool:
        """Whether the row is 0, 1, 2, …, as pandas names columns by default."""
        return self.filled == [str(k) for k in range(len(self.filled))]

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
