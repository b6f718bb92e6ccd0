"""The intersection of a shape's boundary with the cells of a background grid.

`solid` reads a shape as a CSG tree of level set patches. `crossings` gives each patch's flat facets
in each cell, and `cutter` drops those that the tree hides. `bending` moves points of the flat
facets onto the true boundary. `pieces` finds the shape's connected components in a cell.
"""

from .crossings import Facets
from .cutter import Cut, Cutter, trimmed
from .solid import Uncuttable

__all__ = ["Cut", "Cutter", "Facets", "Uncuttable", "trimmed"]
