"""An image, with the level that parts its inside from its outside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Field(NamedTuple):
    """The usual dark and the usual light are `contrast` apart.

    A mask that `is_resampled` has its shades from interpolation, so they only blur its steps.
    If the values are the original pixels of an enlarged image, `edges` has their places in that
    image, for each axis of `values`.
    """

    values: np.ndarray
    level: float
    contrast: float
    is_light_inside: bool
    is_resampled: bool = False
    edges: list[np.ndarray] | None = None

    @classmethod
    def of_mask(cls, inside: np.ndarray) -> Field:
        return cls(inside.view(np.uint8), 0.5, 1.0, True)

    def inside(self) -> np.ndarray:
        light = self.values > np.float64(self.level)
        return light if self.is_light_inside else np.logical_not(light, out=light)

    def in_image(self, points: np.ndarray) -> np.ndarray:
        """Rows (x, y) or (x, y, z), from the pixels of `values` to those of the image."""
        if self.edges is None:
            return points
        axes = zip(points.T, self.edges[::-1], strict=True)
        return np.column_stack([np.interp(x, np.arange(len(edges)), edges) for x, edges in axes])
