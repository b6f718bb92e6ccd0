"""Contours that are true to the pixels, but perhaps not to what the picture means."""

from __future__ import annotations

import numpy as np

from ...shapes.curves import Curves
from ..reading import Reading
from .cracks import Ring
from .staircase import runs_of

_PEN = 5.0  # pixels: a wall no thicker than this, or than a hundredth of its size, may be a line
_MOST_ENLARGED = 8


def note_lines(curves: Curves, sizes: np.ndarray, counts: np.ndarray, reading: Reading) -> None:
    """Outlines with no fill, axes and borders. The image has `counts` pixels of these `sizes`."""
    areas = curves.areas / sizes.prod()
    if areas.min() > 0:
        return
    rim, points = areas.argmax(), np.column_stack([curves.starts.real, curves.starts.imag]) / sizes
    lengths = np.bincount(curves.loop, np.abs(curves.ends - curves.starts)) / sizes.mean()
    walls = (2 * areas.sum() / lengths.sum(), (areas[rim] + areas.min()) / lengths[rim])
    if min(walls) < min(max(_PEN, 0.01 * areas[rim] ** 0.5), 0.05 * areas[rim] ** 0.5):
        reading.notes.append(
            f"its outermost line, about {min(walls):.1f} pixels wide, was read as a thin wall; "
            "fill it if it is the part's outline, crop it off if it is a frame or axes, "
            "or give inside= (--inside) to confirm"
        )
    own = points[curves.loop == rim]
    if np.minimum(own, counts - own).min(axis=1).max() < 2.6 and (counts > 40).all():
        reading.notes.append(
            "a border of a pixel or two was taken for the background, and all within it for a "
            "plate with holes; crop the border off, or give inside= (--inside) to confirm"
        )


def note_blocks(side: np.ndarray, ring: Ring, reading: Reading) -> None:
    """A mask that was enlarged pixel by pixel keeps its steps, since they look like corners."""
    _, runs, length, turn = runs_of(side, ring)
    block = int(np.gcd.reduce(length))
    is_step = (length == block) & (turn != turn[runs.before])
    if 1 < block <= _MOST_ENLARGED and is_step.sum() > max(0.4 * len(length), 16):
        reading.notes.append(
            f"its rim has steps of {block} pixels, as in an enlarged mask, which were kept and "
            f"lengthen it; for a smooth rim, shrink the image {block} times"
        )
