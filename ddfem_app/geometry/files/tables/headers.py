"""What the names in a header mean."""

from __future__ import annotations

import re

from .rows import UNIT, Row, is_number

_UNIT = re.compile(rf"{UNIT}|deg|degrees?|rad|radians?")
_FILLER = re.compile(r"coord\w*|koord\w*|pos|position|axis|value|wert|points?|pt|vertex|c|in")
_ALIASES = {
    **dict.fromkeys(("x", "easting", "east", "rechtswert", "lon", "long", "lng", "longitude"), "x"),
    **dict.fromkeys(("y", "northing", "north", "hochwert", "lat", "latitude"), "y"),
    "z": "z",
}
_JOINED = re.compile(r"(?:coord|pos)([xyz])|([xyz])(?:c?coords?|coordinates?|pos|vals?|s|c|mm)")
_LOOP = re.compile(
    r"loop|ring|part|poly|polygon|contour|outline|path|shape|body|hole|piece|island|feature|fid"
    r"|curve|object|roi|element|subgroup|shapeid|polyid"
)
_UPPER, _LOWER = "(u|up|upper|top)", "(l|lo|low|lower|bot|bottom)"
_CONVENTIONS = (
    (f"x{_UPPER}", f"y{_UPPER}", f"x{_LOWER}", f"y{_LOWER}"),
    ("x", f"y?{_UPPER}", "x", f"y?{_LOWER}"),
    ("x", "y", "x", f"y{_LOWER}"),
    ("e", "n"),
    ("c|cols?|columns?", "r|rows?"),
    ("axis1", "axis0"),
)
_PLACE = re.compile(r"(?i)\bx-?\d+\.\d+\W+y-?\d+\.\d")  # a point, as in "X2.5 Y1.5"
_COUNTED = re.compile(r"no|nr|num|number|id|index|name")


def words(name: str) -> list[str]:
    """In lower case, from snake_case, camelCase or prose."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def axis(name: str) -> tuple[str, bool] | None:
    """The axis that a column's name speaks of, and whether it speaks of nothing else."""
    if match := re.fullmatch(r"Points[:_]([012])", name):  # ParaView
        return "xyz"[int(match[1])], True
    stems = _stems(name)
    found = {_ALIASES[word] for word in stems if word in _ALIASES}
    if len(found) != 1 or len(stems) > 4:
        return None
    return found.pop(), not besides(name)


def besides(name: str) -> list[str]:
    """What a name says besides an axis and a unit."""
    rest = [word for word in _stems(name) if word not in _ALIASES]
    return [word for word in rest if not _UNIT.fullmatch(word) and not _FILLER.fullmatch(word)]


def _stems(name: str) -> list[str]:
    parts = words(re.sub(r"(?<=\w)\s*[(\[].*", "", name))
    return [(m[1] or m[2]) if (m := _JOINED.fullmatch(word)) else word for word in parts]


def by_convention(names: list[str]) -> list[int] | None:
    """Columns that mean x and y only together; or four, for the sides of an airfoil."""
    bare_names = ["".join(words(re.sub(r"[(\[/].*", "", name))) for name in names]
    for patterns in _CONVENTIONS:
        found = [
            [k for k, name in enumerate(bare_names) if re.fullmatch(p, name)] for p in patterns
        ]
        if all(found):
            return [columns[-1] for columns in found]
    return None


def unit(name: str) -> str | None:
    """The unit in a column's name, as in "x (mm)", "x_mm" or "x in mm"."""
    first, *parts = words(name.replace("°", " deg ")) or [""]
    if not axis(first) and re.search(r"(?<!\w)\d", name):  # a title, such as "Plate 3 m long"
        return None
    found = [word for word in parts if _UNIT.fullmatch(word) and word != "in"]
    found += ["in"] if parts[-1:] == ["in"] else []
    return found[-1] if found else None


def as_unit(cell: str) -> str | None:
    """The unit, if the cell holds nothing else."""
    cell = cell.lower().replace("°", "deg").strip("([ ])")
    return cell if _UNIT.fullmatch(cell) else None


def units_in(row: Row) -> list[str | None]:
    """The unit in each cell of a row of units, such as "m, mm"; or nothing for any other row."""
    units = [as_unit(cell) for cell in row.cells]
    others = [cell for cell, unit in zip(row.cells, units, strict=True) if not unit]
    is_prose = row.separator == " " and bool(others) and "in" in row.cells[:-1]  # "all in mm"
    is_units = len(units) - len(others) > 1 and not any(map(is_number, others))
    return units if is_units and not is_prose else []


def is_loop(name: str) -> bool:
    """Whether the column says which loop a point belongs to."""
    is_level = re.fullmatch(r"L[123]", name)  # R's st_coordinates
    parts = words(name)
    return bool(is_level or any(map(_LOOP.fullmatch, parts))) and parts[-1] not in ("ind", "vertex")


def is_degrees(name: str) -> bool:
    """Whether it is a longitude or a latitude."""
    return bool({"lon", "long", "lng", "longitude", "lat", "latitude"} & set(words(name)))


def polar(names: list[str]) -> list[int] | None:
    """The columns of a radius and an angle."""
    firsts = [(words(name) or [""])[0] for name in names]
    found = [
        [k for k, word in enumerate(firsts) if word in kind]
        for kind in (("r", "radius", "rho"), ("theta", "θ", "phi", "φ", "angle", "winkel"))
    ]
    return [found[0][0], found[1][0]] if all(found) else None


def names_axes(row: Row) -> bool:
    """Whether the row may be a header of coordinates."""
    if sum(map(is_number, row.cells)) > len(row.cells) / 3 or _PLACE.search(row.text):
        return False
    cells = [word for cell in row.cells for word in (cell, *cell.split())]
    return len({found[0] for found in map(axis, cells) if found}) > 1


def spellings(row: Row) -> list[list[str]]:
    """The ways to cut a header into names. Spaces may part names, or the words of one."""
    cells = [re.sub(r"(?i)^(columns?|variables|fields|format)\s*[:=]\s*", "", c) for c in row.cells]
    if row.separator != " " and sum(map(bool, cells)) > 1:
        return [cells, [cell for cell in cells if cell]]
    cells = " ".join(cells).lstrip(":= ").split()
    joined: list[str] = []
    for word in cells:
        low = word.lower().strip(".")
        follows_axis = joined and axis(joined[-1]) and _FILLER.fullmatch(low)
        if joined and (word[0] in "([/" or _UNIT.fullmatch(low) or follows_axis):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    tighter: list[str] = []
    for word in joined:
        is_count = _COUNTED.fullmatch(word.lower().strip(".")) and not axis("".join(tighter[-1:]))
        if tighter and (is_count or axis(word) and _FILLER.fullmatch(tighter[-1].lower())):
            tighter[-1] += f" {word}"
        else:
            tighter.append(word)
    wide = re.split(r"\s{2,}", row.text.strip().lstrip("#%!/ "))
    return [joined, *[wide] * (len(wide) > 1), tighter]
