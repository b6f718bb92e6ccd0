"""TIFF as microscopes and scanners write it: any type of number, channels, slices and frames."""

from __future__ import annotations

import io
import math
import re
from typing import Any

import numpy as np

from ....errors import InputError
from ..limits import check
from ..reading import Reading, parsing
from .colours import Raster
from .pictures import note_oblong, opened, page_of, upright

_GREY, _RGB = 1, 2
# These kinds may name further files, which tifffile would open.
_ALONE: dict[str, Any] = {"_multifile": False, "is_mmstack": False, "is_ndtiff": False}


def decoded_tiff(data: bytes, reading: Reading) -> Raster:
    """tifffile finds the layout. Pillow decodes what tifffile has no codec or no colours for."""
    import tifffile

    with parsing("image", "tifffile"), tifffile.TiffFile(io.BytesIO(data), **_ALONE) as file:
        first = file.pages.first
        check("pixels", first.imagelength * first.imagewidth)
        pages, axes = _layout(file)
        count, channels = math.prod(axes.values()), axes.get("C", 1)
        check("pixels", first.imagelength * first.imagewidth * count / channels)
        check("bytes of pixels", first.nbytes * count)
        codecs = tifffile.TIFF.DECOMPRESSORS, tifffile.TIFF.UNPREDICTORS
        raster = None
        if first.photometric in (_GREY, _RGB) and first.compression in codecs[0]:
            raster = _by_tifffile(file, pages, count)
        raster = raster or _by_pillow(data, pages, first, reading)
        raster.values = _arranged(raster, axes, reading)
        note_oblong(_resolutions(file)[: raster.values.ndim - 1], reading)
    return raster


def _layout(file: Any) -> tuple[list[Any], dict[str, int]]:
    """The pages without thumbnails, and the axes that they run through."""
    first = file.pages.first
    if file.is_imagej or file.is_ome:
        series = file.series[0]
        if len(file.series) > 1 or None in list(series.pages):
            raise InputError("it holds several images, or a part of one; save one as its own TIFF")
        axes = zip(series.axes, series.shape, strict=True)
        return list(series.pages), {a: n for a, n in axes if a not in "YXS" and n > 1}
    pages = [page for page in file.pages if not page.subfiletype & 0b101] or [first]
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


def _by_tifffile(file: Any, pages: list[Any], count: int) -> Raster | None:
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


def _turn(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _by_pillow(data: bytes, pages: list[Any], first: Any, reading: Reading) -> Raster:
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


def _resolutions(file: Any) -> list[float]:
    """Pixels in a unit of length, along x, y and perhaps z."""
    if file.is_ome:
        found = [re.search(rf'PhysicalSize{a}="([\d.eE+-]+)"', file.ome_metadata) for a in "XYZ"]
        return [1 / float(match[1]) for match in found if match and float(match[1])] or [1.0]
    spacing = (file.imagej_metadata or {}).get("spacing")
    return [*file.pages.first.resolution, *([1 / abs(spacing)] if spacing else [])]
