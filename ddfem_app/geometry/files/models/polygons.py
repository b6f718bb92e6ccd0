"""OBJ, and what it shares with PLY and OFF: faces with any number of corners.

The libraries are asked for the faces as the file has them, since they would cut each into a fan of
triangles, which reaches outside a face that is not convex.
"""

from __future__ import annotations

import io
import re

import meshio
import numpy as np
import shapely

from ....errors import InputError, counted
from ...arrays import dot, search_tree
from ...shapes.polyhedron import Polyhedron
from ..limits import check
from ..reading import Reading, parsing
from ..text import decode


def plain_text(data: bytes) -> str:
    """The text in lower case, with plain spaces, and points for decimal commas."""
    return decode(data).lower().replace("\t", " ").replace("\xa0", " ").replace(",", ".")


def read_obj(data: bytes, reading: Reading) -> Polyhedron:
    """meshio is given the vertices and faces alone, so no material file is ever opened."""
    text = "\n" + plain_text(data).replace("\\\n", " ")
    lines = re.findall(r"\n *(v(?: +[^\s#]+){1,3}|f [^#\n]*)", text)
    check("triangles", len(lines) / 2)
    is_vertex = np.array([line[0] == "v" for line in lines])
    if is_vertex.all():
        raise InputError("it has no triangles, at most points or NURBS; export it as a mesh")
    if count := len(re.findall(r"\n *surf ", text)):
        skipped = counted(count, "NURBS surface was", "NURBS surfaces were")
        reading.notes.append(f"{skipped} skipped; export the model as a mesh")
    with parsing("OBJ", "meshio"):
        mesh = meshio.obj.read(io.StringIO("\n".join(lines)))
        corners = np.concatenate([block.data.ravel() for block in mesh.cells])
        sizes = np.array([block.data.shape[1] for block in mesh.cells])
        sizes = sizes.repeat([len(block) for block in mesh.cells])
        # Negative numbers count back from the last vertex so far; meshio has taken 1 from each.
        vertices_so_far = is_vertex.cumsum()[~is_vertex].repeat(sizes)
        corners = np.where(corners < -1, corners + 1 + vertices_so_far, corners)
        return solid(reading.scale * mesh.points, corners, sizes)


def solid(points: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> Polyhedron:
    """`corners` lists the vertices of face after face, and `sizes` how many each face has."""
    if not 0 <= corners.min() <= corners.max() < len(points):
        raise ValueError(f"a face names a vertex beyond the {len(points)} there are")
    check("triangles", (sizes - 2).clip(0).sum())
    starts, parts = sizes.cumsum() - sizes, [np.empty((0, 3), dtype=np.int64)]
    for size in np.unique(sizes[sizes > 2]):  # an edge on its own encloses nothing
        faces = corners[starts[sizes == size, None] + np.arange(size)]
        parts += [faces] if size == 3 else _triangles(points, faces)
    return Polyhedron(points, np.vstack(parts))


def _triangles(points: np.ndarray, faces: np.ndarray) -> list[np.ndarray]:
    """Faces of one size as fans, except where a fan would fold over."""
    offsets = points[faces] - points[faces[:, :1]]
    fans = np.cross(offsets[:, 1:-1], offsets[:, 2:])
    normals = fans.sum(axis=1)
    folds = (dot(fans, normals[:, None]) < 0).any(axis=1)
    steps = np.arange(1, faces.shape[1] - 1)
    parts = [faces[~folds][:, np.column_stack([0 * steps, steps, steps + 1])].reshape(-1, 3)]
    for face, outline, normal in zip(faces[folds], offsets[folds], normals[folds], strict=True):
        parts.append(face[_concave(np.delete(outline, np.abs(normal).argmax(), axis=1))])
    return parts


def _concave(outline: np.ndarray) -> np.ndarray:
    """The triangles of a plane polygon, which may run in and out along an edge to round a hole."""
    polygon = shapely.Polygon(outline)
    area = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    parts = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
    triangles = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    is_turned = shapely.is_ccw(shapely.get_exterior_ring(parts)) != polygon.exterior.is_ccw
    cells = search_tree(outline).query(triangles)[1]
    return np.where(is_turned[:, None], cells[:, ::-1], cells)
