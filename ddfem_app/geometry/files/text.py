"""Text in whatever encoding it was saved."""

from __future__ import annotations

import chardet

from ...errors import InputError

# A few letters among many numbers cannot tell code pages apart: given a free choice, detectors take
# "µm" for Chinese. Numbers are ASCII in every code page, so the Western one stands in for all.
_ENCODINGS = (
    "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le",
    "utf-32-be", "cp1252",
)  # fmt: skip
_PADDING = "\0\x1a"  # what old programs put at the end of a file
_CONTROLS = bytes.maketrans(b"\x1b\x1e", b"  ")  # text may have colours, or JSON's separators


def decode(data: bytes, code_page: str = "cp1252") -> str:
    """The text of a file, with \\n for line ends. The `code_page` holds unless it is Unicode."""
    length = max(len(data.rstrip(_PADDING.encode())), 1)
    sample = data.translate(_CONTROLS)
    encoding = chardet.detect(sample, max_bytes=length, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("it is not a text file; check its extension")
    text = data.decode(code_page if "1252" in encoding else encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip(_PADDING)
