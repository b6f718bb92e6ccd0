"""The grid: its plan, its cells, the unknowns on them, and quadrature."""

from .grid import Grid
from .overlay import Overlay
from .plan import Plan
from .quadrature import Rule, Rules, in_batches
from .ranks import Ranks
from .space import Space

__all__ = [
    "Grid", "Overlay", "Plan", "Ranks", "Rule", "Rules", "Space", "in_batches",
]  # fmt: skip
