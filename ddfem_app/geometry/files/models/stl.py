"""STL: text through trimesh, and binary as an array, whose count of triangles may be wrong."""

from __future__ import annotations

import io
import re

import numpy as np

from ...shapes.polyhedron import Polyhedron
from ...shapes.triangles.seams import open_edges, welded
from ..limits import check
from ..reading import Reading, parsing
from .polygons import plain_text

_HEADER, _FACET = 84, 50  # their sizes in bytes
_RECORD = np.dtype([("normal", "V12"), ("corners", "<f4", (3, 3)), ("attribute", "V2")])


def read_stl(data: bytes, reading: Reading) -> Polyhedron:
    """A binary file is known by its length, since it too may start with "solid"."""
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
