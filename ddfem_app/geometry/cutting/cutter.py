"""The boundary of a shape within cells: each patch's facets, less what other patches hide."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...symbolic.expansion import deep_recursion
from ...threads import by_rows
from ..arrays import distinct, dot
from ..lattice import SAFETY
from ..summary import GeometrySummary
from . import simplices as sx
from .crossings import ON_SIDE, Facets, Gather, at_corners, may_cross, of_level, of_mesh
from .level_set_patches import normalised
from .solid import CROSSED, INSIDE, OUTSIDE, Portion, Solid, Uncuttable
from .splitting import apart, conforming, rims

SAGITTA = 0.02
"""How far chords may stray from a curve before they are bent onto it, in cells."""

SEAM = 1e-4
"""A wall of the box coincides with a parallel patch that is closer than this many cells."""

DIGITS = 5e-7
"""The same for a file's triangles, as a share of their coordinates, which have seven digits."""

_STATES = 20_000_000  # patches times places, held at once


class Cutter:
    """Cuts cells of about the size `finest`, or halved `depth` times. Raises `Uncuttable`."""

    def __init__(
        self,
        summary: GeometrySummary,
        finest: float,
        is_plain: bool = False,
        depth: int = 0,
        portion: Portion | None = None,
    ) -> None:
        self.summary, self.finest, self._kind = summary, finest, (is_plain, depth, portion)
        self.depth, self.is_partial = depth, portion is not None
        portion = portion or Portion(summary.shape)
        self._sagitta = SAGITTA * finest / 2**depth
        with deep_recursion():
            self.solid = Solid(portion, summary.box, summary.dim, self._sagitta, is_plain)
        self.rounding = max(1e-9 * finest, 1e-14 * float(np.abs(summary.bounds).max()))
        self.thinnest = 100 * self.rounding
        """A gap or layer that is thinner than this is rounding."""
        self.touch = max(SEAM * finest, self.thinnest)
        rough = np.clip(DIGITS * np.abs(summary.bounds).max(), self.thinnest, self.touch)
        self.seams = np.where(self.solid.is_rough, rough, self.thinnest)
        """For each patch, the distance within which a parallel one coincides with it."""
        self.seams[self.solid.is_wall] = self.touch

    def __reduce__(self) -> tuple[Any, ...]:
        return Cutter, (self.summary, self.finest, *self._kind)

    @staticmethod
    def of_any(summary: GeometrySummary, finest: float) -> Cutter:
        """One that never fails: it rounds the edges of a shape that cannot be cut."""
        try:
            return Cutter(summary, finest)
        except Uncuttable:
            return Cutter(summary, finest, is_plain=True)

    @staticmethod
    def joined(cutters: list[Cutter]) -> Cutter:
        """One that cuts nothing, but has the patches of all, one cutter's after another's."""
        whole = object.__new__(Cutter)  # `copy` would build it anew, by `__reduce__`
        vars(whole).update(vars(cutters[0]))
        whole.solid = solid = copy.copy(whole.solid)
        solid.patches = [patch for own in cutters for patch in own.solid.patches]
        solid.is_wall = np.concatenate([own.solid.is_wall for own in cutters])
        return whole

    def states(self, cells: np.ndarray) -> np.ndarray:
        """Those of the solid's patches in these cells."""
        found = np.empty((self.solid.count, len(cells)), dtype=np.int8)
        for number, patch in enumerate(self.solid.patches[: self.solid.count]):
            crosses, inside = may_cross(patch, cells, self.touch)
            found[number] = np.where(crosses, CROSSED, np.where(inside, INSIDE, OUTSIDE))
        return found

    def near(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, whether the boundary may reach it, and whether its centre is inside."""
        if self.is_partial:
            parts = np.array_split(cells, len(cells) * self.solid.count // _STATES + 1)
            state = np.concatenate([self.solid.state(self.states(part)) for part in parts])
            return state == CROSSED, state == INSIDE
        middles, radii = by_rows(sx.balls, [cells], 50_000)
        r = self.summary.distance(middles)[0]
        if (box := self.summary.box) is not None:
            r = np.maximum(r, sx.most(np.maximum(box[0] - middles, middles - box[1])))
        return np.abs(r) < SAFETY * radii + 2 * SAGITTA * self.finest, r < 0


class Cut:
    """The shape on `cells`, which meet side to side. Under MPI, `gather` asks the other ranks.

    All is as the flat facets have it, so that they close up. A facet on a side that two cells
    share belongs to the one with the material. Curved formulas are followed on cells that are
    halved at least `halvings` times.
    """

    def __init__(
        self,
        cutter: Cutter,
        cells: np.ndarray,
        gather: Gather = lambda value: [value],
        halvings: int = 0,
    ) -> None:
        self.cutter, self.cells = cutter, cells
        near, self.is_whole = cutter.near(cells)
        """For each cell that no facet passes through, whether it is inside."""

        self._near, self._column = np.flatnonzero(near), np.where(near, near.cumsum() - 1, -1)
        self._halvings: dict[int, int] = {}
        self.misfits = np.zeros(len(cells))
        """For each cell, the widest gap between patches that are taken to coincide."""
        self._states = cutter.states(cells[near])
        facets = self._boundary(self._crossings(gather, halvings))
        self.facets = facets[facets.cells.argsort(kind="stable")]
        """In the order of their cells."""
        self.is_whole[near] = self.inside(self._near, sx.centres(cells[near]))
        self._name_patches()

    def _name_patches(self) -> None:
        """Give a CAD model's facets to its cad, and note the cells where those meet."""
        facets, self._is_creased = self.facets, np.zeros(len(self.cells), dtype=bool)
        for number, (first, cad) in self.cutter.solid.cad_models.items():
            unnamed = np.flatnonzero(facets.patches == number)
            facets.patches[unnamed] = first + cad.at(sx.centres(facets.corners[unnamed]), 0.0)[1]
            cells = distinct(facets.cells[self.cutter.solid.parents[facets.patches] == number])
            middles, radii = sx.balls(self.cells[cells])
            self._is_creased[cells] |= cad.to_creases(middles) < 1.01 * radii

    def _crossings(self, gather: Gather, least: int) -> Facets:
        """Return each patch's facets in the cells where no other patch hides all of it."""
        solid, rounding = self.cutter.solid, self.cutter.rounding
        parts, deciding = [], solid.deciding(self._states)
        self._is_shared = np.zeros(len(self.cells), dtype=bool)
        self._is_shared[self._near] = deciding.sum(axis=0) > 1
        for number, patch in enumerate(solid.patches[: solid.count]):
            crossed = self._near[deciding[number]]
            if patch.mesh is not None:
                facets = of_mesh(patch.mesh, self.cells[crossed], rounding)
                cells = crossed[facets.cells]
            else:
                tried = crossed
                if self.cutter.is_partial and not patch.is_flat:
                    # On all cells, so that each material halves them alike and their facets agree.
                    tried = np.flatnonzero(may_cross(patch, self.cells, self.cutter.touch)[0])
                facets, halvings = of_level(patch, self.cells[tried], rounding, gather, least)
                if tried is not crossed:
                    facets = facets[np.isin(tried[facets.cells], crossed)]
                cells, self._halvings[number] = tried[facets.cells], halvings
            numbers = np.full(len(facets), number)
            if number in solid.cad_models:  # facets that other patches cut are named afterwards
                is_alone = ~self._is_shared[cells]
                numbers[is_alone] = solid.cad_models[number][0] + facets.patches[is_alone]
            parts.append(Facets(facets.corners, facets.normals, cells, numbers))
        self._states[~deciding & (self._states == CROSSED)] = OUTSIDE  # either will do
        return self._real(Facets.joined(parts))

    def _real(self, facets: Facets) -> Facets:
        """Those that have an area."""
        least = self.cutter.rounding * (1e-3 * self.cutter.finest) ** (self.cells.shape[2] - 2)
        return facets[sx.spans(facets.corners) > least]

    def sides(self, facets: Facets) -> np.ndarray:
        """For each facet: 1 if it lies on a side of its cell and faces out, −1 if in, else 0."""
        cells = self.cells[facets.cells]
        heights = dot(facets.corners[:, :1] - cells, facets.normals[:, None])
        heights = sx.snapped(heights, ON_SIDE * self.cutter.rounding)
        is_on_side = (heights == 0).sum(axis=1) >= cells.shape[2]
        return np.where(is_on_side, np.sign(heights.sum(axis=1)), 0)

    def _boundary(self, facets: Facets) -> Facets:
        cutter, sides, shared = self.cutter, self.sides(facets), self._is_shared[facets.cells]
        alone, own = facets[~shared & (sides >= 0)], facets[shared & (sides >= 0)]
        if not len(own):
            return alone
        # A mesh's facet on a side ends where the next one leaves into the other cell.
        is_mesh = np.array([patch.mesh is not None for patch in cutter.solid.patches])
        ending = rims(facets[shared & (sides != 0) & is_mesh[facets.patches]])
        knives = Facets.joined([facets[shared], ending])
        i, j = sx.matches(own.cells, knives.cells)
        foreign = own.patches[i] != knives.patches[j]
        pairs = i[foreign], j[foreign]
        parts = apart(own.corners, pairs, knives, cutter.rounding, cutter.touch)
        own = self._real(own.cut_to(parts))
        own = own[np.concatenate([self._shows(own[part]) for part in self._parts(len(own))])]
        is_curved = np.array([not patch.is_flat for patch in cutter.solid.patches])
        bends = np.isin(own.cells, own.cells[is_curved[own.patches]]) & (self.cells.shape[2] == 3)
        mended = [conforming(own[bends], cutter.rounding)] if bends.any() else []
        return Facets.joined([alone, own[~bends], *mended])

    def _parts(self, count: int) -> list[np.ndarray]:
        return np.array_split(np.arange(count), count * len(self._states) // _STATES + 1)

    def _shows(self, facets: Facets) -> np.ndarray:
        """Whether the shape is behind each facet and not ahead. Of two alike, the first shows."""
        behind = self._states[:, self._column[facets.cells]]
        ahead, is_first = behind.copy(), np.ones(len(facets), dtype=bool)
        middles = sx.centres(facets.corners)
        for number, own, r, normals in self._levels(behind, facets.cells, middles):
            cosines, is_own = dot(normals, facets.normals[own]), facets.patches[own] == number
            seams = np.maximum(self.cutter.seams[facets.patches[own]], self.cutter.seams[number])
            is_seam = ~is_own & (np.abs(r) < seams) & (np.abs(cosines) > 1 - 1e-6)
            np.maximum.at(self.misfits, facets.cells[own[is_seam]], np.abs(r[is_seam]))
            coincide = is_own | is_seam
            facing, side = np.where(is_own | (cosines > 0), 1, -1), np.where(r < 0, INSIDE, OUTSIDE)
            behind[number, own] = np.where(coincide, INSIDE * facing, side)
            ahead[number, own] = np.where(coincide, OUTSIDE * facing, side)
            is_first[own] &= ~(coincide & (facing > 0) & (number < facets.patches[own]))
        solid = self.cutter.solid
        return is_first & (solid.state(behind) == INSIDE) & (solid.state(ahead) == OUTSIDE)

    def _levels(self, states: np.ndarray, cells: np.ndarray, points: np.ndarray) -> Iterator[Any]:
        """Each patch's number, the points whose cells it crosses, and its flat r and n there."""
        for number in np.flatnonzero((states == CROSSED).any(axis=1)).tolist():
            own = np.flatnonzero(states[number] == CROSSED)
            patch = self.cutter.solid.patches[number]
            if patch.mesh is not None or patch.is_flat:
                r, gradient = (patch.mesh or patch).level(points[own])
            else:
                parts, x = self.cells[cells[own]], points[own]
                if halvings := self._halvings[number]:
                    weights = sx.barycentric(parts, x[:, None])[:, 0]
                    parts = sx.part_around(weights, 2**halvings) @ parts
                values = at_corners(patch, parts, self.cutter.rounding)[0]
                gradient = sx.gradients(parts, values)
                r = np.where(values.any(axis=1), values[:, 0] + dot(gradient, x - parts[:, 0]), 1.0)
            yield number, own, *normalised(r, gradient)

    def _states_at(self, cells: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
        states = self._states[:, self._column[cells]]
        for number, own, r, _ in self._levels(states, cells, points):
            side = np.where(r < 0, INSIDE, OUTSIDE)
            states[number, own] = np.where(np.abs(r) < width, CROSSED, side)
        return states

    def inside(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether the shape holds a point of each of these cells, which are near its boundary."""
        states = (self._states_at(cells[k], points[k], 0.0) for k in self._parts(len(cells)))
        return np.concatenate([self.cutter.solid.state(own) == INSIDE for own in states])

    def holds(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The same for any cells."""
        found, near = self.is_whole[cells], self._column[cells] >= 0
        found[near] = self.inside(cells[near], points[near])
        return found

    def patches_at(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and a patch that bounds the shape there, in the order of the points."""
        found = []
        for part in self._parts(len(cells)):
            states = self._states_at(cells[part], points[part], 10 * self.cutter.rounding)
            own, patches = np.nonzero(self.cutter.solid.deciding(states).T)
            found.append((part[own], patches))
        own, patches = map(np.concatenate, zip(*found, strict=True))
        for number, (first, cad) in self.cutter.solid.cad_models.items():
            whole = own[is_whole := patches == number]
            which, surface = cad.at(points[whole], 10 * self.cutter.rounding)
            own = np.append(own[~is_whole], whole[which])
            patches = np.append(patches[~is_whole], first + surface)
        return own[order := own.argsort(kind="stable")], patches[order]

    def is_shared(self, cells: np.ndarray) -> np.ndarray:
        """Whether several patches may bound the shape in each."""
        return self._is_shared[cells] | self._is_creased[cells]

    def may_meet(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The same at a point of the facets in each."""
        found = self._is_shared[cells]
        for _, cad in self.cutter.solid.cad_models.values():
            own = np.flatnonzero(self._is_creased[cells] & ~found)
            found[own] = cad.to_creases(points[own]) < 10 * self.cutter.rounding
        return found
