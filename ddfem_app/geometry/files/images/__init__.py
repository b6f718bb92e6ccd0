"""Pictures, stacks of them and arrays, contoured between their pixels."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np

from ....errors import InputError
from ...shapes.outline import Outline
from ...shapes.sdf import SDF
from ..reading import Reading, check, parsing
from .contours import loops_of, note_lines, surface_of
from .levels import parted
from .pictures import decoded
from .placement import Placement, with_options
from .shades import Raster, border, shades_of
from .volumes import decoded_nifti, decoded_nrrd

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_picture(data: bytes, reading: Reading) -> SDF:
    """The pages of a TIFF are a stack, from z = 0 up."""
    if data.startswith(_TIFF):
        from .tiff import decoded_tiff  # tifffile is slow to import

        raster, placement = decoded_tiff(data, reading)
    else:
        raster, placement = decoded(data, reading)
    # In a file of one bit a pixel, 1 is merely white.
    values, is_asked = raster.values, reading.inside is not None or reading.label is not None
    is_mask = not is_asked and values.dtype != bool and _is_mask(values)
    if is_mask and border(values, values.ndim - 1).mean() > 0.5:
        reading.notes.append(
            "its ones make up the border, so its zeros were taken for the shape; "
            "give inside='light' for the ones, or 'dark' to confirm (--inside)"
        )
    return _shape(raster, placement, reading)


def read_volume(data: bytes, reading: Reading) -> SDF:
    """NIfTI or NRRD, in the coordinates that the file states."""
    decode = decoded_nifti if reading.suffix.startswith(".nii") else decoded_nrrd
    return _shape(*decode(data, reading), reading)


def read_npy(data: bytes, reading: Reading) -> SDF:
    """One array, with no pickle."""
    with parsing("NumPy array", "numpy"):
        stream, npy = io.BytesIO(data), np.lib.format
        is_first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, is_fortran, kind = header(stream)
        check("pixels", math.prod(shape) / 4)
        if kind.kind not in "biuf":
            raise InputError("it does not hold plain numbers; save an array of numbers")
        array = np.frombuffer(data, kind, math.prod(shape), stream.tell())
        array = array.reshape(shape, order="F" if is_fortran else "C")
    return from_array(array, reading)


def from_array(given: Any, reading: Reading) -> SDF:
    """Rows run down the picture, as in a file, a third axis comes first, and colours last."""
    with parsing("array", "numpy"):
        array = np.asarray(given)
    if array.ndim > 2:
        array = array.squeeze()
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3, 4) or not array.size:
        raise InputError("an image is a 2D or 3D array of numbers; give one, or a file's path")
    if array.ndim == 2 and array.shape[1] <= 3:
        raise InputError("it is too narrow for an image; for points, use Polygon or a CSV file")
    if reading.channel is not None and array.ndim > 2 and array.shape[-1] > 4:
        array = np.moveaxis(array, int(np.argmin(array.shape)), -1)
    is_coloured = _has_colours(array, reading)
    check("pixels", array.size / (array.shape[-1] if is_coloured else 1))
    if array.ndim == 4 and not is_coloured:
        raise InputError("it has four axes, and the last is no colour; give one stack of it")
    is_rgb = is_coloured and array.shape[-1] in (3, 4)
    raster = Raster(array if is_coloured else array[..., None], is_rgb)
    raster.has_alpha = is_rgb and array.shape[-1] == 4
    raster.is_mask = _is_mask(array)
    return _shape(raster, Placement(np.eye(raster.values.ndim - 1)), reading)


def _is_mask(values: np.ndarray) -> bool:
    return bool(values.dtype.kind != "f" and values.min() >= 0 and values.max() <= 1)


def _has_colours(array: np.ndarray, reading: Reading) -> bool:
    """Whether the last axis is one of channels. A stack of so few columns would be a sliver."""
    if array.ndim == 2 or reading.channel is not None:
        return array.ndim > 2
    count = array.shape[-1]
    if count > 4 or array.ndim == 4:
        return count <= 4
    is_shaded = count > 2 and array.min() >= 0 and (array.dtype.kind == "f" or array.max() > 1)
    if is_shaded and array.dtype == np.uint8:
        return True
    if np.size(reading.pixel) == 3 or min(array.shape[:2]) <= 4:
        return False
    if not is_shaded:
        reading.notes.append(
            f"its last axis of {count} was read as x of a 3D stack, but may be channels; "
            "give channel= (--channel), or pixel=(1, 1, 1) to confirm"
        )
    return bool(is_shaded)


def _shape(raster: Raster, stated: Placement, reading: Reading) -> SDF:
    """Contour the image in pixels, and put the contour in its place."""
    if not raster.values.size:
        raise InputError("it has no pixels; export it again")
    placement = with_options(stated, reading)
    reading.units = placement.units
    raster = shades_of(raster, reading)
    raster.values = np.flip(raster.values, -2)  # y runs up
    field = parted(raster, reading)
    if field.values.ndim == 3:
        return surface_of(field, placement)
    loops = loops_of(field, reading)
    if not raster.is_mask and reading.inside is None and reading.label is None:
        note_lines(loops, np.array(field.values.shape[::-1]), reading)
    return Outline.through([placement.in_space(loop) for loop in loops])
