"""The case `twisted-beam`."""

from __future__ import annotations

import math
from typing import Any

import ufl

from ...symbolic import Expr
from ..hyperelasticity import Hyperelasticity
from ..supports import Clamp, Displacement
from .shapes import three_balls

_WIDE = {"h": 0.1, "epsilon": 0.1}  # the usual ε of these methods would be as wide as the beam


class TwistedBeam(Hyperelasticity):
    """A neo-Hookean beam over three balls, whose top is turned clockwise by `angle`."""

    domain = three_balls().extrude(3.2)
    box = ((-2, -2, 0), (2, 2, 3.2))
    stretch = (1, 1, 2)
    young, poisson = 1e4, 0.4
    angle = math.pi
    defaults = {
        "method": "CompactDDM",
        "h": 0.08,
        "order": 2,
        "by_method": dict.fromkeys(("DDM1", "Mix0DDM", "NDDM", "NSDDM"), _WIDE)
        | {"CompactDDM": {"epsilon": 0.02}, "SharpDDM": {"h": None, "order": 3}},
        "compare": ("CompactDDM", "SharpDDM", "DDM1", "NSDDM"),
    }

    def __init__(self, **parameters: Any) -> None:
        self.boundary = {5: Clamp(), 6: Displacement(self._turned)}
        super().__init__(**parameters)

    def _turned(self, t: Expr, x: Expr) -> Expr:
        cos, sin = ufl.cos(t * self.angle), ufl.sin(t * self.angle)
        return [cos * x[0] + sin * x[1] - x[0], cos * x[1] - sin * x[0] - x[1], 0.0]
