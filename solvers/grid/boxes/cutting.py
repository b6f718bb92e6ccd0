"""The pieces of a shape within boxes, with their moments. No point is tested for being inside.

A square is cut as the cube over it, by the walls that stand on the shape's segments.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....geometry.arrays import area_normals, dot, norm, ragged_range
from ....geometry.cutting import Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import least_of_each, piece_numbers
from ....geometry.lattice import Lattice
from ...kernels import clipping
from ..quadrature import Rule, gauss
from .surface import Surface

_CHIP = 1e-14  # of a box's side: a smaller wall is left out
_ROUNDING = 1e-10  # of a box: the sign of a smaller volume is in doubt


@dataclass(frozen=True)
class PieceShapes(sx.Table):
    """What the unit cube holds of each piece. Its faces are numbered 2 × axis + side."""

    rows: np.ndarray
    """Its row in a table of the integrals of `legendre_products` over the curved pieces."""
    volumes: np.ndarray
    """That behind the flat triangles. A curved sliver's moments may be no body's."""
    centroids: np.ndarray
    covariances: np.ndarray
    wetted: np.ndarray
    """The share of each face that lies in the piece."""
    traces: np.ndarray
    """For each face, whether the piece's boundary meets it."""

    @staticmethod
    def of(flat: np.ndarray, wetted: np.ndarray, traces: np.ndarray) -> PieceShapes:
        """From the `flat` pieces' moments up to degree 2 along each axis. All have the row 0."""
        dim, volumes = wetted.shape[1] // 2, flat[:, 0]
        means = (flat / volumes.clip(min=1e-15)[:, None]).reshape(-1, *[3] * dim)
        axes, each = np.eye(dim, dtype=int), range(dim)
        first, second = means[:, *axes].clip(-1, 1), means[:, *(axes[:, None] + axes).T]
        second[:, each, each] = (2 * second[:, each, each] + 1) / 3
        covariances = (second - first[:, None] * first[..., None]).clip(-1, 1) / 4
        rows = np.zeros(len(flat), dtype=int)
        return PieceShapes(rows, volumes, (1 + first) / 2, covariances, wetted, traces)

    @staticmethod
    def of_whole(count: int, dim: int) -> PieceShapes:
        """So many whole cubes."""
        ones = np.ones((1, 2 * dim))
        return PieceShapes.of(np.eye(1, 3**dim), ones, ones == 0)[np.zeros(count, dtype=int)]


@dataclass(frozen=True)
class Fragments(sx.CellTable):
    """The triangles into which the boxes cut the surface's. Their `cells` are pieces."""

    cells: np.ndarray
    parents: np.ndarray
    """The surface's triangle that each is a part of."""
    corners: np.ndarray
    """For each corner, its place in the unit cube and its reference coordinates in the parent."""
    is_first: np.ndarray
    """True for one part of each parent in each piece."""

    @property
    def local(self) -> np.ndarray:
        """The corners' places in the unit cube."""
        return self.corners[..., : self.corners.shape[1]]

    def in_space(self) -> tuple[np.ndarray, np.ndarray]:
        """Triangles in the unit cube, and the fragment of each. Two stand on a segment."""
        if self.corners.shape[1] == 3:
            return self.local.copy(), np.arange(len(self))
        triangles = _standing(self.local)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3, 3)
        return triangles, np.arange(len(self)).repeat(2)


class BoxCut(NamedTuple):
    """The pieces in some boxes, in the order of those."""

    pairs: np.ndarray
    """For each piece, one of the pairs of a box and a triangle that bound it."""
    shapes: PieceShapes
    moments: np.ndarray
    fragments: Fragments


def _rows(rule: Rule) -> np.ndarray:
    return np.vstack([rule.points.T, rule.weights])


def _standing(segments: np.ndarray) -> np.ndarray:
    """The rectangles from z = 0 to 1 over segments. Further columns follow z."""
    return np.insert(segments[:, [0, 1, 1, 0]], 2, [0.0, 0.0, 1.0, 1.0], axis=2)


def in_space(vectors: np.ndarray) -> np.ndarray:
    """Vectors with three components. Those of the plane get a zero."""
    return np.pad(vectors, [*[(0, 0)] * (vectors.ndim - 1), (0, 3 - vectors.shape[-1])])


