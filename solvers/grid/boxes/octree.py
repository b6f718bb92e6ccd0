"""`Octree`: the pieces of a shape in the boxes of all levels, and how they hang together.

A piece is a connected part of one material within one box. A box is cut once, by the triangles of
its parent, and a finer tree keeps all pieces of the one before with their numbers.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .... import threads
from ....geometry.arrays import by_number, ragged_range, whole_groups
from ....geometry.cutting import Facets, Uncuttable
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import nearest_facets
from ....geometry.lattice import Lattice, halves
from ..marks import Marks
from .cutting import BoxCutter, Fragments, PieceShapes
from .mesh_spec import WALL, BoxMeshSpec, NotOnBoxes
from .surface import Surface, surface_of

BITS = 17
"""A box's key has so many bits for its place along each axis."""

STRIDES = 1 << BITS * np.arange(3)[::-1]

MOST_BULGE = 0.2
"""Of a box. What lies between a flat triangle and the curved one counts for the flat one's box."""

_PAIRS = 30_000  # of a box and a triangle, that one thread takes at a time
_FLUSH = 1e-6  # of a box: a facet that is so near to a wall lies on it
_MISFIT = 0.01  # the share of a periodic wall that may find nothing beyond it, by rounding
_LEAK = 1e-4  # of a box: by so much its children's volumes may miss its own


def keys_of(
    materials: np.ndarray | int, levels: np.ndarray | int, places: np.ndarray
) -> np.ndarray:
    """One number for each material's copy of a box."""
    return (16 * materials + levels << 3 * BITS) + places @ STRIDES[-places.shape[-1] :]


@dataclass(frozen=True)
class PiecePlaces(sx.Table):
    """Where each piece lies: its box has a level, and a place in the lattice of that level."""

    materials: np.ndarray
    levels: np.ndarray
    places: np.ndarray
    parents: np.ndarray
    """The piece of the level above that it is a part of, or −1."""


class Links(NamedTuple):
    """Pairs of pieces that meet in a face, which is the `faces`' of the `first`."""

    first: np.ndarray
    second: np.ndarray
    faces: np.ndarray


