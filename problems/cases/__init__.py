"""Ready-made problems, which the command line runs by name."""

from ..problem import Problem
from .cahn_hilliard import Spinodal
from .cantilever import Cantilever
from .chemistry import Chemistry
from .flows import Cylinder, Stirrer
from .jobs import Heat, Modes, Stress
from .poisson import StreamFunction
from .shapes import five_balls, three_balls
from .twisted_beam import TwistedBeam

CASES: dict[str, type[Problem]] = {
    "poisson": StreamFunction,
    "chemistry": Chemistry,
    "cahn-hilliard": Spinodal,
    "cantilever": Cantilever,
    "twisted-beam": TwistedBeam,
}

JOBS: dict[str, type[Problem]] = {"stress": Stress, "heat": Heat, "modes": Modes}
"""Those that have no shape of their own."""

FLOWS: dict[str, type[Problem]] = {"cylinder": Cylinder, "stirrer": Stirrer}
"""Those that only some methods take."""

__all__ = [
    "CASES", "FLOWS", "JOBS", "Cantilever", "Chemistry", "Cylinder", "Heat", "Modes", "Spinodal",
    "Stirrer", "StreamFunction", "Stress", "TwistedBeam", "five_balls", "three_balls",
]  # fmt: skip
