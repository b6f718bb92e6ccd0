"""DXF drawings, by ezdxf."""

from __future__ import annotations

import collections
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError, optional, unknown
from ..sdf import SDF
from .limits import check
from .reading import Reading, parsing
from .strokes import Stroke, joined, nested, outline_of, size_of
from .text import decode

_CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
_GUIDES = re.compile("CENTER|CENTRE|HIDDEN|PHANTOM|DASH|ACAD_ISO", re.IGNORECASE)
_SAG = 2e-5  # how far a chord may stray from its curve, relative to that curve's size


def read(data: bytes, reading: Reading) -> SDF:
    """The loops in the model space. Layers name them."""
    ezdxf = optional("ezdxf", "files")
    with parsing("DXF", "ezdxf"):
        document = _document(ezdxf, data)
        reading.units = ezdxf.units.unit_name(document.units).lower() if document.units else None
        check("elements", _count(document, document.modelspace(), 0, {}))
        strokes = _strokes(document, reading)
    size = size_of(strokes)
    loops, problem = joined([stroke.points for stroke in strokes], size, reading)
    if problem:
        several = len({stroke.names for stroke in strokes}) > 1
        remedy = "close it, or pick the outline's layers (--layers)" if several else "close it"
        raise InputError(f"the outline is open: it has {problem}; {remedy}")
    return outline_of(nested(loops, reading), strokes, size, reading)


def _document(ezdxf: Any, data: bytes) -> Any:
    if data.startswith(b"AutoCAD Binary DXF"):
        return ezdxf.document.Drawing.load(ezdxf.lldxf.tagger.binary_tags_loader(data))
    page = re.search(rb"ANSI_(\d+)", data[:4000])
    text = decode(data, f"cp{page[1].decode()}" if page else "cp1252").strip()
    if not text.endswith("EOF"):
        raise InputError("it is truncated or no DXF: it does not end in EOF; export it again")
    text = "\n".join(line.rstrip() for line in text.split("\n"))
    return ezdxf.read(io.StringIO(re.sub(r"(?m)^(\s*-?\d+),(\d+)$", r"\1.\2", text) + "\n"))


def _count(document: Any, entities: Iterable[Any], depth: int, known: dict[str, int]) -> int:
    """The entities there would be with every block put in."""
    check("levels of nesting", depth)
    total = 0
    for entity in entities:
        total += 1
        if entity.dxftype() == "INSERT":
            name = entity.dxf.name
            if name not in known:
                known[name] = _count(document, document.blocks[name], depth + 1, known)
            total += max(known[name], 1) * entity.mcount
    return total


def _flattened(entities: Iterable[Any], inherited: str | None = None) -> Iterator[tuple[Any, str]]:
    """Entities with their layers. In a block, layer 0 is that of the reference."""
    for entity in entities:
        layer = entity.dxf.get("layer", "0") if entity.dxf.is_supported("layer") else "0"
        layer = inherited if inherited and layer == "0" else layer
        if entity.dxftype() != "INSERT" or entity.block().block.is_xref:
            yield entity, layer
            continue
        for insert in entity.multi_insert() if entity.mcount > 1 else [entity]:
            yield from _flattened(insert.virtual_entities(), layer)


def _strokes(document: Any, reading: Reading) -> list[Stroke]:
    spelt = optional("ezdxf.lldxf.encoding", "files").decode_dxf_unicode
    entities = [
        (entity, layer, spelt(layer)) for entity, layer in _flattened(document.modelspace())
    ]
    present = {name.lower(): name for _, _, name in entities}
    wanted = {str(name).lower() for name in reading.layers or ()}
    for name in wanted - set(present):
        raise unknown("layer", name, present.values())
    strokes, skipped = [], collections.Counter[str]()
    for entity, key, name in entities:
        if wanted and name.lower() not in wanted:
            continue
        layer = document.layers.get(key) if key in document.layers else None
        if entity.dxftype() not in _CURVES:
            skipped["external reference" if entity.dxftype() == "INSERT" else entity.dxftype()] += 1
        elif not wanted and (reason := _is_no_outline(entity, layer)):
            skipped[reason] += 1
        elif len(points := _points(entity)) > 1 and np.ptp(points, axis=0).any():
            strokes.append(Stroke(points, (name,)))
    if skipped:
        reading.notes.append("skipped " + ", ".join(f"{n} × {kind}" for kind, n in skipped.items()))
    return strokes


def _is_no_outline(entity: Any, layer: Any) -> str | None:
    if entity.dxf.invisible or (layer and (layer.is_off() or layer.is_frozen())):
        return "stroke that is switched off"
    style = entity.dxf.linetype
    style = layer.dxf.linetype if layer and style.upper() == "BYLAYER" else style
    return "dashed or centre line" if _GUIDES.search(style) else None


def _points(entity: Any) -> np.ndarray:
    if entity.dxftype() == "LINE":
        points = np.array([entity.dxf.start.xyz, entity.dxf.end.xyz])
    else:
        path = optional("ezdxf.path", "files").make_path(entity, segments=12, level=16)
        if not len(path):
            return np.empty((0, 2))
        size = np.ptp([vertex.xyz for vertex in path.control_vertices()], axis=0).max()
        if not 0 < size < 1e100:
            return np.full((2, 2), size * np.inf if size else 0.0)
        points = np.array([vertex.xyz for vertex in path.flattening(_SAG * size, segments=8)])
    if np.ptp(points[:, 2]) > 1e-6 * np.ptp(points, axis=0).max():
        raise InputError(
            f"a {entity.dxftype()} leaves the xy plane; export a flat drawing, or an STL"
        )
    return points[:, :2]
