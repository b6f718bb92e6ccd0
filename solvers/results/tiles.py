"""The cells that files show. Those that the boundary cuts are trimmed to it."""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...geometry.cutting import bending, trimmed
from ...geometry.shapes.triangles.seams import kinds
from ..grid import EmbeddedDiscretisation
from ..grid.cuts import CutDiscretisation
from ..grid.space import joined

_KEPT: weakref.WeakKeyDictionary[EmbeddedDiscretisation, "Tiles"] = weakref.WeakKeyDictionary()


class Tiles(NamedTuple):
    """Lagrange cells on `points`. `reader` takes nodal values there, and r is `distance`."""

    points: np.ndarray
    cells: np.ndarray
    order: int
    reader: Any
    distance: np.ndarray
    material_ids: np.ndarray
    """Each point's material."""


@functools.singledispatch
def tiles_of(embedding: EmbeddedDiscretisation) -> Tiles:
    """This rank's."""
    space = embedding.space
    reader = sparse.eye_array(len(space.nodes), format="csr")
    return Tiles(
        space.nodes, space.cells, space.order, reader, embedding.distance, space.material_ids
    )


@tiles_of.register
def _(embedding: CutDiscretisation) -> Tiles:
    if embedding not in _KEPT:
        parts = [_trimmed(embedding, layer) for layer in range(len(embedding.cuts))]
        points, cells, _, readers, distance, material_ids = zip(*parts, strict=True)
        points, cells, distance, material_ids = joined(
            list(zip(points, cells, distance, material_ids, strict=True))
        )
        reader = sparse.vstack(readers, "csr")
        _KEPT[embedding] = Tiles(
            points, cells, embedding.space.order, reader, distance, material_ids
        )
    return _KEPT[embedding]


def _trimmed(embedding: CutDiscretisation, layer: int) -> Tiles:
    space, (cut, kept), region = embedding.space, embedding.cuts[layer], embedding.spec.region
    pieces, cells = trimmed(cut, kept)
    weights = space.element.barycentric_nodes
    points = (weights @ pieces).reshape(-1, space.dim)
    keys = np.floor((points - embedding.spec.lattice.lower) / (100 * cut.cutter.rounding) + 0.382)
    first, numbers = kinds(keys.astype(int)) if len(keys) else (cells, cells)
    points, cells = points[first], cells[first // len(weights)]
    own = (kept.cumsum() - 1)[cells] + (space.grid.material_ids < layer).sum()
    near = np.flatnonzero(embedding.cut_cells.areas[own] > 0)
    if len(near) and not all(patch.is_flat for patch in cut.cutter.solid.patches):
        which, patches = cut.patches_at(cells[near], points[near])
        which, once = np.unique(near[which], return_index=True)
        starts = bending.unflattened(cut.cutter, patches[once], points[which])
        points[which] = bending.lifted(cut, cells[which], patches[once], starts, points[which])
    r = region.distance(points)
    beyond = r > cut.cutter.rounding
    points[beyond] = region.pulled_in(points[beyond], 0.0)
    numbers = numbers.reshape(-1, len(weights))
    reader = space.reader(own, points)
    return Tiles(points, numbers, space.order, reader, r.clip(max=0), np.full(len(r), layer))
