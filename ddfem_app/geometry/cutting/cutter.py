"""The boundary of a shape within cells: each level set patch's facets, less the hidden ones."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from ...symbolic.expansion import deep_recursion
from ...threads import by_rows
from ..arrays import distinct, dot, norm
from ..lattice import SAFETY
from ..shapes.triangles.seams import kinds
from ..summary import GeometrySummary
from . import simplices as sx
from .crossings import ON_SIDE, Facets, Gather, at_corners, may_cross, of_level, of_mesh
from .level_set_patches import normalised
from .solid import CROSSED, INSIDE, OUTSIDE, Portion, Solid, Uncuttable

SAGITTA = 0.02
"""How far chords may stray from a curve before they are bent onto it, in cells."""

SEAM = 1e-4
"""A wall of the box coincides with a parallel patch that is closer than this many cells."""

DIGITS = 5e-7
"""A file's triangles have seven digits, so they coincide within this share of their coordinates."""

_STATES = 20_000_000  # patches times places, held at once

MOST_PLANES = {2: 8, 3: 5}
"""So many facets trim one piece, the largest first. What is still outside moves to the boundary."""
_MOST_CORNERS = 1000  # in a cell; its facets are then too small for a tear to matter
_MOST_ROUNDS = 40
_AT_ONCE = 2000  # facets


