"""The pixels of a file, as Pillow decodes them."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..limits import check
from ..reading import Reading, parsing
from .colours import Raster, strips

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF")  # Pillow hands some others to other programs
_ORIENTATION = 0x112


@contextlib.contextmanager
def opened(data: bytes) -> Iterator[Any]:
    """Pillow's image, with our limit of size for its own."""
    from PIL import Image

    usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with parsing("image", "PIL"), Image.open(io.BytesIO(data), formats=_FORMATS) as image:
            check("pixels", image.width * image.height)
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = usual


def decoded(data: bytes, reading: Reading) -> Raster:
    """The first frame, upright."""
    with opened(data) as image:
        if image.format in ("GIF", "PNG") and getattr(image, "is_animated", False):
            reading.notes.append("only its first frame was read; save a stack as a TIFF")
        raster = page_of(image, reading)
        raster.values = upright(raster.values, image.getexif().get(_ORIENTATION, 1))
        note_oblong(image.info.get("dpi", (1, 1)), reading)
    return raster


def page_of(image: Any, reading: Reading) -> Raster:
    """Converted strip by strip, so that only Pillow's copy and ours are ever held."""
    image.load()
    labels = np.ravel([] if reading.label is None else reading.label)
    is_numbered = len(labels) and all(str(label).strip().isdecimal() for label in labels)
    if image.mode[0] in "IF" or image.mode == "P" and is_numbered:
        mode = image.mode
    else:
        mode = ("L" if image.mode[0] in "1L" else "RGB") + "A" * image.has_transparency_data
    values = None
    for rows in strips((image.height, image.width)):
        part = image.crop((0, rows.start, image.width, rows.stop))
        own = np.atleast_3d(np.asarray(part if part.mode == mode else part.convert(mode)))
        if values is None:
            values = np.empty((image.height, *own.shape[1:]), own.dtype)
        values[rows] = own
    assert values is not None
    return Raster(values, mode.startswith("RGB"), mode.endswith("A"))


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Rows, columns and channels, turned as the Exif tag says."""
    values = values.swapaxes(-2, -3) if orientation in (5, 6, 7, 8) else values
    values = np.flip(values, -2) if orientation in (2, 3, 6, 7) else values
    return np.flip(values, -3) if orientation in (3, 4, 7, 8) else values


def note_oblong(resolutions: Any, reading: Reading) -> None:
    """Tell if the file says that its pixels are not square, and no size is given."""
    counts = np.array([float(count) for count in resolutions])
    if reading.pixel is None and (counts > 0).all() and counts.max() > 1.02 * counts.min():
        sizes = ",".join(f"{1 / count:.6g}" for count in counts)
        reading.notes.append(
            "the file says that the sides of a pixel differ, but they were taken as 1; "
            f"give pixel=({sizes}) (--pixel {sizes})"
        )
