"""The case `cantilever`."""

from __future__ import annotations

from ..elasticity import Elasticity
from ..supports import Clamp
from .shapes import five_balls


class Cantilever(Elasticity):
    """Five balls, clamped at their left end, sag under their own weight."""

    domain = five_balls()
    boundary = {"Cutoff": Clamp(where=lambda x: x[0] < 0)}
    lame = (0.1, 1.0)
    density = 1e-3
    gravity = (0.0, -9.8)
    defaults = {
        "method": "CompactDDM",
        "h": 0.02,
        "refine": 2,
        "by_method": dict.fromkeys(("Fitted", "SharpDDM"), {"h": 0.04, "order": 2, "refine": 3}),
    }
