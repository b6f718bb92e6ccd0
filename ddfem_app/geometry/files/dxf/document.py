"""Open a DXF as ezdxf's document, whichever program wrote it."""

from __future__ import annotations

import io
import itertools
import re

from ezdxf.document import Drawing
from ezdxf.lldxf.tagger import ascii_tags_loader, binary_tags_loader, tag_compiler
from ezdxf.lldxf.tags import DXFTag, Tags, group_tags
from ezdxf.tools.codepage import toencoding

from ....errors import InputError
from ..text import decode

_SUBCLASSES = {
    "LWPOLYLINE": "AcDbPolyline",
    "SPLINE": "AcDbSpline",
    "ELLIPSE": "AcDbEllipse",
    "HATCH": "AcDbHatch",
    "MTEXT": "AcDbMText",
}
_COMMON = {6, 8, 48, 60, 62, 67, 370, 420}  # the group codes of every entity
_DECIMAL_COMMA = re.compile(r"(\n *-?\d+),(?=\d+(?:[eE][-+]?\d+)?\n)")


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
