"""What the error of an adaptive step is measured against, whatever the components' units."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..solvers.algebra.components import NEGLIGIBLE, ConnectedComponents

VARIED = 3.0
"""A component counts as no larger than this many times its widest departure from its first mean.
Else a temperature in kelvin would be followed far worse than one in degrees."""

LEVEL = 0.01
"""But it counts as this share of its size at least."""

_TRIES = 2  # shorter steps that leave a tiny component's error as it is, before it counts as noise
_RISE = 100.0  # and how far it must grow to count again
_LEAST_SHARE = 1e-4  # of the tolerance; it bounds the steps at 22 times as many
_NEWTON = 1e-9  # a relative error that the stages' own solves may leave


def sizes_of(bodies: ConnectedComponents, vector: np.ndarray) -> np.ndarray:
    """Of each component. A flow's velocity counts as one, and so does a displacement."""
    sizes = bodies.pooled(vector)
    if bodies.are_solid and len(sizes) == bodies.space.dim:
        sizes[:] = np.linalg.norm(sizes)
    return sizes


def _roughness(bodies: ConnectedComponents, vector: np.ndarray) -> np.ndarray:
    """For each component, the share of its mean square that is variance within the cells."""
    space = bodies.space
    values = vector.reshape(-1, space.m)[space.cells[bodies.embedding.has_material()]]
    sums = [values.var(axis=1).sum(axis=0), (values**2).mean(axis=1).sum(axis=0)]
    variance, square = space.ranks.sum(np.array(sums))
    return variance / square.clip(min=1e-290)


class ErrorNorm:
    """For the tries at one step. `notes` are those of the step before, and `means` the first."""

    def __init__(self, means: np.ndarray, notes: dict[str, Any] | None) -> None:
        self._means = means
        self._known = {
            name: np.array((notes or {}).get(name, 0 * means))
            for name in ("size", "spread", "noise")
        }
        self._last, self._stubborn = np.full(len(means), np.inf), np.zeros(len(means))

    def error(
        self,
        bodies: ConnectedComponents,
        change: np.ndarray,
        U: np.ndarray,
        floor: np.ndarray,
        shares: np.ndarray,
    ) -> float:
        """The largest of a component's change, relative to its share of its size or of `floor`."""
        known = self._known
        self._sizes = sizes = sizes_of(bodies, U)
        spreads = sizes_of(bodies, U.reshape(-1, len(sizes)) - self._means)
        self._peaks = np.maximum(known["size"], sizes), np.maximum(known["spread"], spreads)
        scale = np.maximum(np.clip(VARIED * self._peaks[1], LEVEL * sizes, sizes), floor)
        scale = np.where(bodies.mass > 0, scale, np.maximum(sizes, floor))
        tiny = NEGLIGIBLE * max(sizes.max(), floor.max(), 1e-290)
        is_noise = (sizes <= _RISE * known["noise"]) | (bodies.mass == 0)
        least = np.where(is_noise, tiny, np.minimum(tiny, NEGLIGIBLE * self._peaks[0]))
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = sizes_of(bodies, change) / (shares * np.maximum(scale, least))
        self._ratios, self._is_tiny = np.nan_to_num(ratios, nan=np.inf), (scale < tiny) & ~is_noise
        return float(self._ratios.max())

    def shares(
        self,
        bodies: ConnectedComponents,
        states: tuple[np.ndarray, np.ndarray, np.ndarray],
        part: float,
        decay: np.ndarray,
        rtol: float,
        order: int,
    ) -> np.ndarray:
        """For each component, the share of `rtol` that a step may use, lest errors pile up.

        `states` are the start, the end by two half steps and the end by one. The step is this
        `part` of the run, and the equation takes the share `decay` off an error within it.

        U changes by its own size in about n = rtol^(−1/(order + 1)) steps. The errors that outlast
        a run may add up to those of n steps, however long it is: 1 % by default.
        """
        (start, fine, rough), steps = states, rtol ** (-1 / (order + 1))
        before, after, change = (
            sizes_of(bodies, U).clip(min=1e-100) for U in (start, fine, fine - start)
        )
        peak = np.maximum(self._known["size"], before)
        # An error counts against U, so it fades as U grows beyond its peak, and stays as U dies.
        growth = np.log(after / np.where(after > peak, peak, np.maximum(before, after)))
        # Where U passes through zero, its pace tells its amplitude.
        amplitude = np.maximum(np.minimum(steps * change, peak), after)
        shares = steps * (part + (decay + growth).clip(min=0)) * amplitude / after
        # What varies from node to node is far more wrong in space than it is in time.
        shares += _roughness(bodies, fine - rough) ** bodies.space.order
        return np.minimum(shares.clip(min=max(_LEAST_SHARE, _NEWTON / rtol)), 1.0)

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
