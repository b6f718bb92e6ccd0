"""Surface meshes: STL, OBJ, PLY and OFF.

The libraries are asked for the faces as the file has them, since they would cut each into a fan of
triangles, which reaches outside a face that is not convex. trimesh takes longer to import than most
models take to read, so it is imported where it is used.
"""

from __future__ import annotations

import io
import re
from typing import Literal

import meshio
import numpy as np
import shapely

from ...errors import InputError, counted
from ..arrays import dot, search_tree
from ..shapes.polyhedron import Polyhedron
from ..shapes.triangles.seams import open_edges, uncollapsed, welded
from .reading import Reading, check, decode, parsing

_HEADER, _FACET = 84, 50  # their sizes in bytes
_RECORD = np.dtype([("normal", "V12"), ("corners", "<f4", (3, 3)), ("attribute", "V2")])
_TYPES = {"char": "i1", "uchar": "u1", "int": "i4", "uint": "u4", "float": "f4"}  # else as in numpy
_Order = Literal["little", "big"]
_Element = tuple[int, dict[str, list[str]]]  # its rows, and each property's type; a list has two
_Column = tuple[np.ndarray, np.ndarray]  # a property's entries in all rows, and each row's count
_Tables = dict[str, dict[str, _Column]]  # by element, then by property


def read_stl(data: bytes, reading: Reading) -> Polyhedron:
    """Read STL. A binary file is known by its length, since it too may start with "solid"."""
    head = data[:4096].replace(b"\0", b"").lower()
    is_text = b"endsolid" in head or (b"facet" in head and b"vertex" in head)
    is_binary = len(data) == _HEADER + _FACET * _announced(data) or not is_text
    with parsing("STL", "trimesh"):
        corners = _binary(data, reading) if is_binary else _text(plain_text(data))
        points = reading.scale * corners.reshape(-1, 3).astype(float)
    return Polyhedron(points, np.arange(len(points)).reshape(-1, 3))


def _text(text: str) -> np.ndarray:
    """All solids of the file as one, with a line for each vertex and "e" for Fortran's "d"."""
    from trimesh.exchange.stl import load_stl

    body = re.sub(r"solid(?:(?!.*facet +normal).*)?", "", text)  # with its name
    check("triangles", count := body.count("endloop"))
    body = body.replace("\n", " ").replace("endloop", "\n").replace("vertex", "\nvertex")
    file = io.BytesIO(f"solid\n{body.replace('d', 'e').replace('normal', '')}\nendsolid".encode())
    corners = np.reshape(load_stl(file).get("vertices", []), (-1, 3, 3))
    if len(corners) != count or not re.search("end ?solid", text[text.rfind("endloop") + 1 :]):
        raise ValueError("a facet or its endsolid is missing")
    return corners


def _announced(data: bytes, start: int = 0) -> int:
    return int.from_bytes(data[start + 80 : start + _HEADER], "little")


def _binary(data: bytes, reading: Reading) -> np.ndarray:
    """Programs that write as they go leave the count at zero, or wrong. The triangles decide."""
    count, facets = _announced(data), _facets(data)
    room, spare = divmod(len(facets), _FACET)
    check("triangles", room)
    found = np.frombuffer(facets, _RECORD, room)["corners"]
    if 0 < count == room or len(facets) < len(data) - _HEADER:
        return found
    if not spare and int.from_bytes(data[80:_HEADER], "big") == room:
        return found.byteswap()
    found = found[: len(np.trim_zeros(np.ptp(found, axis=1).any(axis=1), "b"))]  # padding
    if 0 < count < room and len(found) <= count:
        return found
    openings = _openings(found)
    if 0 < count < room and openings > _openings(found[:count]):
        reading.notes.append(
            f"{len(facets) - _FACET * count:,} bytes after the {count:,} triangles that it "
            "announces close no surface, and were skipped; export it again if a part is missing"
        )
        return found[:count]
    is_whole = not openings or (not count and not spare and np.isfinite(openings))
    if not (0 < count < room or is_whole):
        raise ValueError(f"it announces {count:,} triangles, but has room for {room:,}")
    if count:
        reading.notes.append(
            f"it announces {count:,} triangles but holds {len(found):,}, which were all read; "
            "check that the model is complete, or export it again"
        )
    return found


