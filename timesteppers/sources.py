"""Whether the sources are as they were, which spares a run another look at how rough they are."""

from __future__ import annotations

import functools

import numpy as np

from ..problems.snapshot import ProblemSnapshot
from ..symbolic import Pointwise, mesh, zero
from ..symbolic.programs import readings
from ..symbolic.traces import placeholders


class Sources:
    """Those of a statement, at U = 0."""

    def __init__(self, snapshot: ProblemSnapshot) -> None:
        self._snapshot, self._sizes = snapshot, (snapshot.summary.dim, snapshot.model.components)
        self._symbols = placeholders(mesh(self._sizes[0]), *self._sizes)
        self._last: np.ndarray | None = None

    @functools.cached_property
    def _readings(self) -> Pointwise | None:
        """All that they learn of the time, or None if they do plain Python with it."""
        (dim, m), t, x = self._sizes, self._symbols["t"], self._symbols["x"]
        terms = [own for name, own in self._snapshot.equation.terms.items() if name[0] == "S"]
        if any(term.trace(dim, m).replay for term in terms):
            return None
        return readings(Pointwise([own(t, x, zero(m), zero(m, dim)) for own in terms], [t, x]), {t})

    def have_changed(self, t: float) -> bool:
        """Whether they may differ from those at the time of the last call."""
        if self._readings is None:
            return True
        last, self._last = self._last, self._readings({self._symbols["t"]: t}, 1)[0]
        return last is None or not np.array_equal(last, self._last)
