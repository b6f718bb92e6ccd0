"""A sparse system with a few further unknowns and equations, solved by its Schur complement."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ...errors import SolveError
from ..engines.engine import Solve
from ..grid import Ranks

_MOST_KEPT = 12  # responses to the loads; with more, each call solves twice
_SINGULAR = 1e-11  # of the terms of the small system, which is what rounding leaves of them


class Bordered:
    """Solves A δ = b + L a and G δ − K a = w, given what solves with A.

    L has whole `loads` as columns. The rows of G, the `gauges`, are this rank's share. K is `own`.
    """

    def __init__(
        self,
        solve: Solve,
        loads: sparse.sparray,
        gauges: sparse.sparray,
        own: np.ndarray,
        ranks: Ranks,
    ) -> None:
        self._solve, self._loads, self._gauges, self._ranks = solve, loads, gauges, ranks
        solved: Iterable[np.ndarray] = (solve(loads @ unit) for unit in np.eye(len(own)))
        self._kept = np.array(solved := list(solved)).T if len(own) <= _MOST_KEPT else None
        responses = np.column_stack(list(map(self.observed, solved)))
        self._small, self._sizes = own - responses, np.abs(own) + np.abs(responses)

    def observed(self, delta: np.ndarray) -> np.ndarray:
        """G δ. Collective."""
        return self._ranks.sum(self._gauges @ delta)

    def check(self, remedy: str) -> None:
        """Raise if the further equations do not determine their unknowns."""
        try:
            growth = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(self._small)) @ self._sizes))
        except np.linalg.LinAlgError:
            growth = np.array([np.inf])
        if not growth.max() < 1 / _SINGULAR:
            raise SolveError(f"the problem is singular: {remedy}")

    def __call__(self, b: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns δ and a."""
        amounts = np.linalg.solve(self._small, self.observed(delta := self._solve(b)) - wanted)
        if self._kept is None:
            return self._solve(b + self._loads @ amounts), amounts
        return delta + self._kept @ amounts, amounts
