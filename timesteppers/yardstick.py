"""What the error of an adaptive step is measured against, whatever the components' units."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..solvers.algebra.bodies import NEGLIGIBLE, Bodies

VARIED = 3.0
"""A component counts as no larger than this many times its widest departure from its first mean.
Else a temperature in kelvin would be followed far worse than one in degrees."""

LEVEL = 0.01
"""But it counts as this share of its size at least."""

_TRIES = 2  # shorter steps that leave a tiny component's error as it is, before it counts as noise
_RISE = 100.0  # and how far it must grow to count again


class Yardstick:
    """For the tries at one step. `notes` are those of the step before, and `means` the first."""

    def __init__(self, means: np.ndarray, notes: dict[str, Any] | None) -> None:
        self._means = means
        self._known = {
            name: np.array((notes or {}).get(name, 0 * means))
            for name in ("size", "spread", "noise")
        }
        self._last, self._stubborn = np.full(len(means), np.inf), np.zeros(len(means))

    def error(self, bodies: Bodies, change: np.ndarray, U: np.ndarray, floor: np.ndarray) -> float:
        """The largest of a component's change, relative to its size in U or to `floor`."""
        known = self._known
        self._sizes = sizes = bodies.pooled(U)
        spreads = bodies.pooled(U.reshape(-1, len(sizes)) - self._means)
        self._peaks = np.maximum(known["size"], sizes), np.maximum(known["spread"], spreads)
        scale = np.maximum(np.clip(VARIED * self._peaks[1], LEVEL * sizes, sizes), floor)
        scale = np.where(bodies.mass > 0, scale, np.maximum(sizes, floor))
        tiny = NEGLIGIBLE * max(sizes.max(), floor.max(), 1e-290)
        is_noise = (sizes <= _RISE * known["noise"]) | (bodies.mass == 0)
        least = np.where(is_noise, tiny, np.minimum(tiny, NEGLIGIBLE * self._peaks[0]))
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = bodies.pooled(change) / np.maximum(scale, least)
        self._ratios, self._is_tiny = np.nan_to_num(ratios, nan=np.inf), (scale < tiny) & ~is_noise
        return float(self._ratios.max())

    def finds_noise(self, bar: float) -> bool:
        """After a try that failed: whether a tiny component is now known to be rounding."""
        stays = self._is_tiny & (self._ratios > np.maximum(bar, self._last / 2))
        self._stubborn, self._last = (self._stubborn + 1) * stays, self._ratios
        is_noise = self._stubborn >= _TRIES
        self._known["noise"] = np.where(is_noise, self._sizes, self._known["noise"])
        return bool(is_noise.any())

    def notes(self) -> dict[str, Any]:
        """After the try that is accepted."""
        found = self._known | dict(zip(("size", "spread"), self._peaks, strict=True))
        return {name: own.tolist() for name, own in found.items()}
