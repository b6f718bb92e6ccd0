"""`hot_spots` of a solution that has a tolerance: go on refining, now for the peaks of stress."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ...errors import quietly, warn
from ...geometry.arrays import norm, search_tree
from ...geometry.lattice import corners
from ..equilibrium import SteadySolve
from ..grid import FunctionSpace, MeshSpec
from ..grid.boxes import BoxMeshSpec, NotOnBoxes
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.features import turn_on
from ..grid.marks import Marks
from ..grid.selection import SharedCells
from ..results.conditions import ConditionFluxes
from ..results.hot_spots import NEAR, OUTWEIGHS, HotSpot
from ..results.solid_solution import SolidSolution
from ..setup import Common, Setup
from .loop import LargestError, OutOfMemory, Strategy, adapt

LOOSER = 3.0
"""The highest hot spot is held to so many tolerances, and the others to the same stress."""

_MISFIT = 1.5  # a stress may be off by so many times the misfit of the traction beside it
_ROUGHEST = 0.1  # the most error that a low hot spot is left with
_MOST_GRIDS = 8
_GAIN = 0.75  # times 2^p, by which a stress's error falls when its cells are halved
_LEAST = 1 / 6  # of the tolerance: no smaller error is claimed
_CREST = 0.82  # of a peak. Where the stress is higher, the true peak may lie
_RIDGE = 30.0  # cells by which a high peak may move along its crest
_OF_TURN = 1.0, 0.8, 1.0
"""By the order p: a stress's relative error over the p-th power of the angle by which a hole or a
fillet turns within a cell."""
_MOST_HIDDEN = 2.0  # times the stress beside it, by which such a notch raises that
_LOW = 0.25  # of the highest hot spot. A hole that the grid misses would not raise less beyond it
_OWN = 0.75  # cells from a peak, within which their whole error counts
_AIM = 0.8  # of the error that is allowed


class _Samples(NamedTuple):
    """Points on the boundary, with the height of the stress there and its possible error."""

    points: np.ndarray
    cells: np.ndarray
    heights: np.ndarray
    doubts: np.ndarray
    distances: np.ndarray
    """From the singular edges, over the distance at which the stress beside those is read."""


class AtHotSpots(Strategy):
    """Refines where the stress and its error may together exceed the highest hot spot's.

    A cell's error is read off the misfit between the computed traction and that of its condition.
    Spots below the `floor`, which is in the same terms as their height, count as low ones.
    """

    def __init__(self, solution: SolidSolution, count: int, floor: float = 0.0) -> None:
        assert solution._tolerance is not None
        self.solution, self._count, self._floor, self._grids = solution, count, floor, 0
        self.tolerance, self._far_error = LOOSER * solution._tolerance, solution._far_error
        self._shared = solution._shared or SharedCells()
        self._common = cast(Setup, solution._setup).common or Common()
        self._earlier = np.empty(0), np.empty(0), np.empty(0)

    def run(self) -> list[HotSpot]:
        """The hot spots, each with its error. The `solution` is then that of the last grid."""
        setup = cast(Setup, self.solution._setup)
        try:
            with quietly():
                adapt(self, setup.spec, setup.check_memory)
        except (OutOfMemory, NotOnBoxes) as obstacle:
            warn(f"the cells at the hot spots cannot be made smaller: {obstacle}")
        self._common.clear()
        errors, spots = self._errors.tolist(), self.solution._spots_of(self._peaks)
        spots = [replace(spot, error=error) for spot, error in zip(spots, errors, strict=True)]
        if errors[0] > 1.001 * self._allowed[0]:
            warn(
                f"the highest hot spot, {spots[0]}, does not settle; look for a sharp feature there"
            )
        return spots

    def solve(self, spec: MeshSpec) -> None:
        if not self._grids:
            return
        self._common.clear()
        solved = []
        for factor, term in self.solution._terms:
            setup = cast(Setup, term._setup).on(spec, self._shared, self._common)
            (solve := SteadySolve(setup, term, is_rough=True)).finish(self.tolerance / 10)
            solved.append((factor, solve.solution()))
        self.solution = cast(SolidSolution, self.solution._like(solved))

    def estimate(self) -> LargestError:
        solution, self._grids = self.solution, self._grids + 1
        self._peaks = heights, points, _, sizes, _ = solution._stress_field.peaks(self._count)
        self._top, ranks = max(heights[0], self._floor) or 1.0, solution._space.ranks
        self._samples = samples = self._on_boundary()
        self._gaps = norm(samples.points - points[:, None]) / sizes[:, None]
        # The peak may be lower by its own cell's error, or higher by one beside it.
        below = (heights[:, None] - samples.heights) * (self._gaps > _OWN)
        excess = samples.doubts - np.where(self._peaks.is_beside[:, None], np.abs(below), below)
        local = ranks.max(np.where(self._gaps < NEAR, excess, 0.0).max(axis=1, initial=0.0))
        # Within the shape or on a support no traction tells, but the change from larger cells.
        changes = heights.copy()
        for height, point, size in zip(*self._earlier, strict=True):
            is_same = (norm(points - point) < NEAR * size) & (sizes < 0.9 * size)
            changes = np.where(is_same, np.minimum(changes, np.abs(heights - height)), changes)
        self._is_inner = ranks.max(1.0 * (self._gaps < NEAR).any(axis=1)) == 0
        scales, roughest = heights.clip(min=1e-6 * self._top), max(_ROUGHEST, self.tolerance)
        self._errors = np.where(self._is_inner, changes, local) / scales + self._far_error
        self._errors = self._errors.clip(min=_LEAST * self.tolerance)
        self._allowed = (self.tolerance * self._top / scales).clip(max=roughest)
        self._earlier = heights, points, sizes
        text = f"{100 * self._errors[0]:.2g} %"
        return LargestError("the highest hot spot", self._errors[0], text, solution.dofs, solution)

    def _on_boundary(self) -> _Samples:
        """This rank's samples that are high enough to matter, and that no singular edge spoils."""
        solution, space = self.solution, self.solution._space
        embedding = cast(CutDiscretisation, solution._embedding)
        points, facets = embedding.boundary_samples
        cells = embedding.cut_cells.facets.cells[facets]
        state, ids = (
            space.in_each_cell(solution._values, cells, points),
            space.grid.material_ids[cells],
        )
        heights, strengths = (
            np.nan_to_num(
                solution._measure.compiled(density, space.m)(points, *state, material_ids=ids)
            )
            for density in (solution._height, solution._strength)
        )
        rows = np.flatnonzero(heights > min(_LOW * self._top, self._peaks.heights[-1] / 2))
        distances = solution._singular_edges(points[rows])[0] / solution._stress_field.away
        is_clear = distances * solution._stress_field.away > NEAR * space.grid.sizes(cells[rows])
        rows, distances = (column[is_clear | (distances > 1)] for column in (rows, distances))
        misfits = np.zeros(len(space.cells))
        for factor, term in solution._terms:
            boundary = cast(ConditionFluxes, term._conditions())
            misfits += abs(factor) * boundary.misfits(term._values, cells[rows])
        rows, distances = (column[misfits[cells[rows]] > 0] for column in (rows, distances))
        doubts = _MISFIT * misfits[cells[rows]] / strengths[rows]
        # The stress along a notch varies as the boundary turns, which no traction shows.
        bent = np.flatnonzero(embedding.cut_cells.facets.is_bent[facets[rows]])
        chosen, firsts, which = np.unique(cells[rows[bent]], return_index=True, return_inverse=True)
        patches = embedding.cut_cells.facets.patches[facets[(firsts := rows[bent[firsts]])]]
        turns = turn_on(embedding.cutter, patches, points[firsts], space.grid.sizes(chosen))[which]
        order = min(space.order, len(_OF_TURN))
        hidden = (_OF_TURN[order - 1] * turns**order).clip(max=_MOST_HIDDEN) * heights[rows[bent]]
        doubts[bent] = np.maximum(doubts[bent], hidden)
        return _Samples(points[rows], cells[rows], heights[rows], doubts, distances)

    def mark(self) -> Marks | None:
        peaks, samples, space = self._peaks, self._samples, self.solution._space
        highest, is_open = self._top * (1 + self.tolerance), self._errors > self._allowed
        if self._grids > 1:  # a low hot spot gets no further grid for its own sake
            is_open &= peaks.heights * (1 + self._errors) > highest
        # A rival may turn out to be the highest. On the slope of a singularity, all would.
        slopes = np.select([samples.distances < 1, samples.distances < 2], [np.inf, OUTWEIGHS], 1.0)
        reach = (samples.heights + samples.doubts) / slopes
        room = self._top * (self.tolerance - self._far_error)
        has_rivals = space.ranks.any((reach > highest) & (samples.doubts > room))
        if self._grids >= _MOST_GRIDS or not (is_open.any() or has_rivals):
            return None
        # The factor by which each sample's error must fall.
        needs = (reach > self._top * (1 + _AIM * self.tolerance)) * samples.doubts / room
        rooms = ((self._allowed - self._far_error) * peaks.heights).clip(min=1e-290)
        for height, gaps, room in zip(peaks.heights, self._gaps, rooms, strict=True):
            is_crest = (np.abs(samples.heights / height - 1) < 2 * self.tolerance) & (gaps < _RIDGE)
            is_on = (gaps < 1.5 * NEAR) | (is_crest & (height > _CREST * self._top))
            is_on &= samples.heights + samples.doubts > _CREST * height
            needs = np.maximum(needs, is_on * samples.doubts / room)
        inner, margins = space.grid.search(peaks.points[is_open & self._is_inner])
        cells = np.union1d(samples.cells[needs > _AIM], inner[margins > -1])
        twice = np.flatnonzero(needs > _AIM * _GAIN * 2**space.order)
        if len(crest := samples.points[twice[samples.heights[twice] > _CREST * self._top]]):
            gaps = search_tree(crest).query(samples.points[twice])[0]
            twice = twice[gaps < space.grid.sizes(samples.cells[twice])]
        twice = twice[: None if len(crest) else 0]
        return _halved(
            self.solution._embedding.spec, space, cells, samples.cells[twice], samples.points[twice]
        )

    def refine(self, marks: Marks) -> MeshSpec:
        cast(Setup, self.solution._setup).release()
        return self.solution._embedding.spec.with_marks(marks)