class Cutter:
    """The patches and tolerances for cutting cells of size `finest`, halved `depth` times.

    Raises `Uncuttable`.
    """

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

    def __reduce__(self) -> tuple[type, tuple]:
        return Cutter, (self.summary, self.finest, *self._kind)

    @staticmethod
    def of_any(summary: GeometrySummary, finest: float) -> Cutter:
        """Return a cutter that never fails: it rounds the edges of a shape that cannot be cut."""
        try:
            return Cutter(summary, finest)
        except Uncuttable:
            return Cutter(summary, finest, is_plain=True)

    @staticmethod
    def joined(cutters: list[Cutter]) -> Cutter:
        """Return a cutter that cuts nothing, but has the patches of all `cutters`, in order."""
        whole = object.__new__(Cutter)  # `copy` would build it anew, by `__reduce__`
        vars(whole).update(vars(cutters[0]))
        whole.solid = solid = copy.copy(whole.solid)
        solid.patches = [patch for cutter in cutters for patch in cutter.solid.patches]
        solid.is_wall = np.concatenate([cutter.solid.is_wall for cutter in cutters])
        return whole

    def states(self, cells: np.ndarray) -> np.ndarray:
        """Return INSIDE, OUTSIDE or CROSSED for each patch and cell."""
        states, balls = np.empty((self.solid.count, len(cells)), dtype=np.int8), sx.balls(cells)
        for number, patch in enumerate(self.solid.patches[: self.solid.count]):
            crosses, inside = may_cross(patch, cells, balls, self.touch)
            states[number] = np.where(crosses, CROSSED, np.where(inside, INSIDE, OUTSIDE))
        return states

    def near(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return whether the boundary may reach each cell, and whether its centre is inside."""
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
    """The shape's boundary as flat `facets` in `cells`, which are simplices that meet side to side.

    Inside and outside are as the flat facets have them, so that those close up. A facet on a side
    that two cells share belongs to the cell with the material. A curved level set is interpolated
    on cells that are halved at least `halvings` times.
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
        """The facets are sorted by their cells."""
        self.is_whole[near] = self.inside(self._near, sx.centres(cells[near]))
        self._name_patches()

    def _name_patches(self) -> None:
        """Give each facet of a CAD model its true surface, and mark the cells where two meet."""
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
                    given = self.cells, sx.balls(self.cells), self.cutter.touch
                    tried = np.flatnonzero(may_cross(patch, *given)[0])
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
        """Return the facets that have an area."""
        least = self.cutter.rounding * (1e-3 * self.cutter.finest) ** (self.cells.shape[2] - 2)
        return facets[sx.spans(facets.corners) > least]

    def sides(self, facets: Facets) -> np.ndarray:
        """Return 1 for a facet on a side of its cell that faces out, −1 if in, and else 0."""
        cells = self.cells[facets.cells]
        heights = dot(facets.corners[:, :1] - cells, facets.normals[:, None])
        heights = sx.snapped(heights, ON_SIDE * self.cutter.rounding)
        is_on_side = (heights == 0).sum(axis=1) >= cells.shape[2]
        return np.where(is_on_side, np.sign(heights.sum(axis=1)), 0)

    def _boundary(self, facets: Facets) -> Facets:
        """Split the facets where patches cross, and keep those that bound the shape."""
        cutter, sides, shared = self.cutter, self.sides(facets), self._is_shared[facets.cells]
        alone, mixed = facets[~shared & (sides >= 0)], facets[shared & (sides >= 0)]
        if not len(mixed):
            return alone
        # A mesh's facet on a side ends where the next one leaves into the other cell.
        is_mesh = np.array([patch.mesh is not None for patch in cutter.solid.patches])
        ending = rims(facets[shared & (sides != 0) & is_mesh[facets.patches]])
        knives = Facets.joined([facets[shared], ending])
        i, j = sx.matches(mixed.cells, knives.cells)
        foreign = mixed.patches[i] != knives.patches[j]
        pairs = i[foreign], j[foreign]
        parts = apart(mixed.corners, pairs, knives, cutter.rounding, cutter.touch)
        mixed = self._real(mixed.cut_to(parts))
        shown = [self._shows(mixed[part]) for part in self._parts(len(mixed))]
        mixed = mixed[np.concatenate(shown)]
        is_curved = np.array([not patch.is_flat for patch in cutter.solid.patches])
        bends = np.isin(mixed.cells, mixed.cells[is_curved[mixed.patches]])
        bends &= self.cells.shape[2] == 3
        mended = [conforming(mixed[bends], cutter.rounding)] if bends.any() else []
        return Facets.joined([alone, mixed[~bends], *mended])

    def _parts(self, count: int) -> list[np.ndarray]:
        return np.array_split(np.arange(count), count * len(self._states) // _STATES + 1)

    def _shows(self, facets: Facets) -> np.ndarray:
        """Return whether the shape is behind each facet and not ahead. Of two, the first shows."""
        behind = self._states[:, self._column[facets.cells]]
        ahead, is_first = behind.copy(), np.ones(len(facets), dtype=bool)
        middles = sx.centres(facets.corners)
        for number, chosen, r, normals in self._levels(behind, facets.cells, middles):
            cosines = dot(normals, facets.normals[chosen])
            is_same = facets.patches[chosen] == number
            seams = np.maximum(self.cutter.seams[facets.patches[chosen]], self.cutter.seams[number])
            is_seam = ~is_same & (np.abs(r) < seams) & (np.abs(cosines) > 1 - 1e-6)
            np.maximum.at(self.misfits, facets.cells[chosen[is_seam]], np.abs(r[is_seam]))
            coincide = is_same | is_seam
            facing = np.where(is_same | (cosines > 0), 1, -1)
            side = np.where(r < 0, INSIDE, OUTSIDE)
            behind[number, chosen] = np.where(coincide, INSIDE * facing, side)
            ahead[number, chosen] = np.where(coincide, OUTSIDE * facing, side)
            is_first[chosen] &= ~(coincide & (facing > 0) & (number < facets.patches[chosen]))
        solid = self.cutter.solid
        return is_first & (solid.state(behind) == INSIDE) & (solid.state(ahead) == OUTSIDE)

    def _levels(self, states: np.ndarray, cells: np.ndarray, points: np.ndarray) -> Iterator[tuple]:
        """Yield each patch, the points in cells it crosses, and its facets' distance and normal."""
        for number in np.flatnonzero((states == CROSSED).any(axis=1)).tolist():
            chosen = np.flatnonzero(states[number] == CROSSED)
            patch = self.cutter.solid.patches[number]
            if patch.mesh is not None or patch.is_flat:
                r, gradient = (patch.mesh or patch).level(points[chosen])
            else:
                parts, x = self.cells[cells[chosen]], points[chosen]
                if halvings := self._halvings[number]:
                    weights = sx.barycentric(parts, x[:, None])[:, 0]
                    parts = sx.part_around(weights, 2**halvings) @ parts
                values = at_corners(patch, parts, self.cutter.rounding)[0]
                gradient = sx.gradients(parts, values)
                r = np.where(values.any(axis=1), values[:, 0] + dot(gradient, x - parts[:, 0]), 1.0)
            yield number, chosen, *normalised(r, gradient)

    def _states_at(self, cells: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
        states = self._states[:, self._column[cells]]
        for number, chosen, r, _ in self._levels(states, cells, points):
            side = np.where(r < 0, INSIDE, OUTSIDE)
            states[number, chosen] = np.where(np.abs(r) < width, CROSSED, side)
        return states

    def inside(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return whether each point is in the shape, given its cell, which is near the boundary."""
        states = (self._states_at(cells[k], points[k], 0.0) for k in self._parts(len(cells)))
        return np.concatenate([self.cutter.solid.state(part) == INSIDE for part in states])

    def holds(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return whether each point is in the shape, given its cell, which may be any."""
        is_inside, near = self.is_whole[cells], self._column[cells] >= 0
        is_inside[near] = self.inside(cells[near], points[near])
        return is_inside

    def patches_at(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of a point and a patch that bounds the shape there, sorted by point."""
        pairs = []
        for part in self._parts(len(cells)):
            states = self._states_at(cells[part], points[part], 10 * self.cutter.rounding)
            point, patches = np.nonzero(self.cutter.solid.deciding(states).T)
            pairs.append((part[point], patches))
        point, patches = map(np.concatenate, zip(*pairs, strict=True))
        for number, (first, cad) in self.cutter.solid.cad_models.items():
            whole = point[is_whole := patches == number]
            which, surface = cad.at(points[whole], 10 * self.cutter.rounding)
            point = np.append(point[~is_whole], whole[which])
            patches = np.append(patches[~is_whole], first + surface)
        return point[order := point.argsort(kind="stable")], patches[order]

    def is_shared(self, cells: np.ndarray) -> np.ndarray:
        """Return whether several patches may bound the shape in each cell."""
        return self._is_shared[cells] | self._is_creased[cells]

    def may_meet(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return whether several patches may meet at each point of the facets, given its cell."""
        meets = self._is_shared[cells]
        for _, cad in self.cutter.solid.cad_models.values():
            creased = np.flatnonzero(self._is_creased[cells] & ~meets)
            meets[creased] = cad.to_creases(points[creased]) < 10 * self.cutter.rounding
        return meets


def trimmed(cut: Cut, kept: np.ndarray) -> sx.Parts:
    """Return simplices that fill the shape's part of the `kept` cells, and the cell of each."""
    facets = cut.facets[kept[cut.facets.cells] & (cut.sides(cut.facets) == 0)]
    cutter = cut.cutter
    crossed, cell = np.unique(facets.cells, return_inverse=True)
    pairs, most = (cell, np.arange(len(cell))), MOST_PLANES[cut.cells.shape[2]]
    pieces, parents = apart(cut.cells[crossed], pairs, facets, cutter.rounding, cutter.touch, most)
    inside = cut.inside(crossed[parents], sx.centres(pieces))
    inside &= sx.spans(pieces) > 1e-10 * sx.spans(cut.cells[crossed])[parents]
    whole = np.setdiff1d(np.flatnonzero(kept & cut.is_whole), crossed)
    origins = np.append(whole, crossed[parents[inside]])
    return np.concatenate([cut.cells[whole], pieces[inside]]), origins


def rims(facets: Facets) -> Facets:
    """Return each edge of each facet, as a facet with no area that stands upright on it."""
    dim, upright = facets.corners.shape[1], []
    for k in range(dim):
        side = np.delete(facets.corners, k, axis=1)
        edges = np.concatenate([np.diff(side, axis=1), facets.normals[:, None]], axis=1)
        away = sx.vector_product(edges)
        corners, away = np.concatenate([side, side[:, :1]], axis=1), away / norm(away)[:, None]
        upright.append(Facets(corners, away, facets.cells, facets.patches))
    return Facets.joined(upright)


def apart(
    simplices: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    knives: Facets,
    rounding: float,
    touch: float,
    most_rounds: int = 10_000,
) -> sx.Parts:
    """Split each simplex by the planes of those of its `knives` that come within `touch` of it.

    `pairs` are the numbers of a simplex and a knife, in the order of the simplices.
    """
    (simplex, knife), parents = pairs, np.arange(len(simplices))
    done, sizes = [(simplices[:0], parents[:0])], sx.spans(knives.corners)
    lower, upper = sx.least(knives.corners) - touch, sx.most(knives.corners) + touch
    for _ in range(most_rounds):
        near = sx.most(simplices)[simplex] >= lower[knife]
        near &= sx.least(simplices)[simplex] <= upper[knife]
        simplex, knife = simplex[sx.least(near)], knife[sx.least(near)]
        heights = dot(simplices[simplex] - knives.corners[knife, :1], knives.normals[knife, None])
        cuts = (sx.least(heights) < -rounding) & (sx.most(heights) > rounding)
        cuts[cuts] = _reaches(knives.corners[knife[cuts]], simplices[simplex[cuts]], touch)
        simplex, knife, heights = simplex[cuts], knife[cuts], heights[cuts]
        # The largest knife first: it is likely to part the others.
        order = np.lexsort([-sizes[knife], simplex])
        busy, first = np.unique(simplex[order], return_index=True)
        free = np.bincount(simplex, minlength=len(simplices)) == 0
        done.append((simplices[free], parents[free]))
        simplices, born = sx.split(simplices[busy], sx.snapped(heights[order[first]], rounding))
        parents, rest = parents[busy[born]], np.delete(order, first)
        simplex, pair = sx.matches(busy[born], simplex[rest])
        knife = knife[rest[pair]]
        if not len(simplex):
            break
    parts, sources = map(np.concatenate, zip(*done, (simplices, parents), strict=True))
    return parts, sources


def conforming(facets: Facets, rounding: float) -> Facets:
    """Split triangles until none has a hanging vertex, which would tear them when bent."""
    points, cells = facets.corners.reshape(-1, 3), facets.cells.repeat(3)
    first = kinds(np.column_stack([cells, np.rint(points / rounding).astype(int)]))[0]
    points, cells = points[first], cells[first]
    is_crowded = np.bincount(cells)[facets.cells] > _MOST_CORNERS
    done, facets = [facets[is_crowded]], facets[~is_crowded]
    for _ in range(_MOST_ROUNDS):
        side, corner = np.full((2, len(facets)), -1)
        for part in np.array_split(np.arange(len(facets)), len(facets) // _AT_ONCE + 1):
            facet, other = sx.matches(facets.cells[part], cells)
            for k in range(3):
                start, end = (facets.corners[part, j][facet] for j in (k, (k + 1) % 3))
                lengths, offsets = norm(end - start), points[other] - start
                ways = dot(offsets, end - start) / lengths
                gaps = norm(offsets - (ways / lengths)[:, None] * (end - start))
                inner = np.minimum(ways, lengths - ways)
                hangs = (gaps < rounding) & (inner > 100 * rounding)
                hangs &= norm(points[other] - facets.corners[part, k - 1][facet]) > 100 * rounding
                side[part[facet[hangs]]], corner[part[facet[hangs]]] = k, other[hangs]
        done.append(facets[side < 0])
        parents = np.flatnonzero(side >= 0).repeat(2)
        facets, each = facets[parents], np.arange(len(parents))
        facets.corners[each, (side[parents] + each % 2) % 3] = points[corner[parents]]
        facets = facets[sx.spans(facets.corners) > rounding * sx.balls(facets.corners)[1]]
        if not len(facets):
            break
    return Facets.joined([*done, facets])


def _reaches(knives: np.ndarray, simplices: np.ndarray, touch: float) -> np.ndarray:
    """Return whether each knife reaches its facet's plane, or is behind no side of its cell."""
    if simplices.shape[1] > simplices.shape[2]:
        return sx.least(sx.most(sx.barycentric(simplices, knives))) > 1e-6
    normals = sx.vector_product(simplices[:, 1:] - simplices[:, :1])
    heights, slack = dot(knives - simplices[:, :1], normals[:, None]), touch * norm(normals)
    return (sx.least(heights) <= slack) & (sx.most(heights) >= -slack)
