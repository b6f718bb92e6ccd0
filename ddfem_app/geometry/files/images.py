"""Pictures, stacks of them and arrays, contoured between their pixels."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np

from ...errors import InputError, finite, optional, positive, unknown
from ..edges import cross
from ..outline import Outline
from ..polyhedron import Polyhedron
from ..sdf import SDF
from .limits import check
from .reading import Reading, parsing

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF")  # Pillow hands some others to other programs
_CLEAR_BORDER = 0.65  # the share of the border that must be on one side, to tell the background
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)


def read_picture(data: bytes, reading: Reading) -> SDF:
    """The pages of a TIFF are a stack, from z = 0 up."""
    from PIL import Image, ImageOps

    usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # our own limit follows
    try:
        with parsing("image", "PIL"), Image.open(io.BytesIO(data), formats=_FORMATS) as image:
            count = getattr(image, "n_frames", 1) if image.format == "TIFF" else 1
            check("pixels", image.width * image.height * count)
            size, pages = image.size, []
            for k in range(count):
                image.seek(k)
                if image.size != size:
                    raise InputError("its pages differ in size; save one page, or a stack")
                page = ImageOps.exif_transpose(image)
                is_grey = page.mode[0] in "IF" or (
                    page.mode == "L" and not page.has_transparency_data
                )
                pages.append(
                    np.asarray(page) if is_grey else _grey(np.asarray(page.convert("RGBA")))
                )
    finally:
        Image.MAX_IMAGE_PIXELS = usual
    return _contoured(np.stack(pages) if count > 1 else pages[0], reading, is_mask=False)


def read_npy(data: bytes, reading: Reading) -> SDF:
    """One array, with no pickle."""
    with parsing("NumPy array", "numpy"):
        stream, npy = io.BytesIO(data), np.lib.format
        header = (
            npy.read_array_header_1_0
            if npy.read_magic(stream) == (1, 0)
            else npy.read_array_header_2_0
        )
        shape, _, kind = header(stream)
        check("pixels", math.prod(shape))
        if kind.kind not in "biuf":
            raise InputError("it does not hold plain numbers; save an array of numbers")
        array = np.load(io.BytesIO(data), allow_pickle=False)
    return from_array(array, reading)


def from_array(given: Any, reading: Reading) -> SDF:
    """Rows run down the picture, as in a file, and a third axis comes first."""
    with parsing("array", "numpy"):
        array = np.asarray(given)
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3) or not array.size:
        raise InputError("an image is a 2D or 3D array of numbers; give one, or a file's path")
    check("pixels", array.size)
    if array.ndim == 2 and array.shape[1] <= 3:
        raise InputError("it is too narrow for an image; for points, use Polygon or a CSV file")
    if array.ndim == 3 and array.shape[2] in (3, 4) and array.dtype == np.uint8 and array.max() > 1:
        array = _grey(array)
    is_mask = array.dtype.kind != "f" and array.min() >= 0 and array.max() <= 1
    return _contoured(array[0] if array.shape[0] == 1 < array.ndim - 1 else array, reading, is_mask)


def _border(values: np.ndarray) -> np.ndarray:
    """The rim of each page."""
    return np.concatenate([np.take(values, [0, -1], axis).ravel() for axis in (-1, -2)])


def _grey(colours: np.ndarray) -> np.ndarray:
    """From RGB or RGBA. What is transparent becomes the opposite of what is opaque."""
    grey = colours[..., :3] @ _LUMA
    if colours.shape[-1] == 3 or (alpha := colours[..., 3] / np.float32(255)).min() == 1:
        return grey
    opaque = grey[alpha > 0.5]
    if (_border(alpha) < 0.5).mean() > 0.5:
        behind = 0 if len(opaque) and np.median(opaque) > 128 else 255
    else:
        behind = (
            np.median(_border(grey)) if np.ptp(opaque) > 64 else 255 * (np.median(opaque) < 128)
        )
    return alpha * grey + (1 - alpha) * np.float32(behind)


def _level(values: np.ndarray, threshold: float | None) -> float:
    """Halfway between the usual dark and the usual light, unless it is given."""
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise InputError("it holds NaN or infinite values; replace them with the background's")
    if low == high:
        raise InputError("it is all of one shade, so the shape is empty; check the image")
    if threshold is not None:
        level = finite("threshold", threshold)
        if 0 < level < 1 < high - 1 and low >= 0:
            level = low + level * (high - low)
        if not low <= level < high:
            raise InputError(
                f"threshold = {threshold:g} leaves one side empty; "
                f"the values run from {low:g} to {high:g}"
            )
        return level
    if low < 0 < high and values.dtype.kind == "f":
        return 0.0  # a level-set function
    level = (low + high) / 2
    for _ in range(3):
        level = float(np.median(values[values <= level]) + np.median(values[values > level])) / 2
    return level


def _is_light_inside(light: np.ndarray, inside: str | None, is_mask: bool) -> bool:
    if inside is not None:
        if str(inside).lower() not in ("dark", "light"):
            raise unknown("inside", inside, ["dark", "light"])
        return inside.lower() == "light"
    share = _border(light).mean()
    if not is_mask and 1 - _CLEAR_BORDER < share < _CLEAR_BORDER:
        raise InputError(
            f"its border is {share:.0%} light, so either shade may be the shape; "
            "give inside='dark' or 'light' (--inside)"
        )
    return is_mask or share < 0.5


def _contoured(values: np.ndarray, reading: Reading, is_mask: bool) -> SDF:
    dim = values.ndim
    given: Any = 1.0 if reading.pixel is None else reading.pixel
    sizes = np.array(
        [positive("pixel", size) for size in (given if np.ndim(given) else [given] * dim)]
    )
    if len(sizes) != dim:
        raise InputError(f"pixel is one size, or {dim} for this image, not {len(sizes)}")
    reading.units = "pixels" if reading.pixel is None else None
    values = values.view(np.uint8) if values.dtype == bool else values
    level = _level(values, reading.threshold)
    sign = 1 if _is_light_inside(values > level, reading.inside, is_mask) else -1
    # Positive inside, with y up. A value on the level would make the contour touch itself.
    field = np.flip(sign * (values - np.float64(level)), -2).astype(np.float32)
    least = np.float32(1e-4) * np.abs(field).max()
    close = np.abs(field) < least
    field[close] = np.where(field[close] == 0, -sign * least, np.copysign(least, field[close]))
    # Mirrored with the other sign, the border's pixels put the contour on the picture's edge.
    padded = -np.abs(np.pad(field, 1, "edge"))
    padded[(slice(1, -1),) * dim] = field
    if dim == 2:
        return Outline.through([loop * sizes * reading.scale for loop in _loops(padded, reading)])
    check("triangles", 2 * _crossings(padded))
    with parsing("stack", "skimage"):
        points, cells, *_ = optional("skimage.measure", "files").marching_cubes(padded, 0.0)
    return Polyhedron((points[:, ::-1].astype(float) - 0.5) * sizes * reading.scale, cells)


def _crossings(field: np.ndarray) -> int:
    return sum(int(np.count_nonzero(np.diff(field > 0, axis=k))) for k in range(field.ndim))


def _loops(field: np.ndarray, reading: Reading) -> list[np.ndarray]:
    import contourpy

    check("elements", _crossings(field))
    lines: Any = contourpy.contour_generator(z=field, line_type="Separate").lines(0.0)
    loops = [line[:-1] - 0.5 for line in lines]
    kept = [p for p in loops if abs(cross(p - p[0], np.roll(p, -1, axis=0) - p[0]).sum()) > 4]
    if len(kept) < len(loops):
        reading.notes.append(f"{len(loops) - len(kept)} specks of two pixels or less were skipped")
    if not kept:
        raise InputError("it holds nothing but specks; check the threshold")
    return kept
