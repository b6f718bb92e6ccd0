"""The largest value of a density in the shape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import SolveError, show
from ...geometry.lattice import grid_points
from ..grid import Overlay

_STARTS = 3  # places, a few cells apart, from which the search climbs
_ROUNDS = 9  # each with steps half as long

Read = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Of points and their materials."""


@dataclass(frozen=True)
class Peak:
    """The largest `value` of `what`, and the `point` that has it."""

    what: str
    value: float
    point: np.ndarray
    singularity: str | None = None
    """What makes the true value infinite there, if anything does."""

    @property
    def is_singular(self) -> bool:
        """If so, `value` grows without end as the grid is refined."""
        return self.singularity is not None

    def __float__(self) -> float:
        return self.value

    @property
    def place(self) -> str:
        """Where it is, in words."""
        return f"at {show(self.point)}" + f", singular at {self.singularity}" * self.is_singular

    def __str__(self) -> str:
        return f"{self.what} = {self.value:.6g} {self.place}"


def peak_name(what: str) -> str:
    """What messages and `Solution.estimates` call the peak of a quantity."""
    return f"peak of {what}"


def candidates(overlay: Overlay) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's points all over the shape and its boundary: their reader, places, materials."""
    space = overlay.space
    chosen = (overlay.distance < 0) | overlay.plan.band.needs.is_exact
    reader = overlay.readings(chosen)
    return reader, reader @ space.nodes, (reader @ (1.0 * space.layers)).round().astype(int)


def climbed(
    overlay: Overlay, points: np.ndarray, layers: np.ndarray, values: np.ndarray, read: Read
) -> tuple[float, np.ndarray, int, float]:
    """From the best of these, the largest that `read` gives: value, point, material, cell size."""
    space, region, dim = overlay.space, overlay.plan.region, overlay.space.dim
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:500]
    rows = np.vstack(space.ranks.gather(np.column_stack([values, layers, points])[best]))
    if not len(rows := rows[np.isfinite(rows[:, 0])]):
        raise SolveError("the function is NaN or infinite all over the shape; check its formula")
    rows = rows[np.argsort(-rows[:, 0], kind="stable")]
    starts: list[list[float]] = []
    sizes = overlay.sizes_at(space.in_material(rows[:, 2:], rows[:, 1]))
    while len(rows) and len(starts) < _STARTS:
        starts.append([sizes[0], *rows[0, 1:]])
        far = (np.linalg.norm(rows[:, 2:] - rows[0, 2:], axis=1) > 2 * sizes[0]) | (
            rows[:, 1] != rows[0, 1]
        )
        rows, sizes = rows[far], sizes[far]
    (sizes, layers), points = np.transpose(starts)[:2], np.array(starts)[:, 2:]
    offsets = grid_points(np.full(dim, 3))[np.roll(np.arange(3**dim), 3**dim // 2 + 1)] - 1.0
    own, each = layers.astype(int).repeat(len(offsets)), np.arange(len(points))
    for step in 0.5 ** np.arange(1, _ROUNDS + 1):  # the first offset is zero, and wins a tie
        tried = (points[:, None] + step * sizes[:, None, None] * offsets).reshape(-1, dim)
        tried = region.pulled_in(tried.clip(*region.bounds), 0.0)
        found = np.nan_to_num(read(tried, own), nan=-np.inf, posinf=-np.inf)
        is_out = region.beyond(tried) > 1e-3 * overlay.plan.finest
        if materials := overlay.plan.materials:
            for k in np.unique(own):
                is_out[own == k] |= materials.level(k, tried[own == k]) > 1e-6 * sizes.min()
        is_out[:: len(offsets)] = False
        found = np.where(is_out, -np.inf, found).reshape(len(points), -1)
        picks = found.argmax(axis=1)
        points, values = tried.reshape(len(points), -1, dim)[each, picks], found[each, picks]
    k = values.argmax()
    return float(values[k]), points[k], int(layers[k]), float(sizes[k])
