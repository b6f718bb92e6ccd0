"""Paths and basic shapes as polylines in their own user units. A closed one ends as it starts."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....errors import InputError, optional
from ..chords import arc, finite, flattened
from .coordinates import NUMBER, Size, measure
from .styles import Style

SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")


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


def _path(text: str) -> Iterator[np.ndarray]:
    library = optional("svgelements", "files")
    text = re.sub(r"""^path\(\s*["']|["']\s*\)$|^none$""", "", text)
    text = re.sub(r"(?<=\d)\.(?![\d.])", ".0", _checked(text, "MmZzLlHhVvCcSsQqTtAa"))
    segments: list[Any] = []
    for segment in (*library.Path(text), library.Move()):
        if not isinstance(segment, library.Move):
            segments.append(segment)
        if segments and isinstance(segment, library.Move | library.Close):
            runs = itertools.groupby(segments, lambda s: isinstance(s, library.Curve))
            pieces = [piece for _, run in runs for piece in _run(library, list(run))]
            yield np.vstack([*(piece[:-1] for piece in pieces), tuple(segments[-1].end)])
            segments = []


def _run(library: Any, segments: list[Any]) -> Iterator[np.ndarray]:
    """The points of segments that are all straight, or all curved."""
    if isinstance(segments[0], library.Linear):
        yield np.array([*(tuple(s.start) for s in segments), tuple(segments[-1].end)], dtype=float)
        return
    for is_arc, run in itertools.groupby(segments, lambda s: isinstance(s, library.Arc)):
        if is_arc:
            yield from map(_arc, run)
        else:
            yield _beziers(np.array([_cubic(np.array([tuple(p) for p in s])) for s in run]))


def _arc(segment: Any) -> np.ndarray:
    ends = np.array([tuple(segment.start), tuple(segment.end)], dtype=float)
    if not segment.sweep:
        return ends
    count = len(arc(0, segment.sweep))
    return np.vstack([ends[0], segment.npoint(np.linspace(0, 1, count))[1:-1], ends[1]])


def _cubic(control: np.ndarray) -> np.ndarray:
    if len(control) == 4:
        return control
    start, middle, end = control
    return np.array([start, (start + 2 * middle) / 3, (end + 2 * middle) / 3, end])


def _beziers(control: np.ndarray) -> np.ndarray:
    def at(places: np.ndarray) -> np.ndarray:
        k = np.minimum(places.astype(int), len(control) - 1)
        t = (places - k)[:, None]
        a, b, c, d = control[k].swapaxes(0, 1)
        return (1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * b + t * c) + t**3 * d

    return flattened(at, np.arange(len(control) + 1.0))
