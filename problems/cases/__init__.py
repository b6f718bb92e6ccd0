"""Ready-made problems, which the command line runs by name."""

from ..problem import Problem
from .coupled import Cell, Melting
from .flows import Cylinder, Stirrer
from .gas import Wedge
from .jobs import Heat, Modes, Stress
from .paper import (
    Cantilever,
    Chemistry,
    Spinodal,
    StreamFunction,
    TwistedBeam,
    five_balls,
    three_balls,
)

CASES: dict[str, type[Problem]] = {
    "poisson": StreamFunction,
    "chemistry": Chemistry,
    "cahn-hilliard": Spinodal,
    "cantilever": Cantilever,
    "twisted-beam": TwistedBeam,
}

JOBS: dict[str, type[Problem]] = {"stress": Stress, "heat": Heat, "modes": Modes}
"""The cases that have no shape until they are given one."""

FLOWS: dict[str, type[Problem]] = {"cylinder": Cylinder, "stirrer": Stirrer, "wedge": Wedge}
"""The flows, which only some methods solve."""

COUPLED: dict[str, type[Problem]] = {"cell": Cell, "melting": Melting}
"""The cases with a field on the boundary, or with a free one."""

__all__ = [
    "CASES", "COUPLED", "FLOWS", "JOBS", "Cantilever", "Cell", "Chemistry", "Cylinder", "Heat",
    "Melting", "Modes", "Spinodal", "Stirrer", "StreamFunction", "Stress", "TwistedBeam",
    "Wedge", "five_balls", "three_balls",
]  # fmt: skip
