"""The cells of a cut, trimmed to the shape, for files and pictures."""

import numpy as np

from . import simplices as sx
from .cutter import Cut
from .splitting import apart

MOST_PLANES = {2: 8, 3: 5}
"""So many facets trim one piece, the largest first. What is still outside moves to the boundary."""


def trimmed(cut: Cut, kept: np.ndarray) -> sx.Parts:
    """Return simplices that fill the shape's part of the `kept` cells, and the cell of each."""
    facets = cut.facets[kept[cut.facets.cells] & (cut.sides(cut.facets) == 0)]
    cutter = cut.cutter
    crossed, cell = np.unique(facets.cells, return_inverse=True)
    pairs, most = (cell, np.arange(len(cell))), MOST_PLANES[cut.cells.shape[2]]
    pieces, parents = apart(cut.cells[crossed], pairs, facets, cutter.rounding, cutter.touch, most)
    inside = cut.inside(crossed[parents], sx.centres(pieces))
    inside &= sx.spans(pieces) > 1e-10 * sx.spans(cut.cells[crossed])[parents]
    whole = np.setdiff1d(np.flatnonzero(kept & cut.is_whole), crossed)
    origins = np.append(whole, crossed[parents[inside]])
    return np.concatenate([cut.cells[whole], pieces[inside]]), origins
