"""`Octree`: the pieces of a shape in the boxes of all levels, and how they hang together.

A piece is a connected part of one material within one box. A box is cut once, by the triangles of
its parent, and a finer tree keeps all pieces of the one before with their numbers.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .... import threads
from ....geometry.arrays import ragged_range, whole_groups
from ....geometry.cutting import Uncuttable
from ....geometry.cutting import simplices as sx
from ....geometry.lattice import Lattice, halves
from ..marks import Marks
from .cutting import BoxCutter, Fragments, PieceShapes
from .mesh_spec import BoxMeshSpec
from .surface import Surface, surface_of

BITS = 17
"""A box's key has so many bits for its place along each axis."""

STRIDES = 1 << BITS * np.arange(3)[::-1]

MOST_BULGE = 0.2
"""Of a box. What lies between a flat triangle and the curved one counts for the flat one's box."""

_PAIRS = 30_000  # of a box and a triangle, that one thread takes at a time
_LEAK = 1e-4  # of a box: by so much its children's volumes may miss its own


def keys_of(
    materials: np.ndarray | int, levels: np.ndarray | int, places: np.ndarray
) -> np.ndarray:
    """One number for each material's copy of a box."""
    return (16 * materials + levels << 3 * BITS) + places @ STRIDES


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
    pieces: PiecePlaces
    shapes: PieceShapes
    fragments: Fragments
    """They are sorted by their pieces."""
    is_leaf: np.ndarray

    @staticmethod
    def planted(surface: Surface, lattice: Lattice, degree: int) -> Octree:
        """The tree of the lattice's own boxes. Raises `Uncuttable` if the surface is not closed."""
        cutter, triangles = BoxCutter(surface, lattice, degree), np.arange(len(surface.flat))
        places = np.zeros((len(triangles), 3), dtype=int)
        for level in range(1 - int(lattice.counts.max()).bit_length(), 0):
            places, triangles = halves(places), triangles.repeat(8)
            reaches = functools.partial(cutter.reaches, level)
            is_met = threads.by_rows(reaches, [places, triangles], _PAIRS)
            places, triangles = places[is_met], triangles[is_met]
        materials = surface.facets.cells[triangles := triangles.repeat(8)]
        pairs = PiecePlaces(materials, 0 * materials, halves(places), np.full(len(triangles), -1))
        cut, shapes, fragments = _cut(cutter, 0, pairs, triangles)
        # Above a box whose top is in the shape, all are whole up to the next that is cut.
        keys, firsts = np.unique(keys_of(cut.materials, 0, cut.places), return_index=True)
        is_covered = np.add.reduceat(shapes.wetted[:, 5], firsts)[:-1] > 0.5
        if (np.diff(keys)[is_covered] >= lattice.counts[2]).any():
            raise Uncuttable("its triangles leave a hole")
        below, steps = ragged_range((np.diff(keys) - 1) * is_covered)
        whole = cut[firsts[below]]
        whole.places[:, 2] += steps + 1
        shapes = PieceShapes.joined([shapes, PieceShapes.of_whole(len(whole), (degree + 1) ** 3)])
        pieces, is_leaf = PiecePlaces.joined([cut, whole]), np.ones(len(shapes), dtype=bool)
        if abs(shapes.volumes.sum() - np.linalg.det(cutter.triangles).sum() / 6) > 100 * _LEAK:
            raise Uncuttable("its triangles leave a hole")
        return Octree(surface, cutter, lattice, pieces, shapes, fragments, is_leaf)

    def _is_marked(self, marks: Marks, level: int, pieces: np.ndarray) -> np.ndarray:
        """For each of these pieces of one level, whether its box is halved."""
        numbers = np.ravel_multi_index(self.pieces.places[pieces].T, self.lattice.counts << level)
        return np.isin(numbers, marks.halved[level])

    def refined(self, marks: Marks) -> Octree:
        """This tree with the marked boxes halved too."""
        tree = self
        for level in range(len(marks.halved)):
            leaves = np.flatnonzero(tree.is_leaf & (tree.pieces.levels == level))
            if len(chosen := leaves[tree._is_marked(marks, level, leaves)]):
                tree = tree._halved(level + 1, chosen)
        return tree

    def halved_by(self, marks: Marks) -> np.ndarray:
        """For each piece, whether its box is marked."""
        is_halved = np.zeros(len(self.pieces), dtype=bool)
        for level in range(len(marks.halved)):
            pieces = np.flatnonzero(self.pieces.levels == level)
            is_halved[pieces] = self._is_marked(marks, level, pieces)
        return is_halved

    def pruned(self, marks: Marks) -> Octree:
        """This tree with only the marked boxes halved."""
        if (is_leaf := ~self.halved_by(marks)).sum() == self.is_leaf.sum():
            return self
        kept = np.append(~is_leaf, True)[self.pieces.parents]
        pieces = replace(self.pieces, parents=np.append(kept.cumsum() - 1, -1)[self.pieces.parents])
        tables = pieces[kept], self.shapes[kept], self.fragments.among(kept)
        return Octree(self.surface, self.cutter, self.lattice, *tables, is_leaf[kept])

    def _halved(self, level: int, chosen: np.ndarray) -> Octree:
        """The tree with the children of the `chosen` pieces, which are of this level."""
        is_leaf, old = self.is_leaf.copy(), self.fragments
        is_leaf[chosen] = False
        rows = np.flatnonzero((is_leaf != self.is_leaf)[old.cells] & old.is_first)
        pairs, triangles = self._children(old.cells[rows]), old.parents[rows].repeat(8)
        cut, shapes, fragments = _cut(self.cutter, level, pairs, triangles)
        whole = self._whole_children(chosen, cut, shapes)
        shapes = PieceShapes.joined(
            [shapes, PieceShapes.of_whole(len(whole), shapes.moments.shape[1])]
        )
        pieces = PiecePlaces.joined([cut, whole])
        volumes = np.bincount(pieces.parents, shapes.volumes / 8, len(is_leaf))[chosen]
        if np.abs(volumes - self.shapes.volumes[chosen]).max() > _LEAK:
            raise Uncuttable("its triangles leave a hole")
        return replace(
            self,
            pieces=PiecePlaces.joined([self.pieces, pieces]),
            shapes=PieceShapes.joined([self.shapes, shapes]),
            fragments=Fragments.stacked([old, fragments], [len(is_leaf), len(pieces)]),
            is_leaf=np.pad(is_leaf, (0, len(pieces)), constant_values=True),
        )

    def _children(self, parents: np.ndarray) -> PiecePlaces:
        """The eight boxes within each of these pieces' boxes, in turn."""
        children = self.pieces[parents.repeat(8)]
        places = halves(self.pieces.places[parents])
        return PiecePlaces(children.materials, children.levels + 1, places, parents.repeat(8))

    def _whole_children(
        self, chosen: np.ndarray, cut: PiecePlaces, shapes: PieceShapes
    ) -> PiecePlaces:
        """The children of these pieces that are whole boxes. They touch a sibling's wetted face."""
        rows, octants = chosen.searchsorted(cut.parents), cut.places % 2
        is_whole = np.zeros((len(chosen), 2, 2, 2), dtype=bool)
        is_whole[np.bincount(rows, minlength=len(chosen)) == 0] = True
        is_whole[self.shapes.volumes[chosen] < 0.5] = False
        for axis, step in enumerate(np.eye(3, dtype=int)):
            is_wet = shapes.wetted[np.arange(len(cut)), 2 * axis + 1 - octants[:, axis]] > 0.5
            is_whole[rows[is_wet], *(octants ^ step)[is_wet].T] = True
        children = self._children(chosen)
        keys, of_cut = (keys_of(table.materials, 0, table.places) for table in (children, cut))
        is_uncut = ~np.isin(keys, of_cut).reshape(is_whole.shape)
        is_whole &= is_uncut
        for axis in (1, 2, 3) * 3:
            is_whole |= np.flip(is_whole, axis) & is_uncut
        return children[is_whole.ravel()]

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """The key of each piece's box."""
        return keys_of(self.pieces.materials, self.pieces.levels, self.pieces.places)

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
        for axis, stride in enumerate(STRIDES):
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
    def leaves_beside(self) -> np.ndarray:
        """For each piece and face, a leaf beyond it that is as large or larger; or −1."""
        pieces, (first, second, faces) = self.pieces, self.links
        beside, is_linked = np.full((len(pieces), 6), -1), np.zeros((len(pieces), 6), dtype=bool)
        for piece, other, face in ((first, second, faces), (second, first, faces - 1)):
            is_linked[piece, face], is_leaf = True, self.is_leaf[other]
            beside[piece[is_leaf], face[is_leaf]] = other[is_leaf]
        is_outer = (pieces.places % 2).repeat(2, axis=1) == np.arange(6) % 2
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
    planted = lambda surface: Octree.planted(surface, spec.lattice, 2 * spec.order)
    sampled = lambda step: surface_of(spec.cutters, spec.cut_order, step, spec.facet_halvings)
    tree = (tree or planted(sampled(spec.sampling))).refined(spec.marks)
    surface, sizes = tree.surface, np.full(len(tree.surface.flat), np.inf)
    edges = spec.lattice.spacing.min() * 0.5 ** tree.pieces.levels[tree.fragments.cells]
    np.minimum.at(sizes, tree.fragments.parents, edges)
    if (surface.bulges * surface.facets.is_bent < MOST_BULGE * sizes).all():
        return tree
    return planted(surface.flattened(MOST_BULGE / 8 * sizes)).refined(spec.marks)


def _cut(
    cutter: BoxCutter, level: int, pairs: PiecePlaces, triangles: np.ndarray
) -> tuple[PiecePlaces, PieceShapes, Fragments]:
    """The pieces that the triangles bound in the boxes that they are paired with, on threads."""
    keys = keys_of(pairs.materials, 0, pairs.places)
    order = keys.argsort(kind="stable")
    boxes = (np.diff(keys[order], prepend=-1) != 0).cumsum()

    def cut(rows: slice) -> tuple[PiecePlaces, PieceShapes, Fragments]:
        chosen = order[rows]
        found = cutter.cut(level, boxes[rows], pairs.places[chosen], triangles[chosen])
        return pairs[chosen[found.pairs]], found.shapes, found.fragments

    places, shapes, fragments = zip(*threads.each(cut, whole_groups(boxes, _PAIRS)), strict=True)
    stacked = Fragments.stacked(fragments, list(map(len, places)))
    return PiecePlaces.joined(places), PieceShapes.joined(shapes), stacked
