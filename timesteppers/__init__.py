"""Stepping in time: a scheme, a loop with step control, and observers."""

from .checkpoints import Checkpoints
from .control import Adaptive
from .observers import (
    Animation,
    Every,
    Forces,
    HistoryFiles,
    Observer,
    Probes,
    Progress,
    SteadyState,
    VTKSeries,
)
from .regridding import Regrid
from .schemes import SCHEMES, Tableau
from .solids import LoadStepper
from .stepper import TimeStepper

__all__ = [
    "SCHEMES", "Adaptive", "Animation", "Checkpoints", "Every", "Forces", "HistoryFiles",
    "LoadStepper", "Observer", "Probes", "Progress", "Regrid", "SteadyState", "Tableau",
    "TimeStepper", "VTKSeries",
]  # fmt: skip
