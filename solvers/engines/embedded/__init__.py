"""The embedded engine: NumPy, SciPy and PyAMG. It compiles nothing."""

from ...grid.overlay import Overlay
from ...grid.plan import Plan
from ...grid.ranks import Ranks as start
from .assembly import Embedded
from .mesh import build_space

__all__ = ["discretise", "start"]

EXTRA_BYTES = {2: 0, 3: 0}


def discretise(plan: Plan, m: int) -> Embedded:
    """See `engine.Engine`."""
    return Embedded(Overlay(plan, build_space(plan, m)))