def _facets(data: bytes) -> bytes:
    """What follows the header, or each header if several files were put end to end."""
    parts, start = [], 0
    while start + _HEADER < len(data) and (count := _announced(data, start)):
        parts.append(data[start + _HEADER : (start := start + _HEADER + _FACET * count)])
    return b"".join(parts) if start == len(data) else data[_HEADER:]


def _openings(corners: np.ndarray) -> float:
    """How many edges have a triangle on one side only. Infinite for what are no coordinates."""
    if not len(corners) or not (np.abs(corners) < 1e15).all():
        return np.inf
    points = corners.reshape(-1, 3).astype(float)
    cells = welded(points, np.arange(len(points)).reshape(-1, 3))[1]
    return len(open_edges(cells)[0]) or (np.inf if cells.max() < 3 else 0)


def plain_text(data: bytes) -> str:
    """The text in lower case, with plain spaces, and points for decimal commas."""
    return decode(data).lower().replace("\t", " ").replace("\xa0", " ").replace(",", ".")


def read_obj(data: bytes, reading: Reading) -> Polyhedron:
    """Read OBJ. meshio gets the vertices and faces alone, so no material file is ever opened."""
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


def read_off(data: bytes, reading: Reading) -> Polyhedron:
    """Read OFF, which is a PLY in text with a shorter header. Colours and normals are skipped."""
    text = re.sub("#.*", "", plain_text(data))
    if not (counts := re.match(r"\s*(?:(?:st)?c?n?off)?\s*(\d+) +(\d+) *\d* *\n", text)):
        raise InputError("it does not start as a 3D OFF file in text does; export it again")
    rows, vertices = re.findall(r"\S.*", text[counts.end() :]), int(counts[1])
    elements = {
        "vertex": (vertices, {axis: ["double"] for axis in "xyz"}),
        "face": (int(counts[2]), {"vertex_indices": ["int", "int"]}),
    }
    with parsing("OFF", "trimesh"):
        faces = [" ".join(row[: int(row[0]) + 1]) for row in map(str.split, rows[vertices:])]
        return _model(elements, "\n".join(rows[:vertices] + faces).encode(), None, reading)