@dataclass(frozen=True)
class Octree:
    """The pieces of all levels. Those that are not halved are the cells of the grid."""

    surface: Surface
    cutter: BoxCutter
    lattice: Lattice
    periodic: tuple[int, ...]
    pieces: PiecePlaces
    shapes: PieceShapes
    moments: np.ndarray
    """The table that the shapes' `rows` refer to. Its first row is that of a whole box."""
    fragments: Fragments
    """They are sorted by their pieces."""
    is_leaf: np.ndarray

    @staticmethod
    def planted(surface: Surface, spec: BoxMeshSpec) -> Octree:
        """The tree of the lattice's own boxes. Raises `Uncuttable` if the surface is not closed."""
        lattice, dim, size = spec.lattice, spec.region.dim, 2 * spec.order + 1
        cutter, triangles = BoxCutter(surface, lattice, size - 1), np.arange(len(surface.flat))
        places = np.zeros((len(triangles), dim), dtype=int)
        for level in range(1 - int(lattice.counts.max()).bit_length(), 0):
            places, triangles = halves(places), triangles.repeat(2**dim)
            reaches = functools.partial(cutter.reaches, level)
            is_met = threads.by_rows(reaches, [places, triangles], _PAIRS)
            places, triangles = places[is_met], triangles[is_met]
        materials = surface.facets.cells[triangles := triangles.repeat(2**dim)]
        pairs = PiecePlaces(materials, 0 * materials, halves(places), np.full(len(triangles), -1))
        moments = np.eye(1, size**dim).reshape(1, *[size] * dim)
        cut, shapes, moments, fragments = _cut(cutter, pairs, triangles, moments)
        # Above a box whose top is in the shape, all are whole up to the next that is cut.
        keys, firsts = np.unique(keys_of(cut.materials, 0, cut.places), return_index=True)
        is_covered = np.add.reduceat(shapes.wetted[:, -1], firsts)[:-1] > 0.5
        if (np.diff(keys)[is_covered] >= lattice.counts[-1]).any():
            raise Uncuttable("its triangles leave a hole")
        below, steps = ragged_range((np.diff(keys) - 1) * is_covered)
        whole = cut[firsts[below]]
        whole.places[:, -1] += steps + 1
        shapes = PieceShapes.joined([shapes, PieceShapes.of_whole(len(whole), dim)])
        pieces, is_leaf = PiecePlaces.joined([cut, whole]), np.ones(len(shapes), dtype=bool)
        volume = np.linalg.det(cutter.facets).sum() / math.factorial(dim)
        if abs(shapes.volumes.sum() - volume) > 100 * _LEAK:
            raise Uncuttable("its triangles leave a hole")
        tables = pieces, shapes, moments, fragments, is_leaf
        return Octree(surface, cutter, lattice, spec.region.summary.periodic, *tables)

    @property
    def dim(self) -> int:
        return len(self.lattice.counts)

    def refined(self, marks: Marks) -> Octree:
        """This tree with the marked boxes halved too."""
        tree = self
        while len(chosen := np.flatnonzero(tree.is_leaf & tree.halved_by(marks))):
            tree = tree._halved(chosen)
        return tree

    def halved_by(self, marks: Marks) -> np.ndarray:
        """For each piece, whether its box is marked."""
        table = marks.table()
        keys = np.append(np.sort(keys_of(0, table[:, 0], table[:, 1:])), -1)
        boxes = self.keys % (16 << 3 * BITS)
        return keys[keys[:-1].searchsorted(boxes)] == boxes

    def pruned(self, marks: Marks) -> Octree:
        """This tree with only the marked boxes halved."""
        if (is_leaf := ~self.halved_by(marks)).sum() == self.is_leaf.sum():
            return self
        kept = np.append(~is_leaf, True)[self.pieces.parents]
        pieces = replace(self.pieces, parents=np.append(kept.cumsum() - 1, -1)[self.pieces.parents])
        tables = pieces[kept], self.shapes[kept], self.moments, self.fragments.among(kept)
        return Octree(
            self.surface, self.cutter, self.lattice, self.periodic, *tables, is_leaf[kept]
        )

    def _halved(self, chosen: np.ndarray) -> Octree:
        """The tree with the children of the `chosen` pieces."""
        is_leaf, old, count = self.is_leaf.copy(), self.fragments, 2**self.dim
        is_leaf[chosen] = False
        rows = np.flatnonzero((is_leaf != self.is_leaf)[old.cells] & old.is_first)
        pairs, triangles = self._children(old.cells[rows]), old.parents[rows].repeat(count)
        cut, shapes, moments, fragments = _cut(self.cutter, pairs, triangles, self.moments)
        whole = self._whole_children(chosen, cut, shapes)
        shapes = PieceShapes.joined([shapes, PieceShapes.of_whole(len(whole), self.dim)])
        pieces = PiecePlaces.joined([cut, whole])
        volumes = np.bincount(pieces.parents, shapes.volumes / count, len(is_leaf))[chosen]
        if np.abs(volumes - self.shapes.volumes[chosen]).max() > _LEAK:
            raise Uncuttable("its triangles leave a hole")
        return replace(
            self,
            pieces=PiecePlaces.joined([self.pieces, pieces]),
            shapes=PieceShapes.joined([self.shapes, shapes]),
            moments=moments,
            fragments=Fragments.stacked([old, fragments], [len(is_leaf), len(pieces)]),
            is_leaf=np.pad(is_leaf, (0, len(pieces)), constant_values=True),
        )

    def _children(self, parents: np.ndarray) -> PiecePlaces:
        """The 2^d boxes within each of these pieces' boxes, in turn."""
        places, parents = halves(self.pieces.places[parents]), parents.repeat(2**self.dim)
        materials, levels = self.pieces.materials[parents], self.pieces.levels[parents] + 1
        return PiecePlaces(materials, levels, places, parents)

    def _whole_children(
        self, chosen: np.ndarray, cut: PiecePlaces, shapes: PieceShapes
    ) -> PiecePlaces:
        """The children of these pieces that are whole boxes. They touch a sibling's wetted face."""
        rows, octants = chosen.searchsorted(cut.parents), cut.places % 2
        is_whole = np.zeros((len(chosen), *[2] * self.dim), dtype=bool)
        is_whole[np.bincount(rows, minlength=len(chosen)) == 0] = True
        is_whole[self.shapes.volumes[chosen] < 0.5] = False
        for axis, step in enumerate(np.eye(self.dim, dtype=int)):
            is_wet = shapes.wetted[np.arange(len(cut)), 2 * axis + 1 - octants[:, axis]] > 0.5
            is_whole[rows[is_wet], *(octants ^ step)[is_wet].T] = True
        children = self._children(chosen)
        keys, of_cut = (keys_of(t.materials, t.levels, t.places) for t in (children, cut))
        is_uncut = ~np.isin(keys, of_cut).reshape(is_whole.shape)
        is_whole &= is_uncut
        for axis in [*range(1, self.dim + 1)] * self.dim:
            is_whole |= np.flip(is_whole, axis) & is_uncut
        return children[is_whole.ravel()]

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """The key of each piece's box."""
        return keys_of(self.pieces.materials, self.pieces.levels, self.pieces.places)

    @functools.cached_property
    def names(self) -> np.ndarray:
        """A number for each piece, which it keeps in all trees that grow from one `cutter`."""
        return np.where(self.shapes.rows > 0, -self.shapes.rows, self.keys)

    @functools.cached_property
    def is_open(self) -> np.ndarray:
        """For each piece and face, whether some of the face lies in the piece."""
        return self.shapes.traces | (self.shapes.wetted > 0.5)

    @functools.cached_property
    def links(self) -> Links:
        """The pieces of one level that meet. The second is the further along its axis.

        In boxes with several pieces, two meet if they share a triangle, or else the whole face.
        """
        keys, is_open, traces, links = self.keys, self.is_open, self.shapes.traces, []
        _, boxes, counts = np.unique(keys, return_inverse=True, return_counts=True)
        is_divided, fragments = counts[boxes] > 1, self.fragments
        entries = np.ones(fragments.is_first.sum(), dtype=bool)
        places = fragments.cells[fragments.is_first], fragments.parents[fragments.is_first]
        touches = sparse.csr_array((entries, places), (len(keys), len(self.surface.flat)))
        for axis, stride in enumerate(STRIDES[-self.dim :]):
            near, far = (
                np.flatnonzero(is_open[:, 2 * axis + 1]),
                np.flatnonzero(is_open[:, 2 * axis]),
            )
            i, j = sx.matches(keys[near] + stride, keys[far])
            first, second = near[i], far[j]
            has_trace = traces[first, 2 * axis + 1] | traces[second, 2 * axis]
            meet = ~(has_trace & (is_divided[first] | is_divided[second]))
            shared = touches[first[~meet]].multiply(touches[second[~meet]])
            meet[~meet] = np.diff(shared.indptr) > 0
            links.append((first[meet], second[meet], np.full(meet.sum(), 2 * axis + 1)))
        return Links(*map(np.concatenate, zip(*links, strict=True)))

    @functools.cached_property
    def images(self) -> np.ndarray:
        """The pairs of pieces that meet in a periodic wall. They are parts of one box."""
        pairs = [np.empty((0, 2), dtype=int)]
        for axis in self.periodic:
            heights, period = self.cutter.facets[..., axis] - WALL, self.lattice.counts[axis] - 1
            walls = []
            for end in (0, period):
                is_flush = sx.most(np.abs(heights - end)) < _FLUSH
                wall = self.fragments[is_flush[self.fragments.parents]]
                shifts = (end << self.pieces.levels[wall.cells]) * STRIDES[axis - self.dim]
                walls.append((wall, self.keys[wall.cells] - shifts))
            pairs += [_meeting(*walls[0], *walls[1]), _meeting(*walls[1], *walls[0])]
        return np.vstack(pairs)

    @functools.cached_property
    def leaves_beside(self) -> np.ndarray:
        """For each piece and face, a leaf beyond it that is as large or larger; or −1."""
        pieces, (first, second, faces) = self.pieces, self.links
        beside, is_linked = np.full(self.is_open.shape, -1), np.zeros_like(self.is_open)
        for piece, other, face in ((first, second, faces), (second, first, faces - 1)):
            is_linked[piece, face], is_leaf = True, self.is_leaf[other]
            beside[piece[is_leaf], face[is_leaf]] = other[is_leaf]
        is_outer = (pieces.places % 2).repeat(2, axis=1) == np.arange(2 * self.dim) % 2
        inherits = is_outer & self.is_open & ~is_linked
        for level in range(1, pieces.levels.max() + 1):
            piece, face = np.nonzero(inherits & (pieces.levels == level)[:, None])
            beside[piece, face] = beside[pieces.parents[piece], face]
        return beside

    @functools.cached_property
    def hanging(self) -> Links:
        """Each piece with a face that lies within a coarser leaf's, and that leaf."""
        beside, levels = self.leaves_beside, self.pieces.levels
        piece, face = np.nonzero((beside >= 0) & (levels[beside] < levels[:, None]))
        return Links(piece, beside[piece, face], face)


