"""`load`: pick the reader for a file, and name the file in all that it says."""

from __future__ import annotations

import re
import stat
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DDFEMWarning, InputError, positive, warn
from ..polygon import Polygon
from ..sdf import SDF
from . import dxf, images, models, svg
from .limits import check
from .point_list import read_points
from .reading import Reading


def _points(data: bytes, reading: Reading) -> SDF:
    return Polygon(reading.scale * read_points(data))


_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif")
_READERS = {
    ".svg": svg.read, ".dxf": dxf.read, ".stl": models.read_stl, ".obj": models.read_obj,
    ".ply": models.read_ply, ".npy": images.read_npy,
    **dict.fromkeys(_PICTURES, images.read_picture),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), _points),
}  # fmt: skip
_IMAGES = (images.read_picture, images.read_npy)
_CONVERT = {
    **dict.fromkeys((".step", ".stp", ".iges", ".igs", ".3mf", ".sldprt", ".glb"), "STL"),
    ".dwg": "DXF",
    ".pdf": "SVG",
    ".eps": "SVG",
    ".svgz": "SVG",
    ".xls": "CSV",
    ".xlsx": "CSV",
}


def load(
    path: str | PathLike[str] | np.ndarray,
    scale: float = 1.0,
    epsilon: float | None = None,
    name: str | None = None,
    *,
    threshold: float | None = None,
    inside: str | None = None,
    pixel: Any = None,
    layers: Sequence[str] | None = None,
) -> SDF:
    """The shape in a file, or in an array of pixels or voxels, in its own units × `scale`.

    For images, `threshold` is the grey level of the boundary, `inside` is "dark" or "light", and
    `pixel` is a pixel's size, or one for each of x, y and z. `layers` picks those of a DXF.
    What was skipped or repaired is warned of, and kept in the shape's `notes`.
    """
    layers = [layers] if isinstance(layers, str) else layers
    reading = Reading(positive("scale", scale), threshold, inside, pixel, layers)
    is_file = isinstance(path, str | PathLike)
    title = str(path) if is_file else "the array"
    try:
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            shape = _read(Path(title), reading) if is_file else images.from_array(path, reading)
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    SDF.__init__(shape, epsilon, name)
    shape.notes = [*reading.notes, *shape.notes]
    shape.units = (
        reading.units if scale == 1 or not reading.units else f"{1 / scale:g} × {reading.units}"
    )
    for note in shape.notes:
        warn(f"{title}: {note}")
    return shape


def _read(file: Path, reading: Reading) -> SDF:
    suffix = file.suffix.lower()
    reader = _READERS.get(suffix, _points)
    if suffix in _CONVERT:
        raise InputError(f"{suffix} files cannot be read; export it as {_CONVERT[suffix]}")
    for option in ("threshold", "inside", "pixel", "layers"):
        suits = reader is dxf.read if option == "layers" else reader in _IMAGES
        if getattr(reading, option) is not None and not suits:
            raise InputError(
                f"{option} is an option for {'DXF' if option == 'layers' else 'images'} alone"
            )
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is a folder or a device; give a file")
        is_drawn = reader in (_points, svg.read, dxf.read)
        check("bytes of points or of a drawing" if is_drawn else "bytes", status.st_size)
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}; check the path") from None
    if not data.strip():
        raise InputError("the file is empty, with no points or triangles; save it again")
    try:
        return reader(data, reading)
    except InputError as error:
        if suffix in _READERS or not re.search("no points|not a text", str(error)):
            raise
        raise InputError(f"unknown type of file; give one of {' '.join(_READERS)}") from None
