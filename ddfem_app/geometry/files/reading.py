"""What the readers share: options and notes, limits of size, decoding, and telling a failure."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...errors import DDFEMError, InputError

MOST = {
    "bytes": 2**30,
    "bytes of points or of a drawing": 2**27,
    "bytes of CAD": 2**28,
    "CAD faces": 50_000,
    "bytes when unpacked": 2**27,
    "cells": 5_000_000,
    "bytes of pixels": 2**31,
    "triangles": 10_000_000,
    "pixels": 200_000_000,
    "elements": 1_000_000,
    "levels of nesting": 100,
}
"""What a file may hold. Each limit is checked before the memory is taken."""
# Patterns of the GIS formats, which the reader of tables must recognise without Shapely.
CURVED_WKT = r"(CIRCULARSTRING|COMPOUNDCURVE|CURVEPOLYGON|MULTISURFACE)\s*[ZM]*\s*\("
GIS_COMMENT, JSON_START = r"(?://|#|```).*+", r'[\s\[]*\{\s*"'
# A few letters among many numbers cannot tell code pages apart: given a free choice, detectors take
# "µm" for Chinese. Numbers are ASCII in every code page, so the Western one stands in for all.
_ENCODINGS = (
    "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le",
    "utf-32-be", "cp1252",
)  # fmt: skip
_PADDING = "\0\x1a"  # what old programs put at the end of a file
_CONTROLS = bytes.maketrans(b"\x1b\x1e", b"  ")  # text may have colours, or JSON's separators


@dataclass
class Reading:
    """The options of `load`, and what a reader has to say besides the shape."""

    scale: float = 1.0
    threshold: float | None = None
    inside: str | None = None
    pixel: Any = None
    layers: Sequence[str] | None = None
    units: str | None = None
    notes: list[str] = field(default_factory=list)
    columns: Sequence[str | int] | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    label: Any = None
    channel: str | int | None = None
    suffix: str = ""


@contextlib.contextmanager
def parsing(kind: str, library: str) -> Iterator[None]:
    """Libraries fail on a damaged file in every way that Python has, and log besides."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DDFEMError, MemoryError, ModuleNotFoundError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"it is damaged, truncated or no {kind} ({cause}); export it again"
        ) from None
    finally:
        logger.setLevel(level)


def check(what: str, count: float) -> None:
    """Refuse more than the limit."""
    if count > MOST[what]:
        raise InputError(f"it has more than {MOST[what]:,} {what}, the limit; simplify or crop it")


def decode(data: bytes, code_page: str = "cp1252") -> str:
    """The text of a file, with \\n for line ends. The `code_page` holds unless it is Unicode."""
    import chardet  # `load` is imported with the package, and this is optional

    length = max(len(data.rstrip(_PADDING.encode())), 1)
    sample = data.translate(_CONTROLS)
    encoding = chardet.detect(sample, max_bytes=length, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("it is not a text file; check its extension")
    text = data.decode(code_page if "1252" in encoding else encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip(_PADDING)
