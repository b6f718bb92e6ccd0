"""The mass, the implicit or the explicit terms of a step, without work that would be repeated."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..solvers.algebra.system import System
from ..solvers.forms.batches import Moment
from ..solvers.grid import FunctionSpace
from .tabulated import Tabulated

FACTORS_KEPT = 3  # a step, its half, and one that lands on an output time


class Part:
    """A system that remembers whatever of it is linear and does not change.

    With the `space` of linear elements that it is on, also what is quadratic.
    """

    def __init__(self, system: System, space: FunctionSpace | None = None) -> None:
        self.system, self._space = system, space
        self.is_constant = system.is_linear and not system.matrix_changes
        self._kept: dict[Any, tuple[np.ndarray, Any]] = {}
        self._last: tuple[Any, ...] = (None, None)  # the residual that came with the last matrix
        self._product: tuple[Any, ...] = (None, None)

    def matrix(self, moment: Moment, U: np.ndarray) -> Any:
        """This rank's share of the Jacobian."""
        self.system.moment = moment
        if not self.is_constant:
            residual, matrix = self.system.linearise(U)
            self._last = moment, U, residual
            return matrix
        if moment.inertia not in self._kept:
            self._kept = dict(list(self._kept.items())[1 - FACTORS_KEPT :])
            self._kept[moment.inertia] = self.system.linearise(np.zeros_like(U))
        return self._kept[moment.inertia][1]

    @functools.cached_property
    def _tabulated(self) -> Tabulated | None:
        return None if self._space is None else Tabulated(self.system, self._space)

    def __call__(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        self.system.moment = moment
        if self._last[0] is moment and self._last[1] is U:
            return self._last[2]
        if not self.is_constant or self.system.load_changes:
            return self._tabulated(moment, U) if self._tabulated else self.system.residual(U)
        matrix = self.matrix(moment, U)
        # The state at the end of a step is read again at the start of the next.
        if self._product[0] is not matrix or not np.array_equal(self._product[1], U):
            self._product = matrix, U.copy(), matrix @ U
        return self.system.sharing.whole(self._product[2].copy()) + self._kept[moment.inertia][0]
