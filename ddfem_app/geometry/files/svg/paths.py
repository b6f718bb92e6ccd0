"""Paths and basic shapes as polylines in their own user units. A closed one ends as it starts."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np
from fontTools.pens.recordingPen import RecordingPen
from fontTools.svgLib.path.arc import EllipticalArc
from fontTools.svgLib.path.parser import parse_path

from ....errors import InputError
from ..strokes import arc, finite, flattened
from .coordinates import NUMBER, Size, measure
from .document import Style

Point = tuple[float, float]
SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")
_LETTERS = "MLHVCSQTAZmlhvcsqtaz"
_DEGREES = {"curveTo": 3, "qCurveTo": 2}
# fontTools splits numbers such as 010 and 1.e-5 in two, and refuses a command with no numbers.
_LEADING_ZEROS = re.compile(r"0(?<![\d.]0)0*(?=\d)")
_ARCS = re.compile(r"(?<=[Aa])[-+.,\d\seE]+")
_ARC = re.compile(
    r"[\s,]*".join(3 * [f"((?>{NUMBER}))"] + 2 * ["([01])"] + 2 * [f"((?>{NUMBER}))"])
)
_NEEDLESS = re.compile(r"^[\sm]*z|\.(?=e)|[mlhvcsqta](?![\s,]*[-+.\d])", re.IGNORECASE)


def lines_of(tag: str, style: Style, view: Size) -> list[np.ndarray]:
    """One for each subpath that has a length."""
    lengths = lambda *keys: np.array([measure(style, key, view) for key in keys])
    if tag == "path":
        lines = list(_path(style.get("d", "")))
    elif tag == "line":
        lines = [np.array([lengths("x1", "y1"), lengths("x2", "y2")])]
    elif tag == "rect":
        lines = _rect(lengths("x", "y"), lengths("width", "height"), _radii(style, view))
    elif tag in ("circle", "ellipse"):
        radii = lengths("r", "r") if tag == "circle" else _radii(style, view)
        lines = [lengths("cx", "cy") + radii * arc(0, 2 * np.pi)] if radii.min() > 0 else []
    else:
        numbers = np.array(re.findall(NUMBER, _checked(style.get("points", ""), "")), dtype=float)
        points = numbers[: len(numbers) // 2 * 2].reshape(-1, 2)
        lines = [np.vstack([points, points[:1]]) if tag == "polygon" else points]
    return [line for line in lines if len(line) > 1 and (finite(line) != line[0]).any()]


def _checked(text: str, letters: str) -> str:
    if slip := re.search(rf"[^-+.,\d\seE{letters}]|[eE](?<![\d.].)", text):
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


class _Arc(EllipticalArc):
    """Drawn as chords, since fontTools' cubic curves miss a circle's area by 3e-4."""

    def draw(self, pen: RecordingPen) -> None:
        if self._parametrize():
            on_circle = arc(self.theta1, self.theta_arc)
            cos, sin = np.cos(self.angle), np.sin(self.angle)
            # From the start on, as the centre of a flat arc is far off.
            offsets = (on_circle[1:-1] - on_circle[0]) * (self.rx, self.ry)
            start = self.current_point.real, self.current_point.imag
            pen.value.append(("lineTo", (start + offsets @ [[cos, sin], [-sin, cos]]).tolist()))
        pen.lineTo((self.target_point.real, self.target_point.imag))


def _steps(text: str) -> list[tuple[str, list[Point]]] | None:
    """What a pen does to draw the path data, each step with its points. None if it is damaged."""
    pen = RecordingPen()
    # An arc's flags may touch the next number, and would pass for its leading zeros.
    text = _ARCS.sub(lambda arcs: _ARC.sub(r"\1 \2 \3 \4 \5 \6 \7 ", arcs[0]), text)
    try:
        parse_path(_LEADING_ZEROS.sub("", _NEEDLESS.sub("", text)), pen, arc_class=_Arc)
    except (ValueError, ArithmeticError):
        return None
    return pen.value


def _path(text: str) -> Iterator[np.ndarray]:
    """The subpaths."""
    text = _checked(re.sub(r"""^path\(\s*["']|["']\s*\)$|^none$""", "", text), _LETTERS)
    if (steps := _steps(text)) is None:
        commands = re.findall(f"[{_LETTERS}][^{_LETTERS}]*", text)
        step = next((command for command in commands if not _steps(f"M0 0{command}")), "")
        fault = f"too few or too many numbers in {step.strip()[:40]!r}" if step else "no first M"
        raise InputError(f"a path has {fault}; export it again")
    line: list[Point] = []
    for kind, run in itertools.groupby(steps, lambda step: step[0]):
        points = [point for _, points in run for point in points]
        if kind in _DEGREES:
            line += _beziers(np.array(line[-1:] + points), _DEGREES[kind])[1:].tolist()
        elif points:
            line += points
        else:
            yield np.array(line[:-1] + line[:1] if kind == "closePath" else line)
            line = []


def _beziers(control: np.ndarray, degree: int) -> np.ndarray:
    """The points of Bézier curves, each of which starts on the last control point before it."""
    count = len(control) // degree

    def at(places: np.ndarray) -> np.ndarray:
        curve = np.minimum(places.astype(int), count - 1)
        t, points = (places - curve)[:, None], control[degree * curve + np.c_[: degree + 1]]
        for _ in range(degree):  # de Casteljau's algorithm
            points = (1 - t) * points[:-1] + t * points[1:]
        return points[0]

    return flattened(at, np.arange(count + 1.0))
