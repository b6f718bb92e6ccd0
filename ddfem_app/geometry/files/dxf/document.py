"""Open a DXF, and list what it shows: its entities with the blocks put in, less the guides."""

from __future__ import annotations

import collections
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from ezdxf.document import Drawing
from ezdxf.entities import Insert, Layer
from ezdxf.lldxf.encoding import decode_dxf_unicode
from ezdxf.lldxf.tagger import ascii_tags_loader, binary_tags_loader, tag_compiler
from ezdxf.lldxf.tags import DXFTag, Tags, group_tags
from ezdxf.tools.codepage import toencoding
from ezdxf.xclip import XClip

from ....errors import InputError, unknown
from ..areas import Area, filled
from ..reading import Reading, check, decode
from .curves import CURVES, FILLS, Entity

_SUBCLASSES = {
    "LWPOLYLINE": "AcDbPolyline",
    "SPLINE": "AcDbSpline",
    "ELLIPSE": "AcDbEllipse",
    "HATCH": "AcDbHatch",
    "MTEXT": "AcDbMText",
}
_COMMON = {6, 8, 48, 60, 62, 67, 370, 420}  # the group codes of every entity
_DECIMAL_COMMA = re.compile(r"(\n *-?\d+),(?=\d+(?:[eE][-+]?\d+)?\n)")
_GUIDES = re.compile("CENT(ER|RE)|HIDDEN|PHANTOM|DASH|DOT|DIVIDE|BORDER|ACAD_ISO", re.IGNORECASE)
_UNSEEN = ("VIEWPORT", "ATTDEF", "POINT")
OFF, _DASHED = "stroke that is switched off", "dashed or centre line"
UNPLOTTED = "stroke on Defpoints or another layer that is not plotted"


def opened(data: bytes) -> Drawing:
    """Not by `ezdxf.recover`, which reads 1,5 as 1 and deletes splines that lack knots."""
    if data.startswith(b"AutoCAD Binary DXF"):
        return Drawing.load(binary_tags_loader(data))
    if re.match(rb"AC10\d\d\0", data):
        raise InputError("it is a DWG by another name; export it as DXF")
    stated = re.search(rb"ANSI_\d+", data[:4000])
    text = decode(data, toencoding(stated[0].decode() if stated else ""))
    text = _DECIMAL_COMMA.sub(r"\1.", "\n".join(map(str.rstrip, text.strip().split("\n"))))
    records = list(group_tags(tag_compiler(ascii_tags_loader(io.StringIO(text)))))
    _complete(records)
    return Drawing.from_tags(itertools.chain.from_iterable(records))


def _complete(records: list[Tags]) -> None:
    """Add the header, the version and the subclass markers that simple writers leave out."""
    if not any((2, "HEADER") in record[:2] for record in records):  # else ezdxf states metres
        records[:0] = Tags.from_text("0\nSECTION\n2\nHEADER\n"), Tags.from_text("0\nENDSEC\n")
    header = next(record for record in records if (2, "HEADER") in record[:2])
    newer = [record for record in records if record[0].value in _SUBCLASSES]
    if newer and not any(code == 1 and "AC1009" < value < "AC2" for code, value in header):
        header += Tags.from_text("9\n$ACADVER\n1\nAC1015\n")  # as R12, ezdxf would misread them
    for record in newer:
        markers = DXFTag(100, "AcDbEntity"), DXFTag(100, _SUBCLASSES[record[0].value])
        if not all(marker in record for marker in markers):
            common = [tag for tag in record if tag.code in _COMMON]
            special = [tag for tag in record if tag.code not in _COMMON | {0, 5, 100}]
            record[1:] = markers[0], *common, markers[1], *special


class Placed(NamedTuple):
    """An entity, with what it takes from the references to the blocks that it is in."""

    entity: Entity
    kind: str = ""
    layer: str = "0"
    linetype: str = "CONTINUOUS"
    is_hidden: bool = False
    matrix: np.ndarray | None = None
    """From rows (x, y, z, 1) in its block to the drawing."""
    blocks: str = ""
    window: Area | None = None
    """The part of the drawing in which it shows, if a block around it is clipped."""


def shown(document: Drawing, reading: Reading) -> tuple[list[Placed], collections.Counter[str]]:
    """The entities to read, and how many of the others there are of each kind."""
    entities = _space(document, reading)
    spelt = functools.cache(decode_dxf_unicode)
    present = {spelt(each.layer).lower(): spelt(each.layer) for each in entities}
    wanted = {str(name).lower() for name in reading.layers or ()}
    for name in wanted - set(present):
        raise unknown("layer", name, present.values())
    reason = functools.cache(functools.partial(_is_no_outline, document, bool(wanted)))
    groups = collections.defaultdict(list)
    for each in entities:
        if each.kind not in _UNSEEN and (not wanted or spelt(each.layer).lower() in wanted):
            style = each.linetype if each.kind in CURVES else "CONTINUOUS"
            why = OFF if each.is_hidden else reason(each.layer, style)
            groups[each.layer.lower() if wanted else ""].append((each, why))
    kept, skipped = {}, collections.Counter[str]()
    for group in groups.values():
        # What is all that there is, in the drawing or on a layer that was asked for, is no guide.
        found = {why for each, why in group if each.kind in CURVES + FILLS}
        order = (None, UNPLOTTED, _DASHED, *[OFF] * bool(wanted))
        best = next((why for why in order if why in found), None)
        for each, why in group:
            if why in (None, best):
                kept[id(each)] = each._replace(layer=spelt(each.layer))
            elif each.kind in CURVES + FILLS or why != OFF:
                skipped[why if each.kind in CURVES + FILLS else each.kind] += 1
    return [kept[id(each)] for each in entities if id(each) in kept], skipped


