"""An image, with the level that parts its inside from its outside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Field(NamedTuple):
    """The usual dark and the usual light are `contrast` apart.

    A mask that `is_resampled` has its shades from interpolation, so they only blur its steps.
    """

    values: np.ndarray
    level: float
    contrast: float
    is_light_inside: bool
    is_resampled: bool = False

    def inside(self) -> np.ndarray:
        light = self.values > np.float64(self.level)
        return light if self.is_light_inside else np.logical_not(light, out=light)
