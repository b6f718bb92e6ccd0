"""TIFF as microscopes and scanners write it: any type of number, channels, slices and frames."""

from __future__ import annotations

import io
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import TIFF, TiffFile, TiffPage

from ....errors import InputError
from ....units import millimetres
from ..reading import Reading, check, parsing
from .pictures import TURNED, opened, page_of, upright
from .placement import Placement, in_one_unit, uncalibrated
from .shades import Raster

_GREY, _RGB = 1, 2
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "um"}
_PRINT_DPI = (72, 96, 100, 120, 144, 150, 180, 192, 200, 220, 240, 300, 350, 400, 600, 1200, 2400)
_FINEST_PRINT = 9600  # dpi
# These kinds may name further files, which tifffile would open.
_ALONE: dict[str, Any] = {"_multifile": False, "is_mmstack": False, "is_ndtiff": False}


def decoded_tiff(data: bytes, reading: Reading) -> tuple[Raster, Placement]:
    """tifffile finds the layout. Pillow decodes what tifffile has no codec or no colours for."""
    with parsing("image", "tifffile"), TiffFile(io.BytesIO(data), **_ALONE) as file:
        first = file.pages.first
        check("pixels", first.imagelength * first.imagewidth)
        pages, axes = _layout(file)
        count, channels = math.prod(axes.values()), axes.get("C", 1)
        check("pixels", first.imagelength * first.imagewidth * count / channels)
        check("bytes of pixels", first.nbytes * count)
        raster = None
        if first.photometric in (_GREY, _RGB) and first.compression in TIFF.DECOMPRESSORS:
            raster = _by_tifffile(file, pages, count)
        raster = raster or _by_pillow(data, pages, first, reading)
        raster.values = _arranged(raster, axes, reading)
        return raster, _placement(file, raster.values.ndim - 1, reading)


def _layout(file: TiffFile) -> tuple[list[Any], dict[str, int]]:
    """The pages without thumbnails, and the axes that they run through."""
    first = file.pages.first
    if file.is_imagej or file.is_ome:
        series = file.series[0]
        if len(file.series) > 1 or None in list(series.pages):
            raise InputError("it holds several images, or a part of one; save one as its own TIFF")
        axes = zip(series.axes, series.shape, strict=True)
        return list(series.pages), {a: n for a, n in axes if a not in "YXS" and n > 1}
    pages = [page for page in file.pages if not page.aspage().subfiletype & 0b101] or [first]
    if any((page.shape, page.dtype) != (pages[0].shape, pages[0].dtype) for page in pages):
        raise InputError("its pages differ in size or type; save one page, or a stack")
    if file.is_shaped and len(file.series) == 1:
        series = file.series[0]
        axes = zip(series.axes, series.shape, strict=True)
        outer = [(a, n) for a, n in axes if a not in "YXS" and n > 1]
        if len(outer) > len(dict(outer)):
            raise InputError("it has more than three axes, and does not name them; save one stack")
        if math.prod(dict(outer).values()) == len(pages):
            return pages, dict(outer)
    return pages, {"Z": len(pages)} if len(pages) > 1 else {}


def _by_tifffile(file: TiffFile, pages: list[Any], count: int) -> Raster | None:
    first = pages[0].keyframe
    if first.dtype is None or first.dtype.kind not in "biuf" or first.imagedepth > 1:
        raise InputError("its pixels are not plain real numbers; save it as grey or RGB")
    try:
        if len(pages) < count:  # ImageJ lists only the first page of a large stack
            values = file.series[0].asarray().reshape(count, *first.shape)
        else:
            values = np.empty((count, *first.shape), first.dtype)
            for page, out in zip(pages, values, strict=True):
                page.asarray(out=out, maxworkers=1)
    except (ValueError, NotImplementedError, ImportError) as error:
        if isinstance(error, ImportError) or "imagecodecs" in str(error):
            return None
        raise
    values = np.moveaxis(values, 1 + first.axes.index("S"), -1) if "S" in first.axes else values
    values = upright(values if "S" in first.axes else values[..., None], _turn(first))
    is_rgb = first.photometric == _RGB
    has_alpha = values.shape[-1] == 2 + 2 * is_rgb and (is_rgb or any(first.extrasamples))
    return Raster(values, is_rgb, has_alpha)


