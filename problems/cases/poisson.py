"""The case `poisson`."""

from __future__ import annotations

from ...conditions import BndValue
from ..poisson import Poisson
from .shapes import three_balls


class StreamFunction(Poisson):
    """A stream function on three balls: −Δψ = −1, with ψ = 0 on the boundary."""

    domain = three_balls()
    boundary = {"boundary": BndValue(0.0)}
    names = ("psi",)
    source = -1.0
    defaults = {"method": "CompactDDM", "refine": 2}