def read_ply(data: bytes, reading: Reading) -> Polyhedron:
    """Read PLY, as text or binary. Only positions and faces are kept."""
    binary = re.search(rb"format\s+binary_(big)?", data[:4096].lower())
    data = data if binary else plain_text(data).encode()
    with parsing("PLY", "trimesh"):
        if not (end := re.search(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r?\n|\r|$)", data)):
            raise ValueError("its header has no end")
        elements: dict[str, _Element] = {}
        for line in data[: end.start()].lower().splitlines():
            match line.decode("latin-1").split():
                case ["element", name, count]:
                    elements[name] = int(count), {}
                case ["property", "list", *types, key] | ["property", *types, key] if elements:
                    if not 0 < len(types) < 3:
                        raise ValueError(f"the line {line!r} of its header is no property")
                    elements[name][1][key] = types
        order: _Order | None = None if not binary else "big" if binary[1] else "little"
        return _model(elements, data[end.end() :], order, reading)


def _model(
    elements: dict[str, _Element], body: bytes, order: _Order | None, reading: Reading
) -> Polyhedron:
    """`order` is that of the bytes in a binary file, and None for text."""
    elements = {name: element for name, element in elements.items() if all(element)}
    for name, (count, _) in elements.items():
        check("triangles", count / (3 if name == "vertex" else 1))
    if "face" not in elements and "tristrips" not in elements:
        raise InputError("it has no triangles; if it is a cloud of points, make a surface first")
    tables = _binary_tables(elements, body, order) if order else _text_tables(elements, body)
    points = np.column_stack([tables["vertex"][axis][0] for axis in "xyz"]).astype(float)
    table = tables.get("face") or tables["tristrips"]
    corners, sizes = table.get("vertex_index") or table["vertex_indices"]
    if (corners % 1).any() or np.isnan([*table.values()][-1][0][-1:]).any():
        raise ValueError("a face is cut short, or a vertex's number is not whole")
    if "face" not in tables:  # strips of triangles, where −1 starts another
        from trimesh.util import triangle_strips_to_faces

        corners = np.insert(corners.astype(np.int64), sizes.cumsum() - sizes, -1)
        strips = [s[1:] for s in np.split(corners, np.flatnonzero(corners < 0)) if len(s) > 3]
        cells = uncollapsed(triangle_strips_to_faces(strips))
        corners, sizes = cells.ravel(), np.full(len(cells), 3)
    return solid(reading.scale * points, corners.astype(np.int64), sizes)


def _text_tables(elements: dict[str, _Element], body: bytes) -> _Tables:
    """trimesh leaves an element as it is if it does not know its name, so each name gets a "_"."""
    from trimesh.exchange.ply import load_ply

    rows = re.findall(rb"(?m)^ *(?!comment)\S.*", body)
    if len(rows) != (announced := sum(count for count, _ in elements.values())):
        raise ValueError(f"it announces {announced:,} rows, but has {len(rows):,}")
    header = "ply\nformat ascii 1.0\n"
    for name, (count, properties) in elements.items():
        header += f"element _{name} {count}\n"
        for key, types in properties.items():  # as doubles, which keep all digits
            header += f"property {'list int ' * (len(types) - 1)}double {key}\n"
    # A row that is too short then ends in NaN, where it would pass for a smaller face.
    file = io.BytesIO(f"{header}end_header\n".encode() + b" nan\n".join(rows) + b" nan")
    return {
        name[1:]: {key: _column(values) for key, values in element["data"].items()}
        for name, element in load_ply(file, skip_materials=True)["metadata"]["_ply_raw"].items()
    }


def _column(rows: np.ndarray) -> _Column:
    if rows.dtype == object:
        return np.concatenate(rows), np.array([len(row) for row in rows])
    return rows.ravel(), np.full(len(rows), rows[0].size)


def _binary_tables(elements: dict[str, _Element], body: bytes, order: _Order) -> _Tables:
    """trimesh cannot read these where faces differ in size, as those from Blender do."""
    file, tables = io.BytesIO(body), {}
    dtype = lambda name: np.dtype(_TYPES.get(name, name)).newbyteorder(order)
    for name, (count, properties) in elements.items():
        types = [list(map(dtype, names)) for names in properties.values()]
        tables[name] = dict(zip(properties, _columns(file, count, types, order), strict=True))
    if file.read(4096).strip(b"\0\x1a \t\r\n"):
        raise ValueError("it holds more than its header announces")
    return tables


def _columns(
    file: io.BytesIO, count: int, types: list[list[np.dtype]], order: _Order
) -> list[_Column]:
    """Read the rows of one element: all at once if they are like the first, else one by one."""

    def entries(kinds: list[np.dtype]) -> bytes:
        size = int.from_bytes(file.read(kinds[0].itemsize), order) if len(kinds) > 1 else 1
        if len(found := file.read(size * kinds[-1].itemsize)) < size * kinds[-1].itemsize:
            raise ValueError("it ends within a row")
        return found

    start, fields = file.tell(), []
    for kinds in types:
        size = len(entries(kinds)) // kinds[-1].itemsize
        fields.append(
            ("", [("size", kinds[0], (len(kinds) - 1,)), ("entries", kinds[-1], (size,))])
        )
    file.seek(start)
    layout = np.dtype(fields)
    if len(block := file.read(count * layout.itemsize)) == count * layout.itemsize:
        columns = [np.frombuffer(block, layout)[name] for name in layout.names or ()]
        if all((column["size"] == column["size"][0]).all() for column in columns):
            return [_column(column["entries"]) for column in columns]
    file.seek(start)
    found = [entries(kinds) for _ in range(count) for kinds in types]
    by_property = [(found[k :: len(types)], kinds[-1]) for k, kinds in enumerate(types)]
    return [
        (np.frombuffer(b"".join(rows), kind), np.array(list(map(len, rows))) // kind.itemsize)
        for rows, kind in by_property
    ]
