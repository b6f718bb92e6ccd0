"""A state from the grid of one time to that of the next, extended where the shape has advanced."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...errors import SolveError, show
from ...geometry.arrays import dot, linked, search_tree
from ...solvers.grid import EmbeddedDiscretisation, FunctionSpace
from ...solvers.grid.cuts.ghost import jumps_between

REACH = 2.0
"""The finest cells that a state is extended over, before the shape is taken to jump."""

_ANCHOR = 1e-10  # the weight of the nearest cell's own value, for a node that no side reaches


def carried(
    old: EmbeddedDiscretisation, values: np.ndarray, new: EmbeddedDiscretisation
) -> np.ndarray:
    """Columns of nodal values at the new nodes. A node that both grids have keeps its value.

    The others take what makes the cells' polynomials jump the least. That continues a polynomial
    exactly, and keeps to its own side of a gap. Collective.
    """
    if new is old:
        return values
    space, near = new.space, 1e-7 * new.spec.finest
    points = new.spec.region.cloud[0]
    if (gaps := old.spec.region.distance(points)).max(initial=0) > REACH * new.spec.finest:
        raise SolveError(
            f"the shape jumps by {gaps.max():.2g} at {show(points[gaps.argmax()])}; it must move "
            "without jumps, and no part of it may come from nowhere"
        )
    places, decides = space.places, space.decides
    twins, is_new, is_doubtful = _twins(old.space, space, places, near)
    source = old.space
    if space.ranks.size > 1 and space.ranks.max(1.0 * is_doubtful.any()):
        source, values = source.gathered(values)  # a node's piece may have been another rank's
        twins, is_new, is_doubtful = _twins(source, space, places, near)
    if space.grid.finder:
        places[is_doubtful, -1] = 1.0
    found, beyond, is_asked = values[twins], 1.0 * ~decides, (is_new | is_doubtful) & decides
    asked = traced_back(places[is_asked], old, new)
    found[is_asked], beyond[is_asked] = source.near_own_points(values, asked)
    sharing = space.sharing
    holders = sharing.whole(1 - beyond)  # a periodic image may have what this node lacks
    known = sharing.whole(found * (1 - beyond)[:, None]) / holders.clip(min=1)[:, None]
    is_lost = holders == 0
    found = np.where(is_lost[:, None], found, known)
    if sharing.total(is_lost):
        found[is_lost] = _smoothest(space, found, is_lost, near)
        found = sharing.whole(found * sharing.share[:, None])
    return found


def _twins(
    old: FunctionSpace, new: FunctionSpace, places: np.ndarray, near: float
) -> tuple[np.ndarray, ...]:
    """For each new node the old one at its position, whether there is none, and whether a gap is
    so near that the old one may be the other side's."""
    gaps, twins = search_tree(old.nodes).query(new.nodes, distance_upper_bound=near)
    twins = twins.clip(max=len(old.nodes) - 1)
    is_new = (gaps > near) | ~old.has_cell[twins]
    if new.grid.finder is None:
        return twins, is_new, np.zeros_like(is_new)
    before, normals = old.places[twins], slice(2 * new.dim + 1, -1)
    is_turned = dot(places[:, normals], before[:, normals]) < 0
    return twins, is_new, (places[:, -1] > 0) | (~is_new & (is_turned | (before[:, -1] > 0)))


def traced_back(
    places: np.ndarray, old: EmbeddedDiscretisation, new: EmbeddedDiscretisation
) -> np.ndarray:
    """Rows of the new `FunctionSpace.places`, with each anchor moved back to the old boundary."""
    if new.grid.finder is None:
        return places
    dim, places = new.grid.dim, places.copy()
    now, then = (embedding.spec.region.summary.pose for embedding in (new, old))
    is_anchored, anchors = places[:, 2 * dim + 1 :].any(axis=1), places[:, dim + 1 : 2 * dim + 1]
    anchors[is_anchored] -= (now.time - then.time) * now.velocities(anchors[is_anchored])
    return places


def _smoothest(
    space: FunctionSpace, values: np.ndarray, is_lost: np.ndarray, near: float
) -> np.ndarray:
    """At the lost nodes. The strip is thin, so every rank solves for all of it."""
    touched = np.bincount(
        space.cells[is_lost[space.cells].any(axis=1)].ravel(), minlength=len(values)
    )
    strip = space.cells[(space.sharing.whole(1.0 * touched) > 0)[space.cells].any(axis=1)]
    own = np.union1d(strip, np.flatnonzero(is_lost))
    parts = space.ranks.gather(
        (space.identities[own], own.searchsorted(strip), values[own], is_lost[own])
    )
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])
    nodes, table, lost = (np.concatenate([part[k] for part in parts]) for k in (0, 2, 3))
    kinds = linked(search_tree(nodes).query_pairs(near, output_type="ndarray"), len(nodes))
    first = np.unique(kinds, return_index=True)[1]
    cells = kinds[np.vstack([part[1] + start for part, start in zip(parts, starts, strict=False)])]
    table, lost = table[first], lost[first]
    jumps = sparse.csc_array(
        jumps_between(nodes[first, : space.dim], cells, space.order, lost[cells].any(axis=1))
    )
    free = jumps[:, np.flatnonzero(lost)]
    matrix = free.T @ free
    anchor = _ANCHOR * (matrix.diagonal().mean() or 1.0)
    factors = splu(sparse.csc_array(matrix + anchor * sparse.eye_array(lost.sum())))
    table[lost] -= factors.solve(free.T @ (jumps @ table))
    rank = space.ranks.rank
    return table[kinds[starts[rank] : starts[rank + 1]]][is_lost[own]]
