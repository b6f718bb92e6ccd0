"""The error in cells that a jump in the material passes through.

Such a cell conducts like the mean of its materials at every order, so no comparison of orders
shows it. In truth they may lie in series. The difference in resistance bounds what is missed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .forms.measure import Measure

CONTRAST = 1.2
"""A cell holds a jump if its largest conductivity is this many times its least."""


class Jumps:
    """`conductivity` is the size of ∂F_v/∂∇U, as a function of points."""

    def __init__(self, measure: Measure, conductivity: Callable[..., np.ndarray]) -> None:
        self._space, self._parts = measure.space, []
        for part in measure.samples():
            points = self._space.grid.points(part.cells, part.local)
            layers = self._space.grid.layers[part.cells].repeat(points.shape[1])
            k = conductivity(points.reshape(-1, points.shape[2]), layers=layers)
            k = k.reshape(points.shape[:2])
            weights = part.weights.clip(min=0)
            low, high = (
                np.where(weights > 0, k, np.inf).min(axis=1),
                (k * (weights > 0)).max(axis=1),
            )
            own = np.flatnonzero((high > CONTRAST * low) & (low > 0))
            if len(own):
                k, volumes = k[own].clip(min=low[own, None]), weights[own].sum(axis=1)
                shares = weights[own] / volumes[:, None]
                gaps = volumes * ((shares / k).sum(axis=1) - 1 / (shares * k).sum(axis=1))
                local = part.local[own] if part.local.ndim == 3 else part.local
                self._parts.append((part.cells[own], local, shares * k, gaps))

    def missed(self, values: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """For each cell, its error in the quantity that has this adjoint."""
        found = np.zeros(len(self._space.cells))
        for cells, local, weights, gaps in self._parts:
            own, other = (
                np.einsum("cq,cqia->cia", weights, self._space.in_cells(field, cells, local)[1])
                for field in (values, adjoint)
            )
            found[cells] += gaps * np.abs((own * other).sum(axis=(1, 2)))
        return found
