"""The pixels of a file, as Pillow decodes them."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator

import numpy as np
from PIL import Image

from ..reading import Reading, check, parsing
from .placement import Placement, uncalibrated
from .shades import Raster

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF")  # Pillow hands some others to other programs
_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION = 0x112, 0x11A, 0x11B  # Exif tags
TURNED = (5, 6, 7, 8)  # the orientations that swap rows and columns


@contextlib.contextmanager
def opened(data: bytes) -> Iterator[Image.Image]:
    """Pillow's image, with our limit of size for its own."""
    usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with parsing("image", "PIL"), Image.open(io.BytesIO(data), formats=_FORMATS) as image:
            check("pixels", image.width * image.height)
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = usual


def decoded(data: bytes, reading: Reading) -> tuple[Raster, Placement]:
    """The first frame, upright. These formats state a resolution for print, not a calibration."""
    with opened(data) as image:
        if image.format in ("GIF", "PNG") and getattr(image, "is_animated", False):
            reading.notes.append("only its first frame was read; save a stack as a TIFF")
        raster, orientation = page_of(image, reading), image.getexif().get(_ORIENTATION, 1)
        raster.values = upright(raster.values, orientation)
        return raster, uncalibrated(_resolution(image, data)[:: -1 if orientation in TURNED else 1])


def _resolution(image: Image.Image, data: bytes) -> tuple[float, float]:
    """Pixels in any length, along the stored rows and columns."""
    if image.format == "GIF" and data[12]:  # Pillow skips this byte, the pixel's aspect ratio
        return 64, data[12] + 15
    exif, info = image.getexif(), image.info
    stated = [info.get(key, (1, 1)) for key in ("jfif_density", "aspect", "dpi")]
    stated.append((exif.get(_X_RESOLUTION, 0), exif.get(_Y_RESOLUTION, 0)))
    return next((pair for pair in stated if pair[0] != pair[1]), (1, 1))


def page_of(image: Image.Image, reading: Reading) -> Raster:
    """The current frame as grey or RGB, or as a palette's numbers if `label` asks for numbers."""
    labels = np.ravel([] if reading.label is None else reading.label)
    is_numbered = len(labels) and all(str(label).strip().isdecimal() for label in labels)
    if image.mode[0] in "IF" or image.mode == "P" and is_numbered:
        mode = image.mode
    else:
        mode = ("L" if image.mode[0] in "1L" else "RGB") + "A" * image.has_transparency_data
    values = np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
    return Raster(values, mode.startswith("RGB"), mode.endswith("A"))


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Rows, columns and channels, turned as the Exif tag says."""
    values = values.swapaxes(-2, -3) if orientation in TURNED else values
    values = np.flip(values, -2) if orientation in (2, 3, 6, 7) else values
    return np.flip(values, -3) if orientation in (3, 4, 7, 8) else values
