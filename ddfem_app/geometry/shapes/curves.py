"""Lines, arcs and Béziers as rational cubics, and closed loops of them. Points are complex."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, coordinates, show
from ..arrays import are_chords, ragged_range
from .edges import Edges, as_complex, as_rows

CHORDS = 32
"""A curve is searched as this many chords, and Newton's method then finds the point on it."""

_POWERS = np.array([[1, 0, 0, 0], [-3, 3, 0, 0], [3, -6, 3, 0], [-1, 3, -3, 1]])
_SMOOTH = 1e-9  # a smaller turn between two curves is no corner


class ClosestPoints(NamedTuple):
    """For each point: the curve, the parameter on it, the foot, and the outward normal there."""

    curve: np.ndarray
    t: np.ndarray
    foot: np.ndarray
    normal: np.ndarray


class Curves:
    """Closed loops of rational cubic Bézier curves, and the nearest point on them.

    `control` and `weights` are curves × 4, loop after loop, and `counts` has each loop's curves.
    The loops must not cross. They are turned so that the inside, by the even–odd rule, is on the
    left; curve k here is then curve `source[k]` as given. `is_simple` vouches that none cross.
    """

    def __init__(
        self,
        control: np.ndarray,
        weights: np.ndarray,
        counts: Sequence[int],
        is_simple: bool = False,
    ) -> None:
        self.loop = np.repeat(np.arange(len(counts)), counts)
        self._first = np.append(0, np.cumsum(counts))
        self.source, sizes = np.arange(len(control)), np.asarray(counts)[self.loop]
        start = self._first[self.loop]
        self.following = start + (self.source - start + 1) % sizes
        self.previous = start + (self.source - start - 1) % sizes
        self._lay_out(control, weights)
        if not is_simple and (crossing := self.edges.crossing(self._next_edge)) is not None:
            raise InputError(
                f"the outline crosses or touches itself near {show(crossing)}; "
                "list the points in order around it"
            )
        self.is_hole = self._depths() % 2 == 1
        wrong = ((self.areas < 0) != self.is_hole)[self.loop]
        if wrong.any():
            self.source = np.where(wrong, 2 * start + sizes - 1 - self.source, self.source)
            turned = lambda a: np.where(wrong[:, None], a[self.source, ::-1], a)
            self._lay_out(turned(control), turned(weights))
        self._last: tuple[np.ndarray, ClosestPoints] | None = None

    @classmethod
    def through(cls, loops: Sequence[np.ndarray], is_simple: bool = False) -> Curves:
        """Straight lines through the points of each loop, one row a point."""
        a = np.concatenate([as_complex(loop) for loop in loops])
        b = np.concatenate([np.roll(as_complex(loop), -1) for loop in loops])
        control = np.column_stack([a, a + (b - a) / 3, a + (b - a) * 2 / 3, b])
        return cls(control, np.ones(control.shape), [len(loop) for loop in loops], is_simple)

    def _lay_out(self, control: np.ndarray, weights: np.ndarray) -> None:
        self.control, each = control, np.arange(len(control))
        offsets = control - control[:, :1]
        self._top, self._bottom = (offsets * weights) @ _POWERS.T, weights @ _POWERS.T
        rounding = 1e-14 * np.abs(control).max(axis=1, keepdims=True)
        self.is_straight = (np.abs(self._top[:, 2:]) <= rounding).all(axis=1)
        self._chords = np.where(self.is_straight, 1, CHORDS)
        firsts = np.append(0, self._chords.cumsum())
        self.owner, self._place = ragged_range(self._chords)
        is_last = self._place == self._chords[self.owner] - 1
        next_curve = firsts[self.following[self.owner]]
        self._next_edge = np.where(is_last, next_curve, np.arange(len(is_last)) + 1)
        self.starts = self._at(self.owner, self._place / self._chords[self.owner])[0]
        self.ends = self.starts[self._next_edge]
        self.edges = Edges(self.starts, self.ends)
        self._edge_loop = self.loop[self.owner]
        origin = control[self._first[self._edge_loop], 0]
        shoelace = (np.conj(self.starts - origin) * (self.ends - origin)).imag
        self.areas = np.bincount(self._edge_loop, shoelace) / 2
        at_ends = [self._normal(each, np.full(len(each), t)) for t in (0.0, 1.0)]
        self._end_normals = np.column_stack(at_ends)

    def _depths(self) -> np.ndarray:
        """For each loop, how many others surround it."""
        bounds = np.searchsorted(self._edge_loop, np.arange(len(self.areas) + 1))
        marks, depths = self.starts[bounds[:-1]], np.zeros(len(self.areas), dtype=int)
        for k, (first, last) in enumerate(zip(bounds[:-1], bounds[1:], strict=True)):
            a, b = self.starts[first:last], self.ends[first:last]
            near = (marks.real > a.real.min()) & (marks.real < a.real.max())
            near &= (marks.imag > a.imag.min()) & (marks.imag < a.imag.max())
            for j in np.flatnonzero(near):
                spans = (a.imag > marks[j].imag) != (b.imag > marks[j].imag)
                left = (np.conj(b[spans] - a[spans]) * (marks[j] - a[spans])).imag > 0
                crossings = np.count_nonzero(left == (b[spans].imag > a[spans].imag))
                depths[j] += j != k and crossings % 2
        return depths

    def _at(self, curve: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point, and its first and second derivatives."""
        (n, dn, ddn), (w, dw, ddw) = (
            (a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d)
            for a, b, c, d in (self._top[curve].T, self._bottom[curve].T)
        )
        point = n / w
        speed = (dn - point * dw) / w
        return self.control[curve, 0] + point, speed, (ddn - 2 * speed * dw - point * ddw) / w

    def points(self, curve: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The point of each curve at its parameter, which runs from 0 to 1."""
        return self._at(curve, t)[0]

    @functools.cached_property
    def has_chords(self) -> bool:
        """Whether some of the straight lines stand for a curve."""
        turns = np.angle(self._end_normals[self.following, 0] / self._end_normals[:, 1])
        return are_chords(np.abs(turns[self.is_straight & self.is_straight[self.following]]))

    def stray(self) -> float:
        """How far the chords' middles are from their curves."""
        middles = self.points(self.owner, (self._place + 0.5) / self._chords[self.owner])
        return float(np.abs(middles - (self.starts + self.ends) / 2).max())

    def _normal(self, curve: np.ndarray, t: np.ndarray) -> np.ndarray:
        along, bent = self.control[curve, 3] - self.control[curve, 0], ~self.is_straight[curve]
        # A control point that repeats an end leaves no speed there.
        along[bent] = self._at(curve[bent], t[bent].clip(1e-9, 1 - 1e-9))[1]
        return -1j * along / np.maximum(np.abs(along), 1e-300)

    def _polished(self, targets: np.ndarray, curve: np.ndarray, t: np.ndarray) -> np.ndarray:
        for _ in range(6):
            point, speed, bend = self._at(curve, t)
            offset, square = np.conj(point - targets), np.abs(speed) ** 2
            slope = np.maximum(square + (offset * bend).real, 1e-6 * square + 1e-300)
            t = (t - ((offset * speed).real / slope).clip(-2 / CHORDS, 2 / CHORDS)).clip(0, 1)
        return t

    def nearest(self, targets: np.ndarray) -> ClosestPoints:
        """The nearest point of the loops."""
        if (last := self._last) is not None and np.array_equal(last[0], targets):
            return last[1]  # the two faces ask for the same points in turn
        edge, _, fraction = self.edges.nearest(targets)
        curve = self.owner[edge]
        foot = self.starts[edge] + fraction * (self.ends[edge] - self.starts[edge])
        t = (self._place[edge] + fraction) / self._chords[curve]
        normal = self._end_normals[curve, 0]
        if not self.is_straight.all():
            # Near its end, a chord may belong to the curve beside the nearest one.
            late = t > 0.5
            beside = np.where(late, self.following[curve], self.previous[curve])
            both = [
                (c, self._polished(targets, c, guess))
                for c, guess in ((curve, t.clip(0.01, 0.99)), (beside, np.where(late, 0.01, 0.99)))
            ]
            first, other = (np.abs(self._at(*pair)[0] - targets) for pair in both)
            curve, t = (np.where(other < first, b, a) for a, b in zip(*both, strict=True))
            foot, normal = self._at(curve, t)[0], self._normal(curve, t)
        self._last = last = targets, ClosestPoints(curve, t, foot, normal)
        return last[1]

    def _beside(self, near: ClosestPoints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the curve's nearer end: that point, the normal beyond it, and the turn to the left."""
        late = (near.t > 0.5).astype(int)
        other = np.where(late, self.following[near.curve], self.previous[near.curve])
        here, normal = self._end_normals[near.curve, late], self._end_normals[other, 1 - late]
        return self.control[near.curve, 3 * late], normal, np.angle(normal / here) * (2 * late - 1)

    def distance(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance and its gradient."""
        near = self.nearest(targets)
        offset, other = targets - near.foot, self._beside(near)[1]
        r, normal = (offset * np.conj(near.normal)).real, near.normal.copy()
        corner = ((near.t == 0) | (near.t == 1)) & (offset != 0)
        outward = (offset * np.conj(normal + other)).real
        r[corner] = np.copysign(np.abs(offset), outward)[corner]
        normal[corner] = offset[corner] / r[corner]
        return r, normal

    def face(self, targets: np.ndarray, second: bool) -> tuple[np.ndarray, np.ndarray]:
        """Measure to the nearest curve run on straight, or its neighbour at a convex corner."""
        near = self.nearest(targets)
        corner, beyond, turn = self._beside(near)
        first = (targets - near.foot) * np.conj(near.normal), near.normal
        other = (targets - corner) * np.conj(beyond), beyond
        swap = ((near.t == 0) | (near.t == 1)) & ((other[0].real > first[0].real) == (turn >= 0))
        first, other = np.where(swap, other, first), np.where(swap, first, other)  # type: ignore[assignment]
        meets = second & (turn > _SMOOTH) & (other[0].real <= first[0].real)
        r, normal = np.where(meets, other, first)
        return r.real, normal

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner."""
        bent = np.flatnonzero(~self.is_straight)
        t = np.tile(np.linspace(0, 1, 16 * CHORDS), len(bent))
        points = as_rows(np.append(self.starts, self.points(np.repeat(bent, 16 * CHORDS), t)))
        return points.min(axis=0), points.max(axis=0)


class Segment:
    """A part of an `Outline`. Its complex `control` points and `weights` are curves × 4."""

    control: np.ndarray
    weights: np.ndarray

    def __init__(self, points: tuple[ArrayLike, ...], name: str | None) -> None:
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

    def __init__(self, *points: ArrayLike, name: str | None = None) -> None:
        super().__init__(points, name)
        if not 2 <= len(points) <= 4:
            raise InputError(f"a Bezier takes two to four points, not {len(points)}")
        self.control, self.weights = _raised(self._given)[None], np.ones((1, 4))


class Line(Bezier):
    """The straight line from `start` to `end`."""

    def __init__(self, start: ArrayLike, end: ArrayLike, name: str | None = None) -> None:
        super().__init__(start, end, name=name)


class Arc(Segment):
    """The circular arc from `start` by way of `through` to `end`.

    If it ends where it starts, it is the circle with `through` opposite that point.
    """

    def __init__(
        self, start: ArrayLike, through: ArrayLike, end: ArrayLike, name: str | None = None
    ) -> None:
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
