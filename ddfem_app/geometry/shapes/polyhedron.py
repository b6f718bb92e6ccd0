"""`Polyhedron`: the inside of a surface of triangles, which need not be perfect."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, optional, warn
from ...symbolic import Expr, is_ours, linearised
from ...symbolic.fields import CHORDS
from ..arrays import SimplexSearch, are_chords, area_normals, by_number, compacted, cross, dot, norm
from ..bounds import Bounds
from .sdf import SDF, also_numeric
from .triangles.repair import repaired
from .triangles.seams import half_edges
from .triangles.tangles import shells_of, untangled

_CLEAR = 2e-5  # winding numbers have single precision, so they are read this far off the surface
_SAMPLES = 20_000
_KNIFE = 1e-3  # radians between the two triangles of an edge that is as sharp as a knife
_FOLD = 1e-3  # of the area; less that is inside out is a flaw of the mesh, not a part of the shape
_ACCURACY = 1.3  # winding numbers within 0.06, at twice the speed of libigl's default

_ON_EDGE = 1e-7  # a barycentric weight
_SURE = 0.2  # the cosine with the mean normal; at a fold or a needle it is less


class Polyhedron(SDF):
    """`triangles` has three rows of `vertices` each. Repairs are warned of and kept in `notes`."""

    dimension = 3
    _has_true_surfaces = False
    _is_untangled = False  # whether even its different shells are known not to overlap

    def __init__(
        self,
        vertices: ArrayLike,
        triangles: ArrayLike,
        epsilon: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(epsilon, name)
        optional("igl", "files")
        points, cells, self.notes = repaired(*_checked(vertices, triangles))
        (self.vertices, self.triangles), inside_out = untangled(points, cells, shells_of(cells))
        if inside_out > _FOLD:
            self.notes.append(
                f"the surface passes through itself, and the {100 * inside_out:.2g} % of it that "
                "is inside out was dropped"
            )
        for note in self.notes:
            warn(note)
        self._index()

    @classmethod
    def _closed(cls, vertices: np.ndarray, triangles: np.ndarray) -> Polyhedron:
        """Build one from a surface that is closed, faces outwards and does not cross itself."""
        shape = cls.__new__(cls)
        shape.vertices, shape.triangles, shape.notes = vertices, triangles, []
        shape._is_untangled = True
        shape._index()
        return shape

    def __getstate__(self) -> dict[str, Any]:
        """libigl's trees cannot be pickled, so they are built again."""
        made = "_tree", "_winding", "_sides"
        return {name: value for name, value in vars(self).items() if name not in made}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._index()

    def _index(self) -> None:
        lower, upper = self.extent(3)
        self._centre, self._size = (lower + upper) / 2, float(norm(upper - lower))
        self._mesh = (self.vertices - self._centre) / self._size, self.triangles
        corners = self._mesh[0][self.triangles]
        normals = area_normals(corners)
        self._normals = normals / np.maximum(norm(normals), 1e-300)[:, None]
        self.is_seamless = self._parts_inside_from_outside(corners, norm(normals))
        turns, edges = _turns_at_edges(self.triangles, self._normals)
        self._is_knife = (turns > np.pi - _KNIFE)[edges].any(axis=1)
        self.has_chords = not self._has_true_surfaces and are_chords(turns)
        self._is_sound = self.is_seamless and not self.notes
        self._last: tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None

    @functools.cached_property
    def _tree(self) -> SimplexSearch:
        return SimplexSearch(self._mesh[0][self.triangles])

    @functools.cached_property
    def _winding(self) -> Any:
        (winding := optional("igl", "files").FastWindingNumberBVH()).init(*self._mesh)
        return winding

    @functools.cached_property
    def _sides(self) -> _Pseudonormals | None:
        return _Pseudonormals(*self._mesh, self._normals) if self._is_sound else None

    def _is_inside(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0, bool)
        return self._winding.winding_number(points, _ACCURACY) > 0.5

    def _parts_inside_from_outside(self, corners: np.ndarray, areas: np.ndarray) -> bool:
        """Test on a sample whether every triangle bounds the solid, as no bodies overlap."""
        if self._is_untangled or not shells_of(self.triangles).any():
            return True
        chance = np.random.default_rng(0)
        sampled = chance.choice(len(areas), _SAMPLES, p=areas / areas.sum())
        points = (chance.dirichlet([4, 4, 4], _SAMPLES)[:, None] @ corners[sampled])[:, 0]
        step = _CLEAR * self._normals[sampled]
        return bool((self._is_inside(points - step) & ~self._is_inside(points + step)).all())

    @property
    def facets(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners and the outward normals of the triangles that have an area."""
        real = self._normals.any(axis=1)
        return self.vertices[self.triangles[real]], self._normals[real]

    def shells(self) -> list[tuple[Polyhedron, bool]]:
        """Each connected part of the surface as a solid, and whether it is a cavity."""
        shells = []
        for _, members in by_number(shells_of(self.triangles)):
            points, cells = compacted(self.vertices, self.triangles[members])
            is_cavity = bool(np.linalg.det(points[cells] - points[0]).sum() < 0)
            cells = np.ascontiguousarray(cells[:, :: -1 if is_cavity else 1])
            shells.append((Polyhedron._closed(points, cells), is_cavity))
        return shells

    def measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance and its gradient."""
        return self.to_triangles(points)[:2]

    def to_triangles(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the signed distance to the triangles, its gradient, and the nearest triangle."""
        if not len(points):
            return np.empty(0), np.empty((0, 3)), np.empty(0, dtype=int)
        if (last := self._last) is not None and np.array_equal(last[0], points):
            return last[1]
        x = (points - self._centre) / self._size
        _, triangle, foot = self._tree(x)
        offset, normal = x - foot, self._normals[triangle]
        length, r = norm(offset), dot(offset, normal)
        # Above a triangle its normal gives the sign; beside an edge, the mean normal does, or
        # else the winding number, which costs ten times as much.
        beside = (np.abs(r) < (1 - 1e-9) * length - 1e-15) | (not self.is_seamless)
        knife = np.flatnonzero(self._is_knife[triangle])  # its edge is as near as the other side's
        corners = self._mesh[0][self.triangles[triangle[knife]]]
        beside[knife] |= _on_edges(corners, normal[knife], foot[knife]).any(axis=1)
        rest = np.flatnonzero(beside & (length > 1e-14))
        away = offset[rest] / length[rest, None]
        sign = self._sides(triangle[rest], foot[rest], away) if self._sides else 0 * length[rest]
        asked = np.flatnonzero(sign == 0)
        probes = foot[rest[asked]] + np.maximum(length[rest[asked]], _CLEAR)[:, None] * away[asked]
        sign[asked] = np.where(self._is_inside(probes), -1.0, 1.0)
        r = np.copysign(np.maximum(np.abs(r), length - 1e-15), r)  # just past an edge
        r[rest] = sign * length[rest]
        normal[rest] = sign[:, None] * away
        self._last = last = points, (self._size * r, normal, triangle)
        return last[1]

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        if not is_ours(x):
            raise InputError("a Polyhedron is data and has no formula; solve with Solver")
        return linearised(self.measure, x, self._size, CHORDS if self.has_chords else None)

    def extent(self, dim: int) -> Bounds:
        return self.vertices.min(axis=0), self.vertices.max(axis=0)


def _checked(vertices: ArrayLike, triangles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        points, cells = np.asarray(vertices, dtype=float), np.asarray(triangles, dtype=np.int64)
    except (TypeError, ValueError):
        points, cells = np.empty(1), np.zeros(1, dtype=np.int64)
    if not cells.size:
        raise InputError("it has no triangles; export the surface of a solid")
    if points.shape[1:] != (3,) or cells.shape[1:] != (3,):
        raise InputError("a Polyhedron takes rows (x, y, z), and rows of three of their numbers")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"a triangle names a vertex beyond the {len(points)} there are; export it again"
        )
    if not (np.abs(points[cells]) < 1e100).all():
        raise InputError("a vertex is NaN or infinite; export it again")
    return points, cells


def _on_edges(corners: np.ndarray, normals: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """For a point of each triangle, whether it lies on the edge that starts at each corner."""
    offsets = corners - feet[:, None]
    areas = dot(cross(offsets, np.roll(offsets, -1, axis=1)), normals[:, None])
    return areas < _ON_EDGE * (areas @ np.ones(3))[:, None]


def _turns_at_edges(triangles: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angle between the two normals at each edge, and the three edges of each triangle."""
    edge = half_edges(triangles)[1]
    sums = np.column_stack([np.bincount(edge, column) for column in normals.repeat(3, axis=0).T])
    return 2 * np.arccos((norm(sums) / 2).clip(max=1)), edge.reshape(-1, 3)


class _Pseudonormals:
    """Tells the side of a point that is nearest to an edge or a vertex of the triangles.

    It uses the angle-weighted pseudonormal (Bærentzen and Aanæs, 2005). The unit `normals` are zero
    for triangles without an area.
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, normals: np.ndarray) -> None:
        self._vertices, self._triangles, self._normals = vertices, triangles, normals
        edges, number = half_edges(triangles)
        ahead = np.roll(vertices[triangles], -1, axis=1) - vertices[triangles]
        behind = -np.roll(ahead, 1, axis=1)
        angles = np.arctan2(norm(cross(ahead, behind)), dot(ahead, behind)).ravel()
        each = normals.repeat(3, axis=0)
        turns = np.bincount(number, np.sign(edges[:, 0] - edges[:, 1]))
        is_odd = ((np.bincount(number) != 2) | (turns != 0))[number] | ~each.any(axis=1)
        of_edges, of_vertices = (
            np.column_stack([np.bincount(places, weights * column, count) for column in each.T])
            for places, weights, count in ((number, 0.5, 0), (edges[:, 0], angles, len(vertices)))
        )
        around = np.bincount(edges[:, 0], angles, len(vertices)).clip(min=1e-300)
        of_vertices = of_vertices / around[:, None]
        of_edges[number[is_odd]] = of_vertices[edges[is_odd].ravel()] = 0
        self._means = np.concatenate([of_edges, of_vertices])
        self._edges, self._first = number.reshape(-1, 3), len(of_edges)

    def __call__(self, triangle: np.ndarray, feet: np.ndarray, away: np.ndarray) -> np.ndarray:
        """From the nearest triangle, the foot and the direction: 1 outside, −1 inside, or 0."""
        corners = self._vertices.take(self._triangles[triangle], axis=0)
        is_on = _on_edges(corners, self._normals[triangle], feet)
        count, each = is_on @ np.ones(3), np.arange(len(triangle))
        vertex = self._triangles[triangle, (is_on.argmin(axis=1) + 2) % 3]
        edge = self._edges[triangle][each, is_on.argmax(axis=1)]
        place = np.where(count == 1, edge, self._first + vertex)
        cosines = dot(self._means.take(place, axis=0), away)
        return np.sign(cosines) * ((np.abs(cosines) > _SURE) & (count > 0) & (count < 3))
