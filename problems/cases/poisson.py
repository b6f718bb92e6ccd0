"""The case `poisson`."""

from __future__ import annotations

from typing import Any

from ...boundary import BndValue
from ..poisson import Poisson
from .shapes import three_balls


class StreamFunction(Poisson):
    """A stream function on three balls: −Δψ = −1, with ψ = 0 on the boundary."""

    domain = three_balls()
    names = ("psi",)
    source = -1.0
    defaults = {"refine": 2}

    @property
    def boundary(self) -> Any:
        return vars(self).get("boundary", {self.domain: BndValue(0.0)})

    @boundary.setter
    def boundary(self, conditions: Any) -> None:
        vars(self)["boundary"] = conditions