def _turn(page: TiffPage) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _by_pillow(data: bytes, pages: list[Any], first: TiffPage, reading: Reading) -> Raster:
    if (
        first.bitspersample > 32
        or first.sampleformat == 3
        and first.bitspersample * first.samplesperpixel != 32
    ):
        raise InputError(
            "its compression needs imagecodecs; pip install it, or save it uncompressed"
        )
    with opened(data) as image:
        stack = None
        for k, page in enumerate(pages):
            image.seek(page.index)
            raster = page_of(image, reading)
            if stack is None:
                stack = np.empty((len(pages), *raster.values.shape), raster.values.dtype)
            stack[k] = raster.values
    assert stack is not None
    is_unsigned = first.dtype == np.uint32 and stack.dtype == np.int32
    return Raster(stack.view(np.uint32) if is_unsigned else stack, raster.is_rgb, raster.has_alpha)


def _arranged(raster: Raster, axes: dict[str, int], reading: Reading) -> np.ndarray:
    """Slices, if there are any, then rows, columns and channels."""
    values, names = raster.values.reshape(*axes.values(), *raster.values.shape[1:]), list(axes)
    if names == ["C"] and axes["C"] > 4 and reading.channel is None or names == ["T"]:
        kind = {"C": "channels", "T": "frames in time"}[names[0]]
        if reading.pixel is None or np.size(reading.pixel) != 3:
            reading.notes.append(
                f"its {len(values)} {kind} were read as slices along z; "
                "give pixel= three sizes (--pixel) to confirm, or save one of them"
            )
        return values
    if "C" in names:
        if values.shape[-1] > 1:  # Pillow has coloured each channel
            values, raster.is_rgb, raster.has_alpha = values.max(-1, keepdims=True), False, False
        values = np.moveaxis(values[..., 0], names.index("C"), -1)
        names.remove("C")
    if len(names) > 1:
        raise InputError("it holds several stacks, as of several times; save one of them")
    return values


def _placement(file: TiffFile, dim: int, reading: Reading) -> Placement:
    """The calibration of a microscope or scanner, or else pixels of width 1."""
    order = [1, 0, 2][:dim] if _turn(file.pages.first) in TURNED else [0, 1, 2][:dim]
    sizes, units = _calibration(file)
    if not all(0 < size < math.inf for size in sizes[:2]):
        return uncalibrated([file.pages.first.resolution[axis] for axis in order[:2]], dim)
    factors, unit = in_one_unit(units[:dim] if reading.pixel is None else [None] * dim)
    sizes = (factors * sizes[:dim]).tolist()
    if not 0 < sizes[-1] < math.inf:
        sizes[-1] = sizes[0]
        if reading.pixel is None:
            reading.notes.append(
                f"it states no distance between its slices, so the width of a pixel, "
                f"{sizes[0]:.6g}, was taken; give pixel= three sizes (--pixel)"
            )
    return Placement(np.diag(np.take(sizes, order)), unit)


def _calibration(file: TiffFile) -> tuple[list[float], list[str | None]]:
    """A voxel's size along x, y and z, or 0 where none is stated, and the unit of each."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")[0]
        sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
        if sizes[0]:
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
            return [sizes[0], sizes[1] or sizes[0], sizes[2]], [*units]
    page, imagej = file.pages.first, file.imagej_metadata or {}
    sizes = [1 / count if count else 0.0 for count in page.resolution]
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    if "unit" in imagej or "spacing" in imagej or imagej and not unit and sizes != [1, 1]:
        # ImageJ escapes what is not ASCII, and leaves out a spacing of one.
        names = [imagej.get("unit", unit or ""), imagej.get("yunit", ""), imagej.get("zunit", "")]
        units = [
            str(name).encode("raw_unicode_escape").decode("raw_unicode_escape") for name in names
        ]
        if "spacing" in imagej or not _is_for_print(sizes[0], units[0], is_calibrated=True):
            return [*sizes, abs(imagej.get("spacing", 1.0))], [*units]
    elif unit and not _is_for_print(sizes[0], unit, is_calibrated=False):
        return [*sizes, 0.0], [unit] * 3
    return [0.0] * 3, [None] * 3


def _is_for_print(size: float, unit: str, is_calibrated: bool) -> bool:
    """Whether a pixel's size is a setting for paper or screens, and not measured on the object.

    Programs that calibrate pass the usual settings on. Others write any resolution in inches.
    """
    if not size or (length := millimetres(unit)) not in (25.4, 10.0):
        return False
    dpi = 25.4 / (size * length)
    is_usual = any(math.isclose(dpi, usual, rel_tol=1e-3) for usual in _PRINT_DPI)
    return is_usual or not is_calibrated and (size == 1 or length == 25.4 and dpi <= _FINEST_PRINT)
