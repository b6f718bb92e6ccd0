"""The embedded engine: scikit-fem, SciPy and PyAMG. It compiles nothing."""

from ...grid.ranks import Ranks as start
from .assembly import Embedded as discretise

__all__ = ["discretise", "start"]

EXTRA_BYTES = {2: 0, 3: 0}
