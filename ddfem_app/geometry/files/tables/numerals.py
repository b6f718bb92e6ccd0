"""Numbers with decimal points or commas, and with separators of thousands."""

from __future__ import annotations

import re
from collections.abc import Sequence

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
