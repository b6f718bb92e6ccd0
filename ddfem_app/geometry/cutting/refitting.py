"""Cuts whose facets are fine enough to leave the gaps between curved formulas open."""

from __future__ import annotations

import numpy as np

from ..arrays import dot
from . import bending
from . import simplices as sx
from .crossings import Gather
from .cutter import Cut, Cutter
from .level_set_patches import PARALLEL

MOST_HALVINGS = {2: 11, 3: 3}
"""A cell is halved at most so often for the facets beside a narrow gap."""

_FEWEST_FACETS = 2


def cuts_of(cutters: list[Cutter], cells: np.ndarray, gather: Gather, halvings: int) -> list[Cut]:
    """Return a cut for each material, on cells halved at least `halvings` times. Collective."""
    while True:
        cuts = [Cut(cutter, cells, gather, halvings) for cutter in cutters]
        wanted = min(max(gather(max(map(_halvings_wanted, cuts)))), MOST_HALVINGS[cells.shape[2]])
        if wanted <= halvings:
            return cuts
        halvings = wanted


def _halvings_wanted(cut: Cut) -> int:
    """How often cells must be halved for the facets of curved formulas, if more than they were.

    Where two such patches run side by side, their facets must leave at least half of the gap.
    """
    cutter, halvings, wanted = cut.cutter, cut._halvings, 0
    curved = [number for number in halvings if not cutter.solid.patches[number].is_flat]
    facets = cut.facets[np.isin(cut.facets.patches, curved) & cut.is_shared(cut.facets.cells)]
    if len(curved) < 2 or not len(facets):
        return 0
    middles, reach = sx.centres(facets.corners), np.full(len(facets), np.inf)
    points = bending.projected(cutter, facets.patches, middles, reach)
    normals = bending.signed_distances(cutter, facets.patches, points)[1]
    states = cut._states[:, cut._column[facets.cells]]
    for number, chosen, flat, _ in cut._levels(states, facets.cells, middles):
        if number in curved:
            patches = np.full(len(chosen), number)
            true, facing = bending.signed_distances(cutter, patches, points[chosen])
            is_narrowed = (np.abs(true) > cutter.thinnest) & (flat * true < true**2 / 2)
            is_narrowed &= np.abs(dot(normals[chosen], facing)) > PARALLEL
            others = facets.patches[chosen[is_narrowed]]
            for other in np.flatnonzero(np.bincount(others) >= _FEWEST_FACETS).tolist():
                pair = halvings[number], halvings[other]
                wanted = max(wanted, max(pair) + (pair[0] == pair[1]))
    return wanted