def grown(tree: Octree | None, spec: BoxMeshSpec) -> Octree:
    """A tree with all boxes of a grid, from any earlier one. Raises `Uncuttable`.

    Where the triangles bulge too far beyond the smallest boxes, it starts again from flatter ones.
    """
    planted = lambda surface: Octree.planted(surface, spec)
    sampled = lambda step: surface_of(spec.cutters, spec.cut_order, step, spec.facet_halvings)
    tree = (tree or planted(sampled(spec.sampling))).refined(spec.marks)
    surface, sizes = tree.surface, np.full(len(tree.surface.flat), np.inf)
    edges = spec.lattice.spacing.min() * 0.5 ** tree.pieces.levels[tree.fragments.cells]
    np.minimum.at(sizes, tree.fragments.parents, edges)
    if (surface.bulges * surface.facets.is_bent < MOST_BULGE * sizes).all():
        return tree
    return planted(surface.flattened(MOST_BULGE / 8 * sizes)).refined(spec.marks)


def _meeting(wall: Fragments, keys: np.ndarray, other: Fragments, theirs: np.ndarray) -> np.ndarray:
    """The pairs of pieces whose fragments overlap, where those are in the boxes with these keys."""
    boxes = np.unique(np.append(keys, theirs), return_inverse=True)[1]
    facets = Facets(other.local, other.local[:, 0], boxes[len(keys) :], other.parents)
    with np.errstate(all="ignore"):
        met, gaps = nearest_facets(facets, boxes[: len(keys)], sx.centres(wall.local))
    is_met, sizes = gaps < 100 * _FLUSH, sx.spans(wall.local)
    if sizes[~is_met].sum() > _MISFIT * sizes.sum():
        raise NotOnBoxes.of("a periodic wall between two materials")
    return np.column_stack([wall.cells[is_met], other.cells[met[is_met]]])


