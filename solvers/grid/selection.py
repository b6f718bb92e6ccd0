"""Which of an engine's cells are kept, and how the shape lies on those."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...geometry.cutting.pieces import DividedCut
from ...geometry.cutting.refitting import cuts_of
from .cuts import CutMeshSpec, CutSimplices
from .cuts.cut_cells import CutCells
from .cuts.materials import MaterialCells, material_cells
from .embedding import EmbeddedDiscretisation
from .mesh_spec import MeshSpec
from .pieces.vertices import VertexCopies
from .ranks import Ranks

if TYPE_CHECKING:
    from .boxes.octree import Octree


@dataclass
class Subdomain:
    """The cells of one material."""

    origins: np.ndarray
    """For each of them, which of the kept cells it is a copy of."""
    cut: MaterialCells | None = None
    copies: VertexCopies | None = None
    """The copies of the vertices beside gaps. They are found when the first space is numbered."""


class Selection(NamedTuple):
    """The space must be made from the `kept` cells, in their order, and the `subdomains`."""

    kept: np.ndarray
    subdomains: list[Subdomain]
    embedding: Callable[..., EmbeddedDiscretisation]
    """A function of the spec and the space."""


@dataclass
class SharedCells:
    """What two orders on one grid, or a row of grids, have in common. The first built fills it."""

    mesh: tuple[np.ndarray, np.ndarray] | None = None
    """The embedded engine's points and cells, before any are dropped."""
    cut: tuple[np.ndarray, Selection] | None = None
    """The corners of the cells that were cut, and the outcome."""
    tree: Octree | None = None
    coarse: list = field(default_factory=list)
    """On boxes, the engine's coarse levels for multigrid."""
    """The boxes that have been cut, which the next finer grid keeps."""


def select(
    spec: MeshSpec, corners: np.ndarray, ranks: Ranks, shared: SharedCells | None = None
) -> Selection:
    """Select among this rank's cells, which are given by their corners. Collective."""
    if not isinstance(spec, CutMeshSpec):
        kept = spec.to_keep(corners)
        return Selection(kept, [Subdomain(np.arange(kept.sum()))], EmbeddedDiscretisation)
    shared = shared or SharedCells()
    if shared.cut is None or not all(ranks.gather(np.array_equal(shared.cut[0], corners))):
        shared.cut = corners, _cut(spec, corners, ranks)
    return shared.cut[1]


def _cut(spec: CutMeshSpec, corners: np.ndarray, ranks: Ranks) -> Selection:
    cuts = cuts_of(spec.cutters, corners, ranks.gather, spec.facet_halvings)
    materials = material_cells(spec, [DividedCut(cut) for cut in cuts], ranks)
    origins = [material.cut.origins[material.kept] for material in materials]
    kept = np.bincount(np.concatenate(origins), minlength=len(corners)) > 0
    numbers = kept.cumsum() - 1
    subdomains = list(map(Subdomain, (numbers[cells] for cells in origins), materials))
    patches = [len(cutter.solid.patches) for cutter in spec.cutters]
    whole = CutCells.joined([material.cut_cells for material in materials], patches)
    pairs = [(material.cut, material.kept) for material in materials]
    embedding = functools.partial(CutSimplices, cuts=pairs, cut_cells=whole)
    return Selection(kept, subdomains, embedding)
