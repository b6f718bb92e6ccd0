"""Lengths, transforms and viewports. A transform is a 3 × 3 matrix that acts on columns."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np
import shapely

from ....errors import InputError
from ..areas import Area
from ..reading import Reading
from ..strokes import finite
from .document import Style

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
Size = tuple[float, float]
Box = tuple[float, float, float, float]
"""x, y, width and height."""

_PIXELS = {"": 1, "px": 1, "in": 96, "cm": 96 / 2.54, "mm": 96 / 25.4, "pt": 96 / 72, "pc": 16}
_PIXELS |= {"q": 96 / 101.6, "m": 96 / 0.0254, "ft": 96 * 12}
_DEGREES = {"": 1, "deg": 1, "rad": 180 / math.pi, "grad": 0.9, "turn": 360}
_SIDES = {"left": "0%", "top": "0%", "center": "50%", "right": "100%", "bottom": "100%"}


def split(text: str) -> tuple[float, str] | None:
    """A number and its unit."""
    found = re.fullmatch(rf"\s*({NUMBER})\s*([a-z]*|%)\s*", text.lower())
    return (float(found[1]), found[2]) if found else None


def length(text: str, whole: float, font: str = "16") -> float:
    """In user units. A percentage is of `whole`."""
    number, unit = split(text) or (0.0, "?")
    if unit in ("em", "ex", "rem"):
        is_known = unit != "rem" and split(font) is not None
        return number * (length(font, 16) if is_known else 16) / (2 if unit == "ex" else 1)
    if unit not in _PIXELS and unit != "%":
        raise InputError(f"{text[:40]!r} is no length that can be read; write a number")
    if unit == "%" and math.isnan(whole):
        raise InputError(f"{text} is a share of a page that has no size; give the <svg> a viewBox")
    return number * (whole / 100 if unit == "%" else _PIXELS[unit])


def measure(style: Style, key: str, view: Size, default: str = "0") -> float:
    """One of an element's lengths. Its name tells which side of the viewport it goes by."""
    whole = math.hypot(*view) / 2**0.5
    if key not in ("r", "stroke-width"):
        whole = view["y" in key or key == "height"]
    text = style.get(key, "auto")
    return length(default if text == "auto" else text, whole, style.get("font-size", "16"))


def placed(x: float, y: float, across: float = 1.0, down: float = 1.0) -> np.ndarray:
    """Scale, then move."""
    return np.array([[across, 0, x], [0, down, y], [0, 0, 1]], dtype=float)


