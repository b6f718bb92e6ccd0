"""Which facets of a mesh make up one face, where no file says so."""

import numpy as np

from ..arrays import KINKS, dot, linked
from ..shapes.triangles.seams import kinds
from . import simplices as sx

_WIDER = 5.0  # than the facets beside it, a flat part is a face of its own
_FEWEST = 4  # flat parts that stand for a curve


def beside(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of simplices that share a side, from their vertices; and each one's corner off it."""
    count = vertices.shape[1]
    sides = np.sort(vertices[:, (np.arange(count)[:, None] + np.arange(1, count)) % count], axis=2)
    if not len(sides):
        return np.empty((0, 2), dtype=int), np.empty((0, 2), dtype=int)
    kind = kinds(sides.reshape(-1, count - 1))[1]
    shared = np.flatnonzero(np.bincount(kind)[kind] == 2)
    return np.divmod(shared[kind[shared].argsort(kind="stable")].reshape(-1, 2), count)


def numbered(facets: np.ndarray, width: float) -> np.ndarray:
    """A number for each corner, the same for those that coincide to within about `width`."""
    points = facets.reshape(-1, facets.shape[2])
    places = np.floor((points - points.min(axis=0)) / width + 0.382).astype(int)
    return kinds(places)[1].reshape(facets.shape[:2])


def smooth_groups(facets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A number for each facet. A face ends at an edge, and where a plane runs into a curve."""
    pairs, tips = beside(numbered(facets, 1e-9 * np.ptp(facets, axis=(0, 1)).max()))
    angles = np.arccos(dot(*normals[pairs.T]).clip(-1, 1))
    plane = linked(pairs[angles < KINKS[0]], len(facets))
    areas, (a, b) = np.bincount(plane, sx.spans(facets)), plane[pairs.T]
    own = (angles < KINKS[1]) & (a != b)
    lengths = np.ones(len(pairs))
    if facets.shape[2] == 3:
        ends = (facets[pairs[:, 0], (tips[:, 0] + k) % 3] for k in (1, 2))
        lengths = np.linalg.norm(np.subtract(*ends), axis=1)
    a, b, lengths = np.append(a[own], b[own]), np.append(b[own], a[own]), np.tile(lengths[own], 2)
    logs = np.log(areas + 1e-300)
    excess = np.bincount(a, lengths * (logs[a] - logs[b] - np.log(_WIDER)), len(areas))
    curve = linked(np.column_stack([a, b])[(excess[a] <= 0) & (excess[b] <= 0)], len(areas))
    is_curve = np.bincount(curve)[curve] >= _FEWEST
    groups = np.where(is_curve, curve, len(areas) + np.arange(len(areas)))
    return np.unique(groups, return_inverse=True)[1][plane]
