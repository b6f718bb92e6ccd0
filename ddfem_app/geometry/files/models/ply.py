"""PLY, as text or binary, with faces of any size and any further properties."""

from __future__ import annotations

import re
import struct
from typing import NamedTuple

import numpy as np

from ....errors import InputError
from ...shapes.sdf import SDF
from ..limits import check
from ..reading import Reading, parsing
from ..text import decode
from .faces import solid

_TYPES = {
    "char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I",
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q", "float16": "e",
    "float": "f", "double": "d", "float32": "f", "float64": "d",
}  # fmt: skip


class _Property(NamedTuple):
    """`code` and `length` are types as `struct` spells them. Only a list has a length."""

    name: str
    code: str
    length: str


_Element = tuple[str, int, list[_Property]]
_Values = dict[str, tuple[np.ndarray, np.ndarray]]  # the entries of all rows, and each row's count


def read_ply(data: bytes, reading: Reading) -> SDF:
    """Only positions and faces are kept."""
    binary = re.search(rb"(?im)^format[ \t]+binary_(little|big)", data[:4096])
    with parsing("PLY", "numpy"):
        if not binary:
            data = decode(data).encode("ascii", "replace")
        end = re.search(rb"(?im)^[ \t]*end_header[ \t]*(\r?\n|\r|$)", data)
        if not end:
            raise ValueError("its header has no end")
        elements = _elements(data[: end.start()].decode("ascii", "replace").lower())
        if binary:
            order, place = "<" if binary[1].lower() == b"little" else ">", end.end()
        else:  # the same rows, with every number a double
            words = re.sub(rb"(?m)^comment.*", b"", data[end.end() :]).replace(b",", b".").split()
            data, order, place = np.array(words, dtype="<f8").tobytes(), "<", 0
            doubled = lambda own: [_Property(p.name, "d", p.length and "d") for p in own]
            elements = [(name, count, doubled(own)) for name, count, own in elements]
        found: dict[str, _Values] = {}
        last = max(k for k, e in enumerate(elements) if e[0] in ("vertex", "face", "tristrips"))
        for name, count, properties in elements[: last + 1]:
            found[name], place = _rows(data, place, order, count, properties)
        if last == len(elements) - 1 and data[place : place + 4096].strip(b"\0\x1a \t\r\n"):
            raise ValueError("it holds more than its header announces")
        with np.errstate(invalid="ignore"):
            points = np.column_stack([found["vertex"][axis][0] for axis in "xyz"]).astype(float)
            return solid(reading.scale * points, *_faces(found))


def _elements(header: str) -> list[_Element]:
    elements: list[_Element] = []
    for kind, *words in filter(None, map(str.split, header.splitlines())):
        if kind == "element":
            if int(words[1]) < 0:
                raise ValueError("a count is negative")
            check("triangles", int(words[1]) / (3 if words[0] == "vertex" else 1))
            elements.append((words[0], int(words[1]), []))
        elif kind == "property":
            if not set(words[:-1]) <= {"list", *_TYPES}:
                raise ValueError(f"the property {words[-1]} has an unknown type")
            length = _TYPES[words[1]] if words[0] == "list" else ""
            elements[-1][2].append(_Property(words[-1], _TYPES[words[-2]], length))
    if elements and not any(count for name, count, _ in elements if name in ("face", "tristrips")):
        raise InputError(
            "it has points but no triangles; reconstruct a surface from the cloud first"
        )
    return elements


def _rows(
    data: bytes, start: int, order: str, count: int, properties: list[_Property]
) -> tuple[_Values, int]:
    """An element, and where it ends. Rows that are all like the first are read at once."""
    if not count or not properties:
        return {}, start
    places, sizes, end = _walk(data, start, order, 1, properties)
    stride = end - start
    if start + count * stride <= len(data):
        view = lambda code, place, size: np.ndarray(
            (count, size), order + code, data, place, (stride, struct.calcsize(code))
        )
        first = list(zip(properties, places[0].tolist(), sizes[0].tolist(), strict=True))
        if all(
            (view(p.length, place - struct.calcsize(p.length), 1) == size).all()
            for p, place, size in first
            if p.length
        ):
            values = {
                p.name: (view(p.code, place, size).ravel(), np.broadcast_to(size, count))
                for p, place, size in first
            }
            return values, start + count * stride
    places, sizes, end = _walk(data, start, order, count, properties)
    values = {}
    for p, own, size in zip(properties, places.T, sizes.T, strict=True):
        width = struct.calcsize(p.code)
        at_every_byte = np.ndarray((len(data) - width + 1,), order + p.code, data, 0, (1,))
        offsets = np.repeat(own - width * (size.cumsum() - size), size)
        values[p.name] = at_every_byte[offsets + width * np.arange(len(offsets))], size
    return values, end


def _walk(
    data: bytes, place: int, order: str, count: int, properties: list[_Property]
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each row and property, where its entries start and how many there are; and the end."""
    steps = [
        (struct.Struct(order + p.length) if p.length else None, struct.calcsize(p.code))
        for p in properties
    ]
    places, sizes = [], []
    for row in range(count):
        for length, width in steps:
            size = 1
            if length and place + length.size <= len(data):
                size = int(length.unpack_from(data, place)[0])
            place += length.size if length else 0
            places.append(place)
            sizes.append(size)
            place += size * width
            if size < 0 or place > len(data):
                raise ValueError(f"it ends in row {row + 1} of an element")
    return np.reshape(places, (count, -1)), np.reshape(sizes, (count, -1)), place


def _faces(found: dict[str, _Values]) -> tuple[np.ndarray, np.ndarray]:
    element = found.get("face") or found["tristrips"]
    if not (listed := element.get("vertex_indices") or element.get("vertex_index")):
        raise ValueError("its faces have no vertex_indices")
    given, sizes = listed
    corners = given.astype(np.int64)
    if (corners != given).any():
        raise ValueError("a vertex's number is not whole")
    if found.get("face"):
        return corners, sizes
    # In a strip each vertex makes a triangle with the two before it, and -1 starts another.
    corners = np.insert(corners, sizes.cumsum(), -1)
    each = np.arange(len(corners))
    is_odd = (each - np.maximum.accumulate(np.where(corners < 0, each, -1)))[:-2] % 2 == 0
    cells = np.lib.stride_tricks.sliding_window_view(corners, 3)
    cells = np.where(is_odd[:, None], cells[:, ::-1], cells)
    cells = cells[((cells >= 0) & (cells != np.roll(cells, 1, axis=1))).all(axis=1)]
    return cells.ravel(), np.full(len(cells), 3)
