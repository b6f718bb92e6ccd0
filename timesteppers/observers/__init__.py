"""What watches a run, and what writes its files."""

from .observer import Every, Observer
from .outputs import Animation, HistoryFiles, VTKSeries
from .watching import Forces, Probes, Progress, SteadyState

__all__ = [
    "Animation", "Every", "Forces", "HistoryFiles", "Observer", "Probes", "Progress",
    "SteadyState", "VTKSeries",
]  # fmt: skip
