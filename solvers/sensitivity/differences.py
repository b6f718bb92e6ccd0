"""The steps of central differences."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

STEP = 1e-5
"""The relative step, about the cube root of rounding."""


def each_step(steps: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Each index, with an array that has the step there and is zero elsewhere."""
    for index in np.ndindex(steps.shape):
        (one := np.zeros(steps.shape))[index] = steps[index]
        yield index, one
