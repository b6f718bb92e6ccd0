"""`CadModel`: solids whose faces are known both as triangles and as their true surfaces."""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, show
from ..arrays import (
    SimplexSearch,
    by_number,
    compacted,
    dot,
    linked,
    norm,
    search_tree,
    total_area,
    twins,
)
from ..bounds import Bounds
from .polyhedron import Polyhedron
from .surfaces import Surface
from .triangles.repair import repaired
from .triangles.seams import half_edges, open_edges
from .triangles.tangles import untangled

_ABOVE = 0.93  # the cosine between a point's offset and the true normal; with less, it is beside
_MOST_CAPPED = 0.02  # of the area. A cap is flat, so a larger one would be a guess
_UNSEEN = 1e-3  # of the area: crossings that change less are those of chords, not of faces


class Tessellation(NamedTuple):
    """A whole CAD file. A patch is a face as the file has it, which may be half of a cylinder."""

    points: np.ndarray
    triangles: np.ndarray
    patch: np.ndarray
    """The patch of each triangle."""
    surfaces: list[Surface]
    sides: np.ndarray
    """For each patch, the solid behind it, and the one ahead or −1."""
    smooth: np.ndarray
    """Pairs of patches that are one face."""
    bounds: np.ndarray
    """The bounds of each solid."""
    lost: Sequence[tuple[int, int]] = ()
    """Pairs of a solid, and an overlap that a later one has taken from it."""


