"""Cells that several materials cut. Each material has its own copy of the cells that it reaches."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....errors import warn
from ....geometry.cutting import Cut
from ....geometry.cutting import simplices as sx
from ..ranks import Ranks
from .parts import CRUMB, Parts
from .plan import CutPlan


def parts_of(plan: CutPlan, cuts: list[Cut], ranks: Ranks) -> list[tuple[Parts, np.ndarray]]:
    """For each cut its parts, and the cells that it keeps. Collective.

    Where two materials meet on a cell's side, the later gets an empty copy of the earlier's cell.
    So every coupling lies within one cell, and on one rank.
    """
    finest, found = plan.h / 2**plan.halvings, [Parts.of(cut, plan.cut_order) for cut in cuts]
    if plan.materials is None:
        return [(found[0], found[0].to_keep(finest))]
    _check_cover(plan, cuts, found, ranks)
    kept = [parts.to_keep(finest) for parts in found]
    for own, (cut, parts) in enumerate(zip(cuts, found, strict=True)):
        facets, ahead = cut.facets, parts.skin.ahead
        points = sx.centres(facets.corners) + 1.05 * cut.cutter.touch * facets.normals
        for other in range(len(cuts)):
            if other != own:
                asked = np.flatnonzero(ahead < 0)
                ahead[asked[cuts[other].holds(facets.cells[asked], points[asked])]] = other
    for own, (cut, parts) in enumerate(zip(cuts, list(found), strict=True)):
        dim, sizes = cut.cells.shape[2], sx.spans(cut.facets.corners)
        for other in np.unique(parts.skin.ahead[parts.skin.ahead > own]):
            between = (parts.skin.ahead == other) & kept[own][parts.skin.cells]
            areas = np.bincount(parts.skin.cells, between * sizes / (dim - 1), len(cut.cells))
            kept[other] |= areas > 100 * CRUMB[1] * finest ** (dim - 1)
            found[other] = replace(found[other], areas=np.maximum(found[other].areas, areas))
    return list(zip(found, kept, strict=True))


def _check_cover(plan: CutPlan, cuts: list[Cut], found: list[Parts], ranks: Ranks) -> None:
    """Refuse a place that no key holds, and warn of a key that holds no place."""
    assert plan.materials is not None
    sizes = sx.spans(cuts[0].cells)
    volumes = ranks.sum(np.array([parts.shares @ sizes for parts in found]))
    is_real = volumes > 1e-10 * volumes.sum()
    for choice in plan.region.survey.choices:
        labels = plan.materials.labels(choice, np.arange(len(cuts)))
        assert labels is not None
        for k in np.flatnonzero(is_real & (labels == 0)) if choice.is_whole else ():
            own = found[k].cloud.points[:1], sx.centres(cuts[k].cells[found[k].is_whole][:1])
            raise choice.uncovered(np.vstack(ranks.gather(np.vstack(own[::-1])))[0])
        for label, key in enumerate(choice.keys if plan.marks is None else (), 1):
            if label not in labels[is_real]:
                warn(
                    f"the key {key!r} of a Piecewise has no part of the shape; it is outside, "
                    "hidden by a later key, or thinner than 1/10,000 of a cell"
                )