def _space(document: Drawing, reading: Reading) -> list[Placed]:
    """The model space, or the first sheet with lines on it if the model has none."""
    drawn, other = {}, []
    for name in document.layout_names_in_taborder():
        layout = document.layout(name)
        check("elements", _count(document, layout, 0, {}))
        entities = list(_put_in(document, layout, Placed(None), reading))
        if any(each.kind in CURVES + FILLS for each in entities):
            if layout.is_modelspace:
                return entities
            drawn[name] = entities
        elif layout.is_modelspace:
            other = entities
    if not drawn or any(each.kind in ("REGION", "3DSOLID", "mesh") for each in other):
        return other
    if len(drawn) > 1:
        reading.notes.append(
            f"the model space is empty, and of the layouts {', '.join(drawn)} the first was read; "
            "move the part to the model space"
        )
    return next(iter(drawn.values()))


def _count(document: Drawing, entities: Iterable[Entity], depth: int, known: dict[str, int]) -> int:
    """The entities there would be with every block put in."""
    check("levels of nesting", depth)
    total = 0
    for entity in entities:
        total += 1
        if entity.dxftype() == "INSERT":
            name = entity.dxf.name
            if name not in document.blocks:
                raise InputError(f"it inserts the block {name!r}, but has none; export it again")
            if name not in known:
                known[name] = _count(document, document.blocks[name], depth + 1, known)
            total += max(known[name], 1) * entity.mcount
    return total


def _put_in(
    document: Drawing, entities: Iterable[Entity], outer: Placed, reading: Reading
) -> Iterator[Placed]:
    """In a block, layer 0 and the linetype BYBLOCK are those of the reference."""
    for entity in entities:
        kind, attributes = entity.dxftype(), entity.dxf
        if not attributes.is_supported("layer"):
            yield outer._replace(entity=entity, kind=kind)
            continue
        name = outer.layer if attributes.layer == "0" else attributes.layer
        layer, style = _layer(document, name), attributes.linetype.upper()
        if style in ("BYLAYER", ""):
            style = layer.dxf.linetype if layer else "CONTINUOUS"
        style = outer.linetype if style == "BYBLOCK" else style
        if kind == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh):
            kind = "mesh"
        elif kind == "INSERT" and entity.block().block.is_xref:
            kind = "external reference"
        is_hidden = outer.is_hidden or bool(attributes.invisible)
        each = Placed(
            entity, kind, name, style, is_hidden, outer.matrix, outer.blocks, outer.window
        )
        if kind == "INSERT":
            yield from _inserted(document, each, reading)
        else:
            yield each


def _inserted(document: Drawing, reference: Placed, reading: Reading) -> Iterator[Placed]:
    """A frozen layer hides its references whole. One that is off hides only what is on it."""
    entity, layer = reference.entity, _layer(document, reference.layer)
    name, block = entity.dxf.name, entity.block()
    is_asked = reference.layer.lower() in {str(name).lower() for name in reading.layers or ()}
    is_hidden = reference.is_hidden or bool(layer and layer.is_frozen() and not is_asked)
    is_off = layer and layer.is_off() and not is_hidden and not is_asked
    if is_off and any(inner.dxf.layer not in ("0", reference.layer) for inner in block):
        note = (
            f"the block {name!r} is on a layer that is off, but its strokes on other layers show "
            "and were read; freeze that layer to hide them"
        )
        reading.notes += [note] * (note not in reading.notes)
    for insert in entity.multi_insert() if entity.mcount > 1 else [entity]:
        matrix = np.reshape(list(insert.matrix44()), (4, 4))
        matrix = matrix if reference.matrix is None else matrix @ reference.matrix
        outer = reference._replace(
            matrix=matrix,
            is_hidden=is_hidden,
            blocks=f"{reference.blocks} {name}",
            window=_window(entity, matrix, reference.window),
        )
        yield from _put_in(document, block, outer, reading)


def _window(insert: Insert, matrix: np.ndarray, outer: Area | None) -> Area | None:
    """What a reference's clip (XCLIP) leaves of the `outer` window."""
    if not insert.has_extension_dict or not XClip(insert).is_clipping_enabled:
        return outer
    clip = XClip(insert).get_block_clipping_path()
    loops = [clip.inner_polygon(), *[clip.outer_bounds().rect_vertices()] * clip.is_inverted_clip]
    window = filled([np.array(loop) @ matrix[:2, :2] + matrix[3, :2] for loop in loops])
    return window if outer is None else window & outer


def _layer(document: Drawing, name: str) -> Layer | None:
    return document.layers.get(name) if name in document.layers else None


def _is_no_outline(document: Drawing, is_asked: bool, name: str, style: str) -> str | None:
    layer = _layer(document, name)
    if not is_asked and layer and (layer.is_off() or layer.is_frozen()):
        return OFF
    if style in document.linetypes:
        tags = document.linetypes.get(style).pattern_tags.tags
        is_dashed = any(code == 49 and length < 0 for code, length in tags)
    else:  # only its name is left to go by
        is_dashed = bool(_GUIDES.search(style))
    if is_dashed:
        return _DASHED
    is_plotted = name.lower() != "defpoints" and (not layer or layer.dxf.plot)
    return None if is_plotted or is_asked else UNPLOTTED
