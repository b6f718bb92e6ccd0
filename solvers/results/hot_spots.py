"""The local peaks of a solid's stress on one grid, apart from the places where it is singular."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...errors import InputError
from ...geometry import SDF
from ...geometry.arrays import norm, search_tree
from ...geometry.cutting.pieces import least_of_each
from ...geometry.cutting.simplices import snapped
from ...geometry.faces import faces_of, numbering
from ...geometry.region import Region
from ...symbolic import Expr
from ...units import LENGTH, STRESS, Units
from ..forms.measure import Measure
from ..grid.cuts import CutMeshSpec
from ..grid.cuts.features import turn_at
from .peak import climbed, reader_of, samples
from .recovery import GradientRecovery
from .singularities import SingularEdges

AWAY = 0.5
"""Of the mean thickness. So far from a singular edge, the stress is that of the structure."""

OUTWEIGHS = 1.15
"""If that stress is so many times the highest peak, it counts as a hot spot itself."""

NEAR = 2.0
"""Cells. A peak has nothing higher so near to it, and a singular edge spoils all that is."""

_DIP = 0.9  # two peaks are one, unless the stress between them falls to this share of the lower
_LEAST = 0.1  # of the highest hot spot, below which none is sought
_NEIGHBOURS = 10
_MOST_TRIED = 300  # samples that are the highest among their neighbours
_ROUNDS = 4  # of the climb from a sample to its peak


@dataclass(frozen=True)
class HotSpot:
    """A local peak of the von Mises stress that has a limit, with its relative `error`.

    That is None if the solve has no tolerance. `face` is None within the shape.
    """

    value: float
    point: np.ndarray
    face: SDF | None
    error: float | None
    safety_factor: float | None = None
    """The yield stress there over the `value`."""
    beside: str | None = None
    """If it is no peak, but the highest stress at a set distance from a singular place: which."""
    case: str | None = None
    """In an envelope, its load case."""
    units: Units = Units()

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        bar = "" if self.error is None else f" ± {100 * self.error:.2g} %"
        notes = [f"beside {self.beside}"] * bool(self.beside) + [f"in {self.case}"] * bool(
            self.case
        )
        return ", ".join([f"{self.units.text(self.value, STRESS, 4)}{bar} {_place(self)}", *notes])

    __repr__ = __str__


@dataclass(frozen=True)
class SingularPlace:
    """An edge at which the stress has no limit, with the `point` where the grid shows the most."""

    cause: str
    point: np.ndarray
    face: SDF | None
    units: Units = Units()

    def __str__(self) -> str:
        return f"{self.cause} {_place(self)}"

    __repr__ = __str__


def _place(spot: HotSpot | SingularPlace) -> str:
    at = f"at {spot.units.text(spot.point, LENGTH, 4)}"
    return f"on {spot.face.name} {at}" if spot.face else at


def marks_of(spots: list[HotSpot]) -> list[tuple[np.ndarray, str, str]]:
    """For pictures: each spot's point, with a short text and a long one."""
    short = lambda spot: spot.units.text(spot.value, STRESS, 4)
    return [(s.point, f"{k}: {short(s)}", f"hot spot {k}: {s}") for k, s in enumerate(spots, 1)]


class Peaks(NamedTuple):
    """Some peaks as columns, with the highest first."""

    heights: np.ndarray
    points: np.ndarray
    materials: np.ndarray
    sizes: np.ndarray
    """Those of the cells."""
    is_beside: np.ndarray