def moved(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Points, one a row, after a transform."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def rectangle(box: Box, matrix: np.ndarray) -> Area:
    """As Shapely's polygon."""
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    return shapely.Polygon(finite(moved(corners, matrix @ placed(*box))))


def transform(style: Style, box: Box) -> np.ndarray:
    """An element's own. Its origin and its percentages go by `box`."""
    matrix = np.eye(3)
    for name, inner in re.findall(r"(\w+)\s*\(([^)]*)\)", style["transform"].lower()):
        matrix = matrix @ _step(name, re.findall(rf"{NUMBER}[a-z%]*", inner), box)
    words = [*style.get("transform-origin", "0 0").lower().split(), "center"][:2]
    if words[0] in ("top", "bottom") or words[1] in ("left", "right"):
        words.reverse()
    x, y = (box[k] + length(_SIDES.get(word, word), box[2 + k]) for k, word in enumerate(words))
    return placed(x, y) @ matrix @ placed(-x, -y)


def _step(name: str, words: list[str], box: Box) -> np.ndarray:
    values = [split(word) or (0.0, "") for word in words]
    numbers = [number for number, _ in values]
    angles = [math.radians(number * _DEGREES.get(unit, 1)) for number, unit in values]
    if name in ("translatey", "skewy"):
        words, angles = ["0", *words], [0.0, *angles]
    if name == "matrix" and len(words) == 6:
        return np.vstack([np.reshape(numbers, (3, 2)).T, (0, 0, 1)])
    if name.startswith("translate") and words:
        return placed(length(words[0], box[2]), length([*words, "0"][1], box[3]))
    if name in ("scale", "scalex", "scaley") and words:
        return placed(
            0, 0, 1 if name == "scaley" else numbers[0], 1 if name == "scalex" else numbers[-1]
        )
    if name.startswith("skew") and words:
        return np.array([[1, math.tan(angles[0]), 0], [math.tan([*angles, 0][1]), 1, 0], [0, 0, 1]])
    if name == "rotate" and len(words) in (1, 3):
        c, s, (x, y) = math.cos(angles[0]), math.sin(angles[0]), numbers[1:] or (0, 0)
        return placed(x, y) @ [[c, -s, 0], [s, c, 0], [0, 0, 1]] @ placed(-x, -y)
    raise InputError(
        f"the transform {name}({' '.join(words)}) cannot be read; write it as matrix()"
    )


def view_box(style: Style) -> Box | None:
    """An element's, if it has one with an area."""
    numbers = [float(n) for n in re.findall(NUMBER, style.get("viewBox", style.get("viewbox", "")))]
    if len(numbers) != 4 or min(numbers[2:]) <= 0:
        return None
    return numbers[0], numbers[1], numbers[2], numbers[3]


def fitted(box: Box, size: Size, style: Style) -> np.ndarray:
    """From a viewBox to a viewport of this size."""
    rule = style.get("preserveAspectRatio", "")
    scales = np.divide(size, box[2:])
    if "none" not in rule:
        scales[:] = scales.max() if "slice" in rule else scales.min()
    shares = [0 if f"{a}Min" in rule else 1 if f"{a}Max" in rule else 0.5 for a in "xY"]
    x, y = shares * (size - scales * box[2:]) - scales * box[:2]
    return placed(x, y, *scales)


class Page(NamedTuple):
    """The outermost viewport."""

    matrix: np.ndarray
    """From user units to the shape's coordinates."""
    view: Size
    box: Area
    """The viewBox as a polygon, or None if the page has no size."""
    seen: Area
    """What a viewer shows, which is more or less than that if their aspects differ."""


def page_of(style: Style, pixel: str, reading: Reading) -> Page:
    """From the root's style. Sets the units, which are `pixel` if there is no viewBox."""
    given = [split(style.get(key, "")) for key in ("width", "height")]
    sides = [side if side and side[0] > 0 and side[1] in _PIXELS else None for side in given]
    width, height = (side[0] * _PIXELS[side[1]] if side else math.nan for side in sides)
    box = view_box(style)
    if box is None:
        reading.units, matrix = pixel, placed(0, height if sides[1] else 0, 1, -1)
        seen = rectangle((0, 0, width, height), matrix) if all(sides) else None
        return Page(matrix, (width, height), seen, seen)
    matrix = placed(0, 2 * box[1] + box[3], 1, -1)
    stated = [side[1] for side in reversed(sides) if side]
    if not stated:
        return Page(matrix, box[2:], rectangle(box, matrix), rectangle(box, matrix))
    size = (
        width if sides[0] else height * box[2] / box[3],
        height if sides[1] else width * box[3] / box[2],
    )
    fit = fitted(box, size, style)
    unit = next((unit for unit in stated if unit not in ("", "px")), "px")
    each = fit[1, 1] / _PIXELS[unit]
    reading.units = unit if abs(each - 1) < 1e-4 else f"{each:.6g} × {unit}"
    if abs((stretch := fit[0, 0] / fit[1, 1]) - 1) > 1e-3:
        matrix = matrix @ placed(0, 0, stretch, 1)
        reading.notes.append(
            f"the page stretches the viewBox, so x was multiplied by {stretch:.4g}; "
            'remove preserveAspectRatio="none" to keep the numbers as they are written'
        )
    seen = rectangle((0, 0, *size), matrix @ np.linalg.inv(fit))
    return Page(matrix, box[2:], rectangle(box, matrix), seen)