def _cut(
    cutter: BoxCutter, pairs: PiecePlaces, triangles: np.ndarray, known: np.ndarray
) -> tuple[PiecePlaces, PieceShapes, np.ndarray, Fragments]:
    """The pieces that the triangles bound in the boxes that they are paired with, on threads.

    Their moments are added to those that are `known`.
    """
    keys = keys_of(pairs.materials, pairs.levels, pairs.places)
    order = keys.argsort(kind="stable")
    boxes = (np.diff(keys[order], prepend=-1) != 0).cumsum()

    def cut(task: tuple[int, np.ndarray]) -> tuple[PiecePlaces, PieceShapes, np.ndarray, Fragments]:
        level, chosen = task[0], order[task[1]]
        found = cutter.cut(level, boxes[task[1]], pairs.places[chosen], triangles[chosen])
        return pairs[chosen[found.pairs]], *found[1:]

    most = int(np.clip(len(pairs) / 4, _PAIRS / 10, _PAIRS))
    levels = by_number(pairs.levels[order]) or [(0, order)]
    tasks = [(k, rows[part]) for k, rows in levels for part in whole_groups(boxes[rows], most)]
    places, parts, moments, fragments = zip(*threads.each(cut, tasks), strict=True)
    shapes = PieceShapes.joined(parts)
    shapes.rows[:] = len(known) + np.arange(len(shapes))
    stacked = Fragments.stacked(fragments, list(map(len, places)))
    return PiecePlaces.joined(places), shapes, np.concatenate([known, *moments]), stacked
