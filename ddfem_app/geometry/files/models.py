"""Surfaces of triangles: STL, OBJ and PLY."""

from __future__ import annotations

import io
import re

import numpy as np

from ...errors import InputError, optional
from ..polyhedron import Polyhedron
from ..sdf import SDF
from .limits import check
from .reading import Reading, parsing
from .text import decode

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(data: bytes, reading: Reading) -> SDF:
    """A binary file is known by its length, since it too may start with "solid"."""
    count, head = int.from_bytes(data[80:84], "little"), data[:4096].replace(b"\0", b"").lower()
    is_text = b"endsolid" in head or (b"facet" in head and b"vertex" in head)
    if len(data) == 84 + 50 * count or not is_text:
        if len(data) < 84 + 50 * count or (not count and len(data) > 84):
            raise InputError(
                f"it is truncated or no STL: it announces {count:,} triangles, but has room for "
                f"{max(len(data) - 84, 0) // 50:,}; export it again"
            )
        check("triangles", count)
        with np.errstate(invalid="ignore"):
            corners = np.frombuffer(data, _FACET, count, 84)["corners"].astype(float)
    else:
        corners = _text_stl(decode(data).lower())
    points = reading.scale * corners.reshape(-1, 3)
    return Polyhedron(points, np.arange(len(points)).reshape(-1, 3))


def _text_stl(text: str) -> np.ndarray:
    check("triangles", count := text.count("endloop"))
    body = re.sub(r"(?m)^\s*(end)?solid(?!.*facet\s+normal).*", "", text).replace(",", ".")
    rows = re.findall(r"vertex\s+(\S+\s+\S+\s+\S+)", body)
    if len(rows) != 3 * count or "endsolid" not in text[text.rfind("endloop") + 1 :]:
        raise InputError(
            "it is truncated or damaged: a facet or its endsolid is missing; export it again"
        )
    with parsing("STL", "numpy"):
        return np.array(" ".join(rows).split(), dtype=float)


def read_obj(data: bytes, reading: Reading) -> SDF:
    """Only vertices and faces are passed on, so no material file is ever opened."""
    lines = re.findall(r"(?m)^[ \t]*([vf])[ \t]+([^#\n]*)", decode(data).replace("\\\n", " "))
    check("triangles", len(lines) / 2)
    vertices, faces = [], []
    with parsing("OBJ", "numpy"):
        for kind, rest in lines:
            if kind == "v":
                vertices.append(rest.replace(",", ".").split()[:3])
                continue
            # Negative numbers count back from the last vertex so far.
            numbers = [int(word.partition("/")[0]) for word in rest.split()]
            faces.append([k - 1 if k >= 0 else len(vertices) + k for k in numbers])
        points = np.array(vertices, dtype=float)
        return Polyhedron(reading.scale * points, _triangles(points, faces))


def _triangles(points: np.ndarray, faces: list) -> list:
    """Polygons as triangles. A fan would leave one that is not convex."""
    triangles = [face for face in faces if len(face) == 3]
    for face in (np.array(face) for face in faces if len(face) != 3):
        if len(face) < 3:
            raise InputError("a face has fewer than three vertices; export it again")
        corners = points[face] - points[face[0]]
        fan = np.cross(corners[1:-1], corners[2:])
        if (fan @ fan.sum(axis=0) >= 0).all():
            triangles += [face[[0, k, k + 1]] for k in range(1, len(face) - 1)]
            continue
        shapely = optional("shapely", "files")
        flat = np.delete(corners, np.abs(fan.sum(axis=0)).argmax(), axis=1)
        for part in shapely.constrained_delaunay_triangles(shapely.Polygon(flat)).geoms:
            own = np.abs(shapely.get_coordinates(part)[:3, None] - flat).sum(axis=2).argmin(axis=1)
            triangles.append(face[np.sort(own)])
    return triangles


def read_ply(data: bytes, reading: Reading) -> SDF:
    """Text or binary."""
    ply = optional("trimesh.exchange.ply", "files")
    if b"format binary" not in data[:400]:
        data = re.sub(r"\n\s*\n", "\n", decode(data).lstrip()).encode("ascii", "replace")
    header = data[: data.find(b"end_header")]
    counts = {
        name: int(count) for name, count in re.findall(rb"element +(\w+) +(\d{1,18})", header)
    }
    check("triangles", max(counts.values(), default=0))
    if counts and not counts.get(b"face"):
        raise InputError(
            "it has points but no triangles; reconstruct a surface from the cloud first"
        )
    with parsing("PLY", "trimesh"):
        found = ply.load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
        points, faces = np.asarray(found["vertices"], dtype=float), found["faces"]
        if len(faces) < counts[b"face"]:
            raise ValueError(f"{len(faces)} of {counts[b'face']} faces")
        is_plain = isinstance(faces, np.ndarray) and faces.shape[1:] == (3,)
        return Polyhedron(
            reading.scale * points, faces if is_plain else _triangles(points, list(faces))
        )
