"""The size, direction and position of an image's pixels, as its file and the options give them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....errors import InputError, positive
from ....units import millimetres
from ..reading import Reading

_ROUNDING = 1e-3  # PNG and BMP round a resolution to whole pixels a metre


class Placement(NamedTuple):
    """Column k of `steps` leads from a pixel to its neighbour along the image's axis k.

    `centre` is that of the first pixel. Without it, that pixel's corner is at the origin.
    """

    steps: np.ndarray
    units: str | None = "pixels"
    centre: np.ndarray | None = None

    @property
    def sizes(self) -> np.ndarray:
        return np.linalg.norm(self.steps, axis=0)

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """From rows of coordinates in pixels, counted from the first pixel's corner."""
        if self.centre is None:
            return points @ self.steps.T
        return (points - 0.5) @ self.steps.T + self.centre


def uncalibrated(resolution: Sequence[float], dim: int = 2) -> Placement:
    """Pixels of width 1, in the proportions of a resolution along x and y that is for print."""
    across, down = map(float, resolution)
    sizes = np.ones(dim)
    if 0 < across < math.inf and 0 < down < math.inf and abs(across / down - 1) > _ROUNDING:
        sizes[1] = across / down
    return Placement(np.diag(sizes))


def in_one_unit(units: Sequence[str | None]) -> tuple[np.ndarray, str | None]:
    """The factors that convert each axis's lengths to the first axis's unit, and that unit.

    An axis without a unit has the first one's.
    """
    units = [unit or units[0] for unit in units]
    if len(set(units)) == 1:
        return np.ones(len(units)), units[0] or None
    lengths = [length for unit in units if (length := millimetres(unit))]
    if len(lengths) < len(units):
        raise InputError(
            f"the units of its axes ({', '.join(map(str, units))}) are not all lengths; "
            "give pixel= a size for each axis (--pixel)"
        )
    return np.divide(lengths, lengths[0]), units[0]


def with_options(stated: Placement, reading: Reading) -> Placement:
    """`pixel` replaces the stated sizes but not the directions, and `scale` multiplies all."""
    steps, units, centre = stated
    is_finite = (np.abs(np.append(steps, 0 if centre is None else centre)) < 1e50).all()
    if not is_finite or abs(np.linalg.det(steps)) <= 1e-6 * stated.sizes.prod():
        raise InputError("the spacing or directions of its axes span no volume; export it again")
    sizes, dim = stated.sizes, len(steps)
    if reading.pixel is not None:
        is_single = np.ndim(reading.pixel) == 0
        given = [
            positive("pixel", n) for n in ([reading.pixel] * dim if is_single else reading.pixel)
        ]
        if len(given) != dim:
            raise InputError(f"pixel is one size, or {dim} for this image, not {len(given)}")
        if is_single and sizes.max() > 1.02 * sizes.min():
            proportional = ",".join(f"{size:.6g}" for size in sizes * given[0] / sizes[0])
            reading.notes.append(
                "the file says that the sides of a pixel differ, but pixel= made them equal; leave "
                f"it out, or give a size for each axis, as in pixel=({proportional}) (--pixel)"
            )
        steps, units = steps / sizes * given, None
        if centre is not None:  # the origin stays at the same place in the image
            centre = steps @ np.linalg.solve(stated.steps, centre)
    return Placement(
        steps * reading.scale, units, None if centre is None else centre * reading.scale
    )
