"""Open a DXF as ezdxf's document, whichever program wrote it."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import Any

from ....errors import InputError, optional
from ..text import decode

_SUBCLASSES = {
    "LWPOLYLINE": "AcDbPolyline",
    "SPLINE": "AcDbSpline",
    "ELLIPSE": "AcDbEllipse",
    "HATCH": "AcDbHatch",
    "MTEXT": "AcDbMText",
}
_COMMON = {"5", "6", "8", "48", "60", "62", "67", "370", "420"}  # the codes of every entity


def opened(data: bytes) -> tuple[Any, str | None]:
    """The document, and the name of its unit."""
    ezdxf = optional("ezdxf", "files")
    if data.startswith(b"AutoCAD Binary DXF"):
        document = ezdxf.document.Drawing.load(ezdxf.lldxf.tagger.binary_tags_loader(data))
        has_units = b"$INSUNITS" in data
    elif re.match(rb"AC10\d\d\0", data):
        raise InputError("it is a DWG by another name; export it as DXF")
    else:
        page = re.search(rb"ANSI_(\d+)", data[:4000])
        text = decode(data, f"cp{page[1].decode()}" if page else "cp1252").strip()
        if not text.endswith("EOF"):
            raise InputError("it is truncated or no DXF: it does not end in EOF; export it again")
        text = "\n".join(_marked([line.rstrip() for line in text.split("\n")]))
        text = _versioned(text)
        document = ezdxf.read(io.StringIO(re.sub(r"(?m)^(\s*-?\d+),(\d+)$", r"\1.\2", text) + "\n"))
        has_units = "$INSUNITS" in text  # without a header, ezdxf supplies one in metres
    is_named = has_units and document.units
    return document, ezdxf.units.unit_name(document.units).lower() if is_named else None


def _versioned(text: str) -> str:
    """ezdxf takes a file with no version for R12, and then misreads the entities that R12 lacks."""
    if not any(f"\n{subclass}\n" in text for subclass in _SUBCLASSES.values()):
        return text
    if "$ACADVER" in text:
        return re.sub(r"(\$ACADVER\n *1\n)AC100\d", r"\1AC1015", text, count=1)
    header = "HEADER\n9\n$ACADVER\n1\nAC1015\n"
    if "\nHEADER\n" in text:
        return text.replace("HEADER\n", header, 1)
    return f"0\nSECTION\n2\n{header}0\nENDSEC\n{text}"


def _marked(lines: list[str]) -> Iterator[str]:
    """With the subclass markers that ezdxf needs, and that simple writers leave out."""
    starts = [k for k in range(0, len(lines) - 1, 2) if lines[k].strip() == "0"]
    for start, end in zip([0, *starts], [*starts, len(lines)], strict=True):
        own = lines[start:end]
        subclass = _SUBCLASSES.get(own[1]) if len(own) > 1 else None
        if subclass is None or (subclass in own and "AcDbEntity" in own):
            yield from own
            continue
        tags = [(code.strip(), value) for code, value in zip(own[2::2], own[3::2], strict=False)]
        common = [tag for tag in tags if tag[0] in _COMMON - {"5"}]
        special = [tag for tag in tags if tag[0] not in _COMMON | {"100"}]
        yield from own[:2]
        for tag in (("100", "AcDbEntity"), *common, ("100", subclass), *special):
            yield from tag