def _halved(
    spec: MeshSpec, space: FunctionSpace, cells: np.ndarray, homes: np.ndarray, points: np.ndarray
) -> Marks | None:
    """The marks that halve these `cells`, and halve twice at the `points` in their `homes`.

    None if all those cells are of the deepest level. Collective.
    """
    before = spec.marks or Marks(spec.lattice)
    cubes = np.column_stack(before.cubes_of(space.grid.corners(cells)))
    is_left, levels = (
        cubes[:, 0] < spec.most_levels,
        before.cubes_of(space.grid.corners(homes))[0] + 1,
    )
    scaled = (points - spec.lattice.lower) / spec.lattice.spacing * 2.0 ** levels[:, None]
    places = (scaled[:, None] + corners(space.dim) - 0.5).astype(int)
    places = places.clip(0, (spec.lattice.counts << levels[:, None, None]) - 1)
    children = np.column_stack([levels.repeat(places.shape[1]), places.reshape(-1, space.dim)])
    cubes = np.vstack([cubes[is_left], children[children[:, 0] < spec.most_levels]])
    cubes = np.vstack(space.ranks.gather(cubes))
    marks = before.plus(cubes[:, 0], cubes[:, 1:])
    if isinstance(spec, BoxMeshSpec):
        from ..grid.boxes.refinement import with_halved  # it loads Numba

        gains = np.bincount(cells, minlength=len(space.cells)).astype(float)
        marks = with_halved(marks, space, cells[is_left], gains)  # type: ignore[arg-type]
    return marks if marks.count > before.count else None
