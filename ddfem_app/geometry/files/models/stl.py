"""STL, as text or binary."""

from __future__ import annotations

import re

import numpy as np

from ....errors import InputError
from ...shapes.polyhedron import Polyhedron
from ...shapes.sdf import SDF
from ...shapes.triangles.seams import open_edges, welded
from ..limits import check
from ..reading import Reading, parsing
from ..text import decode

_HEAD, _FACET = 84, 50


def read_stl(data: bytes, reading: Reading) -> SDF:
    """A binary file is known by its length, since it too may start with "solid"."""
    head = data[:4096].replace(b"\0", b"").lower()
    is_text = b"endsolid" in head or (b"facet" in head and b"vertex" in head)
    if len(data) == _HEAD + _FACET * _count(data) or not is_text:
        corners = _binary(data, reading)
    else:
        corners = _text(decode(data).lower())
    points = reading.scale * corners.reshape(-1, 3)
    return Polyhedron(points, np.arange(len(points)).reshape(-1, 3))


def _count(data: bytes, start: int = 0) -> int:
    return int.from_bytes(data[start + 80 : start + _HEAD], "little")


def _facets(data: bytes, start: int, count: int, order: str = "<") -> np.ndarray:
    check("triangles", count)
    kind = np.dtype([("normal", "V12"), ("corners", f"{order}f4", (3, 3)), ("attribute", "V2")])
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data, kind, count, start + _HEAD)["corners"].astype(float)


def _binary(data: bytes, reading: Reading) -> np.ndarray:
    """Programs that write as they go leave the count at zero, or wrong. The triangles decide."""
    count, (room, spare) = _count(data), divmod(len(data) - _HEAD, _FACET)
    if count == room:
        return _facets(data, 0, count)
    if not spare and int.from_bytes(data[80:_HEAD], "big") == room:
        return _facets(data, 0, room, ">")
    if starts := _joined_files(data):
        check("triangles", room)
        return np.vstack([_facets(data, start, _count(data, start)) for start in starts])
    found = _facets(data, 0, room) if room > 0 else np.empty((0, 3, 3))
    found = found[: len(np.trim_zeros(np.ptp(found, axis=1).any(axis=1), "b"))]  # padding
    if 0 < count <= room and len(found) <= count:
        return found
    if 0 < count < room and _openings(found) > _openings(found[:count]):
        reading.notes.append(
            f"{len(data) - _HEAD - _FACET * count:,} bytes after the {count:,} triangles that it "
            "announces close no surface, and were skipped; export it again if a part is missing"
        )
        return found[:count]
    is_usable = not count and not spare and np.isfinite(_openings(found))
    if not len(found) or not (0 < count < room or is_usable or not _openings(found)):
        raise InputError(
            f"it is truncated or no STL: it announces {count:,} triangles, but has room for "
            f"{max(room, 0):,}; export it again"
        )
    if count:
        reading.notes.append(
            f"it announces {count:,} triangles but holds {len(found):,}, which were all read; "
            "check that the model is complete, or export it again"
        )
    return found


def _joined_files(data: bytes) -> list[int]:
    """Where each starts, if several files were put end to end."""
    starts = [0]
    while starts[-1] + _HEAD < len(data) and (count := _count(data, starts[-1])):
        starts.append(starts[-1] + _HEAD + _FACET * count)
    return starts[:-1] if starts[-1] == len(data) else []


def _openings(corners: np.ndarray) -> float:
    """How many edges have a triangle on one side only. Infinite for what are no coordinates."""
    if not len(corners) or not (np.abs(corners) < 1e15).all():
        return np.inf
    cells = welded(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))[1]
    return len(open_edges(cells)[0]) or (np.inf if cells.max() < 3 else 0)


def _text(text: str) -> np.ndarray:
    check("triangles", count := text.count("endloop"))
    body = re.sub(r"(?m)^[ \t]*(end)?solid(?!.*facet\s+normal).*", "", text).replace(",", ".")
    rows = re.findall(r"vertex\s+(\S+\s+\S+\s+\S+)", body)
    if len(rows) != 3 * count or not re.search(r"end ?solid", text[text.rfind("endloop") + 1 :]):
        raise InputError(
            "it is truncated or damaged: a facet or its endsolid is missing; export it again"
        )
    with parsing("STL", "numpy"):
        return np.array(" ".join(rows).replace("d", "e").split(), dtype=float)
