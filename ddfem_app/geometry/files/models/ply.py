"""PLY, as text or binary, and OFF, which is a PLY in text with a shorter header."""

from __future__ import annotations

import io
import re
from typing import Literal

import numpy as np

from ....errors import InputError
from ...shapes.polyhedron import Polyhedron
from ...shapes.triangles.seams import uncollapsed
from ..limits import check
from ..reading import Reading, parsing
from .polygons import plain_text, solid

_TYPES = {"char": "i1", "uchar": "u1", "int": "i4", "uint": "u4", "float": "f4"}  # else as in numpy
_Order = Literal["little", "big"]
_Element = tuple[int, dict[str, list[str]]]  # its rows, and each property's type; a list has two
_Column = tuple[np.ndarray, np.ndarray]  # a property's entries in all rows, and each row's count
_Tables = dict[str, dict[str, _Column]]  # by element, then by property


def read_off(data: bytes, reading: Reading) -> Polyhedron:
    """Colours and normals are skipped."""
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
    """Only positions and faces are kept."""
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
