"""`load`: a shape from a file."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from ..errors import InputError, positive
from .point_list import read_points
from .polygon import Polygon
from .sdf import SDF

MAX_BYTES = 64 * 2**20
"""The largest list of points: over a million of them at full precision."""


def load(
    path: str | PathLike[str],
    scale: float = 1.0,
    epsilon: float | None = None,
    name: str | None = None,
) -> SDF:
    """The shape whose outline a text file lists, one point a row, in the file's units × `scale`."""
    file = Path(path)
    scale = positive("scale", scale)
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}; check the path") from None
    try:
        if len(data) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES // 2**20} MiB; use fewer points")
        return Polygon(scale * read_points(data), epsilon=epsilon, name=name)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