class StressField:
    """A scalar `height(x, U, DU)` at samples all over a solid, and its peaks. Collective."""

    def __init__(
        self,
        measure: Measure,
        values: np.ndarray,
        recovery: GradientRecovery,
        height: Callable[..., Expr],
        edges: SingularEdges,
    ) -> None:
        self._embedding, self._edges, self._region = (
            measure.embedding,
            edges,
            measure.embedding.spec.region,
        )
        space, compiled = measure.space, measure.compiled(height, values.shape[1])
        self._read = reader_of(compiled, space, values, recovery)
        reader, points, materials = samples(self._embedding)
        DU = recovery.at_samples().reshape(len(points), -1, space.dim)
        heights = np.nan_to_num(compiled(points, reader @ values, DU, material_ids=materials))
        columns = heights, points, materials, np.abs(reader @ self._embedding.node_sizes)[:, 0]
        heights, points, materials, sizes = map(
            np.concatenate, zip(*space.ranks.gather(columns), strict=True)
        )
        # The highest sample in each half of a cell stands for the others.
        levels = np.ceil(np.log2(sizes.max() / sizes)).astype(int) + 1
        places = ((points - points.min(axis=0)) / sizes.max() * 2.0 ** levels[:, None]).astype(int)
        keys = (places << 16 * np.arange(space.dim)).sum(axis=1) + (levels + 32 * materials << 50)
        kept = least_of_each(keys, -heights)
        kept = kept[np.argsort(-heights[kept], kind="stable")]
        self._all = Peaks(heights[kept], points[kept], materials[kept], sizes[kept], kept < 0)
        self._distances, self._segments, self._feet = edges(self._all.points)
        self.away = AWAY * edges.thickness
        self._is_clear = self._distances > np.minimum(1.5 * NEAR * self._all.sizes, self.away)

    def _among(self, rows: np.ndarray) -> Peaks:
        return Peaks(*(column[rows] for column in self._all))

    @functools.cached_property
    def ceiling(self) -> float:
        """The highest sample that no singular edge raises."""
        is_sound = self._distances > self.away
        rows = np.append(np.flatnonzero(is_sound)[:1], self._summits(1))
        return float(self._all.heights[rows].max(initial=0.0) or self._all.heights[0])

    def _summits(self, count: int) -> np.ndarray:
        """The samples at the highest local peaks that are clear of singular edges."""
        heights, points, _, sizes, _ = self._all
        usual = heights[self._is_clear | (self._distances > self.away)].max(initial=0.0)
        points = points[: max(np.count_nonzero(heights >= _LEAST * usual), 1)]
        tree, found = search_tree(points), list[int]()
        gaps, near = tree.query(points, np.arange(min(_NEIGHBOURS, len(points))) + 1)
        rows = np.arange(len(points))[:, None].repeat(near.shape[1], axis=1)
        near = np.where(gaps < 1.5 * np.maximum(sizes[near], sizes[rows]), near, rows)
        links = sparse.csr_array((np.ones(near.size), (rows.ravel(), near.ravel())))
        tried = np.flatnonzero((near >= rows).all(axis=1) & self._is_clear[: len(points)])
        for k in self._in_notches(tried[:_MOST_TRIED]):
            if min(tree.query_ball_point(points[k], NEAR * sizes[k])) < k:
                continue
            above = np.count_nonzero(heights[: len(points)] >= _DIP * heights[k])
            ridges = connected_components(links[:above, :above], directed=False)[1]
            found += [k] * (ridges[k] not in ridges[found])
            if len(found) == count:
                break
        return np.array(found, dtype=int)

    def _in_notches(self, rows: np.ndarray) -> np.ndarray:
        """Without the samples near a singular edge that are on no hole or fillet: mere ripples."""
        is_kept, spec = self._distances[rows] > self.away, self._embedding.spec
        if isinstance(spec, CutMeshSpec) and len(near := rows[~is_kept]):
            points, sizes = self._all.points[near], self._all.sizes[near]
            is_kept[~is_kept] = (
                turn_at(spec.region, spec.cutter, points, sizes) > sizes / self.away / 4
            )
        return rows[is_kept]

    def peaks(self, count: int) -> Peaks:
        """The highest local peaks, after the stress beside a singular edge if that `OUTWEIGHS`."""
        summits, sound = self._summits(count), np.flatnonzero(self._distances > self.away)[:1]
        is_higher = self._all.heights[sound] > OUTWEIGHS * self._all.heights[summits].max(
            initial=-1.0
        )
        rows = np.append(sound[is_higher], summits)[:count]
        starts = self._among(rows if len(rows) else np.array([self._distances.argmax()]))
        least = np.minimum(self._edges(starts.points)[0], self.away)

        def read(x: np.ndarray, materials: np.ndarray) -> np.ndarray:
            is_far = self._edges(x)[0] >= least.repeat(len(x) // len(least))
            return np.where(is_far, self._read(x, materials), np.nan)

        heights, points = climbed(self._embedding, *starts[1:4], read, True, _ROUNDS)
        is_beside = (np.arange(len(points)) < is_higher.sum()) | (not len(rows))
        is_beside &= self._edges(points)[0] < self.away + NEAR * starts.sizes
        order = np.argsort(-heights, kind="stable")
        return Peaks(*(c[order] for c in (heights, points, *starts[2:4], is_beside)))

    def hot_spots(self, peaks: Peaks, strengths: np.ndarray | None, units: Units) -> list[HotSpot]:
        """The peaks of the von Mises stress, or of that over these `strengths`, with no errors."""
        spots, (distances, segments, _) = [], self._edges(peaks.points)
        for k, face in enumerate(_faces(self._region, peaks.points, peaks.sizes / 4)):
            point, height = snapped(peaks.points[k], 1e-6 * peaks.sizes[k]), float(peaks.heights[k])
            spot = HotSpot(height, point, face, None, units=units)
            if strengths is not None:
                factor = 1 / height if height else np.inf
                spot = replace(spot, value=height * float(strengths[k]), safety_factor=factor)
            if peaks.is_beside[k]:
                gap = units.text(distances[k], LENGTH, 2)
                spot = replace(spot, beside=f"{self._edges.causes[segments[k]]}, {gap} away")
            spots.append(spot)
        return spots

    def singular_places(self, count: int, units: Units) -> list[SingularPlace]:
        """The singular edges at which this grid shows over half the `ceiling`, the worst first."""
        rows = np.flatnonzero(
            (self._distances < self._all.sizes) & (self._all.heights > self.ceiling / 2)
        )
        rows = rows[
            np.sort(np.unique(self._edges.chains[self._segments[rows]], return_index=True)[1])
        ]
        feet, sizes = self._feet[rows[:count]], self._all.sizes[rows[:count]]
        causes, faces = (
            self._edges.causes[self._segments[rows[:count]]],
            _faces(self._region, feet, sizes),
        )
        return [
            SingularPlace(str(cause), snapped(foot, 1e-6 * size), face, units)
            for cause, foot, size, face in zip(causes, feet, sizes, faces, strict=True)
        ]


def _faces(region: Region, points: np.ndarray, depths: np.ndarray) -> list[SDF | None]:
    """The face of each point that is within its depth of the boundary, as names pick it."""
    shape, scale = numbering(region.shape), 1.0
    if shape is not region.shape:  # a scaled file has its own faces, and no other transform
        is_scaled = region.shape._rescales and region.shape.child_sdf[0] is shape
        shape, scale = (shape, region.shape.factor) if is_scaled else (region.shape, 1.0)  # type: ignore[attr-defined]
    try:
        faces, (r, normals) = faces_of(shape), region.nearest(points)[:2]
    except InputError:  # its surface crosses itself
        return [None] * len(points)
    feet = points - r[:, None] * normals
    numbers = faces.at(feet / scale) * (norm(feet - points) < depths) if len(points) else []
    return [faces.all[number - 1] if number else None for number in numbers]
