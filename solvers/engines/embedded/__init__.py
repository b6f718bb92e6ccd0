"""The embedded engine: NumPy, SciPy and PyAMG, with kernels in Numba for large linear systems."""

from ...grid.plan import Plan
from ...grid.ranks import Ranks as start
from .assembly import Embedded
from .mesh import build_overlay

__all__ = ["discretise", "start"]

EXTRA_BYTES = {2: 0, 3: 0}


def discretise(plan: Plan, m: int) -> Embedded:
    """See `engine.Engine`."""
    return Embedded(build_overlay(plan, m))
