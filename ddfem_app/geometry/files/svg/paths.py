"""Paths and basic shapes as polylines in their own user units. A closed one ends as it starts."""

from __future__ import annotations

import cmath
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....errors import InputError
from ...shapes.edges import as_complex, as_rows
from ..chords import arc, finite, flattened
from .coordinates import NUMBER, Size, measure
from .styles import Style

SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")
_ARGUMENTS = {"M": 2, "L": 2, "H": 1, "V": 1, "C": 6, "S": 4, "Q": 4, "T": 2, "A": 7, "Z": 0}
_LETTERS = "".join(_ARGUMENTS) + "".join(_ARGUMENTS).lower()
_ARC = re.compile(
    r"[\s,]*".join([f"((?>{NUMBER}))"] * 3 + ["([01])"] * 2 + [f"((?>{NUMBER}))"] * 2)
)


def lines_of(tag: str, style: Style, view: Size) -> list[np.ndarray]:
    """One for each subpath that has a length."""
    own = lambda *keys: np.array([measure(style, key, view) for key in keys])
    if tag == "path":
        lines = list(_path(style.get("d", "")))
    elif tag == "line":
        lines = [np.array([own("x1", "y1"), own("x2", "y2")])]
    elif tag == "rect":
        lines = _rect(own("x", "y"), own("width", "height"), _radii(style, view))
    elif tag in ("circle", "ellipse"):
        radii = own("r", "r") if tag == "circle" else _radii(style, view)
        lines = [own("cx", "cy") + radii * arc(0, 2 * np.pi)] if radii.min() > 0 else []
    else:
        numbers = np.array(re.findall(NUMBER, _checked(style.get("points", ""), "")), dtype=float)
        points = numbers[: len(numbers) // 2 * 2].reshape(-1, 2)
        lines = [np.vstack([points, points[:1]]) if tag == "polygon" else points]
    return [line for line in lines if len(line) > 1 and (finite(line) != line[0]).any()]


def _checked(text: str, letters: str) -> str:
    if slip := re.search(rf"[^-+.,\d\seE{letters}]", text):
        place = " ".join(text[max(slip.start() - 12, 0) : slip.end() + 12].split())
        raise InputError(f"a path is damaged at {place!r}; export it again")
    return text


def _radii(style: Style, view: Size) -> np.ndarray:
    """One that is missing is as the other."""
    given = [measure(style, key, view) for key in ("rx", "ry") if style.get(key, "auto") != "auto"]
    return np.array([given[0], given[-1]] if given else [0.0, 0.0])


def _rect(corner: np.ndarray, sides: np.ndarray, radii: np.ndarray) -> list[np.ndarray]:
    if sides.min() <= 0:
        return []
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    if radii.min() <= 0:
        points = corner + sides * corners
    else:
        radii = np.minimum(radii, sides / 2)
        centres = corner + radii + (sides - 2 * radii) * corners
        points = np.vstack(
            [c + radii * arc((k + 2) * np.pi / 2, np.pi / 2) for k, c in enumerate(centres)]
        )
    return [np.vstack([points, points[:1]])]


def _commands(text: str) -> Iterator[tuple[str, list[float]]]:
    """Each step of a path, with its letter written out."""
    text = re.sub(r"""^path\(\s*["']|["']\s*\)$|^none$""", "", text)
    for letter, rest in re.findall(f"([{_LETTERS}])([^{_LETTERS}]*)", _checked(text, _LETTERS)):
        count = _ARGUMENTS[letter.upper()]
        if letter in "Aa":  # its flags need nothing between them
            words = [word for step in _ARC.findall(rest) for word in step]
            is_whole = not _ARC.sub("", rest).strip(" ,\t\n")
        else:
            words = re.findall(NUMBER, rest)
            is_whole = len(words) % count == 0 if count else not words
        if not is_whole:
            step = " ".join((letter + rest).split())[:40]
            raise InputError(f"a path has too few or too many numbers in {step!r}; export it again")
        numbers = finite(np.array(words, dtype=float)).tolist()
        for k in range(0, len(numbers), count) if count else [0]:
            yield {"M": "L", "m": "l"}.get(letter, letter) if k else letter, numbers[k : k + count]


def _path(text: str) -> Iterator[np.ndarray]:
    """Points are complex here. A step is an array of them, or a cubic curve's four as a tuple."""
    here = start = handle = 0j
    steps: list[Any] = []
    last = ""
    for letter, numbers in (*_commands(text), ("M", [0.0, 0.0])):
        kind, origin = letter.upper(), here if letter.islower() else 0j
        if kind in "HV":
            level = here - origin
            numbers = [numbers[0], level.imag] if kind == "H" else [level.real, numbers[0]]
        pairs = numbers[5:] if kind == "A" else numbers
        points = [origin + complex(*xy) for xy in zip(pairs[::2], pairs[1::2], strict=True)]
        end = points[-1] if points else start
        if kind in "ST":
            follows = last in (("C", "S") if kind == "S" else ("Q", "T"))
            points.insert(0, 2 * here - handle if follows else here)
        if kind in "CSQT":
            handle = points[-2]
            raised = ((here + 2 * handle) / 3, (end + 2 * handle) / 3)
            steps.append((here, *(points[:2] if kind in "CS" else raised), end))
        elif kind != "M":
            steps.append(_arc(here, end, *numbers[:5]) if kind == "A" else [here, end])
        if kind in "MZ":
            if steps:
                yield _joined(steps)
            steps, start = [], end
        here, last = end, kind


def _joined(steps: list[Any]) -> np.ndarray:
    pieces: list[Any] = []
    for is_cubic, run in itertools.groupby(steps, lambda step: isinstance(step, tuple)):
        own = list(run)
        pieces += [_beziers(np.array(own))] if is_cubic else own
    return as_rows(np.array([*(p for piece in pieces for p in piece[:-1]), steps[-1][-1]]))


def _arc(start: complex, end: complex, *numbers: float) -> list[complex]:
    """Worked out where the ellipse is the unit circle. Radii that are too short grow."""
    across, down, tilt, is_large, is_rising = abs(numbers[0]), abs(numbers[1]), *numbers[2:]
    if start == end or not across * down:
        return [start, end]
    turn = cmath.rect(1, math.radians(tilt))
    half = (start - end) / 2 / turn
    half = complex(half.real / across, half.imag / down)
    growth = max(abs(half), 1.0)
    half, sign = half / growth, 1 if is_rising else -1
    small = 2 * math.asin(min(abs(half), 1.0))
    sweep = sign * (2 * math.pi - small if is_large else small)
    centre = -1j * half / abs(half) * math.cos(sweep / 2) * sign
    offsets = (half - centre) * (as_complex(arc(0, sweep))[1:-1] - 1) * growth
    return [
        start,
        *(start + turn * (across * offsets.real + 1j * down * offsets.imag)).tolist(),
        end,
    ]


def _beziers(control: np.ndarray) -> list[complex]:
    def at(places: np.ndarray) -> np.ndarray:
        k = np.minimum(places.astype(int), len(control) - 1)
        t, (a, b, c, d) = places - k, control[k].T
        return as_rows((1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * b + t * c) + t**3 * d)

    return as_complex(flattened(at, np.arange(len(control) + 1.0))).tolist()
