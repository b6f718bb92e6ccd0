"""`Outline`, which is closed loops of curves with holes and named segments, and `Polygon`."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...errors import InputError, coordinates, floats, show
from ...symbolic import Expr, balanced, is_ours, length, linearised, vector
from ...symbolic.fields import CHORDS
from ..bounds import Bounds
from .curves import Curves, Line, Segment
from .edges import Edges, Measure, as_rows, cross, on_rows
from .sdf import SDF, Carry, also_numeric

NAMED_HOLES = 100
"""The largest holes, up to so many, have names of their own."""

_GAP = 1e-9  # of the outline's size; a smaller gap between segments is rounding

Names = tuple[str, ...]


class Outline(SDF):
    """What lies inside an odd number of `loops`. Each is a list of segments, or of points.

    Besides the segments' names there are "outer", "holes", and "hole1", "hole2", … from left to
    right, if there are holes.
    """

    dimension = 2
    is_seamless = True
    has_chords = property(lambda self: self.curves.has_chords)  # type: ignore[assignment]

    def __init__(self, *loops: Any, epsilon: float | None = None, name: str | None = None) -> None:
        super().__init__(epsilon, name)
        if not loops:
            raise InputError("an Outline needs at least one loop")
        chains = [_closed(loop) for loop in loops]
        segments = [segment for chain in chains for segment in chain]
        control = np.vstack([segment.control for segment in segments])
        weights = np.vstack([segment.weights for segment in segments])
        counts = [sum(len(segment.control) for segment in chain) for chain in chains]
        names = [(s.name,) if s.name else () for s in segments for _ in s.control]
        self._adopt(Curves(control, weights, counts), names)

    @classmethod
    def through(
        cls,
        loops: Sequence[np.ndarray],
        names: Sequence[Names] | None = None,
        is_simple: bool = False,
    ) -> Outline:
        """Build an outline from arrays of distinct points, and the names of the edges after them.

        `is_simple` vouches that no loops cross or touch, and spares the search for that.
        """
        outline = cls.__new__(cls)
        outline._adopt(Curves.through(loops, is_simple), names)
        return outline

    def _adopt(self, curves: Curves, names: Sequence[Names] | None = None) -> None:
        self.curves, of_loop = curves, _loop_names(curves)
        if names is None and not any(of_loop):
            return
        groups: dict[Names, list[int]] = collections.defaultdict(list)
        given = [names[k] for k in curves.source.tolist()] if names else [()] * len(curves.loop)
        done = 0
        for (loop, edge_names), run in itertools.groupby(
            zip(curves.loop.tolist(), given, strict=True)
        ):
            start, done = done, done + len(list(run))
            groups[*of_loop[loop], *edge_names].extend(range(start, done))
        sizes: collections.Counter[str] = collections.Counter()
        for key, members in groups.items():
            sizes.update(dict.fromkeys(key, len(members)))
        # A name that covers less is the more specific, so it goes deeper in the tree.
        ranked = lambda key: tuple(sorted(dict.fromkeys(key), key=lambda name: -sizes[name]))
        self.child_sdf = _tree(curves, [(ranked(key), members) for key, members in groups.items()])

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return _measured(self.curves.distance, x, self.curves)

    def extent(self, dim: int) -> Bounds:
        return self.curves.bounds()

    def faces(self) -> list[SDF]:
        return [_Face(self.curves, second=False), _Face(self.curves, second=True)]

    def solid_parts(self) -> list[tuple[SDF, Carry | None]]:
        return []  # its names are those of edges


def _measured(measure: Measure, x: Expr, curves: Curves) -> Expr:
    if not is_ours(x):
        raise InputError(
            "an Outline is data and has no formula; solve with Solver, or use a Polygon"
        )

    size = float(np.ptp(curves.starts.real) + np.ptp(curves.starts.imag))
    return linearised(on_rows(measure), x, size, CHORDS if curves.has_chords else None)


class _Face(SDF):
    """One of the two faces that matter at each point."""

    dimension = 2

    def __init__(self, curves: Curves, second: bool) -> None:
        self._curves, self._measure = curves, functools.partial(curves.face, second=second)

    def sdf(self, x: Expr) -> Expr:
        return _measured(self._measure, x, self._curves)


class _Stretch(SDF):
    """Some of an outline's curves. It has no inside, so its distance has no sign."""

    dimension = 2

    def __init__(self, curves: Curves, members: list[int], name: str | None) -> None:
        super().__init__(name=name)
        self._curves, self._members = curves, members

    @functools.cached_property
    def _chords(self) -> tuple[np.ndarray, np.ndarray, Edges]:
        is_member = np.isin(self._curves.owner, self._members)
        starts, ends = self._curves.starts[is_member], self._curves.ends[is_member]
        return starts, ends, Edges(starts, ends)

    def _measure(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, ends, edges = self._chords
        edge, r, fraction = edges.nearest(targets)
        offsets = targets - starts[edge] - fraction * (ends[edge] - starts[edge])
        return r, offsets / np.maximum(r, 1e-300)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return _measured(self._measure, x, self._curves)


def _tree(curves: Curves, groups: list[tuple[Names, list[int]]]) -> list[SDF]:
    """A node for each first name, which holds the nodes of the names after it."""
    by_first = collections.defaultdict(list)
    for names, members in groups:
        by_first[names[0] if names else None].append((names[1:], members))
    nodes: list[SDF] = []
    for name, rest in by_first.items():
        nodes.append(_Stretch(curves, [k for _, members in rest for k in members], name))
        if any(names for names, _ in rest):
            nodes[-1].child_sdf = _tree(curves, rest)
    return nodes


def _loop_names(curves: Curves) -> list[Names]:
    holes = np.flatnonzero(curves.is_hole)
    outer = ("outer",) if len(holes) else ()
    names: list[Names] = [("holes",) if is_hole else outer for is_hole in curves.is_hole]
    firsts = np.searchsorted(curves.loop[curves.owner], np.arange(len(names) + 1))
    loops, grain = holes[curves.areas[holes].argsort()], 1e-4 * np.ptp(curves.starts.real)
    points = [curves.starts[firsts[k] : firsts[k + 1]] for k in loops[:NAMED_HOLES]]
    middles = [(round((p.real.min() + p.real.max()) / grain), p.imag.min()) for p in points]
    for number, k in enumerate(sorted(range(len(points)), key=middles.__getitem__), 1):
        names[loops[k]] += (f"hole{number}",)
    return names


def _closed(loop: Any) -> list[Segment]:
    """A loop's segments, checked, without those of no length."""
    try:
        entries = [loop] if isinstance(loop, Segment) else list(loop)
    except TypeError:
        raise InputError(f"a loop is a list of segments or of points, not {loop!r}") from None
    if not all(isinstance(entry, Segment) for entry in entries):
        points = [coordinates("each entry of a loop that is not all segments", p) for p in entries]
        entries = [Line(a, b) for a, b in zip(points, points[1:] + points[:1], strict=True)]
    reach = lambda control: np.abs(control - control[0, 0]).max()
    size = reach(np.vstack([segment.control for segment in entries])) if entries else 0.0
    chain = [segment for segment in entries if reach(segment.control) > _GAP * size]
    if len(chain) < 3 and all(isinstance(segment, Line) for segment in chain):
        raise InputError("a loop encloses nothing; give it three points or a curve")
    for segment, after in zip(chain, chain[1:] + chain[:1], strict=True):
        end, start = as_rows(np.array([segment.control[-1, -1], after.control[0, 0]]))
        if np.hypot(*(end - start)) > _GAP * size:
            raise InputError(
                f"the loop is open: it has a gap from {show(end)} to {show(start)}; "
                "start each segment where the one before ends"
            )
    return chain


class Polygon(Outline):
    """The inside of a closed 2D outline through `points`, which must not cross itself.

    Either orientation will do, and repeated points are dropped.
    """

    def __init__(
        self, points: ArrayLike, epsilon: float | None = None, name: str | None = None
    ) -> None:
        SDF.__init__(self, epsilon, name)
        self.points = _corners(points)
        self._adopt(Curves.through([self.points]))
        self._along = np.roll(self.points, -1, axis=0) - self.points
        self._normals = self._along[:, ::-1] * [1, -1] / np.hypot(*self._along.T)[:, None]
        self._convex = cross(np.roll(self._along, 1, axis=0), self._along) >= 0

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        if is_ours(x):
            return super().sdf(x)
        edges = [self._to_edge(x, k) for k in range(len(self.points))]
        return balanced(lambda a, b: ufl.conditional(ufl.le(abs(a), abs(b)), a, b), edges)

    def _to_edge(self, x: Expr, k: int) -> Expr:
        """The distance to edge k, with the right sign wherever that edge is the nearest."""
        offset, along = x - vector(self.points[k]), self._along[k]
        fraction = ufl.dot(offset, vector(along / (along @ along)))
        start, end = (
            (1.0 if self._convex[corner] else -1.0) * length(x - vector(self.points[corner]))
            for corner in (k, (k + 1) % len(self.points))
        )
        line = ufl.dot(offset, vector(self._normals[k]))
        return ufl.conditional(fraction < 0.0, start, ufl.conditional(fraction > 1.0, end, line))


def _corners(points: ArrayLike) -> np.ndarray:
    """The distinct corners, anticlockwise."""
    corners = floats(points)
    if corners.ndim != 2 or corners.shape[1] != 2 or not np.isfinite(corners).all():
        raise InputError("a Polygon takes a list of (x, y) points, each two finite numbers")
    if len(corners):
        steps = np.hypot(*(np.roll(corners, -1, axis=0) - corners).T)
        corners = corners[steps > 1e-12 * np.ptp(corners, axis=0).max()]
    if len(corners) < 3:
        raise InputError(f"a Polygon needs three different points, but got {len(corners)}")
    offsets = corners - corners[0]
    areas = cross(offsets, np.roll(offsets, -1, axis=0))
    if np.abs(areas).sum() <= 1e-14 * np.abs(offsets).max() ** 2:
        raise InputError("the Polygon is empty: its points lie on one line; give an outline")
    return corners if areas.sum() > 0 else corners[::-1].copy()


def polygon_or_outline(loops: list[np.ndarray], scale: float) -> Outline:
    """Return the scaled loops as one shape, after checking each as a `Polygon`."""
    polygons = [Polygon(scale * loop) for loop in loops]
    return polygons[0] if len(loops) == 1 else Outline.through([p.points for p in polygons])
