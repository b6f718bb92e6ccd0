"""The pieces of a shape within boxes, with their moments. No point is tested for being inside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....geometry.arrays import area_normals, dot, norm, ragged_range
from ....geometry.cutting import Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import piece_numbers
from ....geometry.lattice import Lattice
from ...kernels import clipping
from ..quadrature import Rule, gauss
from .surface import Surface

_CHIP = 1e-14  # of a box's side: a smaller wall is left out
_ROUNDING = 1e-10  # of a box: the sign of a smaller volume is in doubt


@dataclass(frozen=True)
class PieceShapes(sx.Table):
    """What the unit cube holds of each piece. Its faces are numbered 2 × axis + side."""

    moments: np.ndarray
    """The integrals of `legendre_products` over the curved piece."""
    flat: np.ndarray
    """Those up to degree 2 over the flat piece. A curved sliver's may be no body's moments."""
    wetted: np.ndarray
    """The share of each face that lies in the piece."""
    traces: np.ndarray
    """For each face, whether the piece's boundary meets it."""

    @property
    def volumes(self) -> np.ndarray:
        """The volume behind the flat triangles."""
        return self.flat[:, 0]

    @staticmethod
    def of_whole(count: int, width: int) -> PieceShapes:
        """So many whole cubes, with `width` moments."""
        moments, ones = np.eye(1, width).repeat(count, axis=0), np.ones((count, 6))
        return PieceShapes(moments, moments[:, :27], ones, ones == 0)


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


class BoxCut(NamedTuple):
    """The pieces in some boxes, in the order of those."""

    pairs: np.ndarray
    """For each piece, one of the pairs of a box and a triangle that bound it."""
    shapes: PieceShapes
    fragments: Fragments


def _rows(rule: Rule) -> np.ndarray:
    return np.vstack([rule.points.T, rule.weights])


class BoxCutter:
    """Cuts the boxes of a lattice and of its halvings, with moments up to a `degree`."""

    def __init__(self, surface: Surface, lattice: Lattice, degree: int) -> None:
        self._surface, self._spacing, self._degree = surface, lattice.spacing, degree
        self.triangles = (surface.flat[:, :3] - lattice.lower) / self._spacing
        """The flat triangles, in the lattice's coordinates."""
        self._edges = self.triangles[:, 1:] - self.triangles[:, :1]
        self._powers, lifts = surface.lifts()
        self._lifts, normals = lifts / self._spacing, surface.facets.normals * self._spacing
        self._normals = normals / norm(normals)[:, None]

    def reaches(self, level: int, places: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """For pairs of a box and a triangle, whether they meet. The level may be negative."""
        return clipping.clipped(self.triangles, 2.0**level, triangles, places)[0] > 0

    def cut(
        self, level: int, boxes: np.ndarray, places: np.ndarray, triangles: np.ndarray
    ) -> BoxCut:
        """Cut by pairs of a box and a triangle that may meet, which are sorted by their `boxes`."""
        counts, vertices = clipping.clipped(self.triangles, 2.0**level, triangles, places)
        pairs = np.flatnonzero(counts)
        boxes, triangles, starts = (
            boxes[pairs],
            triangles[pairs],
            np.append(0, counts[pairs].cumsum()),
        )
        crack = self._surface.crack * 2**level / self._spacing.min()
        leaders = clipping.wall_leaders(boxes, starts, vertices, crack)
        is_leader = leaders == np.arange(len(leaders))
        walls, leaders = (is_leader.cumsum() - 1)[leaders], np.flatnonzero(is_leader)

        polygons, steps = ragged_range((counts[pairs] - 2).clip(min=0))
        tips = starts[polygons]
        corners = vertices.take(np.column_stack([tips, tips + steps + 1, tips + steps + 2]), axis=0)
        shapes, areas = self._behind(walls, len(leaders), starts, vertices, polygons, corners)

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
        sums = (np.add.reduceat(column, firsts) for column in vars(shapes[real]).values())
        moments, low, wetted, traces = sums
        for whole in (moments[:, 0], low[:, 0], wetted.T):
            whole -= sizes - 1
        fragments = Fragments(known.searchsorted(keys), triangles[polygons], corners, steps == 0)
        self._add_strips(level, fragments := fragments[keys.argsort(kind="stable")], moments)
        shapes = PieceShapes(moments, low, wetted, traces > 0)
        return BoxCut(pairs[leaders[real[firsts]]], shapes, fragments)

    def _behind(
        self,
        walls: np.ndarray,
        count: int,
        starts: np.ndarray,
        vertices: np.ndarray,
        polygons: np.ndarray,
        corners: np.ndarray,
    ) -> tuple[PieceShapes, np.ndarray]:
        """What lies behind each wall alone, and its area. `corners` split the `polygons` up."""
        degree, ends = self._degree, np.append(0, np.bincount(walls, minlength=count).cumsum())
        rules = _rows(gauss(2, 3 * degree + 1)), _rows(gauss(1, 2 * degree + 1))
        order = walls.argsort(kind="stable")
        moments = clipping.moments_behind(order, ends, starts, vertices, *rules, degree + 1)
        moments = moments.reshape(count, (degree + 1) ** 3)
        normals, middles = area_normals(corners[..., :3]) / 2, sx.centres(corners[..., :3])
        summed = lambda column: np.bincount(walls[polygons], column, count)
        shadows, swept = (np.array([*map(summed, a.T)]).T for a in (normals, middles * normals))
        # The volume lies between 0 and 1, which tells whether the whole cube is missing. Where it
        # is within rounding of those, the wall is at the rim, and faces the centre or away from it.
        is_filled = np.where(
            np.abs(moments[:, 0]) > _ROUNDING,
            moments[:, 0] < 0,
            dot(swept - shadows / 2, np.ones(3)) > 0,
        )
        moments[:, 0] += is_filled
        far = moments[:, :1] - swept  # by the divergence theorem for x, for y and for z
        wetted = np.stack([far + shadows, far], axis=2).reshape(count, 6)
        owners = walls.repeat(np.diff(starts))
        on_face = lambda axis, side: np.bincount(owners[vertices[:, axis] == side], None, count)
        traces = np.column_stack([on_face(*face) for face in np.ndindex(3, 2)])
        low = moments.reshape(count, *[degree + 1] * 3)[:, :3, :3, :3].reshape(count, 27).copy()
        return PieceShapes(moments, low, wetted, traces), summed(norm(normals))

    def _add_strips(self, level: int, fragments: Fragments, moments: np.ndarray) -> None:
        """Add what lies between the flat triangles and the curved ones to the pieces' moments."""
        if not len(bent := fragments[self._surface.facets.is_bent[fragments.parents]]):
            return
        used, parents = np.unique(bent.parents, return_inverse=True)
        scaled = (2.0**level * array[used] for array in (self._edges, self._lifts))
        rules = _rows(gauss(2, self._degree + 2)), _rows(gauss(1, max(self._degree - 3, 1)))
        table = moments.reshape(-1, *[self._degree + 1] * 3)
        clipping.moments_of_strips(
            bent.cells, parents, bent.corners, *scaled, self._powers, *rules, table
        )
