"""The cells of a cut, trimmed to the shape, for files and pictures."""

import numpy as np

from . import simplices as sx
from .cutter import Cut
from .splitting import apart

MOST_PLANES = {2: 8, 3: 5}
"""That trim one piece, the largest first. What is then still outside moves to the boundary."""


def trimmed(cut: Cut, kept: np.ndarray) -> sx.Parts:
    """Simplices that fill what the `kept` cells have of the shape."""
    facets = cut.facets[kept[cut.facets.cells] & (cut.sides(cut.facets) == 0)]
    cutter = cut.cutter
    crossed, own = np.unique(facets.cells, return_inverse=True)
    pairs, most = (own, np.arange(len(own))), MOST_PLANES[cut.cells.shape[2]]
    pieces, parents = apart(cut.cells[crossed], pairs, facets, cutter.rounding, cutter.touch, most)
    inside = cut.inside(crossed[parents], sx.centres(pieces))
    inside &= sx.spans(pieces) > 1e-10 * sx.spans(cut.cells[crossed])[parents]
    whole = np.setdiff1d(np.flatnonzero(kept & cut.is_whole), crossed)
    origins = np.append(whole, crossed[parents[inside]])
    return np.concatenate([cut.cells[whole], pieces[inside]]), origins
