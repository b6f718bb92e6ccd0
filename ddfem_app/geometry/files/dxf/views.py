"""Bodies that a technical drawing shows, but that are likely no material."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ....errors import optional, show
from ..areas import is_round, parts
from ..reading import Reading

_ANNOTATIONS = ("DIMENSION", "TEXT", "MTEXT")
_REMEDY = "or pick the part's layers (--layers)"


def note_views(area: Any, skipped: Collection[str], reading: Reading) -> None:
    """Counterbores look like islands in holes, and further views and title blocks like parts."""
    shapely, bodies = optional("shapely", "files"), parts(area)
    if len(bodies) < 2:
        return
    discs = shapely.polygons(shapely.get_exterior_ring(bodies))
    outer, inner = shapely.STRtree(discs).query(discs, "contains_properly")
    # An island that keeps one distance from the body around it has a concentric hole.
    gaps = shapely.distance(bodies[inner], bodies[outer])
    wider = shapely.buffer(discs[inner], 1.02 * gaps, quad_segs=64)
    is_bore = is_round(discs[inner]) & shapely.covers(bodies[outer], shapely.boundary(wider))
    if len(bores := inner[is_bore]):
        reading.notes.append(
            f"the circles around {show(discs[bores[0]].centroid.coords[0])} were read as an island "
            f"in a hole; if they are a counterbore or a chamfer, keep one of them, {_REMEDY}"
        )
    count = len(bodies) - len(np.unique(inner))
    if count > 1 and any(kind in skipped for kind in _ANNOTATIONS):
        reading.notes.append(
            f"it has {count} separate bodies, and all were read; if some are further views or a "
            f"title block, delete them, {_REMEDY}"
        )
