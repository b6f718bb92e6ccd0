"""Faces with any number of corners, as triangles."""

from __future__ import annotations

import numpy as np

from ....errors import InputError, optional
from ...arrays import dot, search_tree
from ...shapes.polyhedron import Polyhedron
from ..limits import check


def solid(points: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> Polyhedron:
    """`corners` lists the vertices of face after face, and `sizes` how many each has."""
    if (sizes < 3).all() and len(sizes):
        raise InputError("its faces have fewer than three vertices; export it again")
    if len(corners) and not 0 <= corners.min() <= corners.max() < len(points):
        raise InputError(
            f"a face names a vertex beyond the {len(points)} there are; export it again"
        )
    check("triangles", (sizes - 2).clip(0).sum())
    starts, parts = sizes.cumsum() - sizes, [np.empty((0, 3), dtype=np.int64)]
    for size in np.unique(sizes[sizes > 2]):  # an edge on its own encloses nothing
        faces = corners[starts[sizes == size, None] + np.arange(size)]
        parts += [faces] if size == 3 else _triangles(points, faces)
    return Polyhedron(points, np.vstack(parts))


def _triangles(points: np.ndarray, faces: np.ndarray) -> list[np.ndarray]:
    """A fan would leave a face that is not convex."""
    offsets = points[faces] - points[faces[:, :1]]
    fans = np.cross(offsets[:, 1:-1], offsets[:, 2:])
    normals = fans.sum(axis=1)
    is_fan = ~(dot(fans, normals[:, None]) < 0).any(axis=1)
    steps = np.arange(1, faces.shape[1] - 1)
    parts = [faces[is_fan][:, np.column_stack([0 * steps, steps, steps + 1])].reshape(-1, 3)]
    for face, own, normal in zip(faces[~is_fan], offsets[~is_fan], normals[~is_fan], strict=True):
        parts.append(face[_concave(np.delete(own, np.abs(normal).argmax(), axis=1))])
    return parts


def _concave(flat: np.ndarray) -> np.ndarray:
    """A face may run in and out along one edge, to go round a hole."""
    shapely = optional("shapely", "files")
    polygon = shapely.Polygon(flat)
    area = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    parts = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
    triangles = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    is_turned = shapely.is_ccw(shapely.get_exterior_ring(parts)) != polygon.exterior.is_ccw
    own = search_tree(flat).query(triangles)[1]
    return np.where(is_turned[:, None], own[:, ::-1], own)
