"""`load`: pick the reader for a file, and name the file in all that it says."""

from __future__ import annotations

import importlib
import stat
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, positive, quietly, warn
from ..shapes.sdf import SDF
from .reading import Reading, check

# A reader's module is imported when a file needs it, so it may import its libraries at the top.
_SUFFIXES = {
    "tables.read_text": (
        ".csv .tsv .tab .txt .text .dat .prn .json .xy .xyz .pts .pnt .cor .af .foil .bln .gmt "
        ".sldcrv"
    ),
    "tables.read_workbook": ".xlsx .xlsm",
    "gis.read": ".geojson .geojsonl .geojsons .wkt .ewkt",
    "svg.read": ".svg",
    "dxf.read": ".dxf",
    "cad.read_step": ".step .stp",
    "cad.read_iges": ".iges .igs",
    "cad.read_brep": ".brep .brp",
    "meshes.read_stl": ".stl",
    "meshes.read_obj": ".obj",
    "meshes.read_ply": ".ply",
    "meshes.read_off": ".off",
    "scenes.read_3mf": ".3mf",
    "scenes.read_gltf": ".gltf .glb",
    "images.read_picture": ".png .jpg .jpeg .tif .tiff .bmp .gif",
    "images.read_volume": ".nii .nii.gz .nrrd",
    "images.read_npy": ".npy",
}
_READERS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_OPTIONS = {  # what each is for, and how the names of those readers start
    **dict.fromkeys(("threshold", "inside", "pixel", "label", "channel"), ("images", "images")),
    **dict.fromkeys(("columns", "decimal"), ("tables", "tables")),
    "layers": ("DXF", "dxf"),
    "sheet": ("workbooks", "tables.read_workbook"),
}
_SIZE_LIMITS = {"cad": "bytes of CAD", "meshes": "bytes", "scenes": "bytes", "images": "bytes"}
_EXPORT_AS = {
    **dict.fromkeys((".sldprt", ".sldasm", ".ipt", ".iam", ".catpart", ".prt", ".x_t"), "STEP"),
    **dict.fromkeys((".f3d", ".fcstd", ".sat", ".3dm", ".stpz"), "STEP"),
    **dict.fromkeys((".fbx", ".dae", ".blend", ".amf", ".wrl", ".vtk", ".vtp"), "STL"),
    **dict.fromkeys((".mha", ".mhd", ".dcm", ".nhdr", ".hdr", ".img"), "one .nii or .nrrd file"),
    **dict.fromkeys((".pdf", ".eps", ".svgz"), "SVG"),
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers", ".mat"), "CSV"),
    **dict.fromkeys((".shp", ".gpkg", ".kml", ".kmz"), "GeoJSON"),
    ".dwg": "DXF",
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
        with quietly():
            if is_file:
                shape = _read(Path(title), reading)
            else:
                shape = _reader("images.from_array", reading)(path, reading)
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    except ModuleNotFoundError as error:
        remedy = "run pip install 'ddfem-app[files]'"
        raise InputError(f"{title}: this needs {error.name}; {remedy}") from None
    SDF.__init__(shape, epsilon, shape.name if name is None else name)
    shape._file = Path(title).name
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


def _reader(name: str, reading: Reading) -> Callable[[Any, Reading], SDF]:
    """The function of this name, if the options suit it."""
    for option, (kind, readers) in _OPTIONS.items():
        if getattr(reading, option) is not None and not name.startswith(readers):
            raise InputError(f"{option} is an option for {kind} alone")
    module, function = name.split(".")
    return getattr(importlib.import_module(f".{module}", __package__), function)


def _read(file: Path, reading: Reading) -> SDF:
    reading.suffix = suffix = file.suffix.lower() or ".txt"
    if suffix == ".gz":
        reading.suffix = suffix = "".join(file.suffixes[-2:]).lower()
    if suffix in _EXPORT_AS:
        raise InputError(f"{suffix} files cannot be read; export it as {_EXPORT_AS[suffix]}")
    if suffix not in _READERS:
        raise InputError(
            f"{suffix} is an unknown type of file; give one of {' '.join(_READERS)}. "
            "If it is a table of points, rename it to .txt"
        )
    reader, family = _reader(_READERS[suffix], reading), _READERS[suffix].partition(".")[0]
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is a folder or a device; give a file")
        check(_SIZE_LIMITS.get(family, "bytes of points or of a drawing"), status.st_size)
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}; check the path") from None
    if not data or data.isspace():
        raise InputError("the file is empty, with no points or triangles; save it again")
    return reader(data, reading)