class BoxCutter:
    """Cuts the boxes of a lattice and of its halvings, with moments up to a `degree`."""

    def __init__(self, surface: Surface, lattice: Lattice, degree: int) -> None:
        self._surface, self._spacing, self._degree = surface, lattice.spacing, degree
        self._dim = dim = len(lattice.counts)
        self.facets = (surface.flat[:, :dim] - lattice.lower) / self._spacing
        """The flat facets, in the lattice's coordinates."""
        self._triangles = np.ascontiguousarray(in_space(self.facets)[:, [0, 1, -1]])
        self._edges = self._triangles[:, 1:] - self._triangles[:, :1]
        if dim == 2:
            self._edges[:, 1] = 0.0, 0.0, 1.0
        (powers, lifts), normals = surface.lifts(), surface.facets.normals * self._spacing
        self._powers, self._lifts = powers, in_space(lifts / self._spacing)
        self._normals = in_space(normals / norm(normals)[:, None])

    def reaches(self, level: int, places: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """For pairs of a box and a triangle, whether they meet. The level may be negative."""
        return clipping.clipped(self._triangles, 2.0**level, triangles, in_space(places))[0] > 0

    def _polygons(
        self, level: int, places: np.ndarray, triangles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `clipping.clipped`. A segment is clipped as a triangle without area."""
        counts, vertices = clipping.clipped(
            self._triangles, 2.0**level, triangles, in_space(places)
        )
        if self._dim == 3:
            return counts, vertices
        owners, along = np.arange(len(counts)).repeat(counts), vertices[:, 3] + vertices[:, 4]
        ends = np.column_stack([least_of_each(owners, sign * along) for sign in (1, -1)])
        walls = _standing(np.column_stack([vertices[:, :2], along])[ends]).reshape(-1, 4)
        return 4 * (counts > 0), np.column_stack([walls, walls[:, 2] / 2**level])

    def cut(
        self, level: int, boxes: np.ndarray, places: np.ndarray, triangles: np.ndarray
    ) -> BoxCut:
        """Cut by pairs of a box and a triangle that may meet, which are sorted by their `boxes`."""
        counts, vertices = self._polygons(level, places, triangles)
        pairs = np.flatnonzero(counts)
        boxes, triangles, starts = (
            boxes[pairs],
            triangles[pairs],
            np.append(0, counts[pairs].cumsum()),
        )
        crack = self._surface.crack * 2**level / self._spacing.min()
        walls = clipping.wall_numbers(boxes, starts, vertices, crack)
        leaders = np.unique(walls, return_index=True)[1]

        polygons, steps = ragged_range((counts[pairs] - 2).clip(min=0))
        tips = starts[polygons]
        corners = vertices.take(np.column_stack([tips, tips + steps + 1, tips + steps + 2]), axis=0)
        behind, areas = self._behind(walls, len(leaders), starts, vertices, polygons, corners)

        # A piece is what lies behind all of its walls, and what lies ahead of two never overlaps.
        is_real = (areas > _CHIP)[walls[polygons]]
        polygons, steps, corners = polygons[is_real], steps[is_real], corners[is_real]
        flat = Facets(corners[..., :3], self._normals[triangles[polygons]], boxes[polygons], steps)
        keys = flat.cells * len(leaders) + piece_numbers(flat, walls[polygons])
        of_walls = np.full(len(leaders), -1)
        of_walls[walls[polygons]] = keys
        real = np.flatnonzero(of_walls >= 0)
        real = real[of_walls[real].argsort(kind="stable")]
        known, firsts, sizes = np.unique(of_walls[real], return_index=True, return_counts=True)
        moments, wetted, traces = (np.add.reduceat(column[real], firsts) for column in behind)
        for whole in (moments[:, 0, 0, 0], wetted.T):
            whole -= sizes - 1
        fragments = Fragments(known.searchsorted(keys), triangles[polygons], corners, steps == 0)
        fragments, dim = fragments[keys.argsort(kind="stable")], self._dim
        low = moments[:, :3, :3, : 3 if dim == 3 else 1].reshape(-1, 3**dim).copy()
        shapes = PieceShapes.of(low, wetted[:, : 2 * dim], traces[:, : 2 * dim] > 0)
        self._add_strips(level, fragments, moments)
        if dim == 2:
            moments, fragments = moments[..., 0], fragments[fragments.is_first]
            fragments = replace(fragments, corners=fragments.corners[:, :2][..., [0, 1, 3]])
        return BoxCut(pairs[leaders[real[firsts]]], shapes, moments, fragments)

    def _behind(
        self,
        walls: np.ndarray,
        count: int,
        starts: np.ndarray,
        vertices: np.ndarray,
        polygons: np.ndarray,
        corners: np.ndarray,
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The moments, wetted faces and traces of what lies behind each wall alone, and its area.

        `corners` split the `polygons` up.
        """
        degree, ends = self._degree, np.append(0, np.bincount(walls, minlength=count).cumsum())
        rules = _rows(gauss(2, 3 * degree * (self._dim == 3) + 1)), _rows(gauss(1, 2 * degree + 1))
        order = walls.argsort(kind="stable")
        moments = clipping.moments_behind(order, ends, starts, vertices, *rules, degree + 1)
        volumes = moments[:, 0, 0, 0]
        normals, middles = area_normals(corners[..., :3]) / 2, sx.centres(corners[..., :3])
        summed = lambda column: np.bincount(walls[polygons], column, count)
        shadows, swept = (np.array([*map(summed, a.T)]).T for a in (normals, middles * normals))
        # The volume lies between 0 and 1, which tells whether the whole cube is missing. Where it
        # is within rounding of those, the wall is at the rim, and faces the centre or away from it.
        is_filled = np.where(
            np.abs(volumes) > _ROUNDING,
            volumes < 0,
            dot(swept - shadows / 2, np.ones(3)) > 0,
        )
        volumes += is_filled
        far = volumes[:, None] - swept  # by the divergence theorem for x, for y and for z
        wetted = np.stack([far + shadows, far], axis=2).reshape(count, 6)
        owners = walls.repeat(np.diff(starts))
        on_face = lambda axis, side: np.bincount(owners[vertices[:, axis] == side], None, count)
        traces = np.column_stack([on_face(*face) for face in np.ndindex(3, 2)])
        return [moments, wetted, traces], summed(norm(normals))

    def _add_strips(self, level: int, fragments: Fragments, moments: np.ndarray) -> None:
        """Add what lies between the flat triangles and the curved ones to the pieces' moments."""
        if not len(bent := fragments[self._surface.facets.is_bent[fragments.parents]]):
            return
        used, parents = np.unique(bent.parents, return_inverse=True)
        scaled = (2.0**level * array[used] for array in (self._edges, self._lifts))
        along = gauss(2, self._degree + 2 if self._dim == 3 else 2 * self._degree + 2)
        rules = _rows(along), _rows(gauss(1, max(self._degree - 3, 1 if self._dim == 3 else 3)))
        clipping.moments_of_strips(
            bent.cells, parents, bent.corners, *scaled, self._powers, *rules, moments
        )