class CadModel(Polyhedron):
    """Some `solids` of a file, as one shape. Those that touch are bonded."""

    _has_true_surfaces = _is_untangled = True

    def __init__(self, whole: Tessellation, solids: Sequence[int], name: str | None = None) -> None:
        self._whole, self.solids, self.name, self.notes = whole, tuple(solids), name, []
        behind, ahead = np.isin(whole.sides, solids).T
        is_outer = (behind != ahead)[whole.patch]
        cells = np.where(ahead[whole.patch, None], whole.triangles[:, ::-1], whole.triangles)
        (points, cells), patch = compacted(whole.points, cells[is_outer]), whole.patch[is_outer]
        self.vertices, self.triangles, notes = _mended(points, cells)
        if self.triangles is not cells:  # a new triangle is of the nearest patch
            centres = self.vertices[self.triangles].mean(axis=1)
            patch = patch[SimplexSearch(points[cells])(centres)[1]]
        used, self._patch = np.unique(patch, return_inverse=True)
        self._surfaces = [
            whole.surfaces[k].turned() if ahead[k] else whole.surfaces[k] for k in used
        ]
        pairs = whole.smooth[np.isin(whole.smooth, used).all(axis=1)]
        self._groups = linked(used.searchsorted(pairs), len(used))
        self._index()
        self.notes = notes

    @classmethod
    def named(cls, whole: Tessellation, names: list[tuple[str, ...]]) -> CadModel:
        """Return all solids, with a child shape for each name. A solid's widest name is first."""

        def node(model: CadModel, members: list[tuple[int, tuple[str, ...]]]) -> CadModel:
            by_first = collections.defaultdict(list)
            for solid, path in members:
                by_first[path[0] if path else None].append((solid, path[1:]))
            if set(by_first) != {None}:
                model.child_sdf = [
                    node(model._child(*entry), entry[1]) for entry in by_first.items()
                ]
            return model

        return node(cls(whole, range(len(names))), list(enumerate(names)))

    def _child(self, name: str | None, members: list[tuple[int, tuple[str, ...]]]) -> CadModel:
        if len(members) < len(self.solids):
            return CadModel(self._whole, [solid for solid, _ in members], name)
        twin = object.__new__(CadModel)  # `copy` would index the same triangles again
        vars(twin).update(vars(self), name=name, notes=list(self.notes))
        return twin

    def part(self, solids: Sequence[int]) -> CadModel:
        """Return other solids of the same file as a shape."""
        return CadModel(self._whole, solids)

    def as_drawn(self) -> CadModel:
        """Return these solids with the overlaps that later ones have taken from them."""
        lost = {overlap for solid, overlap in self._whole.lost if solid in self.solids}
        return self.part(sorted({*self.solids, *lost})) if lost - {*self.solids} else self

    def is_beside(self, other: object) -> bool:
        """Return whether the other shape is from the same file."""
        return isinstance(other, CadModel) and other._whole is self._whole

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_creases"}

    def extent(self, dim: int) -> Bounds:
        boxes = self._whole.bounds[list(self.solids)]
        lower, upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        low, high = super().extent(dim)  # the file's bounds have a margin, also at a flat face
        slack = 1e-6 * (high - low).max()
        low = np.where(lower < low - slack, lower, low)
        return low, np.where(upper > high + slack, upper, high)

    def names(self) -> list[str]:
        return [*super().names(), *(f"face{k + 1}" for k in range(self._groups.max() + 1))]

    @property
    def patches(self) -> tuple[np.ndarray, list[Surface], np.ndarray]:
        """The patch of each of `facets`; and each patch's surface, and its face."""
        return self._patch[self._normals.any(axis=1)], self._surfaces, self._groups

    def measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed distance and normal; above a curved face, those of its true surface."""
        r, normals, triangles = map(np.copy, self.to_triangles(points))
        for patch, rows in by_number(self._patch[triangles]):
            if not (surface := self._surfaces[patch]).is_flat:
                level, true = surface(points[rows])
                above = dot(true, normals[rows]) > _ABOVE
                above &= np.abs(level - r[rows]) < 1e-3 * self._size
                r[rows[above]], normals[rows[above]] = level[above], true[above]
        return r, normals

    @functools.cached_property
    def _creases(self) -> tuple[SimplexSearch, np.ndarray, Any, np.ndarray] | None:
        """Where a curved patch meets another: segments and their two patches; and a search tree
        of their ends, with a row for each patch there."""
        edges, number = half_edges(self.triangles)
        pairs = twins(number)
        patches, is_flat = self._patch[pairs // 3], np.array([s.is_flat for s in self._surfaces])
        is_crease = (patches[:, 0] != patches[:, 1]) & ~is_flat[patches].all(axis=1)
        if not is_crease.any():
            return None
        ends = edges[pairs[is_crease, 0]]
        rows = np.column_stack([self.triangles.ravel(), self._patch.repeat(3)])
        rows = np.unique(rows[np.isin(rows[:, 0], ends)], axis=0)
        tree = search_tree(self.vertices[rows[:, 0]])
        return SimplexSearch(self.vertices[ends]), patches[is_crease], tree, rows[:, 1]

    def to_creases(self, points: np.ndarray) -> np.ndarray:
        """The distance to where the triangles of a curved patch meet another's."""
        return self._creases[0](points)[0] if self._creases else np.full(len(points), np.inf)

    def patches_at(self, points: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of a point and a patch: the nearest one, and any within `width`."""
        matches = [(np.arange(len(points)), self._patch[self.to_triangles(points)[2]])]
        if width and self._creases:
            segments, pairs, ends, of_ends = self._creases
            gaps, segment, _ = segments(points)
            near = np.flatnonzero(gaps < width)
            matches.append((near.repeat(2), pairs[segment[near]].ravel()))
            gaps, rows = ends.query(points[near], 6, distance_upper_bound=width)
            matches.append((near[np.nonzero(gaps < width)[0]], of_ends[rows[gaps < width]]))
        point, patches = map(np.concatenate, zip(*matches, strict=True))
        return np.divmod(np.unique(point * len(self._surfaces) + patches), len(self._surfaces))


def _mended(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The triangles closed and with no crossings, and what was done to them.

    The mesher leaves holes at slivers. Triangles cross where faces do, or where curved ones touch.
    """
    notes = []
    if len(rim := points[open_edges(cells)[0]]):
        place = show(rim[norm(rim[:, 0] - rim[:, 1]).argmax()].mean(axis=0))
        before = total_area(points[cells])
        points, cells = repaired(points, cells)[:2]
        if (added := abs(total_area(points[cells]) / before - 1)) > _MOST_CAPPED:
            raise InputError(f"a face near {place} cannot be meshed; heal it, and export it again")
        notes.append(
            f"its triangles left {len(rim)} edges open, as near {place}; closing them changed its "
            f"area by {100 * added:.1g} %"
        )
    before = total_area(points[cells])
    points, cells = untangled(points, cells)[0]
    if (dropped := 1 - total_area(points[cells]) / before) > _UNSEEN:
        notes.append(
            f"its faces touch or pass through each other; they were joined there, which hides "
            f"{100 * dropped:.2g} % of its area"
        )
    return points, cells, notes
