"""What an `Outline` is made of. Each segment is one or more rational cubic Bézier curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError, coordinates


class Segment:
    """`control` is curves × 4 complex points, and `weights` has the same shape."""

    control: np.ndarray
    weights: np.ndarray

    def __init__(self, points: tuple[Any, ...], name: str | None) -> None:
        kind = type(self).__name__
        if name is not None and not isinstance(name, str):
            raise InputError(f"the name of a {kind} must be text, not {name!r}")
        rows = [coordinates(f"a point of a {kind}", point) for point in points]
        if any(len(row) != 2 for row in rows):
            raise InputError(f"a {kind} takes points (x, y); extrude the Outline for 3D")
        self.name, self._given = name, np.array([complex(*row) for row in rows])


def _raised(values: np.ndarray) -> np.ndarray:
    """Bézier coefficients, along the last axis, raised to degree 3."""
    while (count := values.shape[-1]) < 4:
        share = np.arange(1, count) / count
        inner = share * values[..., :-1] + (1 - share) * values[..., 1:]
        values = np.concatenate([values[..., :1], inner, values[..., -1:]], axis=-1)
    return values


class Bezier(Segment):
    """The Bézier curve with two, three or four control points."""

    def __init__(self, *points: Any, name: str | None = None) -> None:
        super().__init__(points, name)
        if not 2 <= len(points) <= 4:
            raise InputError(f"a Bezier takes two to four points, not {len(points)}")
        self.control, self.weights = _raised(self._given)[None], np.ones((1, 4))


class Line(Bezier):
    """The straight line from `start` to `end`."""

    def __init__(self, start: Any, end: Any, name: str | None = None) -> None:
        super().__init__(start, end, name=name)


class Arc(Segment):
    """The circular arc from `start` by way of `through` to `end`.

    If it ends where it starts, it is the circle with `through` opposite that point.
    """

    def __init__(self, start: Any, through: Any, end: Any, name: str | None = None) -> None:
        super().__init__((start, through, end), name)
        a, b, c = self._given
        if a == c != b:
            centre, sweep = (a + b) / 2, 2 * np.pi
        else:
            turn = (np.conj(b - a) * (c - a)).imag
            if abs(turn) <= 1e-12 * abs(b - a) * abs(c - a):
                raise InputError("the three points of an Arc lie on one line; use a Line")
            centre = a + (abs(b - a) ** 2 * (c - a) - abs(c - a) ** 2 * (b - a)) / (2j * turn)
            sweep = np.angle((c - centre) / (a - centre)) % np.copysign(2 * np.pi, turn)
        count = int(np.ceil(abs(sweep) / (np.pi / 2) - 1e-9))
        half = sweep / count / 2
        turns = np.exp(1j * half * (2 * np.arange(count)[:, None] + np.arange(3)))
        weights = np.tile([1, np.cos(half), 1], (count, 1))
        self.weights = _raised(weights)
        self.control = centre + (a - centre) * _raised(turns) / self.weights
        self.control[0, 0], self.control[-1, -1] = a, c
