"""The case `chemistry`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl

from ...symbolic import Expr, indicator
from ..problem import Problem
from ..reaction_advection import ReactionAdvection
from .poisson import StreamFunction
from .shapes import three_balls


class Chemistry(ReactionAdvection):
    """Two species, fed until t = 10 and stirred by the flow of `poisson`, react to a third."""

    domain = three_balls()
    components = 3
    diffusivity = 1e-3
    feed = 5.0
    rate = 10.0
    implicit_advection = True
    defaults = {
        "method": "CompactDDM", "h": 0.01, "refine": 1, "scheme": "imex-euler", "dt": 0.05,
        "until": 26.0,
    }  # fmt: skip

    def prepare(self, solve: Callable[[Problem], Any]) -> None:
        self._psi = solve(StreamFunction(domain=self.domain, boundary={self.domain: 0.0}))

    def velocity(self, x: Expr) -> Expr:
        slope = self._psi.gradient(x)
        return [-slope[0, 1], slope[0, 0]]

    def source(self, t: Expr, x: Expr) -> Expr:
        inlets = [indicator((x[0] - c) ** 2 + (x[1] - c) ** 2 < 0.04**2) for c in (-0.25, 0.25)]
        return self.feed * indicator(ufl.lt(t, 10.0)) * ufl.as_vector([*inlets, 0.0])

    def reaction(self, U: Expr) -> Expr:
        return self.rate * U[0] * U[1] * ufl.as_vector([-1.0, -1.0, 2.0])
