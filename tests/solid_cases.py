"""Solids with published results, which several tests share."""

from ddfem_app.geometry import Polygon
from ddfem_app.problems import (
    Clamp,
    Elasticity,
    Traction,
)

WEIGHT = 2.8143757 * 9.8e-3


class Cook(Elasticity):
    domain = Polygon([(0, 0), (48, 44), (48, 60), (0, 44)], name="edge")
    young, poisson, plane = 1.0, 1 / 3, "stress"
    boundary = {
        "edge": [
            Clamp(where=lambda x: x[0] <= 0),
            Traction((0, 1 / 16), where=lambda x: x[0] >= 48),
        ]
    }
