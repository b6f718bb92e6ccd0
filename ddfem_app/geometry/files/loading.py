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
from ..shapes.sdf import SDF
from . import cad, dxf, gis, images, models, svg, tables
from .limits import check
from .reading import Reading

_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif")
_READERS = {
    ".svg": svg.read, ".dxf": dxf.read, ".stl": models.read_stl, ".obj": models.read_obj,
    ".ply": models.read_ply, ".npy": images.read_npy,
    **dict.fromkeys(_PICTURES, images.read_picture),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), tables.read_text),
    **dict.fromkeys((".xlsx", ".xlsm"), tables.read_workbook),
    **dict.fromkeys((".geojson", ".wkt"), gis.read),
    **dict.fromkeys((".step", ".stp"), cad.read_step),
    **dict.fromkeys((".iges", ".igs"), cad.read_iges),
}  # fmt: skip
_IMAGES = (images.read_picture, images.read_npy)
_TABLES = (tables.read_text, tables.read_workbook)
_OPTIONS: dict[str, tuple[str, tuple[Any, ...]]] = {
    **dict.fromkeys(("threshold", "inside", "pixel", "label", "channel"), ("images", _IMAGES)),
    **dict.fromkeys(("columns", "decimal"), ("tables", _TABLES)),
    "layers": ("DXF", (dxf.read,)),
    "sheet": ("workbooks", (tables.read_workbook,)),
}
_CONVERT = {
    **dict.fromkeys((".3mf", ".glb"), "STL"),
    **dict.fromkeys((".sldprt", ".sldasm", ".ipt", ".iam", ".catpart", ".prt", ".x_t"), "STEP"),
    **dict.fromkeys((".f3d", ".fcstd", ".sat", ".3dm", ".stpz"), "STEP"),
    ".dwg": "DXF",
    ".pdf": "SVG",
    ".eps": "SVG",
    ".svgz": "SVG",
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers", ".mat"), "CSV"),
    **dict.fromkeys((".shp", ".gpkg", ".kml", ".kmz"), "GeoJSON"),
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
    label: Any = None,
    channel: str | int | None = None,
    layers: Sequence[str] | None = None,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> SDF:
    """The shape in a file, or in an array of pixels or voxels, in its own units × `scale`.

    STEP and IGES are in millimetres × `scale`, whichever unit they were written in.

    For images, `threshold` is the grey level of the boundary, `inside` is "dark" or "light", and
    `pixel` is a pixel's size, or one for each of x, y and z. `label` picks the pixels of one or
    more values or colours, and `channel` one channel. `layers` picks those of a DXF.
    For tables, `columns` picks x and y, `decimal` is "." or ",", and `sheet` is that of a workbook.
    Channels, columns and sheets go by name, or by number from 1.
    What was skipped or repaired is warned of, and kept in the shape's `notes`.
    """
    layers = [layers] if isinstance(layers, str) else layers
    reading = Reading(positive("scale", scale), threshold, inside, pixel, layers)
    reading.label, reading.channel, reading.sheet = label, channel, sheet
    reading.columns, reading.decimal = _pair(columns), decimal
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    is_file = isinstance(path, str | PathLike)
    title = str(path) if is_file else "the array"
    try:
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            shape = _read(Path(title), reading) if is_file else _array(path, reading)
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    SDF.__init__(shape, epsilon, name)
    shape.is_loaded, shape.notes = True, [*reading.notes, *shape.notes]
    shape.units = (
        reading.units if scale == 1 or not reading.units else f"{1 / scale:g} × {reading.units}"
    )
    for note in shape.notes:
        warn(f"{title}: {note}")
    return shape


def _pair(columns: Any) -> list[str | int] | None:
    if columns is None:
        return None
    given = columns.split(",") if isinstance(columns, str) else columns
    if not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"columns must be two names or numbers, for x and y, not {columns!r}")
    return list(given)


def _check_options(reader: Any, reading: Reading) -> None:
    for option, (kind, readers) in _OPTIONS.items():
        if getattr(reading, option) is not None and reader not in readers:
            raise InputError(f"{option} is an option for {kind} alone")


def _array(array: Any, reading: Reading) -> SDF:
    _check_options(images.read_npy, reading)
    return images.from_array(array, reading)


def _read(file: Path, reading: Reading) -> SDF:
    suffix = file.suffix.lower()
    reader = _READERS.get(suffix, tables.read_text)
    if suffix in _CONVERT:
        raise InputError(f"{suffix} files cannot be read; export it as {_CONVERT[suffix]}")
    _check_options(reader, reading)
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is a folder or a device; give a file")
        is_drawn = reader in (*_TABLES, gis.read, svg.read, dxf.read)
        kind = "bytes of CAD" if reader in (cad.read_step, cad.read_iges) else "bytes"
        check("bytes of points or of a drawing" if is_drawn else kind, status.st_size)
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}; check the path") from None
    if not data or data.isspace():
        raise InputError("the file is empty, with no points or triangles; save it again")
    try:
        return reader(data, reading)
    except InputError as error:
        if suffix in _READERS or not re.search("no points|not a text", str(error)):
            raise
        raise InputError(f"unknown type of file; give one of {' '.join(_READERS)}") from None
