"""Where a shape's boundary crosses given cells, as flat facets and a way to bend them onto it."""

from .crossings import Facets
from .cutter import Cut, Cutter
from .solid import Uncuttable

__all__ = ["Cut", "Cutter", "Facets", "Uncuttable"]
